"""A sparse matrix times many vectors, which are taken side by side so that the matrix is read once for several."""

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from knockon.engine.core.kernel import Floats, Ints, Rows, floats, in_machine_code, kernel
from knockon.support.untyped import NumbaObject

LANES = 16  # their sums fit in a core's registers
_FEWEST = 3  # vectors that are worth a whole set of lanes


def each_times(matrix: Rows, vectors: Floats) -> Floats:
    """The matrix times each row of `vectors`."""
    products = np.empty((len(vectors), len(matrix.starts) - 1))
    if len(vectors) < _FEWEST:
        for product, vector in zip(products, vectors, strict=True):
            product[:] = matrix.matrix(len(vector)) @ vector
    else:
        _each_times(matrix, floats(vectors), products, aligned_zeros(vectors.shape[1], LANES), np.empty(LANES))
    return products


def aligned_zeros(size: int, lanes: int) -> Floats:
    """It starts where a line of the cache does."""
    block = np.zeros(size * lanes + 8)
    return block[-block.ctypes.data // 8 % 8 :][: size * lanes].reshape(size, lanes)


@kernel
def _each_times(matrix: Rows, vectors: Floats, products: Floats, tile: Floats, total: Floats) -> None:
    for first in range(0, len(vectors), LANES):
        lanes = min(LANES, len(vectors) - first)
        for column in range(len(tile)):
            for lane in range(lanes):
                tile[column, lane] = vectors[first + lane, column]
        for row in range(products.shape[1]):
            start, end = matrix.starts[row], matrix.starts[row + 1]
            row_times(matrix.columns[start:end], matrix.values[start:end], tile, total)
            for lane in range(lanes):
                products[first + lane, row] = total[lane]


def _emit_row_times(context: NumbaObject, builder: NumbaObject, signature: NumbaObject, given: NumbaObject) -> None:
    """Numba would keep the sums in memory, which takes three times as long."""
    columns, values, tile, total = (
        context.make_array(kind)(context, builder, each) for kind, each in zip(signature.args, given, strict=True)
    )
    vector, everywhere = ir.VectorType(ir.DoubleType(), LANES), ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    sums, rows = cgutils.alloca_once_value(builder, vector(None)), builder.bitcast(tile.data, vector.as_pointer())
    with cgutils.for_range(builder, columns.nitems) as loop:
        column, value = (builder.load(builder.gep(each.data, [loop.index])) for each in (columns, values))
        spread = builder.insert_element(vector(None), value, ir.IntType(32)(0))
        row = builder.load(builder.gep(rows, [column]), align=8)
        product = builder.fmul(builder.shuffle_vector(spread, spread, everywhere), row)
        builder.store(builder.fadd(builder.load(sums), product), sums)
    builder.store(builder.load(sums), builder.bitcast(total.data, vector.as_pointer()), align=8)


@in_machine_code(_emit_row_times)
def row_times(columns: Ints, values: Floats, tile: Floats, total: Floats) -> None:
    total[:] = 0.0
    for column, value in zip(columns, values, strict=True):
        total += value * tile[column]
