"""Products of PETSc matrices with NumPy arrays, and the balancing of a mixed system."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.norm import ErrorNorm

_SWEEPS = 30  # of Sinkhorn's iteration; the solver's own pivoting needs only a rough balance


def times(matrix: PETSc.Mat, values: Array | float, transposed: bool = False) -> Array:
    """Return the product of a square matrix with the owned ``values`` of a vector."""
    size = matrix.getSizes()[0]
    arrays = (
        np.require(values if np.ndim(values) else np.full(size[0], values), float, ["C", "W"]),
        np.empty(size[0]),
    )
    given, result = (PETSc.Vec().createWithArray(each, size, comm=matrix.comm) for each in arrays)
    (matrix.multTranspose if transposed else matrix.mult)(given, result)
    given.destroy()
    result.destroy()
    return arrays[1]


def diagonal(matrix: PETSc.Mat) -> Array:
    """Return the owned entries of the diagonal."""
    vector = matrix.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values


def index_set(matrix: PETSc.Mat, dofs: Array) -> PETSc.IS:
    """Return the global numbers of some owned ``dofs``."""
    return PETSc.IS().createGeneral(_numbers(matrix, dofs), matrix.comm)


def hold(matrix: PETSc.Mat, dofs: Array, value: float) -> None:
    """Clear the rows and columns of some owned ``dofs``, but for a ``value`` on the diagonal."""
    matrix.zeroRowsColumns(_numbers(matrix, dofs), value)


def _numbers(matrix: PETSc.Mat, dofs: Array) -> Array:
    return (dofs + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Say whether the matrix has a positive diagonal and, by one random probe, is symmetric."""
    roots, comm = np.sqrt(np.maximum(diagonal(matrix), 0.0)), matrix.comm.tompi4py()
    if not comm.allreduce(bool(roots.all()), MPI.LAND):
        return False
    # Scaled by the diagonal, so that a large penalty cannot hide a lack of symmetry.
    probe = np.random.default_rng(comm.rank).uniform(-1, 1, len(roots)) / roots
    skew = times(matrix, probe) - times(matrix, probe, transposed=True)
    return comm.allreduce(not (np.abs(skew) > 1e-13 * roots).any(), MPI.LAND)


def scale(matrix: PETSc.Mat, rows: Array | float, columns: Array | float) -> None:
    """Multiply each row and each column of ``matrix`` by its factor."""
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = rows, columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()


def copy_magnitudes(matrix: PETSc.Mat, target: PETSc.Mat) -> None:
    """Set ``target``, which has the same sparsity, to the absolute values of ``matrix``."""
    starts, columns, values = matrix.getValuesCSR()
    target.setValuesCSR(starts, columns, np.abs(values, out=values))
    target.assemble()


def pivot_signs(matrix: PETSc.Mat, held: Array, norm: ErrorNorm) -> Array:
    """Return for each dof the sign of its field's diagonal; if that is zero, of its Schur block."""
    pivots = diagonal(matrix)
    pivots[held] = 0
    members = [norm.spread(row) for row in np.eye(len(norm.last))]
    sums = norm.comm.sum(np.array([member @ pivots for member in members]))
    for field in np.flatnonzero(sums == 0):
        probe = members[field] * irregular(len(pivots))
        products = times(matrix, probe) * times(matrix, probe, transposed=True)
        sums[field] = -norm.comm.sum(np.array([products @ np.sign(pivots)]))[0]
    return norm.spread(np.where(sums < 0, -1.0, 1.0))


def balance(magnitudes: PETSc.Mat, norm: ErrorNorm) -> tuple[Array, Array]:
    """Return factors for the rows and columns of each field that bring their sums near 1.

    The scaled matrix is the same in any units. The start is Curtis and Reid's fit of the blocks'
    logarithms; Sinkhorn's iteration then takes away the pull of blocks that are negligible.
    """
    count = len(norm.last)
    members = [norm.spread(row) for row in np.eye(count)]
    products = [times(magnitudes, member) for member in members]
    local = [[member.sum(), *(member @ product for product in products)] for member in members]
    totals = norm.comm.sum(np.array(local))
    dofs, blocks = totals[:, 0], totals[:, 1:]
    rows, columns = np.nonzero(blocks)
    if not np.isfinite(blocks).all() or len({*rows}) < count or len({*columns}) < count:
        return np.ones(count), np.ones(count)
    pairs = np.hstack([np.eye(count)[rows], np.eye(count)[columns]])
    logarithms = np.linalg.lstsq(pairs, -np.log(blocks[rows, columns]), rcond=None)[0]
    right = np.exp(logarithms[count:])
    for _ in range(_SWEEPS):
        left = dofs / (blocks @ right)
        right = dofs / (left @ blocks)
    # Powers of 2 round nothing. A symmetric matrix has one ratio of the two, and stays symmetric.
    ratios, powers = (2 ** np.round(np.log2(each)) for each in (left / right, right))
    return ratios * powers, powers
