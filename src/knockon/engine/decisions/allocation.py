"""Searching for the best way to share a budget, when the objective is not convex.

Rescuing a defaulted bank gains nothing until the last unit, so no slope can be trusted. Several starts are each
improved by moving capital between pairs, in ever smaller steps. The result is the best found, not a proven optimum.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import comb

import numpy as np

from knockon.engine.core.kernel import Floats

Objective = Callable[[Floats, Floats], Floats]  # a point, and trials × receivers near it, to each trial's risk

_GREEDY_STEPS = 20
_LATTICE_POINTS = 2000
_FEW = 8


def allocate(risks: Objective, count: int, budget: float, starts: Sequence[Floats], thorough: bool) -> Floats:
    """Spends the whole budget. `starts` are shares or amounts, scaled to it."""
    trials = [start * (budget / start.sum()) for start in starts if start.sum() > 0]
    trials.append(_greedy(risks, count, budget, _GREEDY_STEPS if thorough else 6, lumps=True))
    if thorough:
        trials.append(_greedy(risks, count, budget, _GREEDY_STEPS, lumps=False))
    if count <= _FEW:
        lattice = _lattice(count) * budget
        trials += list(lattice[np.argsort(risks(trials[0], lattice), kind="stable")[:4]])
    best_first = np.array(trials)[np.argsort(risks(trials[0], np.array(trials)), kind="stable")]
    chosen = best_first if count <= _FEW else best_first[: 2 if thorough else 1]
    improved = np.array([_exchange(risks, trial, 1e-5 if thorough else 4e-3) for trial in chosen])
    best: Floats = improved[risks(improved[0], improved).argmin()]
    return best


def _greedy(risks: Objective, count: int, budget: float, steps: int, lumps: bool) -> Floats:
    """Give each step to whoever lowers risk most per unit. With `lumps`, several steps may go at once."""
    given, unit = np.zeros(count), budget / steps
    while steps:
        sizes = np.unique(np.minimum(2 ** np.arange(6), steps)) if lumps else np.array([1])
        trials = given + np.vstack([np.eye(count) * size * unit for size in sizes])
        found = risks(given, np.vstack([given, trials]))
        choice = int(((found[1:] - found[0]) / sizes.repeat(count)).argmin())
        given, steps = trials[choice], steps - int(sizes[choice // count])
    return given


def _lattice(count: int) -> Floats:
    """Evenly spaced shares that add up to 1."""
    parts = max(parts for parts in range(1, 200) if comb(parts + count - 1, count - 1) <= _LATTICE_POINTS)
    bars = np.array([(-1, *cut, parts + count - 1) for cut in combinations(range(parts + count - 1), count - 1)])
    return (np.diff(bars) - 1) / parts


def _exchange(risks: Objective, given: Floats, finest: float) -> Floats:
    budget, count = given.sum(), len(given)
    step, risk, one = budget / 2, risks(given, given[None])[0], np.eye(count)
    for _ in range(400):
        if step < finest * budget:
            break
        donors, takers, taken = np.flatnonzero(given), np.arange(count), np.minimum(given, step)
        moves = []
        if count > _FEW:  # too many pairs: try those who lose least against those who gain most
            found = risks(given, np.vstack([given + step * one, given - (taken[:, None] * one)[donors]]))
            takers = np.argsort(found[:count], kind="stable")[:6]
            donors = donors[np.argsort((found[count:] - risk) / taken[donors], kind="stable")]
            for pairs in (2, 4, 8, 16, 32):
                move = -(taken[:, None] * one)[donors[:pairs]].sum(axis=0)
                moves.append(move - move.sum() * one[np.argsort(found[:count], kind="stable")[:pairs]].mean(axis=0))
            donors = donors[:6]
        moves += [taken[donor] * (one[taker] - one[donor]) for donor in donors for taker in takers if taker != donor]
        moves += [min(step / budget, 1) * (budget * one[taker] - given) for taker in takers]
        trials = np.maximum(given + np.array(moves), 0.0)
        found = risks(given, trials)
        if found.min() < risk * (1 - 1e-7 - finest / 100):
            given, risk = trials[found.argmin()], found.min()
        else:
            step /= 2
    return given
