"""For `rounds`: leaves that only one hub can hit, such as firms with one deposit, taken together.

Such a leaf has stress F · P, where P is all that its hub has passed on. What it passes on in turn is a power series
in P: one term under the single hit, and those of s · e^(a(s − 1)) under the non-linear rule. So all of a hub's leaves
add up to one row for each term, whatever their number. A scenario *unfolds* those that it shocks.
"""

from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.graph import select
from knockon.engine.core.kernel import (
    TIE,
    Floats,
    Ints,
    Mask,
    Rows,
    add_scaled,
    add_wide_row,
    entries_of,
    floats,
    inner_kernel,
)
from knockon.engine.core.outcomes import Aggregator
from knockon.engine.core.split import Split

BELOW_ROUNDING = 1e-17
_MOST_EXPONENT = 3.0  # a · F, for which the series takes 27 terms
LEAST_FOR_A_HUB = 2  # leaves, or folding would save nothing


class Folded(NamedTuple):
    is_folded: Mask  # empty if none is
    hubs: Ints
    slot: Ints
    from_hubs: Rows
    to_hubs: Rows
    terms: Rows  # for each power in turn, hubs × (hubs, and last the loss passed on)
    sizes: Floats  # a bound on each term over the first, at P = 1
    taken: Floats  # hubs × sums: what a unit of P adds among the leaves

    @staticmethod
    def none() -> "Folded":
        nobody, rows = np.zeros(0, np.int32), Rows.of_one(np.zeros(0))
        return Folded(nobody > 0, nobody, nobody, rows, rows, rows, np.zeros(0), np.zeros((0, 0)))


def fold(split: Split, steepness: float, common: Floats, aggregator: Aggregator) -> tuple[Rows, Folded]:
    """With the links that are left. A steepness of 0 is for the single hit."""
    hubs, from_hubs = len(split.hubs), split.from_hubs
    share = from_hubs.matrix(hubs).sum(axis=1)
    is_folded = split.eliminated & (np.diff(from_hubs.starts) == 1) & (common == 0)
    is_folded &= (share < 1 - 2 * TIE) & (steepness * share <= _MOST_EXPONENT)
    is_folded[aggregator.watch.agents] = False
    leaves = np.flatnonzero(is_folded)
    if len(leaves) <= LEAST_FOR_A_HUB * hubs:
        return split.graph.hits, Folded.none()
    hit_by, share = from_hubs.matrix(hubs)[leaves].T.tocsr(), share[leaves]
    sizes = np.array([(steepness * share.max()) ** power / factorial(power) for power in range(40)])
    sizes = sizes[sizes > BELOW_ROUNDING]
    onto = sparse.hstack([split.to_hubs.matrix(hubs)[leaves], sparse.csr_array(aggregator.onward[leaves, None])], "csr")
    rows, passing = [], hit_by * np.exp(-steepness)
    for power in range(len(sizes)):
        rows.append(passing @ onto)
        passing = passing @ sparse.diags_array(steepness * share / (power + 1))
    terms = Rows.of(sparse.vstack(rows, "csr").sorted_indices())
    if 4 * len(terms.values) > len(sizes) * hubs**2:
        terms = Rows.in_full(terms.matrix(hubs + 1).toarray())
    taken = floats(hit_by @ aggregator.among(leaves).table())
    taken[:, -1] = 0.0
    everyone = np.arange(split.graph.size, dtype=np.int32)
    hits = select(split.graph.hits, everyone, np.where(is_folded, np.int32(-1), everyone))
    return hits, Folded(is_folded, split.hubs, split.slot, from_hubs, split.to_hubs, terms, sizes, taken)


class Folds(NamedTuple):
    """The folded leaves between two rounds of a scenario."""

    passed: Floats  # P, for each hub
    sent: Floats  # its last rise
    coming: Floats  # what the leaves pass on in the next round, as in a term
    unfolded: Ints
    counts: Ints  # of those, and of the hubs whose P has just risen
    twice: Floats  # what the sums hold for them as if they were still folded

    @staticmethod
    def blank(folded: Folded, width: int) -> "Folds":
        hubs, unfolded = len(folded.hubs), np.empty(len(folded.is_folded), np.int32)
        return Folds(
            np.zeros(hubs), np.zeros(hubs), np.zeros(hubs + 1), unfolded, np.zeros(2, np.int64), np.zeros(width)
        )


@inner_kernel
def pass_to_folded(folded: Folded, folds: Folds, hub: int, sent: float, sums: Floats) -> None:
    before, now = folds.passed[hub], folds.passed[hub] + sent
    rise, power_before = sent, before  # in P to the power, found without subtracting
    for power in range(len(folded.sizes)):
        if power and rise * folded.sizes[power] <= BELOW_ROUNDING * now and power > 2 * folded.sizes[1] * now:
            break
        add_wide_row(folded.terms, power * len(folded.hubs) + hub, rise, folds.coming)
        rise, power_before = now * rise + power_before * sent, power_before * before
    add_scaled(folded.taken[hub], sent, sums)
    folds.passed[hub], folds.sent[hub] = now, sent
    folds.counts[1] += 1


@inner_kernel
def leave_out(folded: Folded, folds: Folds, leaf: int, passed: float, onward: float) -> None:
    """Take back what an unfolded leaf would pass on if it were folded. Its shock has hit all these hubs already."""
    for entry in entries_of(folded.to_hubs, leaf):
        hub = folded.to_hubs.columns[entry]
        folds.coming[hub] = max(folds.coming[hub] - passed * folded.to_hubs.values[entry], 0.0)
    folds.coming[len(folds.coming) - 1] -= passed * onward
