"""The fast path: a step of a linear problem, from stored matrices."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.forms.changes import ChangeDetector, inputs
from epde_pde.fem.la import matrices
from epde_pde.fem.solvers.step import PetscStep, StepSetup
from epde_pde.stepping.problem import StepEquation


class LinearStep(PetscStep):
    """Solves K u + Σ M_i d_i + b = 0, with u = base + δ and d_i = (δ + offset_i) / g_i.

    K, each M_i and b are assembled again only when something that they depend on has changed.
    """

    is_linear = True

    def __init__(self, setup: StepSetup) -> None:
        load, domain = setup.residual.load(), setup.residual.u.function_space.mesh
        super().__init__(setup, load)
        forms = (load, *self._assembler.jacobians)
        self._changes = ChangeDetector([inputs(form, domain) for form in forms], self._comm)
        self._spare: PETSc.Mat | None = None
        self._forcing, self._right, self._work = (
            self._comm.own(self._solver.matrix.createVecRight()) for _ in range(3)
        )

    def solve(self, equation: StepEquation) -> Array:
        self._data.move_to(float(equation.times[0]))
        self._refresh([1.0, *(1 / float(gain[0]) for gain in equation.gains)])

        # δ is known on the Dirichlet dofs; that part of it joins the right-hand side.
        fixed, solver = self._data.boundary.dofs, self._solver
        known = self._data.boundary.values - equation.base[0, fixed]
        right = self._right_side(equation, known)
        self._stats.solves += 1
        try:
            change = solver.solve(right, equation.guess()[0] if solver.ksp.iterative else None)
        except StepFailure:
            self._weights = []  # a KSP that has failed must be set up anew
            raise
        if solver.free.modes:
            terms = (self._weights[n] * matrices.times(b, change) for n, b in self._blocks.items())
            residual, change = right - sum(terms), solver.free.anchored(change, equation.base[0])
        change[fixed] = known
        if solver.free.modes:
            solver.check_solvable(residual, equation.base[0] + change)
        if equation.judged:  # else nobody will ask, and the vectors need not be kept
            self._equation, self._change = equation, change
        return change[None]

    def reread(self) -> Array:
        changes = []
        for _ in range(2):
            self._data.note_user_turn()
            changes.append(self.solve(self._equation)[0])
        return changes[1] - changes[0]

    def recover(self) -> None:
        self._changes.forget()
        self._weights, self._spare = [], None

    def _right_side(self, equation: StepEquation, known: Array) -> Array:
        fixed, so_far, weights = self._data.boundary.dofs, self._forcing, self._weights
        has_offsets = len(self._indices) > 1 or self._comm.any(known.any())
        for number, block in self._blocks.items():
            vector = self._work.array_w
            if number == 0:
                np.negative(equation.base[0], out=vector)
            elif has_offsets:
                vector[:] = 0
                if (offset := equation.offsets[number - 1]) is not None:
                    vector[self._indices[number - 1]] = -weights[number] * offset[0]
            else:
                continue
            vector[fixed] -= weights[number] * known
            block.multAdd(self._work, so_far, self._right)
            so_far = self._right
        return so_far.array_r

    def _refresh(self, weights: list[float]) -> None:
        load_changed, *changed = self._changes.changed(self._data.user_turns)
        if load_changed:
            self._forcing.array_w[:] = -self._assembler.vector()
            self._stats.residuals += 1
        for number, form in enumerate(self._assembler.jacobians):
            if changed[number] and not form.empty() and self._reassemble(number):
                self._weights = []
        if weights != self._weights:
            self._weights, matrix = [], self._solver.matrix
            if not matrix.isAssembled():
                self._assembler.matrix(matrix, weights)  # only for its sparsity
            matrix.zeroEntries()
            for number, block in self._blocks.items():
                matrix.axpy(weights[number], block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._solver.changed(self._data.boundary.dofs)
            self._weights = weights

    def _reassemble(self, number: int) -> bool:
        """Assemble one block, and say whether its values are new."""
        old, new = self._blocks.get(number), self._spare or self._assembler.new_matrix()
        self._assembler.block(new, number)
        self._stats.jacobians += 1
        self._blocks[number], self._spare = new, old
        return old is None or not new.equal(old)
