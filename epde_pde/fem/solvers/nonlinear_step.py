"""A stage of a nonlinear problem: its residual, and a Jacobian that is kept while it works."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from ufl.algorithms import extract_coefficients

from epde_pde.checks import Array
from epde_pde.fem.forms.changes import ChangeDetector
from epde_pde.fem.forms.dependence import is_polynomial
from epde_pde.fem.la import matrices
from epde_pde.fem.solvers.step import PetscStep, StepSetup
from epde_pde.stepping.convergence import MISMATCH
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import StepEquation
from epde_pde.stepping.tree import VECTORS, Node


@dataclass(frozen=True, kw_only=True, eq=False)
class Point(Node):
    """Where a Jacobian was taken: its ``weights`` 1 / g_i, and the ``fields`` u, d₁, d₂, ...

    The state carries that of the kept one, so that a resumed run repeats the same iterations.
    """

    weights: Array
    fields: Array = field(metadata=VECTORS)


class NonlinearStep(PetscStep):
    """F(base + δ, (δ + offset_i) / g_i), which a `NewtonStep` solves."""

    _change: Array  # the last δ, and its residual
    _last_residual: Array

    def __init__(self, setup: StepSetup) -> None:
        super().__init__(setup)
        self._unknowns, self._jacobian = setup.residual.unknowns, self._assembler.jacobian
        functions = setup.residual.functions
        self._changes = ChangeDetector(self._jacobian.inputs(functions), self._comm)
        forms = self._jacobian.forms
        self._masses = {number for number, form in enumerate(forms) if number and not form.empty()}
        self._varying = {
            n for n in self._masses if {*extract_coefficients(forms[n])} & {*functions}
        }
        self._stale_masses = set(self._masses)
        self._kept: Point | None = None
        self._senses: Array = np.ones(self._norm.count)
        self._assembled = self._data_move = False
        integrands = (integral.integrand() for integral in setup.residual.form.integrals())
        operands = (operand.expression for operand in setup.residual.operands)
        self._is_polynomial = all(map(is_polynomial, (*integrands, *operands)))
        self._unknown = np.full(self._owned, np.nan)
        self._nowhere = Point(weights=np.zeros(0), fields=np.zeros((0, self._length)))

    def residual(self, change: Array) -> Array:
        self._previous = self._change, self._last_residual
        self._change = change[: self._owned]
        affine = self.affine([field[: self._owned] for field in self._set_unknowns(change)])
        self._stats.residuals += 1
        self._last_residual = affine + self._assembler.nonlinear()
        return self._last_residual

    def pose(self, equation: StepEquation) -> None:
        super().pose(equation)
        self._change = self._last_residual = self._unknown

    def renew_jacobian(self, change: Array, rescale: bool) -> None:
        self._set_unknowns(change)
        fields = np.array([each.values(self._length) for each in self._unknowns])
        self._assemble(Point(weights=np.array(self._step_weights), fields=fields), rescale)

    def orientation(self) -> Array:
        """Return the sign that makes each equation rise with its own dof, as bounds need it."""
        masses = sum(map(matrices.diagonal, self.blocks.values()), np.zeros(self._owned))
        diagonals = np.array([masses, matrices.diagonal(self.solver.matrix)])
        diagonals[1, self.solver.held] = 0
        local = [diagonals[:, dofs].sum(axis=1) for dofs in self._norm.fields.entries or ()]
        inertia, stiffness = np.sign(self._comm.sum(np.array(local))).T
        self._senses = np.where(inertia, inertia, np.where(stiffness, stiffness, self._senses))
        return self._norm.spread(self._senses)

    def has_jacobian(self, drift: float = 0.0) -> bool:
        changed = self._changes.changed(self._data.user_turns)
        self._stale_masses |= {number for number in self._masses if changed[number]}
        self._data_move = any(changed) and self._assembled
        if self._data_move or (
            self._kept and np.abs(self._step_weights / self._kept.weights - 1).max() > drift
        ):
            self._kept = None
        if self._kept and not self._assembled:
            for function, values in zip(self._unknowns, self._kept.fields, strict=True):
                function.set(values)
            self._assemble(self._kept, rescale=True)
        return self._kept is not None

    def drop_jacobian(self) -> None:
        self._kept = None

    def jacobian_has_held(self, tolerance: Array) -> bool:
        """A polynomial has no kink to hide beyond an update, so that may serve as the probe."""
        before, earlier = self._previous
        if not self._is_polynomial or before is self._unknown:
            return False
        answer = self._last_residual - earlier
        return self._predicts(self._change - before, answer, self._doubtful(tolerance))

    def jacobian_holds(self, change: Array, nudge: Array, tolerance: Array) -> bool:
        doubtful, residual = self._doubtful(tolerance), self._last_residual
        if not self._comm.any(doubtful.any()) or self.jacobian_has_held(tolerance):
            return True
        nudge[0, self.solver.held] = 0
        answer = self.residual(change[0] + nudge[0]) - residual
        self._last_residual = residual
        return self._predicts(nudge[0, : self._owned], answer, doubtful)

    def linearize_at(self, values: Array) -> None:
        with self.borrowing_u():
            self.renew_jacobian(values - self._equation.base[0], rescale=True)
        self._kept = None

    def carried_at_start(self) -> Point:
        return self._nowhere

    def carried_on(self, carried: Point, polynomial: Callable[[], Interpolant]) -> Point:
        return self._nowhere if self._data_move or not self._kept else self._kept

    def resume(self, carried: Point) -> None:
        self._kept = carried if len(carried.weights) == len(self._unknowns) else None
        self._stale_masses, self._assembled, self._data_move = set(self._masses), False, False
        self._changes.forget()
        self.affine.forget()

    @contextmanager
    def borrowing_u(self) -> Iterator[None]:
        """The user sees only accepted steps."""
        before = self._unknowns[0].snapshot()
        try:
            yield
        finally:
            self._unknowns[0].restore(before)

    def _doubtful(self, tolerance: Array) -> Array:
        """Say of each equation whether its last residual could move its field by ``tolerance``."""
        harmless = self._inertia_diagonal * self._norm.spread(tolerance[: self._norm.count])
        doubtful = np.abs(self._last_residual) > harmless
        doubtful[self.solver.held] = False
        return doubtful

    def _predicts(self, move: Array, answer: Array, equations: Array) -> bool:
        allowed = MISMATCH * self.solver.times(np.abs(move), absolute=True)
        wrong = ~(np.abs(answer - self.solver.times(move)) <= allowed)
        return not self._comm.any((equations & wrong).any())

    def _set_unknowns(self, change: Array) -> list[Array]:
        fields = self._fields(self.completed(change))
        fields[0] = self._data.bounds.clipped(fields[0])
        rows = self._and_laplacians(fields)
        for function, values in zip(self._unknowns, rows, strict=True):
            self._assembler.fill(function, values)
        return rows

    def _assemble(self, point: Point, rescale: bool) -> None:
        self._kept, self.weights = None, list(map(float, point.weights))
        for number in sorted(self._stale_masses | self._varying):
            if number not in self.blocks:
                self.blocks[number] = self._new_matrix()
            self._jacobian.block(self.blocks[number], number)
        self._stale_masses = set()
        self._inertia_diagonal = np.zeros(self._owned)
        for number, block in self._masses_of_derivatives().items():
            self._inertia_diagonal += point.weights[number] * np.abs(matrices.diagonal(block))
        self._jacobian.matrix(self.solver.matrix, point.weights)
        self._stats.jacobians += 1
        self.solver.changed(self._data.boundary.dofs, self.weights, rescale)
        self._kept, self._assembled = point, True
