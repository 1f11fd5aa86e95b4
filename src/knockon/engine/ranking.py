"""Many scenarios, any rule: the one door to the solvers for those who need only each scenario's totals."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.hub_rounds import HubStepper
from knockon.engine.kernel import Floats, Ints, Mask, Rows
from knockon.engine.limits import limits
from knockon.engine.opening import openings
from knockon.engine.outcomes import Meter, Outcomes, Rule, scenario_count, scenario_range
from knockon.engine.rounds import NO_LIMIT, Stepper
from knockon.engine.spectrum import Spectrum
from knockon.engine.split import Split
from knockon.engine.workers import Workers, spans


class Dynamics(NamedTuple):
    """A network, and how stress moves on it."""

    split: Split
    spectrum: Spectrum
    rule: Rule
    rounds: int | None
    common: Floats  # the stress with which every scenario starts


class Totals(NamedTuple):
    """One row for each scenario."""

    direct: Floats
    first_round: Floats
    readings: Floats
    defaults: Ints
    converged: Mask


def run_scenarios(dynamics: Dynamics, shocks: Rows, meter: Meter, workers: Workers) -> Totals:
    """Shocks must be above 0 and at most 1."""
    split, spectrum, rule, rounds, common = dynamics
    opened = openings(split.graph, rule, shocks, common, meter.weight)
    if rule == Rule.DIFFERENTIAL and rounds is None:
        outcomes = limits(split, spectrum.unstable, shocks, common, meter, workers)
    else:
        outcomes = _by_rounds(dynamics, shocks, meter, workers)
    defaults = outcomes.at_default - opened.at_default
    return Totals(opened.direct, opened.first_round, outcomes.readings, defaults, outcomes.finished)


def _by_rounds(dynamics: Dynamics, shocks: Rows, meter: Meter, workers: Workers) -> Outcomes:
    split, _, rule, rounds, _ = dynamics
    common = Rows.of(sparse.csr_array(dynamics.common[None, :]))
    stepper: HubStepper | Stepper
    if rule == Rule.DIFFERENTIAL and rounds is not None and HubStepper.suits(split):
        stepper, work = HubStepper.of(split, rounds, common, meter), len(split.hubs) ** 2 * rounds / 20
    else:
        stepper = Stepper(split.graph.hits, int(rule), rounds or NO_LIMIT, common, meter)
        # Only agents that are hit can pass stress on, so only their links count.
        onward = np.diff(split.graph.hits.starts)[np.diff(split.graph.hit_by.starts) > 0].sum()
        work = onward * {Rule.DIFFERENTIAL: rounds or 1, Rule.SINGLE_HIT: 1, Rule.THRESHOLD: 0.01}[rule]
    outcomes = Outcomes.blank(scenario_count(shocks), meter)
    blocks = spans(len(outcomes.finished), int(np.clip(1e8 / (work + 1), 1, 25_000)))
    parts = workers.map(type(stepper).solve, stepper, [scenario_range(shocks, span) for span in blocks], "Scenarios")
    for span, part in zip(blocks, parts, strict=True):
        outcomes.put(span, part)
    return outcomes
