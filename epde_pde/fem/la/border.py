"""A solver for a matrix in which a few global unknowns have dense rows and columns."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.backend.spaces import is_global
from epde_pde.fem.la import matrices
from epde_pde.fem.la.defaults import SMALL_DOFS, Defaults, Work
from epde_pde.fem.la.krylov import Ksp
from epde_pde.fem.la.options import Options
from epde_pde.stepping.problem import Stats


def border_for(space: ProductSpace, comm: MpiCommunicator) -> Border | None:
    """Return one if all unknowns but a single field are global."""
    fields = [V for V in space.spaces if not is_global(V)]
    suits = len(fields) == 1 < len(space.spaces) and not fields[0].ufl_element().is_mixed
    return Border(space, space.spaces.index(fields[0]), comm) if suits else None


class Border:
    """A `BlockPreconditioner` for [[A, B], [C, D]], where A belongs to the unknown ``field``.

    A gets the solver that it would have alone, and the Schur complement D − C A⁻¹ B is dense and
    small. With factors of A that is an exact solve, for one substitution.
    """

    def __init__(self, space: ProductSpace, field: int, comm: MpiCommunicator) -> None:
        self._alone, self._own = ProductSpace([space.spaces[field]]), space.ranges[field]
        self._comm, self.held = comm, np.zeros(0, int)
        entries = np.delete(np.arange(space.owned), self._own)
        counts = comm.mpi.allgather(len(entries))
        self._global, self._count = entries, sum(counts)
        self._places = sum(counts[: comm.rank]) + np.arange(len(entries))
        self._inner: Ksp | None = None
        self._parts = comm.branch()

    def beats_factors(self) -> bool:
        return self._alone.size >= SMALL_DOFS

    def options(self, work: Work) -> dict[str, Any]:
        self._work, self._inner = work, None
        self._is_exact = Defaults(self._alone, {}, work).options(True)["ksp_type"] == "preonly"
        return {"ksp_type": "preonly" if self._is_exact else "gmres"}

    def rough_rtol(self, rtol: float) -> float:
        return rtol

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        units = np.zeros((self._count, matrix.getLocalSize()[0]))
        units[self._places, self._global] = 1
        columns = np.array([matrices.times(matrix, unit) for unit in units])
        self._rows = np.array([matrices.times(matrix, unit, transposed=True) for unit in units])
        try:
            self._set_up_inner(matrix)
            for column, unit in zip(columns, units, strict=True):
                unit[self._own] = -self._solved(column[self._own])
            self._responses = units
            self._inverse = np.linalg.inv(self._comm.sum(self._rows @ units.T))
        except (StepFailure, np.linalg.LinAlgError):  # an exception must not pass through PETSc
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        given, solution = right.array_r, result.array_w
        solution[self._own], solution[self._global] = self._solved(given[self._own]), 0
        lack = -self._rows @ solution
        lack[self._places] += given[self._global]
        solution += self._inverse @ self._comm.sum(lack) @ self._responses

    def _set_up_inner(self, matrix: PETSc.Mat) -> None:
        dofs = matrices.index_set(matrix, np.arange(self._own.start, self._own.stop))
        dofs.setBlockSize(self._alone.largest.dofmap.index_map_bs)
        block = matrix.createSubMatrix(dofs, dofs, self._inner and self._inner.matrix)
        dofs.destroy()
        if self._inner is None:
            self._comm.disown(self._parts)
            self._parts = parts = self._comm.branch()
            given = {"ksp_type": "preonly"} if self._is_exact else {"pc_type": "gamg"}
            self._inner = Ksp(
                parts.own(block), self._alone, Options(given, None), parts, Stats(), rtol=0.1,
                work=self._work,
            )  # fmt: skip
            self._right, self._image = map(parts.own, block.createVecs())
        self._inner.set_up()

    def _solved(self, right: Array) -> Array:
        assert self._inner is not None
        self._right.array_w[:] = right
        self._inner.petsc.getPC().apply(self._right, self._image)
        return self._image.array_r
