"""How kernels are compiled, and the types and tolerances that they share."""

import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from knockon.support.interpreting import Kernel, stands_for
from knockon.support.kernel_cache import KernelCache
from knockon.support.untyped import NumbaObject, Sparse

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger]
Mask = NDArray[np.bool_]

# Stress this close to 1 is default, so that rounding (row order, currency unit) cannot decide a tie.
TIE = 1e-10
# An agent held at its cap is released only when its inflow falls short by more than rounding.
STILL_CAPPED = 1 - 1e-13

# Numba tests any other index for counting from the end, which shows in the hottest loops.
unsigned = cast(Callable[[int], int], np.uint64)
stands_for(unsigned, int)

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile once that pays, cache on disk, and release the GIL so that threads run in parallel.

    Kernels never allocate: callers pass scratch arrays. That lets reference counting be switched off, whose
    atomic updates on shared arrays would otherwise cost more than a scenario does.
    """
    compiled: NumbaObject = _compiled(function, from_python=True)
    tiered = Kernel(function, compiled, compiled._cache.has_any)  # noqa: SLF001
    stands_for(tiered, function)
    return cast(_Function, tiered)


def sub_kernel(function: _Function) -> _Function:
    """For one that only kernels call. Python cannot, and leaving out its way in saves a quarter of the compiling."""
    return _compiled(function)


def inner_kernel(function: _Function) -> _Function:
    """The same for a few lines in a hot loop. A call would copy every array's descriptor each time."""
    return _compiled(function, inline=True)


def _compiled(function: _Function, inline: bool = False, from_python: bool = False) -> _Function:
    """With no fused multiply-add, so that the digits are those of plain Python."""
    compiled = numba.njit(
        nogil=True,
        error_model="numpy",
        _nrt=False,
        forceinline=inline,
        no_cfunc_wrapper=True,
        no_cpython_wrapper=not from_python,
    )(function)
    compiled._cache = KernelCache(f"{function.__module__}.{function.__qualname__}")  # noqa: SLF001
    stands_for(compiled, function)
    return cast(_Function, compiled)


def in_machine_code(emit: Callable[..., None]) -> Callable[[_Function], _Function]:
    """For what Numba cannot be made to write. Compiled kernels get what `emit` builds in place of the function."""

    def replace(function: _Function) -> _Function:
        def typed(_: NumbaObject, *kinds: NumbaObject) -> NumbaObject:
            return numba.types.void(*kinds), emit

        own = inspect.signature(function).parameters.values()
        context = inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        typed.__signature__ = inspect.Signature([context, *own])  # type: ignore[attr-defined]
        stands_for(emitted := intrinsic(typed), function)
        return cast(_Function, emitted)

    return replace


class Rows(NamedTuple):
    """A CSR matrix as kernels take it, in one set of types so that each kernel compiles once."""

    starts: Ints
    columns: Ints
    values: Floats

    @staticmethod
    def of(matrix: Sparse) -> "Rows":
        return Rows(indices(matrix.indptr), indices(matrix.indices), floats(matrix.data))

    @staticmethod
    def of_one(vector: Floats) -> "Rows":
        columns = indices(np.flatnonzero(vector != 0))
        return Rows(indices([0, len(columns)]), columns, floats(vector[columns]))

    @staticmethod
    def one_each(columns: Ints, value: float = 1.0) -> "Rows":
        """A row for each column, with only that entry. As shocks, each agent's own default."""
        return Rows(np.arange(len(columns) + 1, dtype=np.int32), indices(columns), np.full(len(columns), value))

    @staticmethod
    def in_full(matrix: Floats) -> "Rows":
        """Zeros too, for `add_wide_row`."""
        height, width = matrix.shape
        return Rows(
            indices(np.arange(height + 1) * width), np.tile(indices(np.arange(width)), height), floats(matrix).ravel()
        )

    @staticmethod
    def without_zeros(matrix: Sparse) -> "Rows":
        if not matrix.data.all():
            matrix = matrix.copy()  # it may share its indices with another
            matrix.eliminate_zeros()
        return Rows.of(matrix)

    def matrix(self, width: int) -> Sparse:
        return sparse.csr_array((self.values, self.columns, self.starts), shape=(len(self.starts) - 1, width))


def indices(values: ArrayLike) -> Ints:
    return np.require(values, np.int32, ["C", "W"])


def floats(values: ArrayLike) -> Floats:
    return np.require(values, np.float64, ["C", "W"])


def to_read(values: ArrayLike) -> Floats:
    """For a kernel that only reads them. `floats` would copy a column that is still a data frame's own."""
    view = np.ascontiguousarray(values, np.float64).view()
    view.flags.writeable = False
    return view


@inner_kernel
def entries_of(rows: Rows, row: int) -> range:
    return range(unsigned(rows.starts[unsigned(row)]), unsigned(rows.starts[unsigned(row) + unsigned(1)]))


@inner_kernel
def row_dot(rows: Rows, row: int, vector: Floats) -> float:
    total = 0.0
    for entry in entries_of(rows, row):
        total += rows.values[entry] * vector[unsigned(rows.columns[entry])]
    return total


@inner_kernel
def add_row(rows: Rows, row: int, scale: float, vector: Floats) -> None:
    for entry in entries_of(rows, row):
        vector[unsigned(rows.columns[entry])] += scale * rows.values[entry]


@inner_kernel
def add_scaled(source: Floats, scale: float, target: Floats) -> None:
    for position in range(len(target)):
        target[position] += scale * source[position]


@inner_kernel
def add_wide_row(rows: Rows, row: int, scale: float, vector: Floats) -> None:
    """Several times quicker than `add_row` on a row that is in full. Its columns must be in order."""
    if rows.starts[row + 1] - rows.starts[row] == len(vector):
        add_scaled(rows.values[rows.starts[row] :], scale, vector)
    else:
        add_row(rows, row, scale, vector)


@inner_kernel
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for position in range(len(first)):
        total += first[position] * second[position]
    return total


@inner_kernel
def greatest(vector: Floats) -> float:
    """Or 0, if that is more."""
    found = 0.0
    for value in vector:
        found = max(found, value)
    return found


@inner_kernel
def copy_into(source: Floats, target: Floats) -> None:
    for position in range(len(target)):
        target[position] = source[position]


@inner_kernel
def clear(vector: Floats) -> None:
    for position in range(len(vector)):
        vector[position] = 0.0


def warm_up() -> None:
    """Numba spends half a second setting itself up on the first call of any kernel."""
    numba.core.registry.cpu_target.target_context.refresh()
