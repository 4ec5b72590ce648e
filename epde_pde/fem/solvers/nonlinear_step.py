"""A step of a nonlinear problem: its residual, and a Jacobian that is kept while it works."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.backend.spaces import set_owned
from epde_pde.fem.forms.changes import ChangeDetector, inputs
from epde_pde.fem.forms.dependence import is_polynomial
from epde_pde.fem.la import matrices
from epde_pde.fem.solvers.bounded import BoundedSnes
from epde_pde.fem.solvers.snes import Snes
from epde_pde.fem.solvers.step import PetscStep, StepSetup
from epde_pde.stepping.convergence import MISMATCH, ConvergenceTest
from epde_pde.stepping.problem import State, StepEquation, Vectors

_GAIN_DRIFT = 0.1  # a Jacobian is kept while the gains stay this close to its own
_AFFORDABLE_ITERATIONS = 7


class _Point(NamedTuple):
    """Where a Jacobian was taken: its weights 1 / g_i, and the fields u, d₁, d₂, ..."""

    weights: Array
    fields: Array


class NonlinearStep(PetscStep):
    """Solves F(base + δ, (δ + offset_i) / g_i) = 0.

    Full steps with a kept Jacobian come first, and then with a new one. If a shorter step is no
    way out, Newton's method starts again from the last solution, with a line search.
    """

    is_linear = False
    _last_residual: Array

    def __init__(self, setup: StepSetup) -> None:
        super().__init__(setup)
        self._unknowns, forms = setup.residual.unknowns, self._assembler.jacobians
        domain = self._unknowns[0].function_space.mesh
        groups = [inputs(form, domain, self._unknowns) for form in forms]
        self._changes = ChangeDetector(groups, self._comm)
        self._masses = {number for number, form in enumerate(forms) if number and not form.empty()}
        self._varying = {n for n in self._masses if {*forms[n].coefficients()} & {*self._unknowns}}
        self._stale_masses = set(self._masses)
        self._kept: _Point | None = None
        self._senses: Array = np.ones(len(self._norm.noise))
        self._assembled = self._data_move = False
        integrands = (integral.integrand() for integral in setup.residual.form.integrals())
        self._is_polynomial = all(map(is_polynomial, integrands))
        self._test = ConvergenceTest(self._norm, _AFFORDABLE_ITERATIONS)
        shared = self, self.solver, self._test, setup.options, self._comm
        bounds = self._data.bounds
        self._snes = BoundedSnes(bounds, *shared) if bounds else Snes(*shared)

    def solve(self, equation: StepEquation) -> Array:
        self.pose(equation)
        with self.borrowing_u():
            self._review_kept_jacobian(_GAIN_DRIFT)
            if self._snes.is_newton:
                guess = equation.guess()[0]
                if self._kept:
                    with suppress(StepFailure):
                        return self._run(guess, damped=False)
                try:
                    return self._run(guess, damped=False)
                except StepFailure:
                    if not equation.persistent:
                        raise
            return self._run(self._norm.last_values - equation.base[0], damped=True)

    def residual(self, change: Array) -> Array:
        self._previous = self._change, self._last_residual
        self._change = change
        self._set_unknowns(change)
        self._stats.residuals += 1
        self._last_residual = self._assembler.vector().copy()
        return self._last_residual

    def pose(self, equation: StepEquation) -> None:
        super().pose(equation)
        self._change = self._last_residual = np.full(self._owned, np.nan)

    def renew_jacobian(self, change: Array, rescale: bool) -> None:
        self._set_unknowns(change)
        fields = np.array([each.x.array[: self._owned] for each in self._unknowns])
        self._assemble(_Point(np.array(self._step_weights), fields), rescale)

    def orientation(self) -> Array:
        """Return the sign that makes each equation rise with its own dof, as bounds need it."""
        masses = sum(map(matrices.diagonal, self.blocks.values()), np.zeros(self._owned))
        diagonals = np.array([masses, matrices.diagonal(self.solver.matrix)])
        diagonals[1, self.solver.held] = 0
        local = [diagonals[:, field].sum(axis=1) for field in self._norm.fields.entries or ()]
        inertia, stiffness = np.sign(self._comm.sum(np.array(local))).T
        self._senses = np.where(inertia, inertia, np.where(stiffness, stiffness, self._senses))
        return self._norm.spread(self._senses)

    def has_jacobian(self) -> bool:
        self._review_kept_jacobian(drift=0.0)
        return self._kept is not None

    def drop_jacobian(self) -> None:
        self._kept = None

    def jacobian_holds(self, change: Array, nudge: Array, tolerance: Array) -> bool:
        solver, residual = self.solver, self._last_residual
        doubtful = np.abs(residual) > self._inertia_diagonal * self._norm.spread(tolerance)
        doubtful[solver.held] = False
        if not self._comm.any(doubtful.any()):
            return True

        def predicts(move: Array, answer: Array) -> bool:
            allowed = MISMATCH * solver.times(np.abs(move), absolute=True)
            wrong = ~(np.abs(answer - solver.times(move)) <= allowed)
            return not self._comm.any((doubtful & wrong).any())

        # A polynomial has no kink to hide beyond the last update, so that may serve as the probe.
        before, earlier = self._previous
        if self._is_polynomial and predicts(self._change - before, residual - earlier):
            return True
        nudge[0, solver.held] = 0
        answer = self.residual(change[0] + nudge[0]) - residual
        self._last_residual = residual
        return predicts(nudge[0], answer)

    def linearize(self, values: Array) -> None:
        with self.borrowing_u():
            self.renew_jacobian(values - self._equation.base[0], rescale=True)
        self._kept = None

    def recover(self) -> None:
        self._stale_masses, self._assembled = set(self._masses), False
        self._changes.forget()
        self._snes.rebuild()

    def memory(self) -> _Point | None:
        """Return the kept Jacobian's point, so that a resumed run repeats the same iterations."""
        return None if self._data_move else self._kept

    def recall(self, memory: Any) -> None:
        self._kept, self._assembled, self._data_move = memory, False, False

    def state(self) -> State:
        weights, fields = self.memory() or (np.zeros(0), np.zeros((0, self._owned)))
        return {"weights": weights, "fields": Vectors(fields, len(fields), slice(None))}

    def restore(self, state: State) -> None:
        fits = len(state.get("weights", ())) == len(self._unknowns)
        self.recall(_Point(**state) if fits else None)

    @contextmanager
    def borrowing_u(self) -> Iterator[None]:
        """The user sees only accepted steps."""
        values = self._unknowns[0].x.array
        before = values.copy()
        try:
            yield
        finally:
            values[:] = before

    def _review_kept_jacobian(self, drift: float) -> None:
        changed = self._changes.changed(self._data.user_turns)
        self._stale_masses |= {number for number in self._masses if changed[number]}
        self._data_move = any(changed) and self._assembled
        if self._data_move or (
            self._kept and np.abs(self._step_weights / self._kept.weights - 1).max() > drift
        ):
            self._kept = None
        if self._kept and not self._assembled:
            for function, values in zip(self._unknowns, self._kept.fields, strict=True):
                set_owned(function, values)
            self._assemble(self._kept, rescale=True)

    def _run(self, guess: Array, damped: bool) -> Array:
        guess, solver = self._with_boundary_values(guess), self.solver
        if fresh := damped or not self._kept:
            self.renew_jacobian(guess, rescale=True)
        try:
            change = self._with_boundary_values(
                self._snes.solve(self._equation, guess, fresh, damped)
            )
        except StepFailure:
            self._kept = None
            raise
        if self._test.worn:
            self._kept = None
        if solver.free.modes:
            residual, base = self.residual(change), self._equation.base[0]
            change = solver.free.anchored(change, base)
            solver.check_solvable(residual, base + change)
        self._change = change
        return change[None]

    def _set_unknowns(self, change: Array) -> None:
        u, *derivatives = self._unknowns
        ties, bounds = self._data.ties, self._data.bounds
        set_owned(u, ties.expanded(bounds.clipped(self._equation.base[0] + change)))
        for field, (index, values) in zip(derivatives, self._derivatives(change), strict=True):
            set_owned(field, values, index)
            if ties:
                set_owned(field, ties.expanded(field.x.array[: self._owned]))

    def _assemble(self, point: _Point, rescale: bool) -> None:
        self._kept, self.weights = None, list(map(float, point.weights))
        for number in sorted(self._stale_masses | self._varying):
            if number not in self.blocks:
                self.blocks[number] = self._new_matrix()
            self._assembler.block(self.blocks[number], number)
        self._stale_masses = set()
        self._inertia_diagonal = np.zeros(self._owned)
        for number, block in self.blocks.items():
            self._inertia_diagonal += point.weights[number] * np.abs(matrices.diagonal(block))
        self._assembler.matrix(self.solver.matrix, point.weights)
        self._stats.jacobians += 1
        self.solver.changed(self._data.boundary.dofs, rescale)
        self._kept, self._assembled = point, True
