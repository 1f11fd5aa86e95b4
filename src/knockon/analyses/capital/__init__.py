"""Which injections of capital leave the least risk?"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.analyses.capital.recapitalisation import Effect, Recapitalisation, by_size
from knockon.engine.core.kernel import Floats
from knockon.engine.decisions.stabilising import Loops
from knockon.files.load import Data
from knockon.models.choices import require_limit
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.results.measures.averages import identities
from knockon.results.measures.summaries import summary_table
from knockon.results.result import Result
from knockon.running.given_shocks import shocks_if_any, shocks_of
from knockon.running.options import ShockOptions
from knockon.running.run import start
from knockon.running.steps import Need, Step, Survey
from knockon.support.errors import OptionError
from knockon.support.kinds import Amount, Risk, Who
from knockon.support.options import parses_options
from knockon.support.wording import listed
from knockon.support.workers import Workers
from knockon.system.schema import BANK
from knockon.system.selection import as_list, matches_any, require_matches

_FRONTIER = np.array([0, 0.125, 0.25, 0.5, 0.75, 1, 1.5, 2])
_STUDY_BUDGET = 0.05  # of banks' buffers


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CapitalResult(Result):
    command = "capital"
    agents: pl.DataFrame
    frontier: pl.DataFrame
    outcome: pl.DataFrame
    summary: pl.DataFrame


class _Settings(NamedTuple):
    budget: float | None
    target: float | None
    stabilise: bool
    to: list[str]


@parses_options
def capital(
    system: Data,
    *,
    budget: Amount | None = None,
    target: Risk | None = None,
    stabilise: bool = False,
    to: Who | None = None,
    **options: Unpack[ShockOptions],
) -> CapitalResult:
    """Where does capital do most good?

    Searches for the injections that leave the least risk, averaged over the scenarios: systemic risk, plus the direct
    effect of any shock that is an amount. The problem is not convex, so the answer is the best found.

    Give one of `budget`, `target` and `stabilise`.

    Args:
        budget: The capital to share out.
        target: Find the least capital that brings the risk down to this.
        stabilise: Find the least capital that brings the spectral radius under 1. Needs no shock.
        to: Who may receive, if not the banks.
    """
    if (budget is not None) + (target is not None) + stabilise != 1:
        raise OptionError("Give one goal: --budget AMOUNT, --target RISK or --stabilise.")
    with start(system, options, ShockOptions) as run:
        require_limit(run.model, "capital")
        if run.model.cap_vulnerability:
            raise OptionError("capital does not work with --cap-vulnerability. Leave it out.")
        settings = _Settings(budget, target, stabilise, as_list(to) or [f"layer={BANK}"])
        run.workers.advise("name fewer receivers with --to")
        require_matches(run.agents, settings.to, "--to")
        shocks = (shocks_if_any if stabilise else shocks_of)(run, options)
        result = run.over_dates(partial(_capital_date, settings, shocks))
        return run.finish(result, **settings._asdict(), **(shocks.describe() if shocks else {}))


def _capital_date(settings: _Settings, shocks: Shocks | None, network: Network, workers: Workers) -> CapitalResult:
    receives = matches_any(network.agents, settings.to).to_numpy() & (network.buffer > 0)
    if not receives.any():
        raise OptionError(f"--to {listed(settings.to)} leaves nobody with a buffer to add to. Name other agents.")
    if any(used.value == "buffer" for used in network.columns.values()):
        network.remarks.note("Weights are by the buffers before any injection.")
    problem = Recapitalisation(network, shocks, receives, workers) if shocks else None
    loops = Loops.of(network.dynamics.split, network.buffer, receives)
    if problem is None or settings.stabilise:
        injection = loops.stabilise()
        if injection is None:
            raise OptionError(
                f"Capital for {listed(settings.to)} cannot stabilise the system, "
                "since others are unstable among themselves. Widen --to."
            )
        frontier = _radius_frontier(loops, injection, by_size(network, receives))
    elif settings.target is not None:
        frontier, injection = _frontier(problem, problem.least_for(settings.target))
    else:
        frontier, injection = _frontier(
            problem, problem.best(settings.budget or 0.0, [], thorough=True)[1], settings.budget
        )
    outcome = {
        "capital": injection.sum(),
        "receivers": int((injection > 0).sum()),
        "radius_before": network.dynamics.spectrum.radius,
        "radius_after": loops.radius(injection) if injection.any() else network.dynamics.spectrum.radius,
    }
    if problem is not None:
        trials = {"before": 0 * injection, "after": injection, "by_size": problem.by_size * injection.sum()}
        effects = {when: problem.effect(given)._asdict() for when, given in trials.items()}
        outcome |= {f"{figure}_{when}": effects[when][figure] for figure in Effect._fields for when in effects}
    agents = identities(network.agents).with_columns(buffer=network.buffer, injection=injection).filter(receives)
    return CapitalResult(
        agents=agents.sort(-pl.col("injection"), "id"),
        frontier=frontier,
        outcome=pl.DataFrame([outcome]),
        summary=summary_table(network),
    )


def _frontier(problem: Recapitalisation, chosen: Floats, budget: float | None = None) -> tuple[pl.DataFrame, Floats]:
    """Risk against budget, and the chosen injection, unless a smaller budget turned out to do as well."""
    whole, rows, found = budget or chosen.sum(), list[dict[str, float]](), [0 * chosen]
    for share in _FRONTIER if whole else [0.0]:
        if share == 1:
            enough = problem.objective(chosen) * (1 + 1e-12)
            smaller = [
                (row["best"], given) for row, given in zip(rows, found[1:], strict=True) if row["best"] <= enough
            ]
            risk, chosen = smaller[0] if smaller else (problem.objective(chosen), chosen)
            found.append(chosen)
        else:
            risk, given = problem.best(share * whole, [chosen, found[-1]], thorough=False)
            found.append(given)
        rows.append(
            {"budget": share * whole, "best": risk, "by_size": problem.objective(problem.by_size * share * whole)}
        )
    measure = "direct_and_systemic_risk" if problem.has_amounts else "systemic_risk"
    return pl.DataFrame(rows).select(pl.lit(measure).alias("measure"), pl.all()), chosen


def _radius_frontier(loops: Loops, injection: Floats, sizes: Floats) -> pl.DataFrame:
    """The chosen injection, scaled."""
    whole = injection.sum()
    rows = [
        {
            "measure": "spectral_radius",
            "budget": share * whole,
            "best": loops.radius(share * injection),
            "by_size": loops.radius(share * whole * sizes),
        }
        for share in (_FRONTIER if whole else [0.0])
    ]
    return pl.DataFrame(rows)


def _with_budget(survey: Survey) -> Callable[..., Result]:
    banks = survey.found["check"].layers.filter(layer=BANK)["buffer"]
    budget = _STUDY_BUDGET * banks[-1]
    return partial(capital, budget=float(f"{budget:.2g}"), shock=survey.broad_shock)


STUDY = [Step(effort=2, needs=(Need.EXPOSURES, Need.BUFFERS, Need.LIMIT), call=_with_budget, last_dates=1)]
