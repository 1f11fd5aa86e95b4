"""Solving (I − V) x = b for V ≥ 0.

Elimination here never pivots. On a stable V it then adds only numbers of one sign off the diagonal, so even
the tiniest entry of x keeps its relative accuracy, and a pivot that is not positive proves V unstable.
"""

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import (
    Floats,
    Rows,
    add_scaled,
    floats,
    kernel,
    row_dot,
)
from knockon.support.untyped import Sparse

DENSE_SIZE = 300
_MOST_KRYLOV = 6
_RESIDUAL = 2e-13
_QUICK = 0.01  # what four sweeps leave of a residual, if they are worth going on with


class UnstableError(ArithmeticError):
    """V's spectral radius is 1 or more, to within rounding."""


def resolvent(matrix: Floats) -> Floats:
    """(I − V)⁻¹ by halves, so that nearly all the work is matrix products."""
    size = len(matrix)
    if size <= 48:
        inverse = np.eye(size) - matrix
        if not _invert(inverse):
            raise UnstableError
        return inverse
    head, tail = slice(size // 2), slice(size // 2, size)
    first = resolvent(matrix[head, head])
    across, back = first @ matrix[head, tail], matrix[tail, head] @ first
    inverse = np.empty((size, size))
    inverse[tail, tail] = second = resolvent(matrix[tail, tail] + matrix[tail, head] @ across)
    inverse[head, tail] = across @ second
    inverse[tail, head] = second @ back
    inverse[head, head] = first + inverse[head, tail] @ back
    return inverse


@kernel
def _invert(matrix: Floats) -> bool:
    for step in range(len(matrix)):
        pivot = matrix[step, step]
        if not pivot > 0:
            return False
        matrix[step, step] = 1.0
        for column in range(len(matrix)):
            matrix[step, column] /= pivot
        for row in range(len(matrix)):
            factor = matrix[row, step]
            if row != step and factor != 0:
                matrix[row, step] = 0.0
                add_scaled(matrix[step], -factor, matrix[row])
    return True


@kernel
def eliminate(matrix: Floats, vector: Floats, size: int) -> bool:
    """Solve the leading size × size system in place, leaving the solution in `vector`."""
    for step in range(size):
        if not matrix[step, step] > 0:
            return False
        for row in range(step + 1, size):
            factor = matrix[row, step] / matrix[step, step]
            if factor != 0:
                add_scaled(matrix[step, step + 1 : size], -factor, matrix[row, step + 1 : size])
                vector[row] -= factor * vector[step]
    for step in range(size - 1, -1, -1):
        total = vector[step]
        for column in range(step + 1, size):
            total -= matrix[step, column] * vector[column]
        vector[step] = total / matrix[step, step]
    return True


def solve(matrix: Sparse, inflow: Floats) -> Floats:
    """x for an inflow ≥ 0. Raises UnstableError where there is no such x ≥ 0."""
    size = len(inflow)
    if not inflow.any():
        return np.zeros(size)
    if size <= DENSE_SIZE:
        solution = np.array(inflow)
        if not eliminate(np.eye(size) - matrix.toarray(), solution, size):
            raise UnstableError
        return solution
    iterated = _iterate(matrix, floats(inflow))
    return _factorise(matrix, inflow) if iterated is None else iterated


def _iterate(matrix: Sparse, inflow: Floats) -> Floats | None:
    """Sweeps, then Krylov steps if those are slow, until every row's residual is rounding error."""
    from scipy.sparse import linalg

    rows, solution = Rows.of(matrix), np.zeros(len(inflow))
    missing, krylov_steps = np.inf, 0
    operator = linalg.LinearOperator(matrix.shape, lambda vector: vector - matrix @ vector, dtype=np.float64)
    for _ in range(24):
        for _ in range(4):
            _relax(rows, inflow, solution)
        if not solution.max() < 1e100:
            return None
        residual = inflow + matrix @ solution - solution
        excess = (np.abs(residual) / (_RESIDUAL * solution + 1e-24 * solution.max() + 1e-320)).max()
        if excess <= 1:
            return solution
        before, missing = missing, np.abs(residual).sum()
        if missing < _QUICK * before:
            continue
        scale = np.abs(residual).max()
        with np.errstate(all="ignore"):
            correction, _ = linalg.bicgstab(operator, residual / scale, rtol=max(0.01 / excess, 1e-10), maxiter=200)
            solution = np.maximum(np.nan_to_num(solution + scale * correction, posinf=0.0), 0.0)
        if (krylov_steps := krylov_steps + 1) > _MOST_KRYLOV:
            break
    return None


@kernel
def _relax(rows: Rows, inflow: Floats, solution: Floats) -> None:
    for row in range(len(solution)):
        solution[row] = inflow[row] + row_dot(rows, row, solution)


def _factorise(matrix: Sparse, inflow: Floats) -> Floats:
    from scipy.sparse import linalg

    system = (sparse.eye_array(len(inflow)) - matrix).tocsc()
    try:
        factors = linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise UnstableError from error
    solution: Floats = factors.solve(inflow)
    if not (np.isfinite(solution).all() and (solution >= 0).all()):
        raise UnstableError
    return solution
