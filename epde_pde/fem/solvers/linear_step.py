"""The fast path: a step of a linear problem, from stored matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.changes import ChangeDetector, inputs
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.solvers.assembly import Assembler
from epde_pde.fem.solvers.linear_solver import LinearSolver
from epde_pde.stepping.problem import Index, State, Stats, StepEquation


class LinearStep:
    """Solves K u + Σ M_i d_i + b = 0, with u = base + δ and d_i = (δ + offset_i) / g_i.

    K, each M_i and b are assembled again only when something that they depend on has changed.
    """

    def __init__(
        self,
        residual: Residual,
        indices: Sequence[Index],
        data: MovingData,
        new_solver: Callable[[PETSc.Mat], LinearSolver],
        comm: MpiCommunicator,
        stats: Stats,
        jit_options: Any,
    ) -> None:
        self._indices, self._data, self._comm, self._stats = indices, data, comm, stats
        load, domain = residual.load(), residual.u.function_space.mesh
        self._assembler = assembler = Assembler(residual, load, comm, jit_options)
        self._changes = ChangeDetector(
            [inputs(form, domain) for form in (load, *assembler.jacobians)], comm
        )
        self._solver = new_solver(assembler.new_matrix())
        self._blocks: dict[int, PETSc.Mat] = {}  # K under 0, M_i under i; none for an empty form
        self._spare: PETSc.Mat | None = None
        self._stale = set(range(len(assembler.jacobians)))
        self._weights: list[float] = []  # of the blocks, in the solver's matrix
        self._forcing, self._right, self._change, self._work = (
            comm.own(self._solver.matrix.createVecRight()) for _ in range(4)
        )

    def solve(self, equation: StepEquation) -> Array:
        """Return δ, or raise `StepFailure`."""
        self._data.move_to(float(equation.times[0]))
        weights = [1.0, *(1 / float(gain[0]) for gain in equation.gains)]
        self._refresh(weights)

        # δ is known on the Dirichlet dofs; that part of it joins the right-hand side.
        fixed = self._data.boundary.dofs
        known = self._data.boundary.values - equation.base[0, fixed]
        self._build_right_side(equation, weights, known)
        if self._solver.iterative:
            self._change.array_w[:] = equation.guess()[0]
            self._change.array_w[fixed] = 0
        self._solver.solve(self._right, self._change)
        change = self._change.array_r.copy()
        change[fixed] = known
        return change[None]

    def state(self) -> State:
        """Return what later steps depend on, which here is nothing."""
        return {}

    def restore(self, state: State) -> None:
        pass

    def _build_right_side(self, equation: StepEquation, weights: list[float], known: Array) -> None:
        fixed, so_far = self._data.boundary.dofs, self._forcing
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
        if so_far is self._forcing:
            so_far.copy(self._right)
        self._right.array_w[fixed] = 0

    def _refresh(self, weights: list[float]) -> None:
        load_changed, *changed = self._changes.changed(self._data.user_turns)
        self._stale.update(number for number, moved in enumerate(changed) if moved)
        if load_changed:
            self._forcing.array_w[:] = -self._assembler.vector()
            self._stats.residuals += 1
        for number in sorted(self._stale):
            if not self._assembler.jacobians[number].empty() and self._reassemble(number):
                self._weights = []
            self._stale.remove(number)
        if weights != self._weights:
            self._weights, matrix = [], self._solver.matrix
            same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
            if not matrix.isAssembled():
                self._assembler.matrix(matrix, weights)  # only for its sparsity
            matrix.zeroEntries()
            for number, block in self._blocks.items():
                matrix.axpy(weights[number], block, same)
            self._solver.changed(self._data.boundary.dofs)
            self._weights = weights

    def _reassemble(self, number: int) -> bool:
        """Assemble one block, and say whether its values are new."""
        old, new = self._blocks.get(number), self._spare or self._assembler.new_matrix()
        self._assembler.matrix(new, np.eye(len(self._assembler.jacobians))[number])
        self._stats.jacobians += 1
        self._blocks[number], self._spare = new, old
        return old is None or not new.equal(old)
