"""Sums over G = exp(B), and over what G loses with each agent's outgoing edges, for all agents at once.

With R(t) = Σ (tB)ᵏ, removing q's edges takes R[p, q] · (R[q, r] − δ) / R[q, q] off R[p, r]. Each sum is then a
quotient of a few power series in t, and dividing coefficient k by k! turns R into exp(B). Only R's diagonal needs
more than sparse products, and only on cycles.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from knockon.engine.core.graph import Graph
from knockon.engine.core.kernel import Floats, Ints, floats, kernel
from knockon.engine.core.spectrum import Spectrum, components
from knockon.engine.core.split import Split
from knockon.support.errors import TooLargeError
from knockon.support.memory import require_memory
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers

_LARGEST_EXPONENT = 700
_MOST_OPERATIONS = 5e12
_COLUMNS_AT_ONCE = 64
_FEWER_EDGES = "Use larger buffers (--buffer-scale), fewer --layers, or leave out --continuous."


class Walks(NamedTuple):
    """Diagonals are left out of every sum. `start` and `through` have a plain row, then one weighted by P."""

    received: Floats  # Σ_p G[p, q]
    start: Floats  # Σ_r G[q, r] P[r]
    through: Floats  # Σ_pr (G − G′)[p, r] P[r] over p ≠ q


def walks(edges: Sparse, importance: Floats, workers: Workers) -> Walks:
    size = edges.shape[0]
    scale = max(1.0, Spectrum(Split.of(Graph.of(edges))).radius)  # keeps every coefficient near 1
    if scale > _LARGEST_EXPONENT:
        raise _overflow(scale)
    edges = (edges / scale).tocsr()
    values = np.stack([np.ones(size), importance], axis=1)
    arriving, leaving, factors = _series(edges, values, scale)
    closed, closed_by_value = _closed_series(edges, importance, len(factors), workers)
    start, through = np.zeros((2, size)), np.zeros((2, size))
    for row, loops in enumerate((closed * np.arange(len(factors)), closed_by_value)):
        own = floats(values[:, row])
        _combine(arriving, leaving[row], closed, loops, own, factors, start[row], through[row], np.empty(len(factors)))
    found = Walks(np.maximum(arriving - closed, 0.0) @ factors, start, through)
    if not all(np.isfinite(part).all() for part in found):
        raise _overflow(scale)
    return found


def _overflow(radius: float) -> TooLargeError:
    return TooLargeError(
        f"The vulnerability network is so dense (spectral radius {radius:,.0f}) that exp(B) overflows. {_FEWER_EDGES}"
    )


def _series(edges: Sparse, values: Floats, scale: float) -> tuple[Floats, Floats, Floats]:
    """Walks into and out of each agent by length, until longer ones add nothing; and each length's factor."""
    terms = [np.column_stack([np.ones(len(values)), values])]
    factors, total = [1.0], np.zeros(terms[0].shape)
    while True:
        length, last = len(terms), terms[-1]
        require_memory(8 * last.nbytes, "Counting walks", _FEWER_EDGES)
        terms.append(np.column_stack([last[:, 0] @ edges, edges @ last[:, 1:]]))
        factors.append(float(np.exp(length * np.log(scale) - special.gammaln(length + 1))))
        with np.errstate(over="ignore", invalid="ignore"):
            total += (latest := factors[-1] * terms[-1])
            if not (length * latest > 1e-19 * total).any() and length > scale:
                break
    series = np.stack(terms, axis=2)
    series[:, 1:, 0] = 0.0  # R − I
    return floats(series[:, 0]), floats(series[:, 1:].transpose(1, 0, 2)), np.array(factors)


def _closed_series(edges: Sparse, importance: Floats, terms: int, workers: Workers) -> tuple[Floats, Floats]:
    """R[q, q], and Σ_p (R − I)[q, p] P[p] R[p, q]. All components share each block of columns."""
    order, starts, blocks = components(edges)
    sizes = np.diff(starts)
    if (sizes * np.diff(blocks.indptr[starts])).sum(dtype=float) * terms > _MOST_OPERATIONS:
        raise TooLargeError(f"{sizes.max():,} agents lie on shared cycles, which would take hours. {_FEWER_EDGES}")
    closed, by_value = np.zeros((edges.shape[0], terms)), np.zeros((edges.shape[0], terms))
    closed[:, 0] = 1.0
    column, size = np.arange(len(order)) - starts[:-1].repeat(sizes), sizes.repeat(sizes)
    firsts = range(0, int(sizes.max(initial=0)), _COLUMNS_AT_ONCE)
    shared = (blocks, column, size, importance[order], terms)
    for members, plain, weighted in workers.map(_closed_block, shared, firsts, "Cycles"):
        closed[order[members]], by_value[order[members]] = plain, weighted
    return closed, by_value


def _closed_block(shared: tuple[Sparse, Ints, Ints, Floats, int], first: int) -> tuple[Ints, Floats, Floats]:
    blocks, column, size, importance, terms = shared
    rows = np.flatnonzero(size > first)
    matrix, column = blocks[rows][:, rows], column[rows] - first
    matrix = matrix.toarray() if matrix.nnz > len(rows) ** 2 / 8 else sparse.csr_array(matrix)
    members = np.flatnonzero((column >= 0) & (column < _COLUMNS_AT_ONCE))
    diagonal = (members, column[members])
    power = np.zeros((len(rows), column[members].max() + 1))
    power[diagonal] = 1.0
    marked = np.zeros(power.shape)
    plain, weighted = np.ones((len(members), terms)), np.zeros((len(members), terms))
    for length in range(1, terms):
        marked = matrix @ (marked + importance[rows, None] * power)
        power = matrix @ power
        plain[:, length], weighted[:, length] = power[diagonal], marked[diagonal]
    return rows[members], plain, weighted


@kernel
def _combine(
    arriving: Floats,
    leaving: Floats,
    closed: Floats,
    loops: Floats,
    own: Floats,
    factors: Floats,
    start: Floats,
    through: Floats,
    quotient: Floats,
) -> None:
    for agent in range(len(own)):
        for length in range(1, len(factors)):
            begun = max(leaving[agent, length] - own[agent] * closed[agent, length], 0.0)
            # The numerator leaves out row q and the diagonal, and the last term divides it by R[q, q].
            term = own[agent] * closed[agent, length] - loops[agent, length]
            for head in range(1, length):
                returned = closed[agent, head]
                term += (arriving[agent, head] - returned) * leaving[agent, length - head]
                term += returned * (own[agent] * closed[agent, length - head] - quotient[length - head])
            quotient[length] = term
            start[agent] += factors[length] * begun
            through[agent] += factors[length] * max(term, 0.0)
