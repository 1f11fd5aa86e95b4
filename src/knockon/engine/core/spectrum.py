"""The spectral radius of V, its unstable components, and the agents that drive it."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from knockon.engine.core import linear
from knockon.engine.core.graph import places, select
from knockon.engine.core.kernel import Floats, Ints, Mask, Rows, floats, indices, kernel, row_dot
from knockon.engine.core.lanes import LANES, each_times
from knockon.engine.core.mixing import mix
from knockon.engine.core.split import Split, padded
from knockon.support.untyped import Sparse
from knockon.support.workers import spans

# A radius of exactly 1 is unstable, and rounding must not make it look otherwise.
CRITICAL = 1 - 1e-12
SMALL = 2000  # agents, whose radius is found about as soon as their stability
_PRECISION = 2e-13
_POWER_STEPS, _QUICK_STEPS = 400, 25
_WORTH_MIXING, _STEPS_BEFORE_MIXING = 200_000, 8  # links, and steps


class Spectrum:
    """Of V among the agents that are alive. Worked out when it is asked for, and only as far as it is."""

    def __init__(self, split: Split, alive: Mask | None = None) -> None:
        self._split, self._alive = split, alive
        self._solved: tuple[float, Ints] | None = None
        self._unstable: Ints | None = None

    @property
    def radius(self) -> float:
        return self._solve()[0]

    @property
    def unstable(self) -> Ints:
        """One agent from each strongly connected component whose own radius is 1 or more."""
        if self._unstable is None:
            is_clear = self._solved is None and len(self._split.kept) > SMALL and _is_clearly_stable(self._split)
            self._unstable = indices([]) if is_clear else self._solve()[1]
        return self._unstable

    @property
    def stable(self) -> bool:
        return len(self.unstable) == 0

    def _solve(self) -> tuple[float, Ints]:
        if self._solved is None:
            order, starts, blocks = components(compress(self._split, self._alive))
            radii, _ = _perron(blocks, starts)
            # Members keep their order, so a component's first is a real agent and not a delay node.
            self._solved = float(radii.max(initial=0.0)), self._split.kept[order[starts[:-1][radii >= CRITICAL]]]
        return self._solved


def _is_clearly_stable(split: Split) -> bool:
    """If x > 0 and V x < x, the radius is under 1. If it is well under, a few steps of x = 1 + V x find one."""
    level, hubs = np.ones(len(split.kept)), len(split.hubs)
    for _ in range(_QUICK_STEPS):
        following = 1 + split.among_kept @ level
        following[:hubs] += split.paths @ level[:hubs]
        if (following - level).max(initial=0.0) < 0.9:
            return True
        if following.max() > 1e6:
            break
        level = following
    return False


def drivers(split: Split) -> Floats:
    """Each agent's share in the spectral radius: the product of its left and right Perron entries.

    Dividing one agent's vulnerabilities by 1 + ε lowers the radius by ε times this share, in relative terms.
    """
    order, starts, blocks = components(compress(split))
    radii, right = _perron(blocks, starts)
    _, left = _perron(blocks.T.tocsr(), starts)
    top = int(radii.argmax())
    span = slice(starts[top], starts[top + 1])
    real = order[span] < len(split.kept)
    shares = np.ones(split.graph.size)
    for vector, rows in ((right, split.from_hubs), (left, split.to_hubs)):
        whole = np.zeros(split.graph.size)
        whole[split.kept[order[span][real]]] = vector[span][real]
        whole += split.eliminated * (rows.matrix(len(split.hubs)) @ whole[split.hubs]) / radii[top]
        shares *= whole
    return floats(shares / shares.sum())


def compress(split: Split, alive: Mask | None = None) -> Sparse:
    """A small matrix with V's non-zero eigenvalues.

    A path through an eliminated leaf takes two rounds, so it is routed through a delay node behind its hub.
    """
    hubs = len(split.hubs)
    if alive is None:
        return with_delays(split.among_kept, padded(split.paths, len(split.kept)), hubs)
    whole = with_delays(split.among_kept, split.through_eliminated(alive), hubs)
    return _among(whole, np.pad(alive[split.kept], (0, hubs), constant_values=True))


def with_delays(direct: Sparse, paths: Sparse, hubs: int) -> Sparse:
    delay = sparse.eye_array(hubs, direct.shape[0] + hubs, format="csr")
    return sparse.vstack([sparse.hstack([direct, paths[:, :hubs]], "csr"), delay], "csr")


def _among(matrix: Sparse, alive: Mask) -> Sparse:
    """With the other nodes' rows empty."""
    if alive.all():
        return matrix
    nodes = np.arange(len(alive), dtype=np.int32)
    return select(Rows.of(matrix), np.where(alive, nodes, -1), nodes).matrix(len(alive))


def radii_among(matrix: Sparse, alive: Mask) -> Floats:
    """The spectral radius among each row of `alive`. A large matrix is read once for them all, in each step."""
    radii = np.full(len(alive), np.nan)
    for span in spans(len(alive), LANES) if matrix.nnz > _WORTH_MIXING else ():
        rows = Rows.of(matrix)
        vectors = _near_perron(rows, fed := alive[span] & (each_times(rows, floats(alive[span])) > 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = each_times(rows, vectors) / vectors
        low, high = ratios.min(axis=1, where=fed, initial=np.inf), ratios.max(axis=1, where=fed, initial=0.0)
        radii[span] = np.where(low >= high * (1 - _PRECISION), high, np.nan)  # which enclose it, if they meet
    for row in np.flatnonzero(~np.isfinite(radii)):
        _, starts, blocks = components(_among(matrix, alive[row]))
        radii[row] = _perron(blocks, starts)[0].max(initial=0.0)
    return radii


def _near_perron(rows: Rows, alive: Mask) -> Floats:
    """For each row of `alive`, a guess at the Perron vector among those nodes."""

    def scaled(vectors: Floats) -> Floats:
        return vectors / np.maximum(vectors.sum(axis=1, keepdims=True), 1e-300)

    def image_of(vectors: Floats) -> Floats:
        return (scaled(each_times(rows, vectors) * alive) + scaled(vectors) / 4) / 1.25

    def small(vectors: Floats) -> Floats:
        return np.asarray(_PRECISION / 4 * vectors.min(axis=1, where=alive, initial=1.0))

    vectors = scaled(floats(alive))
    for _ in range(_STEPS_BEFORE_MIXING):  # or it may head for another eigenvector
        vectors = image_of(vectors)
    return mix(image_of, vectors, small).image


def components(matrix: Sparse) -> tuple[Ints, Ints, Sparse]:
    """The nodes on cycles, sorted by strongly connected component; each one's start; and V within them."""
    if matrix.nnz == 0:
        return np.zeros(0, np.int32), np.zeros(1, np.int32), sparse.csr_array((0, 0))
    _, label = csgraph.connected_components(matrix, connection="strong")
    order = np.flatnonzero(np.bincount(label)[label] > 1)
    order = order[np.argsort(label[order], kind="stable")]
    label = label[order]
    blocks = select(Rows.of(matrix), order, places(order, matrix.shape[0])).matrix(len(order))
    starts = indices(np.append(np.flatnonzero(np.diff(label, prepend=-1)), len(order)))
    if len(starts) > 2:
        blocks.data[np.repeat(label, np.diff(blocks.indptr)) != label[blocks.indices]] = 0.0
        blocks.eliminate_zeros()
    return order, starts, blocks


def _perron(blocks: Sparse, starts: Ints) -> tuple[Floats, Floats]:
    """The Perron root of each irreducible block, and their vectors end to end."""
    rows, vector, scratch = Rows.of(blocks), np.ones(blocks.shape[0]), np.empty(blocks.shape[0])
    bounds = np.tile([0.0, np.inf], (len(starts) - 1, 1))
    if blocks.nnz > _WORTH_MIXING and len(vector) < blocks.nnz / 50:  # among thousands of hubs
        largest = np.repeat(np.arange(len(bounds)) == np.diff(starts).argmax(), np.diff(starts))
        vector[largest] = np.maximum(_near_perron(rows, largest[None])[0, largest], 1e-30)
    steps = int(np.clip(1e8 // (blocks.nnz + 1), 1, _POWER_STEPS))  # short calls, so that Ctrl-C is heard
    for _ in range(0, _POWER_STEPS, steps):
        _power_steps(rows, starts, steps, vector, scratch, bounds)
    radii = bounds[:, 1].copy()
    for block in np.flatnonzero(bounds[:, 0] < bounds[:, 1] * (1 - _PRECISION)):
        span = slice(starts[block], starts[block + 1])
        radii[block], vector[span] = _inverse_steps(blocks[span, span], vector[span])
    return radii, vector


@kernel
def _power_steps(rows: Rows, starts: Ints, steps: int, vector: Floats, image: Floats, bounds: Floats) -> None:
    """Shifted power iteration. The least and greatest of (V x)ᵢ / xᵢ enclose the root (Collatz-Wielandt)."""
    for block in range(len(starts) - 1):
        for _ in range(steps):
            if bounds[block, 0] >= bounds[block, 1] * (1 - _PRECISION):
                break
            low, high, before, after = np.inf, 0.0, 0.0, 0.0
            for node in range(starts[block], starts[block + 1]):
                image[node] = row_dot(rows, node, vector)
                low, high = min(low, image[node] / vector[node]), max(high, image[node] / vector[node])
                before += vector[node]
                after += image[node]
            bounds[block, 0], bounds[block, 1] = low, high
            for node in range(starts[block], starts[block + 1]):
                vector[node] = max(image[node] / after + 0.5 * vector[node] / before, 1e-280)


def _inverse_steps(matrix: Sparse, vector: Floats) -> tuple[float, Floats]:
    """Noda's iteration, for blocks on which the power method is slow, such as long rings.

    Each step rescales V by the vector so far, which keeps the solves well scaled. The bound falls every time.
    """
    bound = np.inf
    while True:
        scaled = (sparse.diags_array(1 / vector) @ matrix @ sparse.diags_array(vector)).tocsr()
        ratios = scaled.sum(axis=1)
        low, high = float(ratios.min()), float(ratios.max())
        if low >= high * (1 - _PRECISION) or high >= bound * (1 - 1e-15):
            return min(high, bound), vector
        bound = high
        try:
            vector = vector * linear.solve(scaled / (high * (1 + 1e-10)), np.ones(len(vector)))
        except linear.UnstableError:
            return bound, vector
        vector = np.maximum(vector / vector.max(), 1e-280)
