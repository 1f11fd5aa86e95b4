"""Asking for memory before it is needed.

A loop over scattered rows of a register spends most of its time waiting for them. These hints change no result.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from knockon.engine.core.kernel import Ints, Rows, in_machine_code, inner_kernel, unsigned
from knockon.support.untyped import NumbaObject

_AHEAD = 8
_READ, _KEEP_CLOSE, _DATA = (ir.IntType(32)(code) for code in (0, 3, 1))


def _emit_prefetch(context: NumbaObject, builder: NumbaObject, signature: NumbaObject, values: NumbaObject) -> None:
    first = context.make_array(signature.args[0])(context, builder, values[0]).data
    hint = [builder.bitcast(builder.gep(first, [values[1]]), cgutils.voidptr_t), _READ, _KEEP_CLOSE, _DATA]
    kind = ir.FunctionType(ir.VoidType(), [each.type for each in hint])
    builder.call(builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind), hint)


@in_machine_code(_emit_prefetch)
def prefetch(array: np.ndarray, position: int | np.integer) -> None:
    """The position may be past its end."""


@inner_kernel
def coming(agents: Ints, position: int, steps: int) -> int:
    """The agent whose figures a loop at `position` should ask for now."""
    return int(agents[unsigned(min(int(np.int64(position)) + steps * _AHEAD, len(agents) - 1))])


@inner_kernel
def prefetch_row(rows: Rows, agents: Ints, position: int) -> None:
    """In two steps, since a row's start must arrive before its entries can be asked for."""
    prefetch(rows.starts, coming(agents, position, 2))
    start = rows.starts[unsigned(coming(agents, position, 1))]
    prefetch(rows.columns, start)
    prefetch(rows.values, start)
