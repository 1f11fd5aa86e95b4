"""Sharing out capital on one network, so that the shock leaves the least risk."""

from functools import partial
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask
from knockon.engine.decisions.allocation import allocate
from knockon.engine.decisions.condensed import Condensed, SplitShock
from knockon.engine.decisions.injections import Trials
from knockon.engine.decisions.valued_injections import ValuedInjections
from knockon.engine.map.valuation import Valuation
from knockon.models.applied import Applied, refuse_gains
from knockon.models.balances import named_agents
from knockon.models.network import Network
from knockon.models.shocks import Shocks
from knockon.support.errors import OptionError
from knockon.support.workers import Workers

_MOST_SEARCHED = 200
_TRIALS_FOR_EACH = 1500  # receiver, in a search and its frontier, roughly
_BOUNDLESS = 1e9  # times all buffers


class Effect(NamedTuple):
    """What a shock does after an injection, averaged over the scenarios."""

    risk: float  # systemic risk
    objective: float  # that, plus the direct effect of the shocks that are amounts
    defaults: float  # directly or by contagion


def by_size(network: Network, receives: Mask) -> Floats:
    size = (network.weight if network.weight[receives].any() else network.buffer) * receives
    return size / size.sum()


def _tell_if_output_brings_down(network: Network, applied: Applied, receives: Mask) -> None:
    if applied.stoppage is None:
        return
    if (broken := receives & (network.producers.in_network(applied.stoppage.broken).sum(axis=0) > 0)).any():
        network.remarks.warn(
            f"Lost output brings down {named_agents(network.agents, broken)}. This search takes that as given, though "
            "capital could prevent it. To try that, use stress with --add-capital."
        )


class Recapitalisation:
    """Injections run over all agents. Weights stay as they were, and a loss given as an amount stays the same amount.

    Contagion alone would be the wrong thing to minimise: a bank that the shock itself kills adds nothing to it.
    """

    def __init__(self, network: Network, shocks: Shocks, receives: Mask, workers: Workers) -> None:
        self._network, self._receives, self._workers = network, receives, workers
        refuse_gains(applied := shocks.on(network), "capital")
        _tell_if_output_brings_down(network, applied, receives)
        self._shares, self._amounts = applied.shares, applied.amounts
        self.has_amounts = bool(self._amounts.data.any())
        self.by_size = by_size(network, receives)
        self._searched = self._shortlist(receives)
        self._everyone = np.flatnonzero(receives) if len(self._searched) < receives.sum() else self._searched
        self._exact, self._searches = zip(*workers.map_here(self._condense, range(self._shares.shape[0])), strict=True)
        self._pace = workers.pace(_TRIALS_FOR_EACH * len(self._searched))

    def _condense(self, row: int) -> tuple[Condensed | ValuedInjections, Trials | ValuedInjections]:
        network, split = self._network, self._network.dynamics.split
        fixed = np.minimum(self._shares[[row]].toarray()[0] + network.dynamics.common, 1.0)
        scaled = self._amounts[[row]].toarray()[0]
        if isinstance(network.dynamics.rule, Valuation):
            among = partial(ValuedInjections, network.dynamics, (fixed, scaled), network.weight, network.buffer)
            valued = among(self._searched)
            return valued if self._everyone is self._searched else among(self._everyone), valued
        shock = SplitShock.of(split, fixed, scaled)
        searched = Condensed.of(split, shock, network.weight, self._searched).tighter(self._workers)
        exact = (
            searched if self._everyone is self._searched else Condensed.of(split, shock, network.weight, self._everyone)
        )
        return exact, Trials(searched)

    def effect(self, injection: Floats) -> Effect:
        """Exactly, as `stress` would find it."""
        buffer = self._network.buffer[self._everyone]
        dilution = buffer / (buffer + injection[self._everyone])
        risk, direct, defaults = np.mean(
            list(self._workers.map_here(lambda one: one.solve(dilution), self._exact)), axis=0
        )
        return Effect(float(risk), float(risk + direct), float(defaults - self._network.failed.sum()))

    def objective(self, injection: Floats) -> float:
        return self.effect(injection).objective

    def best(self, budget: float, known: list[Floats], thorough: bool) -> tuple[float, Floats]:
        """Never worse than giving by size, or than any `known` injection within the budget."""
        finalists = [self.by_size * budget, *(given for given in known if given.sum() <= budget * (1 + 1e-12))]
        if budget > 0:
            starts = [given[self._searched] for given in (self.by_size, *known[-2:])]
            finalists.insert(0, found := np.zeros(self._network.size))
            found[self._searched] = allocate(self._trials, len(self._searched), budget, starts, thorough)
        return min(((self.objective(given), given) for given in finalists), key=lambda pair: pair[0])

    def least_for(self, target: float) -> Floats:
        """Shrink the best injection until it just meets the target, search again with that much, and repeat."""
        buffer = self._network.buffer
        if self.objective(np.zeros(len(buffer))) <= target:
            return np.zeros(len(buffer))
        given = _BOUNDLESS * (self.by_size * buffer.sum() + self._receives * buffer)
        if (least := self.objective(given)) > target:
            raise OptionError(
                f"--target {target:g} is out of reach: unlimited capital still leaves a risk of {least:.6g}. "
                "Raise it, or widen --to."
            )
        given, step = self._just_enough(given, target), 0.5
        while step > 2e-3:
            risk, better = self.best(given.sum() * (1 - step), [given], thorough=step < 0.02)
            if risk <= target:
                given = self._just_enough(better, target)
            else:
                step /= 4
        return given

    def _just_enough(self, given: Floats, target: float) -> Floats:
        low, high = 1e-15, 1.0
        while high > low * (1 + 1e-5):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if self.objective(given * middle) <= target else (middle, high)
        return given * high

    def _trials(self, near: Floats, injections: Floats) -> Floats:
        buffer, workers = self._network.buffer[self._searched], self._workers
        dilutions = buffer / (buffer + near), buffer / (buffer + injections)
        self._pace.advance(len(injections))
        if len(self._searches) == 1:
            workers.stop_if_cancelled()
            return self._searches[0].risks(*dilutions, workers)
        return np.mean(
            list(workers.map_here(lambda one: one.risks(*dilutions, workers.one_thread()), self._searches)), axis=0
        )

    def _shortlist(self, receives: Mask) -> Ints:
        """In order of id. Of very many receivers, those whose stress could matter most for their size."""
        network, rows = self._network, np.flatnonzero(receives)
        if len(rows) > _MOST_SEARCHED:
            start = np.clip((self._shares + self._amounts).mean(axis=0) + network.failed, 0.0, 1.0)
            matrix = network.vulnerability
            stress = np.minimum(start + matrix @ np.minimum(start + matrix @ start, 1.0), 1.0)
            promise = stress * (network.weight + network.weight @ matrix) / np.sqrt(np.maximum(network.buffer, 1e-300))
            rows = rows[np.argsort(-promise[rows], kind="stable")[:_MOST_SEARCHED]]
            network.remarks.note(f"The search is among the {_MOST_SEARCHED} receivers that look most promising.")
        return rows[network.agents["id"][rows].arg_sort().to_numpy()]
