"""The fast path: a step of a linear problem, from stored matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.forms.changes import ChangeDetector, inputs
from epde_pde.fem.la import matrices
from epde_pde.fem.solvers.step import PetscStep, StepSetup
from epde_pde.stepping.problem import Problem, StepEquation


class LinearStep(PetscStep, Problem):
    """Solves K u + Σ M_i d_i + b = 0, with u = base + δ and d_i = (δ + offset_i) / g_i.

    K, each M_i and b are assembled again only when something that they depend on has changed.
    """

    is_linear = True

    def __init__(self, setup: StepSetup) -> None:
        super().__init__(setup)
        domain = setup.residual.u.function_space.mesh
        forms = (self._assembler.vector_form, *self._assembler.jacobians)
        self._changes = ChangeDetector([inputs(form, domain) for form in forms], self._comm)
        self._spare: PETSc.Mat | None = None
        self.load: Array = np.broadcast_to(0.0, self._owned)
        self._forcing, self._right, self._work = (
            self._comm.own(self.solver.matrix.createVecRight()) for _ in range(3)
        )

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

    def pose(self, equation: StepEquation) -> None:
        super().pose(equation)
        self.read(float(equation.times[0]))

    def read(self, now: float) -> None:
        """Bring the blocks, and b in `load`, to the time ``now``."""
        self._data.move_to(now)
        load_changed, *changed = self._changes.changed(self._data.user_turns)
        if load_changed:
            self.load = self._assembler.vector().copy()
            self._forcing.array_w[:] = -self.load
            self._stats.residuals += 1
        for number, form in enumerate(self._assembler.jacobians):
            if changed[number] and not form.empty() and self._reassemble(number):
                self.weights, self.matrix_revision = [], self.matrix_revision + 1

    def factorize(self, weights: list[float]) -> None:
        """Make the solver's matrix the sum of the blocks with these ``weights``."""
        self.weights, matrix = [], self.solver.matrix
        if not matrix.isAssembled():
            self._assembler.matrix(matrix, weights)  # only for its sparsity
        matrix.zeroEntries()
        for number, block in self.blocks.items():
            matrix.axpy(weights[number], block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.solver.changed(self._data.boundary.dofs)
        self.weights = weights

    def residual(self, change: Array) -> Array:
        fields = np.zeros((len(self._step_weights), self._owned))
        fields[0] = self._equation.base[0] + change
        for field, (index, values) in zip(fields[1:], self._derivatives(change), strict=True):
            field[index] = values
        return self.residual_of([*fields])

    def residual_of(self, fields: Sequence[Array]) -> Array:
        """Return F, given u, d₁, d₂, ... on all dofs."""
        return sum((matrices.times(b, fields[n]) for n, b in self.blocks.items()), self.load)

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
        self._changes.forget()
        self.weights, self._spare = [], None

    def _right_side(self, equation: StepEquation, known: Array) -> Array:
        fixed, so_far, weights = self._data.boundary.dofs, self._forcing, self.weights
        has_offsets = equation.offsets[0] is not None or self._comm.any(known.any())
        for number, block in self.blocks.items():
            vector = self._work.array_w
            if number == 0:
                np.negative(equation.base[0], out=vector)
            elif has_offsets:
                offset, index = equation.offsets[number - 1], self._indices[number - 1]
                if offset is not None and isinstance(index, slice):
                    np.multiply(offset[0], -weights[number], out=vector)
                else:
                    vector[:] = 0
                    vector[index] = 0 if offset is None else -weights[number] * offset[0]
            else:
                continue
            vector[fixed] -= weights[number] * known
            block.multAdd(self._work, so_far, self._right)
            so_far = self._right
        return so_far.array_r

    def _reassemble(self, number: int) -> bool:
        """Assemble one block, and say whether its values are new."""
        old, new = self.blocks.get(number), self._spare or self._new_matrix()
        self._assembler.block(new, number)
        self._stats.jacobians += 1
        self.blocks[number], self._spare = new, old
        return old is None or not new.equal(old)
