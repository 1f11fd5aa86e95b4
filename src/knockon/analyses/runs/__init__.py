"""Who breaks in a run?"""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import polars as pl

from knockon.analyses.runs.hidden import Hidden
from knockon.engine.core.kernel import TIE, Floats, Mask
from knockon.engine.one.run_sizes import Alone, through_the_network
from knockon.files.load import Data
from knockon.models.balances import column_values
from knockon.models.building import NO_EXPOSURES
from knockon.models.cash import cash_of
from knockon.models.choices import kind_of, takes_channels
from knockon.models.network import Network
from knockon.results.measures.averages import identities
from knockon.results.measures.summaries import NOT_THE_LIMIT
from knockon.results.result import Result
from knockon.running.options import MODEL_OPTIONS, Options
from knockon.running.rate_moves import RateMoves
from knockon.running.run import Run, start
from knockon.running.steps import Need, Step, Survey
from knockon.support.errors import OptionError
from knockon.support.kinds import Book, File, NotNegativeOrColumn, Rate, Text
from knockon.support.options import MarketKeys, parses_options
from knockon.support.wording import Remarks, quoted
from knockon.support.workers import Workers
from knockon.system.schema import FIRM

DEFAULTS: Options = {"preset": "supervisory"}
RUNS = np.arange(101) / 100
_BLOCKS = 8  # whatever the number of threads, so that no last digit depends on that
_CURVE = {
    name: pl.Int64 if name.startswith("defaults") else pl.Float64
    for name in ("run", "defaults_alone", "assets_alone", "loss_alone", "defaults", "assets", "loss")
}
USUAL_SHIFT = "+200bp"  # of a study: Basel's standard shock to a banking book, until 2016


class RunsOptions(Options, MarketKeys, total=False):
    """The run itself is what it varies."""

    flight: NotNegativeOrColumn


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RunsResult(Result):
    command = "runs"
    banks: pl.DataFrame
    curve: pl.DataFrame


@parses_options
def runs(
    system: Data,
    *,
    shift: Text | None = None,
    rate: Rate | None = None,
    stressed_curve: File | None = None,
    book: Book | None = None,
    **options: Unpack[RunsOptions],
) -> RunsResult:
    """Who breaks in a run?

    Finds the run that breaks each bank, and the failures after a run of each size. The loss from a rate move is
    hidden: it shows only on what is sold. It starts from the preset `supervisory`.

    Args:
        shift: One rate move, as for `rates`, such as `+200bp`. With no move, assets are sold at `--haircut`.
        rate: One rate for all maturities, such as `14.25%`, in place of the curve table.
        stressed_curve: Your own stressed curve, with the columns `maturity` and `rate`.
        book: What each amount in the trading book is: one payment (`cash-flows`, the default), a bond at par
            (`bullet`), or a loan repaid in equal instalments (`level`).
    """
    moves = RateMoves.parse([] if shift is None else [shift], rate)
    with start(system, options, RunsOptions, DEFAULTS) as run:
        if stressed_curve is not None or run.model.haircut is None:
            moves = moves.with_curve(run, stressed_curve)
        _check(run, moves, book)
        move = (moves.shifts[0], moves.pricing(run, book, "A rate move")) if moves.shifts else None
        if move is None and run.model.haircut is None:
            run.model = replace(run.model, haircut=run.contents.history.defaults.get("haircut"))
        model, run.model = run.model, replace(run.model, run=1.0)
        run.check_model()
        told = {snapshot.date: Remarks() for snapshot in run.snapshots}
        hidden = {each.date: Hidden.of(each, move, model.fire_sales, told[each.date]) for each in run.snapshots}
        run.remarks.add_dated(list(told.items()))
        run.snapshots = [hidden[snapshot.date].in_columns(snapshot) for snapshot in run.snapshots]
        result = run.over_dates(partial(_runs_date, hidden))
        run.model = model
        return run.finish(result, shift=[one.name for one in moves.shifts], rate=moves.rate, book=move and move[1].book)


def _check(run: Run, moves: RateMoves, book: str | None) -> None:
    if not takes_channels(run.model):
        raise OptionError(
            f"runs does not work with {run.model.name}: {kind_of(run.model).rule.why_no_channels}. Leave --model out."
        )
    if len(moves.shifts) > 1:
        raise OptionError(f"runs takes one rate move, and there are {len(moves.shifts)}. Keep one.")
    if moves.shifts and run.model.haircut is not None:
        raise OptionError("--haircut and a rate move each set the haircut. Give only one.")
    if not moves.shifts and (book is not None or moves.rate is not None):
        raise OptionError(
            f"{'--rate' if book is None else '--book'} is for a rate move. Add --shift=+200bp or --stressed-curve "
            "FILE, or leave it out."
        )


def _runs_date(hidden: Mapping[dt.date | None, Hidden], network: Network, workers: Workers) -> RunsResult:
    own, cash = hidden[network.date], cash_of(network)
    alone = Alone.of(cash._replace(saleable=cash.saleable + own.in_market[network.rows]))
    is_firm = network.inside(FIRM)
    counts = (~is_firm | (cash.runnable > 0) | is_firm.all()) & ~network.failed & (network.buffer > 0)
    if len(network.claims.amount) == 0 and not network.model.fire_sales:
        network.remarks.note(NO_EXPOSURES)
    if not (cash.runnable[counts] > 0).any():
        network.remarks.warn("Nobody that has a buffer left has any runnable funding, so no run does anything.")
    return RunsResult(banks=_banks(network, own, alone, counts), curve=_curve(network, alone, counts, workers))


def _banks(network: Network, hidden: Hidden, alone: Alone, counts: Mask) -> pl.DataFrame:
    rows, own = network.rows[counts], alone.among(np.flatnonzero(counts))
    cause = pl.when(pl.Series(own.is_for_cash)).then(pl.lit("illiquid")).otherwise(pl.lit("insolvent"))
    table = pl.DataFrame(
        {
            "haircut": np.where(hidden.runnable[rows] > 0, own.cash.haircut, hidden.haircut[rows]),
            "breaking_run": np.where(np.isinf(own.breaking_run), np.nan, own.breaking_run),
            "buffer": network.buffer[counts],
        }
    ).with_columns(cause=pl.when(pl.Series(own.can_break)).then(cause))
    if (weak := network.unbuffered) is not None:  # broken before any run, unless the buffer is only blank
        chosen = (weak.table.frame["layer"] != FIRM).to_numpy()
        is_spent = pl.Series(~np.isnan(weak.buffer[chosen]))
        broken = pl.DataFrame({"haircut": hidden.haircut[weak.rows[chosen]]}).with_columns(
            breaking_run=pl.when(is_spent).then(0.0), cause=pl.when(is_spent).then(pl.lit("before"))
        )
        rows, table = np.concatenate([rows, weak.rows[chosen]]), pl.concat([table, broken], how="diagonal")
    agents = network.snapshot.tables["agents"]
    table = identities(agents.frame)[rows].with_columns(
        hidden_loss=hidden.loss[rows],
        **table.select("haircut", "breaking_run", "cause", "buffer").to_dict(),
        runnable=hidden.runnable[rows],
        total_assets=column_values(agents, "total_assets")[rows],
    )
    return table.fill_nan(None).sort("breaking_run", pl.col("cause").is_null(), "id", nulls_last=True)


def _curve(network: Network, alone: Alone, counts: Mask, workers: Workers) -> pl.DataFrame:
    dynamics, chosen = network.dynamics, np.flatnonzero(counts)
    assets, buffer = column_values(network.table, "total_assets")[chosen], network.buffer[chosen]
    alone = alone.among(chosen)

    def totals(failed: Mask, loss: Floats) -> tuple[int, float, float]:
        return int(failed.sum()), np.nan if np.isnan(assets).all() else np.nansum(assets[failed]), loss.sum()

    def rows(sizes: Floats) -> Sequence[tuple[float, ...]]:
        found, ends = [], through_the_network(dynamics, network.buffer, sizes)
        for size, end in zip(sizes, ends, strict=True):
            assert end.illiquid is not None
            stress = np.minimum(end.arrived[chosen], 1.0)
            failed = (stress >= 1 - TIE) | end.illiquid[chosen]
            found.append((size, *totals(*alone.at(size)), *totals(failed, buffer * stress), end.is_limit))
        return found

    parts = workers.map_here(rows, np.array_split(RUNS, _BLOCKS))
    table = pl.DataFrame([row for part in parts for row in part], _CURVE | {"is_limit": pl.Boolean}, orient="row")
    if dynamics.rounds is None and (unsettled := table.filter(~pl.col("is_limit"))).height:
        network.remarks.warn(NOT_THE_LIMIT.format(quoted(f"a run of {unsettled['run'][0]:.0%}")))
    return table.drop("is_limit").fill_nan(None)


def _in_a_study(survey: Survey) -> Callable[..., Result]:
    if survey.model.haircut is not None or not (survey.meets(Need.BOOK) and survey.meets(Need.CURVE)):
        return runs
    return partial(runs, shift=None if survey.has_stressed_curve else USUAL_SHIFT, book=survey.book)


STUDY = [
    Step(
        needs=(Need.RUNNABLE, Need.SELLING),
        call=_in_a_study,
        last_dates=1,
        effort=3,
        for_the_brief=True,
        carries=MODEL_OPTIONS - {"run"},
    )
]
