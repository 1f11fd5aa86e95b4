"""Measures of a graph's shape. `links` is a symmetric matrix of zeros and ones; None means too costly to find."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from knockon.engine.core.graph import places
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, floats, indices, kernel, sub_kernel
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers, spans

if TYPE_CHECKING:
    import rustworkx

CORE, PEER, ISOLATED = range(3)
MOST_PATH_WORK = 1e9
MOST_PAIR_WORK = 3e8
_MOST_EIGEN_WORK = 5e8


def undirected(lent: Sparse) -> Sparse:
    return sparse.csr_array((lent + lent.T) > 0, dtype=np.float64)


def degrees(links: Sparse) -> Ints:
    return np.diff(links.indptr)


def _as_graph(matrix: Sparse, directed: bool) -> "rustworkx.PyGraph[int, None] | rustworkx.PyDiGraph[int, None]":
    import rustworkx

    graph = rustworkx.PyDiGraph[int, None]() if directed else rustworkx.PyGraph[int, None]()
    graph.add_nodes_from(range(matrix.shape[0]))
    entries = matrix.tocoo() if directed else sparse.triu(matrix).tocoo()
    graph.add_edges_from_no_data(list(zip(entries.row.tolist(), entries.col.tolist(), strict=True)))
    return graph


def betweenness(matrix: Sparse, directed: bool) -> Floats | None:
    """Not yet normalised."""
    import rustworkx

    if matrix.shape[0] * matrix.nnz > MOST_PATH_WORK:
        return None
    found = rustworkx.betweenness_centrality(_as_graph(matrix, directed), normalized=False)
    return np.array([found[node] for node in range(matrix.shape[0])])


def most_two_mode_betweenness(own: int, other: int) -> float:
    """The greatest that a node can have, with so many nodes in its own and the other mode (Borgatti and Halgin)."""
    whole, rest = divmod(own - 1, other)
    return (
        other**2 * (whole + 1) ** 2 + other * (whole + 1) * (2 * rest - whole - 1) - rest * (2 * whole - rest + 3)
    ) / 2


def eigenvector(links: Sparse) -> Floats | None:
    """Of length 1. Components that tie for the largest eigenvalue share it."""
    from scipy.sparse import linalg

    ones = np.ones(links.shape[0])
    if links.nnz == 0:
        return ones * 0
    if len(ones) <= 600:
        values, vectors = np.linalg.eigh(links.toarray())
        top = vectors[:, values > values[-1] * (1 - 1e-9)]
    else:
        restarts = max(100, int(_MOST_EIGEN_WORK / (links.nnz + 12 * len(ones))))
        try:
            top = linalg.eigsh(links, 1, which="LA", v0=ones, ncv=12, maxiter=restarts)[1]
        except linalg.ArpackError:  # as on a long chain, whose largest eigenvalues nearly tie
            return None
    vector = np.abs(top @ (ones @ top))
    return np.where(vector > 1e-14 * vector.max(), vector / np.linalg.norm(vector), 0.0)


def clustering(links: Sparse) -> Floats | None:
    degree = degrees(links).astype(float)
    if (degree**2).sum() > MOST_PAIR_WORK:
        return None
    triangles = np.concatenate([((links[span] @ links) * links[span]).sum(axis=1) for span in spans(len(degree), 1000)])
    return _ratio(triangles, degree * (degree - 1))


def two_mode_clustering(loans: Sparse) -> Floats | None:
    """For lenders (rows), then borrowers: Σ q / Σ (q + a) over pairs of neighbours, with the product form of a."""
    loans = sparse.csr_array(loans > 0, dtype=np.float64)
    by_borrower = loans.T.tocsr()
    lent_to, others = degrees(loans).astype(float), degrees(by_borrower) - 1.0
    if loans.shape[0] > 5000 or ((others + 1) ** 3).sum() > 10 * MOST_PAIR_WORK:
        return None
    shared = np.maximum((loans @ by_borrower).toarray() - 1, 0.0)
    possible = shared + (lent_to[:, None] - 1 - shared) * (lent_to - 1 - shared)
    sums = np.zeros((2, by_borrower.shape[0]))
    for pairs, own in zip((shared, possible), sums, strict=True):
        _sum_over_pairs(Rows.of(by_borrower), floats(pairs), own)
    # A bank has too many pairs of borrowers to list, so the sums are expanded over its fellow lenders instead.
    squares, total = np.zeros(len(lent_to)), np.zeros(len(lent_to))
    for lender in range(len(lent_to)):
        own = loans.indices[loans.indptr[lender] : loans.indptr[lender + 1]]
        fellows, rest = by_borrower[own], others[own]
        fellows.data[fellows.indices == lender] = 0.0
        together = (fellows.T @ fellows).tocsr()
        common = together.diagonal()
        squares[lender] = (common * (common - 1)).sum() / 2
        products = (rest.sum() ** 2 - rest @ rest) / 2 - (common - 1) @ (rest @ fellows)
        total[lender] = squares[lender] + products + (together.data * (together.data - 1)).sum() / 2
    return np.concatenate([_ratio(squares, total), _ratio(*sums)])


@kernel
def _sum_over_pairs(rows: Rows, pairs: Floats, sums: Floats) -> None:
    """For each row, over the pairs of its columns. `pairs` is symmetric."""
    for row in range(len(sums)):
        for first in range(rows.starts[row], rows.starts[row + 1]):
            for second in range(first + 1, rows.starts[row + 1]):
                sums[row] += pairs[rows.columns[first], rows.columns[second]]


def dominance(lent: Sparse) -> Floats:
    """For each row, its shares of each column's total, added up."""
    totals = lent.sum(axis=0)
    shares: Floats = lent @ _ratio(np.ones(len(totals)), totals)
    return shares


def assortativity(links: Sparse) -> float | None:
    entries, degree = links.tocoo(), degrees(links)
    if links.nnz == 0 or np.ptp(degree[entries.row]) == 0:
        return None
    return float(np.corrcoef(degree[entries.row], degree[entries.col])[0, 1])


def shells(links: Sparse) -> Ints:
    """By Batagelj and Zaversnik's method. Handing a register to a graph library takes seconds."""
    shell = degrees(links).astype(np.int64)
    order = indices(np.argsort(shell, kind="stable"))
    _peel(Rows.of(links), shell, order, places(order, len(order)), np.cumsum(np.bincount(shell + 1, minlength=1)))
    return shell


@kernel
def _peel(links: Rows, degree: Ints, order: Ints, place: Ints, first_with: Ints) -> None:
    """`order` stays sorted by the degree that is left, and `first_with` is where each degree starts in it."""
    for position in range(len(order)):
        node = order[position]
        for other in links.columns[links.starts[node] : links.starts[node + 1]]:
            if degree[other] > degree[node]:
                front, was = first_with[degree[other]], place[other]
                order[was], place[order[front]] = order[front], was
                order[front], place[other] = other, front
                first_with[degree[other]] += 1
                degree[other] -= 1


def core_and_peers(directed: Sparse, shell: Ints, precedence: Ints) -> Ints:
    """Of equally large components, the peers are the one with the node of least `precedence`."""
    part = np.where((shell == shell.max(initial=0)) & (shell > 0), CORE, ISOLATED)
    rest: Ints = np.flatnonzero(part != CORE)
    if len(rest):
        _, label = csgraph.connected_components(directed[rest][:, rest], connection="strong")
        size: Ints = np.bincount(label)[label]
        if size.max() > 1:
            first = np.where(size == size.max(), precedence[rest], np.inf).argmin()
            part[rest[label == label[first]]] = PEER
    return part


def cyclicity(links: Sparse, workers: Workers | None = None) -> Floats:
    """Each node's mean, over pairs of its neighbours, of 1 / (2 + their distance without it)."""
    rows, size = Rows.of(links), links.shape[0]
    blocks = spans(size, max(1, int(2e8 / (links.nnz * max(degrees(links).mean(), 1) + 1))))
    parts = (
        workers.map(_cyclicity_of, rows, blocks, "Cyclicity") if workers else (_cyclicity_of(rows, b) for b in blocks)
    )
    return np.concatenate(list(parts))


def _cyclicity_of(rows: Rows, span: slice) -> Floats:
    size, found = len(rows.starts) - 1, np.zeros(span.stop - span.start)
    _measure_cycles(rows, span.start, found, np.zeros(size, np.bool_), *np.empty((2, size), np.int32))
    return found


@kernel
def _measure_cycles(rows: Rows, first: int, found: Floats, seen: Mask, queue: Ints, targets: Ints) -> None:
    for node in range(first, first + len(found)):
        neighbours = rows.columns[rows.starts[node] : rows.starts[node + 1]]
        for position in range(len(neighbours) - 1):
            wanted = len(neighbours) - position - 1
            for other in range(wanted):
                targets[other] = neighbours[position + 1 + other]
            queue[0], queue[1] = node, neighbours[position]
            found[node - first] += _closeness(rows, seen, queue, targets, wanted)
        if len(neighbours) > 1:
            found[node - first] /= len(neighbours) * (len(neighbours) - 1) / 2


@sub_kernel
def _closeness(rows: Rows, seen: Mask, queue: Ints, targets: Ints, wanted: int) -> float:
    """Search from queue[1], avoiding queue[0]. Targets look for the front, which saves its last and widest step."""
    avoided, head, tail, distance, total = queue[0], 1, 2, 1, 0.0
    seen[queue[0]] = seen[queue[1]] = True
    while head < tail:
        left = 0
        for target in targets[:wanted]:
            near = False
            for entry in range(rows.starts[target], rows.starts[target + 1]):
                if seen[rows.columns[entry]] and rows.columns[entry] != avoided:
                    near = True
                    break
            total += near / (2 + distance)
            targets[left] = target
            left += not near
        wanted, distance = left, distance + 1
        if wanted == 0:
            break
        for node in queue[head:tail]:
            head += 1
            for other in rows.columns[rows.starts[node] : rows.starts[node + 1]]:
                if not seen[other]:
                    seen[other], queue[tail] = True, other
                    tail += 1
    for node in queue[:tail]:
        seen[node] = False
    return total


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
