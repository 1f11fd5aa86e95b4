"""Which injections of capital leave the least systemic risk?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows
from knockon.engine.decisions.allocation import allocate
from knockon.engine.decisions.injections import Condensed
from knockon.engine.decisions.stabilising import stabilise as least_to_stabilise
from knockon.engine.many.ranking import run_scenarios
from knockon.files.reading.load import Data
from knockon.models.choices import require_limit
from knockon.models.network import Network
from knockon.models.shocks import Shocks, repeated_row
from knockon.running.averages import identities
from knockon.running.measures import summary_table
from knockon.running.options import Options
from knockon.running.result import Result
from knockon.running.run import start
from knockon.running.steps import Need, Step, Survey
from knockon.support.errors import OptionError
from knockon.support.options import (
    Amount,
    File,
    Risk,
    Sized,
    Who,
)
from knockon.support.validation import require_positive
from knockon.support.wording import listed
from knockon.support.workers import Workers
from knockon.system.schema import BANK
from knockon.system.selection import as_list, matches_any, require_matches
from knockon.system.table import Frame

_FRONTIER = np.array([0, 0.125, 0.25, 0.5, 0.75, 1, 1.5, 2])
_STUDY_BUDGET = 0.05  # of banks' buffers
_MOST_SEARCHED = 200
_BOUNDLESS = 1e9  # times all buffers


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


def capital(
    system: Data,
    *,
    budget: Amount | None = None,
    target: Risk | None = None,
    stabilise: bool = False,
    to: Who | None = None,
    default: Who | None = None,
    shock: Sized | None = None,
    asset_shock: Sized | None = None,
    scenarios: File | Frame | None = None,
    **options: Unpack[Options],
) -> CapitalResult:
    """Where does capital do most good?

    Searches for the injections that leave the least systemic risk, averaged over the scenarios. The problem is not
    convex, so the answer is the best found. Give one of `budget`, `target` and `stabilise`.

    Args:
        budget: The capital to share out.
        target: Find the least capital that brings systemic risk down to this.
        stabilise: Find the least capital that brings the spectral radius under 1. Needs no shock.
        to: Who may receive, if not the banks.
        default, shock, asset_shock, scenarios: As for `stress`.
    """
    if (budget is not None) + (target is not None) + stabilise != 1:
        raise OptionError("Give one goal: --budget AMOUNT, --target RISK or --stabilise.")
    if not stabilise:
        require_positive(target if budget is None else budget, "--target" if budget is None else "--budget")
    with start(system, options) as run:
        require_limit(run.model, "capital")
        if run.model.cap_vulnerability:
            raise OptionError("capital does not work with --cap-vulnerability. Leave it out.")
        settings = _Settings(budget, target, stabilise, as_list(to) or [f"layer={BANK}"])
        require_matches(run.agents, settings.to, "--to")
        shocks = (run.shocks_if_any if stabilise else run.shocks)(default, shock, asset_shock, scenarios)
        result = run.over_dates(partial(_capital_date, settings, shocks))
        return run.finish(result, **settings._asdict(), **(shocks.describe() if shocks else {}))


class _Problem:
    """Injections run over all agents. Weights stay as they were, and an asset loss stays the same amount."""

    def __init__(self, network: Network, shocks: Shocks, receives: Mask, workers: Workers) -> None:
        self.network, self._workers = network, workers
        self._shares, self._losses, _ = shocks.on(network)
        if (self._shares.data < 0).any() or (self._losses < 0).any():
            raise OptionError("capital works on losses, and this shock has gains. Leave those out.")
        self.by_size = _by_size(network, receives)
        self._searched = self._shortlist(receives)
        split, common = network.dynamics.split, network.dynamics.common
        self._scenarios = [
            Condensed.of(split, self._shares[[row]].toarray()[0] + common, self._losses, network.weight, self._searched)
            for row in range(self._shares.shape[0])
        ]

    def risk(self, injection: Floats) -> float:
        """Exactly, as `stress` would find it."""
        network = replace(self.network, lost=-injection)
        losses = self._losses * np.divide(
            network.buffer, network.buffer_left, out=np.ones(network.size), where=network.buffer > 0
        )
        shocks = self._shares + repeated_row(losses, self._shares.shape[0])
        np.minimum(shocks.data, 1.0, out=shocks.data)
        totals = run_scenarios(network.dynamics, Rows.without_zeros(shocks), network.aggregator, self._workers)
        return float(totals.systemic_risk.mean())

    def best(self, budget: float, known: list[Floats], thorough: bool) -> tuple[float, Floats]:
        """Never worse than giving by size, or than any `known` injection within the budget."""
        finalists = [self.by_size * budget, *(given for given in known if given.sum() <= budget * (1 + 1e-12))]
        if budget > 0:
            starts = [given[self._searched] for given in (self.by_size, *known[-2:])]
            finalists.insert(0, found := np.zeros(self.network.size))
            found[self._searched] = allocate(self._trial_risks, len(self._searched), budget, starts, thorough)
        return min(((self.risk(given), given) for given in finalists), key=lambda pair: pair[0])

    def _trial_risks(self, trials: Floats) -> Floats:
        buffer = self.network.buffer[self._searched]
        dilution = buffer / (buffer + trials)
        risks: Floats = np.mean(list(self._workers.map_here(lambda one: one.risks(dilution), self._scenarios)), axis=0)
        return risks

    def _shortlist(self, receives: Mask) -> Ints:
        """In order of id. Of very many receivers, those whose stress could matter most for their size."""
        network, rows = self.network, np.flatnonzero(receives)
        if len(rows) > _MOST_SEARCHED:
            start = np.minimum(self._shares.mean(axis=0) + self._losses + network.failed, 1.0)
            matrix = network.vulnerability
            stress = np.minimum(start + matrix @ np.minimum(start + matrix @ start, 1.0), 1.0)
            promise = stress * (network.weight + network.weight @ matrix) / np.sqrt(np.maximum(network.buffer, 1e-300))
            rows = rows[np.argsort(-promise[rows], kind="stable")[:_MOST_SEARCHED]]
            network.remarks.note(f"The search is among the {_MOST_SEARCHED} receivers that look most promising.")
        return rows[network.agents["id"][rows].arg_sort().to_numpy()]


def _by_size(network: Network, receives: Mask) -> Floats:
    size = (network.weight if network.weight[receives].any() else network.buffer) * receives
    shares: Floats = size / size.sum()
    return shares


def _capital_date(settings: _Settings, shocks: Shocks | None, network: Network, workers: Workers) -> CapitalResult:
    receives = matches_any(network.agents, settings.to).to_numpy() & (network.buffer > 0)
    if not receives.any():
        raise OptionError(f"--to {listed(settings.to)} leaves nobody with a buffer to add to. Name other agents.")
    if any(used.value == "buffer" for used in network.columns.values()):
        network.remarks.note("Weights are by the buffers before any injection.")
    problem = _Problem(network, shocks, receives, workers) if shocks else None
    if problem is None or settings.stabilise:
        injection = least_to_stabilise(network.dynamics.split.graph, network.buffer, receives)
        if injection is None:
            raise OptionError(
                f"Capital for {listed(settings.to)} cannot stabilise the system, "
                "since others are unstable among themselves. Widen --to."
            )
        frontier = _radius_frontier(network, injection, _by_size(network, receives))
    elif settings.target is not None:
        frontier, injection = _frontier(problem, _least_for(problem, settings.target))
    else:
        frontier, injection = _frontier(
            problem, problem.best(settings.budget or 0.0, [], thorough=True)[1], settings.budget
        )
    outcome = {
        "capital": injection.sum(),
        "receivers": int((injection > 0).sum()),
        "radius_before": network.dynamics.spectrum.radius,
        "radius_after": _radius(network, injection),
    }
    if problem is not None:
        trials = {
            "risk_before": 0 * injection,
            "risk_after": injection,
            "risk_by_size": problem.by_size * injection.sum(),
        }
        outcome |= {name: problem.risk(given) for name, given in trials.items()}
    agents = identities(network.agents).with_columns(buffer=network.buffer, injection=injection).filter(receives)
    return CapitalResult(
        agents=agents.sort(-pl.col("injection"), "id"),
        frontier=frontier,
        outcome=pl.DataFrame([outcome]),
        summary=summary_table(network),
    )


def _least_for(problem: _Problem, target: float) -> Floats:
    """Shrink the best injection until it just meets the target, search again with that much, and repeat."""
    given = problem.by_size * _BOUNDLESS * problem.network.buffer.sum()
    if problem.risk(0 * given) <= target:
        return 0 * given
    if (least := problem.risk(given + problem.network.buffer * (problem.by_size > 0))) > target:
        raise OptionError(
            f"--target {target:g} is out of reach: unlimited capital still leaves a risk of {least:.6g}. "
            "Raise it, or widen --to."
        )
    given = _just_enough(problem, given, target)
    step = 0.5
    while step > 2e-3:
        risk, better = problem.best(given.sum() * (1 - step), [given], thorough=step < 0.02)
        if risk <= target:
            given = _just_enough(problem, better, target)
        else:
            step /= 4
    return given


def _just_enough(problem: _Problem, given: Floats, target: float) -> Floats:
    low, high = 1e-15, 1.0
    while high > low * (1 + 1e-5):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if problem.risk(given * middle) <= target else (middle, high)
    return given * high


def _frontier(problem: _Problem, chosen: Floats, budget: float | None = None) -> tuple[pl.DataFrame, Floats]:
    """Risk against budget, and the chosen injection, unless a smaller budget turned out to do better."""
    whole, rows, found = budget or chosen.sum(), [], [0 * chosen]
    for share in _FRONTIER if whole else [0.0]:
        if share == 1:
            risk, chosen = min(
                ((problem.risk(given), given) for given in (chosen, found[-1])), key=lambda pair: pair[0]
            )
            found.append(chosen)
        else:
            risk, given = problem.best(share * whole, [chosen, found[-1]], thorough=False)
            found.append(given)
        rows.append({"budget": share * whole, "best": risk, "by_size": problem.risk(problem.by_size * share * whole)})
    return pl.DataFrame(rows).select(pl.lit("systemic_risk").alias("measure"), pl.all()), chosen


def _radius(network: Network, injection: Floats) -> float:
    return replace(network, lost=-injection).dynamics.spectrum.radius


def _radius_frontier(network: Network, injection: Floats, by_size: Floats) -> pl.DataFrame:
    """The chosen injection, scaled."""
    whole = injection.sum()
    rows = [
        {
            "measure": "spectral_radius",
            "budget": share * whole,
            "best": _radius(network, share * injection),
            "by_size": _radius(network, share * whole * by_size),
        }
        for share in (_FRONTIER if whole else [0.0])
    ]
    return pl.DataFrame(rows)


def _with_budget(survey: Survey) -> Callable[..., Result]:
    banks = survey.found["check"].layers.filter(layer=BANK)["buffer"]
    budget = _STUDY_BUDGET * (banks[-1] if len(banks) else 1)
    return partial(capital, budget=float(f"{budget:.2g}"), shock=survey.broad_shock)


STUDY = [Step(needs=(Need.EXPOSURES, Need.LIMIT, Need.SMALL), call=_with_budget, last_date_only=True)]
