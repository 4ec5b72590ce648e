"""The complex matrix of a pair of Radau stages, solved in a real PETSc."""

from __future__ import annotations

import cmath
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from epde_pde.checks import Array
from epde_pde.fem.la import matrices
from epde_pde.fem.la.krylov import Ksp
from epde_pde.fem.la.linear_solver import LinearSolver


class ConjugatePair:
    """Solves with A + Σ shifts_i masses_i, for complex shifts and the matrix A of ``real``.

    Each dof has its real and its imaginary part side by side. If A is factorized, then so is this
    matrix. Otherwise A's preconditioner serves both parts.
    """

    def __init__(self, real: LinearSolver) -> None:
        self._real, self._comm = real, real.comm
        self._preconditioner = _Turned(
            real.ksp.petsc, *map(real.comm.own, real.matrix.createVecs())
        )
        self._ksp: Ksp | None = None

    def changed(self, shifts: Sequence[tuple[complex, PETSc.Mat]], angle: float) -> None:
        """Take up A as it now is. The new weights of the masses have about this ``angle``."""
        real, work = self._real, self._real.matrix.duplicate()
        starts, columns, values = real.matrix.getValuesCSR()
        values = values.astype(complex)
        for shift, mass in shifts:
            mass.copy(work, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrices.scale(work, real.rows, real.columns)
            matrices.hold(work, real.held, 0.0)
            values += shift * work.getValuesCSR()[2]
        work.destroy()
        squares = np.array([[values.real, -values.imag], [values.imag, values.real]])
        rows, width = 2 * (len(starts) - 1), 2 * real.matrix.getSize()[1]
        doubled = sparse.bsr_array(
            (squares.transpose(2, 0, 1), columns, starts), shape=(rows, width), blocksize=(2, 2)
        ).tocsr()
        csr = (
            *(each.astype(PETSc.IntType) for each in (doubled.indptr, doubled.indices)),
            doubled.data,
        )
        if self._ksp is None or self._ksp.direct != real.ksp.direct:
            matrix = PETSc.Mat().createAIJ([(rows, width)] * 2, csr=csr, comm=real.matrix.comm)
            self._right, self._solution = map(self._comm.own, self._comm.own(matrix).createVecs())
            self._ksp = real.ksp.companion(matrix, self._preconditioner)
        self._ksp.matrix.setValuesCSR(*csr)
        self._ksp.matrix.assemble()
        self._preconditioner.turn = cmath.exp(-0.5j * angle)
        self._ksp.set_up()

    def solve(self, right: Array) -> Array:
        """Return the solution, with zero in the held dofs, or raise `StepFailure`."""
        assert self._ksp is not None
        real, given = self._real, self._right.array_w.view(complex)
        given[:] = real.rows * right
        given[real.held] = 0
        self._solution.zeroEntries()
        try:
            self._ksp.solve(self._right, self._solution)
        except PETSc.Error as error:  # an interrupt in the preconditioner leaves vectors locked
            self._ksp = None
            raise (error.__cause__ or error) from None
        return real.columns * self._solution.array_r.view(complex)


class _Turned:
    """The real preconditioner, turned by half the angle, so that the spectrum straddles ℝ₊."""

    def __init__(self, real: PETSc.KSP, given: PETSc.Vec, image: PETSc.Vec) -> None:
        self._real, self._given, self._image, self.turn = real, given, image, 1 + 0j

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        turned = (self.turn * right.array_r.view(complex)).view(float)
        for part in (0, 1):
            self._given.array_w[:] = turned[part::2]
            self._real.getPC().apply(self._given, self._image)
            result.array_w[part::2] = self._image.array_r
