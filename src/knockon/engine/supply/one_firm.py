"""The two steps of a sweep at one firm, for one scenario or for `LANES` side by side.

Numba would keep each lane's figures in memory, which takes several times as long. So each step is written twice: as
vector instructions, and as the plain Python that they stand for.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from knockon.engine.core.kernel import Floats, Ints, in_machine_code
from knockon.engine.core.lanes import LANES
from knockon.support.untyped import NumbaObject

_TINY = 1e-300  # for a sector that sells nothing


class _Vectors:
    """Instructions on so many lanes at once."""

    def __init__(self, builder: NumbaObject, lanes: int) -> None:
        self.builder, self.kind = builder, ir.VectorType(ir.DoubleType(), lanes)

    def load(self, array: NumbaObject, row: NumbaObject = None) -> NumbaObject:
        first = self.builder.bitcast(array.data, ir.DoubleType().as_pointer())
        if row is not None:
            wide = self.builder.sext(row, ir.IntType(64))
            first = self.builder.gep(first, [self.builder.mul(wide, wide.type(self.kind.count))])
        return self.builder.load(self.builder.bitcast(first, self.kind.as_pointer()), align=8)

    def store(self, vector: NumbaObject, array: NumbaObject) -> None:
        self.builder.store(vector, self.builder.bitcast(array.data, self.kind.as_pointer()), align=8)

    def all(self, value: NumbaObject) -> NumbaObject:
        if isinstance(value, float):
            return self.kind([value] * self.kind.count)
        first = self.builder.insert_element(self.kind(None), value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self.kind.count)(None))

    def larger(self, one: NumbaObject, other: NumbaObject) -> NumbaObject:
        return self.builder.select(self.builder.fcmp_ordered(">", one, other), one, other)

    def smaller(self, one: NumbaObject, other: NumbaObject) -> NumbaObject:
        return self.builder.select(self.builder.fcmp_ordered("<", one, other), one, other)

    def replace(self, figures: NumbaObject, new: NumbaObject, near: NumbaObject, moved: NumbaObject) -> None:
        step = self.builder.fsub(self.builder.fmul(new, self.all(near)), self.load(figures))
        self.store(self.larger(self.load(moved), step), moved)
        self.store(new, figures)


def _in_lanes(emit: Callable[..., None]) -> Callable[..., None]:
    """The length of the last argument says how many there are."""

    def emit_both(context: NumbaObject, builder: NumbaObject, signature: NumbaObject, given: NumbaObject) -> None:
        arguments = [
            context.make_array(kind)(context, builder, each) if hasattr(kind, "ndim") else each
            for kind, each in zip(signature.args, given, strict=True)
        ]
        count = arguments[-1].nitems
        with builder.if_else(builder.icmp_signed("==", count, count.type(LANES))) as branches:
            for branch, lanes in zip(branches, (LANES, 1), strict=True):
                with branch:
                    emit(_Vectors(builder, lanes), *arguments)

    return emit_both


def _emit_raise(vectors: _Vectors, *arrays: NumbaObject) -> None:
    builder, (starts, firms, shares, passed, lost, near, moved) = vectors.builder, arrays

    def item(array: NumbaObject, place: NumbaObject) -> NumbaObject:
        return builder.load(builder.gep(array.data, [place]))

    worst, total = (cgutils.alloca_once(builder, vectors.kind) for _ in range(2))
    builder.store(vectors.load(lost), worst)
    one = starts.nitems.type(1)
    with cgutils.for_range(builder, builder.sub(starts.nitems, one)) as pool:
        builder.store(vectors.all(0.0), total)
        first, end = item(starts, pool.index), item(starts, builder.add(pool.index, one))
        with cgutils.for_range(builder, end, first, first.type) as entry:
            part = builder.fmul(vectors.all(item(shares, entry.index)), vectors.load(passed, item(firms, entry.index)))
            builder.store(builder.fadd(builder.load(total), part), total)
        builder.store(vectors.larger(builder.load(worst), builder.load(total)), worst)
    vectors.replace(lost, vectors.smaller(builder.load(worst), vectors.all(1.0)), near, moved)


@in_machine_code(_in_lanes(_emit_raise))
def raise_to_worst_pool(
    starts: Ints, firms: Ints, shares: Floats, passed: Floats, lost: Floats, near: float, moved: Floats
) -> None:
    """A loss never falls, so the stop with which it starts is its floor. `moved` becomes above 0 unless the old loss is
    at least `near` times the new."""
    worst = lost.copy()
    for pool in range(len(starts) - 1):
        total = np.zeros(len(lost))
        for entry in range(starts[pool], starts[pool + 1]):
            total += shares[entry] * passed[firms[entry]]
        worst = np.maximum(worst, total)
    worst = np.minimum(worst, 1.0)
    moved[:], lost[:] = np.maximum(moved, worst * near - lost), worst


def _emit_pass_on(vectors: _Vectors, own_output: NumbaObject, *arrays: NumbaObject) -> None:
    builder, (lost, left, still_left, passed, near, moved) = vectors.builder, arrays
    output, share = vectors.all(own_output), vectors.load(lost)
    kept = builder.fmul(output, builder.fsub(vectors.all(1.0), share))
    vectors.store(builder.fadd(vectors.load(still_left), kept), still_left)
    of_sector = vectors.larger(vectors.larger(vectors.load(left), output), vectors.all(_TINY))
    vectors.replace(passed, builder.fmul(share, builder.fdiv(output, of_sector)), near, moved)


@in_machine_code(_in_lanes(_emit_pass_on))
def pass_on(
    output: float, lost: Floats, left: Floats, still_left: Floats, passed: Floats, near: float, moved: Floats
) -> None:
    """Its loss times σ. `left` and `still_left` are of its sector's output, before this sweep and after it."""
    still_left += output * (1 - lost)
    now = lost * (output / np.maximum(np.maximum(left, output), _TINY))
    moved[:], passed[:] = np.maximum(moved, now * near - passed), now
