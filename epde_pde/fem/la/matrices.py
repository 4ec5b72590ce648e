"""Products of PETSc matrices with NumPy arrays, and other operations on their entries."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.norm import ErrorNorm


def times(matrix: PETSc.Mat, values: Array | float, transposed: bool = False) -> Array:
    """Return the product of a square matrix with the owned ``values`` of a vector."""
    if np.iscomplexobj(values):
        return by_parts(lambda part: times(matrix, part, transposed), np.asarray(values))
    size, comm = matrix.getSizes()[0], matrix.comm
    result, argument = np.empty(size[0]), np.empty(size[0])
    argument[:] = values
    given = PETSc.Vec().createWithArray(argument, size, comm=comm)
    image = PETSc.Vec().createWithArray(result, size, comm=comm)
    (matrix.multTranspose if transposed else matrix.mult)(given, image)
    given.destroy()
    image.destroy()
    return result


def by_parts(real_map: Callable[[Array], Array], values: Array) -> Array:
    """Apply a linear map that takes only real vectors to ``values``, which may be complex."""
    if np.iscomplexobj(values):
        return real_map(values.real) + 1j * real_map(values.imag)
    return real_map(values)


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
    members = [norm.spread(row) for row in np.eye(norm.count)]
    sums = norm.comm.sum(np.array([member @ pivots for member in members]))
    for field in np.flatnonzero(sums == 0):
        probe = members[field] * irregular(len(pivots))
        products = times(matrix, probe) * times(matrix, probe, transposed=True)
        sums[field] = -norm.comm.sum(np.array([products @ np.sign(pivots)]))[0]
    return norm.spread(np.where(sums < 0, -1.0, 1.0))
