"""The complex matrix of a pair of Radau stages, solved in a real PETSc."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from epde_pde.checks import Array
from epde_pde.fem.la import matrices
from epde_pde.fem.la.krylov import Ksp

if TYPE_CHECKING:
    from epde_pde.fem.la.linear_solver import LinearSolver


class ConjugatePair:
    """Solves with the matrix A of ``real``, plus complex multiples of its mass matrices.

    Each dof has its real and its imaginary part side by side. If A is factorized, then so is this
    matrix. Otherwise A's preconditioner serves both parts.
    """

    def __init__(self, real: LinearSolver) -> None:
        self._real, self._comm = real, real.comm
        self._preconditioner = _Turned(
            real.ksp.petsc, *map(real.comm.own, real.matrix.createVecs())
        )
        self._ksp: Ksp | None = None

    def changed(self, values: Array, weights: Sequence[complex]) -> None:
        """Take ``values`` in place of A's entries, in which the blocks have these ``weights``."""
        real, angle = self._real, max(map(cmath.phase, weights), key=abs)
        starts, columns, sources = self._pattern
        csr = starts, columns, np.concatenate([values.real, values.imag, -values.imag])[sources]
        rows, width = len(starts) - 1, 2 * real.matrix.getSize()[1]
        if self._ksp is None or self._ksp.direct != real.ksp.direct:
            matrix = PETSc.Mat().createAIJ([(rows, width)] * 2, csr=csr, comm=real.matrix.comm)
            self._right, self._solution = map(self._comm.own, self._comm.own(matrix).createVecs())
            self._ksp = real.ksp.companion(matrix, self._preconditioner)
        self._ksp.matrix.setValuesCSR(*csr)
        self._ksp.matrix.assemble()
        self._preconditioner.turn = cmath.exp(-0.5j * angle)
        self._ksp.set_up()

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """The doubled matrix as CSR, with the place of each entry among those of Re, Im and −Im."""
        starts, columns, _ = self._real.matrix.getValuesCSR()
        squares = np.arange(len(columns))[:, None, None] + len(columns) * np.array([[0, 2], [1, 0]])
        shape = 2 * (len(starts) - 1), 2 * self._real.matrix.getSize()[1]
        doubled = sparse.bsr_array((squares, columns, starts), shape, blocksize=(2, 2)).tocsr()
        starts, columns = (each.astype(PETSc.IntType) for each in (doubled.indptr, doubled.indices))
        return starts, columns, doubled.data

    def times(self, values: Array) -> Array:
        """Return the matrix times ``values``. That is right in the rows and columns not held."""
        assert self._ksp is not None
        scaled = (values / self._real.columns).astype(complex).view(float)
        return matrices.times(self._ksp.matrix, scaled).view(complex) / self._real.rows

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
