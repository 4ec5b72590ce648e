"""The fast path: a step of a linear problem, from stored matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la import matrices
from epde_pde.fem.solvers.step import PetscStep, StepSetup
from epde_pde.stepping.problem import Problem, StepEquation
from epde_pde.stepping.terms import is_whole


class LinearStep(PetscStep, Problem):
    """Solves K u + Σ M_i d_i + b = 0, with u = base + δ and d_i = (δ + offset_i) / g_i."""

    is_linear = True

    def __init__(self, setup: StepSetup) -> None:
        super().__init__(setup)
        self.blocks = self.affine.blocks
        self._right = self._comm.own(self.solver.matrix.createVecRight())
        self._work = self._comm.own(self._right.duplicate())

    def solve(self, equation: StepEquation) -> Array:
        self.pose(equation)
        if not self.has_jacobian():
            self.factorize(self._step_weights)

        # δ is known on the Dirichlet dofs; that part of it joins the right-hand side.
        fixed, solver = self._data.boundary.dofs, self.solver
        known = self._data.boundary.values - equation.base[0, fixed]
        right = self._right_side(equation, known)
        self._stats.solves += 1
        try:
            change = solver.solve(right, equation.guess()[0] if solver.ksp.iterative else None)
        except StepFailure:
            self.weights = []  # a KSP that has failed must be set up anew
            raise
        if solver.free.modes:
            terms = (self.weights[n] * matrices.times(b, change) for n, b in self.blocks.items())
            residual, change = right - sum(terms), solver.free.anchored(change, equation.base[0])
        change[fixed] = known
        if solver.free.modes:
            solver.check_solvable(residual, equation.base[0] + change, equation.scale)
        if not equation.step.repeats:  # no estimate will ask, so its vectors need not be kept
            del self._equation
        return change[None]

    def read(self, now: float) -> bool:
        if changed := super().read(now):
            self.weights = []
        return changed

    @property
    def term_weights(self) -> Sequence[float]:
        """The `weights` of u and of each d_i."""
        return self.weights[: len(self._indices) + 1]

    def factorize(self, weights: Sequence[float]) -> None:
        """Make the solver's matrix the sum of the blocks, with these `term_weights`."""
        weights = self._all_weights(weights[: len(self._indices) + 1])
        self.weights, matrix = [], self.solver.matrix
        if not matrix.isAssembled():
            self._assembler.linear.matrix(matrix, weights)  # only for its sparsity
        matrix.zeroEntries()
        for number, block in self.blocks.items():
            matrix.axpy(weights[number], block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.solver.changed(self._data.boundary.dofs, weights)
        self.weights = weights

    def residual(self, change: Array) -> Array:
        return self.residual_of([*self._fields(change)])

    def residual_of(self, fields: Sequence[Array]) -> Array:
        """Return F, given u, d₁, d₂, ..."""
        return self.affine(self._and_laplacians(fields))

    def times(self, number: int, vector: Array, transposed: bool = False) -> Array:
        """Return the derivative of F by u or by a d_i, with its Laplacians, times a ``vector``."""
        total = np.zeros(self._owned)
        if number in self.blocks:
            total += matrices.times(self.blocks[number], vector, transposed)
        for row, laplacian in enumerate(self.laplacians, len(self._indices) + 1):
            if laplacian.source == number and row in self.blocks:
                if transposed:
                    total += laplacian.transposed(matrices.times(self.blocks[row], vector, True))
                else:
                    total += matrices.times(self.blocks[row], laplacian(vector))
        return total

    def is_symmetric(self, number: int) -> bool:
        """Say whether that derivative is known to be its own transpose."""
        is_local = all(laplacian.source != number for laplacian in self.laplacians)
        return is_local and (
            number not in self.blocks or matrices.is_symmetric(self.blocks[number])
        )

    def renew_jacobian(self, change: Array, rescale: bool) -> None:
        self.factorize(self._step_weights)

    def has_jacobian(self, drift: float = 0.0) -> bool:
        return self.weights == self._step_weights

    def drop_jacobian(self) -> None:
        self.weights = []

    def has_constraints(self) -> bool:
        """Say whether the matrix has a zero on its diagonal, as for a Lagrange multiplier."""
        self.solver.matrix.getDiagonal(self._work)
        return self._comm.any(not self._work.array_r.all())

    def resume(self, carried: Any) -> None:
        self.affine.forget()
        self.weights = []

    def _right_side(self, equation: StepEquation, known: Array) -> Array:
        fixed, weights = self._data.boundary.dofs, self.weights
        np.negative(self.affine.load.total, out=self._right.array_w)
        has_offsets = equation.offsets[0] is not None or self._comm.any(known.any())
        for number, block in self.blocks.items():
            vector = self._work.array_w
            if number == 0:
                np.negative(equation.base[0], out=vector)
            elif has_offsets:
                offset, index = equation.offsets[number - 1], self._indices[number - 1]
                if offset is not None and is_whole(index):
                    np.multiply(offset[0], -weights[number], out=vector)
                else:
                    vector[:] = 0
                    vector[index] = 0 if offset is None else -weights[number] * offset[0]
            else:
                continue
            vector[fixed] -= weights[number] * known
            block.multAdd(self._work, self._right, self._right)
        return self._right.array_r
