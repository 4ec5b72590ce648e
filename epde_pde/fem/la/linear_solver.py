"""The matrix of a step, made fit to be solved: balanced, constrained, and rid of null vectors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.la import matrices
from epde_pde.fem.la.balancing import balance
from epde_pde.fem.la.conjugate_pair import ConjugatePair
from epde_pde.fem.la.free_modes import FreeMode, FreeModes
from epde_pde.fem.la.krylov import Ksp, SingularMatrix
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.norm import ErrorNorm, Scale

NULL = 1e-12  # a vector is null if each row makes less than this share of its terms of it
_TRACE, _ROUGHLY_NULL = 1e-6, 1e-4  # the same field by field, with room for ill conditioning
_MOST_FREE_MODES = 12  # two rigid bodies
IMBALANCE = 1e-6  # the data may lack a solution by so little, as they do from quadrature

NOT_FINITE = (
    "the form gave NaN or infinity, or its Jacobian did. A root or a fractional power of u does so "
    "at or below zero; write it with ufl.max_value(u, 1e-30) in place of u, and if it stands "
    "under a Dt, also give bounds=(0, None)"
)


def no_solution(name: str) -> StepFailure:
    """Return the failure of a step whose sources do not balance in the field of this ``name``."""
    return StepFailure(
        f"the system is singular and has no solution: nothing fixes {name}, and its sources do not "
        "balance. Make the net source, force, torque or inflow zero, or give that field a "
        "Dirichlet condition"
    )


class LinearSolver:
    """Solves with the matrix A of ``ksp``, which holds diag(rows) A diag(columns) after `changed`.

    ``has_inertia(z)`` says whether a time derivative acts on z, so that z is no free mode however
    long the step. Only a matrix that ``may_be_scaled`` is, and only if it joins several fields.

    Attributes
    ----------
    active
        The dofs that lie on a bound, and that the next `changed` is to hold.
    held
        All dofs whose rows and columns the matrix has lost.
    """

    def __init__(
        self,
        ksp: Ksp,
        free: FreeModes,
        norm: ErrorNorm,
        comm: MpiCommunicator,
        has_inertia: Callable[[Array], bool],
    ) -> None:
        self.ksp, self.matrix, self.free = ksp, ksp.matrix, free
        self.norm, self.comm, self.has_inertia = norm, comm, has_inertia
        self._mixed = len(norm.fields.differential) > 1
        self.may_be_scaled = self._mixed and (
            ksp.direct or ksp.has_blocks or bool(ksp.fields.splits)
        )
        self.rows: float | Array = 1.0
        self.columns: float | Array = 1.0
        self._right, self._solution = (comm.own(self.matrix.createVecRight()) for _ in range(2))
        self._magnitudes: PETSc.Mat | None = None
        self._searched = self._measured = False
        self.held: Array = np.zeros(0, int)
        self.active: Array = self.held
        self.revision = 0  # how often the matrix has changed

    @property
    def is_exact(self) -> bool:
        """Whether one solve is as accurate as a step needs."""
        return True

    def changed(self, fixed: Array, weights: Sequence[float], rescale: bool = True) -> None:
        """Factorize the matrix, as just assembled from blocks with these ``weights``.

        Dirichlet conditions hold the dofs ``fixed``.
        """
        self._measured, self.revision = False, self.revision + 1
        if self.may_be_scaled:
            if rescale:
                factors = balance(self.ksp, self._absolute(), self.norm)
                self.rows, self.columns = map(self.norm.spread, factors)
            for matrix in (self.matrix, self._magnitudes)[: 1 + self._measured]:
                matrices.scale(matrix, self.rows, self.columns)
        self.matrix.getDiagonal(self._right)
        # An entry of the matrix's own size keeps the solvers indifferent to units.
        self._typical = self._right.norm(PETSc.NormType.N1) / self._right.getSize()
        if not self._typical < np.inf:
            raise StepFailure(NOT_FINITE)
        self.held = np.zeros(0, int)
        self._hold(np.append(fixed, self.active))
        if self._searched and not (self._mixed or self.free.modes):
            with suppress(SingularMatrix):
                return self.ksp.set_up()
        self._set_up_without_null_vectors()
        self._searched = True

    def make_harmless(self) -> None:
        """Put the identity in place of a matrix that failed, for a caller that must still solve."""
        self.matrix.zeroEntries()
        self.matrix.shift(1.0)
        self.ksp.set_up()

    def solve(self, right: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        """Return A⁻¹ ``right``, with zero in the held dofs, or raise `StepFailure`."""
        return self._solve_matrix(right, guess, rtol)

    def new_pair(self) -> ConjugatePair:
        """Return a solver for A plus complex multiples of its mass matrices."""
        return ConjugatePair(self)

    def _solve_matrix(
        self, right: Array, guess: Array | None = None, rtol: float | None = None
    ) -> Array:
        scaled = self.may_be_scaled
        self._right.array_w[:] = self.rows * right if scaled else right
        self._right.array_w[self.held] = 0
        if self.ksp.iterative:
            self._solution.array_w[:] = 0 if guess is None else guess / self.columns
            self._solution.array_w[self.held] = 0
        self.ksp.solve(self._right, self._solution, rtol)
        self._solution.array_w[self.held] = 0  # multigrid leaves a trace there
        return self.columns * self._solution.array_r

    def times(self, values: Array, absolute: bool = False) -> Array:
        """Return A, or |A|, times ``values``. That is right in the rows and columns not held."""
        matrix = self._absolute() if absolute else self.matrix
        return matrices.times(matrix, values / self.columns) / self.rows

    def entries_of(self, term: PETSc.Mat) -> Array:
        """Return what a ``term`` of A, which has the same sparsity, adds to `matrix`'s entries."""
        work = term.copy()
        if self.may_be_scaled:
            matrices.scale(work, self.rows, self.columns)
        matrices.hold(work, self.held, 0.0)
        entries = work.getValuesCSR()[2]
        work.destroy()
        return entries

    def check_solvable(self, residual: Array, values: Array, scale: Scale) -> None:
        """Raise unless the equations that were set aside hold, at ``values``, by themselves."""
        self._check_modes(self.free.modes, residual, values, scale)

    def _check_modes(
        self, modes: Sequence[FreeMode], residual: Array, values: Array, scale: Scale
    ) -> None:
        norm, total = self.norm, self.comm.sum
        sizes, fields = scale.norm.sizes(values), slice(norm.count)
        terms = self.times(norm.spread(np.maximum(sizes, scale.last)[fields]), absolute=True)
        for vector, pinned, weights in modes:
            local = [residual[pinned].sum(), vector @ residual, np.abs(vector) @ terms]
            imbalance, net, size, volume = total(np.array([*local, weights @ vector]))
            if self.ksp.iterative:  # what it leaves in all other equations shows in the pinned one
                imbalance = min(imbalance, net, key=abs)
            if abs(imbalance) > 1e-14 * size:
                effect = norm.sizes(self.solve(imbalance / volume * weights, rtol=1e-2))
                allowed = max(IMBALANCE / norm.rtol, 1.0) * scale.tolerance(sizes)[fields]
                if (effect > allowed).any():
                    field = int(norm.sizes(vector / self.columns).argmax())
                    raise no_solution(norm.fields.name(field))

    def _hold(self, dofs: Array) -> None:
        matrices.hold(self.matrix, dofs, self._typical or 1.0)
        self.held = np.concatenate([self.held, dofs])
        if blocks := self.ksp.fields.blocks:
            blocks.held = self.held
        if self.ksp.fields.splits:  # multigrid fails on a block whose diagonal has both signs
            diagonal = matrices.diagonal(self.matrix)
            diagonal[dofs] *= matrices.pivot_signs(self.matrix, self.held, self.norm)[dofs]
            self._right.array_w[:] = diagonal
            self.matrix.setDiagonal(self._right)

    def _absolute(self) -> PETSc.Mat:
        if self._magnitudes is None:
            self._magnitudes = self.comm.own(self.matrix.duplicate())
        if not self._measured:
            matrices.copy_magnitudes(self.matrix, self._magnitudes)
            self._measured = True
        return self._magnitudes

    def _set_up_without_null_vectors(self) -> None:
        """Try the known null vectors and the constants, and then look by inverse iteration."""
        known, self.free.modes = self.free.modes, []
        for mode in known:
            if self._is_null(mode.vector):
                self.free.modes = [*self.free.modes, mode]
                self._hold(mode.pinned)
        for constant in () if self._searched else self.free.constants():
            if self._is_null(constant):
                self._hold(self.free.add(constant, constant).pinned)
        for _ in range(_MOST_FREE_MODES + 1):
            shifted = self._set_up_or_shift()
            if not self.ksp.direct:
                return
            vector = self._solve_matrix(
                irregular(self._right.getLocalSize(), self.comm.rank) / self.rows
            )
            if not self._is_null(vector):
                if shifted:
                    break
                return
            vector = self._solve_matrix(
                vector / self.columns / self.rows / self._largest(vector / self.columns)
            )
            prominence = np.abs(vector / self.columns)
            vector[prominence < NULL * self._largest(prominence)] = 0
            self._hold(self.free.add(vector, prominence).pinned)
        raise SingularMatrix("it leaves more free than a few constants or rigid motions")

    def _set_up_or_shift(self) -> bool:
        """Factorize. Get past a zero pivot by a shift of the size of rounding, and say if so."""
        with suppress(SingularMatrix):
            self.ksp.set_up()
            return False
        terms = matrices.times(self._absolute(), 1.0)
        terms[self.held] = 1
        if self.comm.any((terms == 0).any()):
            raise SingularMatrix("some dofs have no equation")
        self._right.array_w[:] = 1e-15 * terms * np.abs(irregular(len(terms), self.comm.rank))
        self.matrix.setDiagonal(self._right, PETSc.InsertMode.ADD_VALUES)
        self.ksp.set_up()
        return True

    def _is_null(self, vector: Array) -> bool:
        scaled = vector / self.columns
        if self.has_inertia(vector) or self.comm.any(scaled[self.held].any()):
            return False
        largest, absolute = self._largest(scaled), self._absolute()
        if not largest:  # as if all dofs are held
            return False
        allowed = NULL * largest * matrices.times(absolute, 1.0)
        if self.comm.any((np.abs(matrices.times(self.matrix, scaled)) > allowed).any()):
            return False
        # A term may be small only by the scale of its field, so it must cancel among its likes too.
        # That cannot be asked of a field that holds mere rounding.
        norm = self.norm
        sizes = norm.spread(norm.sizes(scaled))
        sizes[self.held] = 0
        for kept in (sizes > _TRACE * largest, True):
            terms = norm.sizes(matrices.times(absolute, kept * sizes))
            if (
                norm.sizes(matrices.times(self.matrix, kept * scaled)) <= _ROUGHLY_NULL * terms
            ).all():
                return True
        return False

    def _largest(self, values: Array) -> float:
        return float(self.comm.maximum(np.array([np.abs(values).max(initial=0.0)]))[0])
