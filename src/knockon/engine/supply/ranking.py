"""Many stoppages, of which only the totals and the defaults are kept."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import Floats, Ints, Mask, Rows
from knockon.engine.core.lanes import LANES
from knockon.engine.core.outcomes import scenario_count, scenario_range
from knockon.engine.supply.estimates import Estimator
from knockon.engine.supply.exact import ROUGH_ERROR, lost_output
from knockon.engine.supply.production import Production
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers, spans

_ESTIMATES_AT_ONCE = 2000
_BYTES_PER_FIRM = 8 * 4 * LANES  # of one block that is swept


class Outcome(NamedTuple):
    """A row for each scenario."""

    totals: Floats  # lost output in money: in all, downstream and upstream
    broken: Sparse  # scenarios × firms: 1 for those that reach their breaking point
    is_exact: Mask
    is_found: Mask  # if not, a sweep stopped short of the limit

    def replacing(self, scenarios: Ints, part: "Outcome") -> "Outcome":
        order = _order(len(self.totals), scenarios)
        return Outcome._make(each[order] for each in _stacked([self, part]))


def with_rows(matrix: Sparse, rows: Ints, part: Sparse) -> Sparse:
    """With `part` in place of these rows."""
    return sparse.vstack([matrix, part], "csr")[_order(matrix.shape[0], rows)]


def _order(count: int, replaced: Ints) -> Ints:
    order = np.arange(count)
    order[replaced] = count + np.arange(len(replaced))
    return order


class Stoppages:
    """Solves stoppages on one network. `breaking_point` is the share of its output whose loss brings each firm down."""

    def __init__(self, production: Production, breaking_point: Floats, workers: Workers) -> None:
        self._production, self._breaking_point = production, breaking_point
        self._workers = workers.within_memory(_BYTES_PER_FIRM * len(breaking_point))
        self._estimator: Estimator | None = None

    def exactly(self, stops: Sparse) -> Outcome:
        """`stops` is scenarios × firms, with the share of capacity that stops."""
        return self._swept(stops, is_rough=False)

    def estimated(self, stops: Sparse) -> Outcome:
        """Each way takes the scenarios of which the one before could not be sure."""
        self._estimator = self._estimator or Estimator.of(self._production, self._breaking_point)
        blocks = _in_blocks(stops, _ESTIMATES_AT_ONCE)
        outcome = _stacked(list(self._workers.map(_estimate_block, self._estimator, blocks, "Stoppages")))
        for is_rough in (True, False):
            if len(left := np.flatnonzero(~outcome.is_found)):
                outcome = outcome.replacing(left, self._swept(stops[left], is_rough))
        return outcome

    def _swept(self, stops: Sparse, is_rough: bool) -> Outcome:
        shared = self._production, self._breaking_point, is_rough, self._workers.one_thread()
        return _stacked(list(self._workers.map(_sweep_block, shared, _in_blocks(stops, LANES), "Stoppages in full")))


def _in_blocks(stops: Sparse, most: int) -> list[Rows]:
    rows = Rows.of(stops)
    return [scenario_range(rows, span) for span in spans(scenario_count(rows), most)]


def _stacked(parts: list[Outcome]) -> Outcome:
    totals, broken, is_exact, is_found = zip(*parts, strict=True)
    return Outcome(np.vstack(totals), sparse.vstack(broken, "csr"), np.concatenate(is_exact), np.concatenate(is_found))


def _estimate_block(estimator: Estimator, stops: Rows) -> Outcome:
    totals, broken, is_found = estimator.estimates(stops)
    return Outcome(totals, broken.matrix(len(estimator.breaking_point)).sorted_indices(), is_found & False, is_found)


def _sweep_block(shared: tuple[Production, Floats, bool, Workers], stops: Rows) -> Outcome:
    production, breaking_point, is_rough, workers = shared
    down, up, is_found = lost_output(production, stops, workers, is_rough)
    totals = np.column_stack([np.einsum("f,fs->s", production.output, each) for each in (down, up)])
    lost = np.maximum(down, up, out=down)
    is_broken = lost >= breaking_point[:, None]
    if is_rough:
        is_found &= ~((lost >= (1 - ROUGH_ERROR) * breaking_point[:, None]) & (lost < 1) & ~is_broken).any(axis=0)
    totals = np.column_stack([np.einsum("f,fs->s", production.output, lost), totals])
    return Outcome(totals, sparse.csc_array(is_broken).T.astype(float), is_found & (not is_rough), is_found)
