"""Holding some of a ranking's stoppages to the plain rule."""

from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.analyses.supply.plain_rule import PlainRule
from knockon.analyses.supply.ranking import ESTIMATED_WITHIN, Ranking, Solver
from knockon.engine.core.kernel import Floats, Ints
from knockon.scenarios.ranking import most_plain_rounds, sample_of
from knockon.support.errors import AccuracyError
from knockon.support.wording import counted, quoted

EXACT_WITHIN = 1e-9


class _Check(NamedTuple):
    """A row of the table."""

    scenario: str
    exact: bool
    output_lost: float
    plain_output_lost: float
    difference: float  # the largest, in that or in either direction
    relative_difference: float
    firm_defaults: int
    plain_firm_defaults: int
    rounds: int
    settled: bool


def verification_table(solver: Solver, ranking: Ranking, names: pl.Series, order: Ints, count: int) -> pl.DataFrame:
    """Raises AccuracyError at the first scenario that is off."""
    check = partial(_check, solver, PlainRule(solver.producers.chain), ranking, names)
    chosen = sample_of(order, count).tolist()
    # The loop through the banks spreads its own work.
    rows = list(
        map(check, solver.workers.track(chosen, "Verifying"))
        if solver.halts
        else solver.workers.map_here(check, chosen, "Verifying")
    )
    if unsettled := sum(not row.settled for row in rows):
        solver.remarks.warn(
            f"--verify: in {counted(unsettled, 'scenario')} of {len(rows):,}, the plain rule has not settled, as "
            "happens where firms trade almost only with each other. Those are neither confirmed nor refuted."
        )
    if missed := sum(row.settled and row.firm_defaults != row.plain_firm_defaults for row in rows):
        solver.remarks.warn(
            f"--verify: in {counted(missed, 'scenario')} of {len(rows):,}, the plain rule finds another number of "
            "defaults. The table verification has both. For exact figures, rank those scenarios with --only."
        )
    return pl.DataFrame(rows, _Check.__annotations__, orient="row")


def _check(solver: Solver, rule: PlainRule, ranking: Ranking, names: pl.Series, scenario: int) -> _Check:
    chain, stop, rounds = solver.producers.chain, ranking.stops[[scenario]].toarray()[0], 0
    while True:
        down, up, taken, settled = _limit(solver, rule, stop)
        rounds, defaults = rounds + taken, np.maximum(down, up) >= solver.producers.breaking_point
        if solver.halts and solver.lenders is not None:
            defaults = solver.lenders.with_those_that_follow(sparse.csr_array([defaults], dtype=float)).toarray()[0] > 0
        if not solver.halts or not (defaults > stop).any():
            break
        stop = np.maximum(stop, defaults)
    plain = chain.as_shares(np.array([(rule.sold * each).sum() for each in (np.maximum(down, up), down, up)]))
    found = chain.as_shares(ranking.outcome.totals[scenario])
    check = _Check(
        scenario=names[scenario],
        exact=bool(ranking.outcome.is_exact[scenario]),
        output_lost=found[0],
        plain_output_lost=plain[0],
        difference=np.abs(found - plain).max(),
        relative_difference=(np.abs(found - plain) / np.maximum(plain, 1e-18)).max(),
        firm_defaults=ranking.defaults[[scenario]].nnz,
        plain_firm_defaults=int(defaults.sum()),
        rounds=rounds,
        settled=settled and bool(ranking.outcome.is_found[scenario]),
    )
    if check.settled and not (
        check.difference <= EXACT_WITHIN if check.exact else check.relative_difference <= ESTIMATED_WITHIN
    ):
        when = f" at {chain.snapshot.date}" if chain.snapshot.date else ""
        raise AccuracyError(
            f"--verify: for {quoted(check.scenario)}{when}, Knockon "
            f"{'finds' if check.exact else 'estimates'} that {found[0]:.12g} of output is lost ({found[1]:.12g} "
            f"downstream, {found[2]:.12g} upstream). The plain rule finds {plain[0]:.12g} ({plain[1]:.12g} and "
            f"{plain[2]:.12g}). That is past the stated accuracy, and a fault in Knockon. Do not rely on this ranking, "
            "and please report it."
        )
    return check


def _limit(solver: Solver, rule: PlainRule, stop: Floats) -> tuple[Floats, Floats, int, bool]:
    """Both losses, the rounds that they took, and whether they have settled."""
    most = most_plain_rounds(rule.upward.nnz)
    before = stop, stop
    for rounds, now in enumerate(solver.workers.until_cancelled(islice(rule.rounds(stop), most)), 1):
        if all((new - old <= 1e-14 * new + 1e-25).all() for new, old in zip(now, before, strict=True)):
            return *now, rounds, True
        before = now
    return *before, most, False
