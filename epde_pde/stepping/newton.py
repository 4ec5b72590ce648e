"""Newton's method for the stages of one step, with or without a mesh."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.stepping.convergence import ConvergenceTest, Verdict
from epde_pde.stepping.problem import Problem, StepEquation

_MOST_DAMPED_ITERATIONS, _LEAST_DAMPING = 100, 1e-12
# Where F has an infinite slope, like √u at 0, no damped update contracts, but a full one gets away.
_MOST_FORCED_UPDATES = 5


class Equations(Problem):
    """A problem that gives Newton's method the residual and the linearization of a posed step."""

    not_finite: str  # what to tell the user if the residual has no finite value

    @abstractmethod
    def residual(self, change: Array) -> Array:
        """Return the residual of all stages at this δ."""

    @abstractmethod
    def linearize(self, change: Array, each_stage: bool = False) -> bool:
        """Take a new Jacobian at this δ, and say whether it can be trusted to be the true one.

        That of the last stage serves for all, unless the equations can afford one for
        ``each_stage``.
        """

    @abstractmethod
    def correction(self, residual: Array) -> Array:
        """Return the update of δ that removes ``residual`` from the linearized equations."""

    @abstractmethod
    def has_jacobian(self) -> bool:
        """Say whether a Jacobian from an earlier solve is at hand, and worth a try."""

    @abstractmethod
    def drop_jacobian(self) -> None:
        """Note that it is not."""

    @abstractmethod
    def jacobian_holds(self, change: Array, nudge: Array, tolerance: Array) -> bool:
        """The `Probe` of the Jacobian in use."""

    def is_solved(self) -> bool:
        """Say whether the last correction is known to have been exact."""
        return False

    def cautious_guess(self, equation: StepEquation) -> Array:
        """Return the δ from which damped steps begin."""
        return equation.last - equation.base


class Newton:
    """Solves `Equations`. A new Jacobian costs about as much as ``affordable`` iterations."""

    def __init__(self, affordable: int) -> None:
        self.test = ConvergenceTest(affordable)

    def reset(self) -> None:
        """Trust nothing that an exception may have left half done."""

    def solve(self, equations: Equations, equation: StepEquation, guess: Array) -> Array:
        """Return δ, or raise `StepFailure`.

        Full steps with the kept Jacobian come first, and then with a new one. If a shorter step is
        no way out, damped steps begin again from the last solution.
        """
        if equations.has_jacobian():
            with suppress(StepFailure):
                return self._tried(equations, equation, guess, fresh=False)
        try:
            return self._tried(equations, equation, guess, fresh=True)
        except StepFailure:
            if equation.step.can_shorten or equations.is_linear:
                raise
        try:
            return self.damped(equations, equation, equations.cautious_guess(equation))
        finally:
            equations.drop_jacobian()

    def iterate(
        self, equations: Equations, equation: StepEquation, change: Array, fresh: bool
    ) -> Array:
        """Take full steps from ``change``, with a ``fresh`` Jacobian or with the kept one."""
        test = self.test
        test.begin(equation, damped=False)
        while True:
            residual = equations.residual(change)
            trusted = fresh and equations.linearize(change)
            update = equations.correction(residual)
            change = change + update
            if equations.is_solved():
                return change
            verdict = test.judge(change, update, trusted, equations, equations.jacobian_holds)
            if verdict is Verdict.DONE:
                return change
            if verdict is Verdict.LOST:
                _check_finite(equations, equation, update)
                raise StepFailure("Newton's method did not converge")
            fresh = verdict is Verdict.STALE

    def damped(self, equations: Equations, equation: StepEquation, change: Array) -> Array:
        """Take a new Jacobian in each step, and cut each update until the next would be smaller.

        This is Deuflhard's test of natural monotonicity, which needs no norm for the residual.
        """
        test, was_small, forced = self.test, False, 0
        test.begin(equation, damped=True)

        def next_size(change: Array, measure: Callable[[Array], float]) -> float:
            with suppress(StepFailure):
                return measure(equations.correction(equations.residual(change)))
            return math.inf

        def is_defined(change: Array) -> bool:
            return next_size(change, lambda update: _largest(equation, update)) < math.inf

        for _ in range(_MOST_DAMPED_ITERATIONS):
            residual = equations.residual(change)
            equations.linearize(change, each_stage=True)
            update = equations.correction(residual)
            _check_finite(equations, equation, update)
            measure, damping = test.measure(change + update), 1.0
            size = measure(update)
            while size >= 1 and not next_size(change + damping * update, measure) < size:
                damping /= 4
                if test.negligible(update):  # F is too noisy for more
                    # On a tiny step, a cut that is nothing to u may be all of its velocity.
                    size, was_small = 0.0, True
                    damping = 1.0 if is_defined(change + update) else damping
                elif damping < _LEAST_DAMPING:
                    if not is_defined(change + update):
                        raise StepFailure(equations.not_finite)
                    if (forced := forced + 1) > _MOST_FORCED_UPDATES:
                        raise StepFailure("Newton's method found no solution, as in a blow-up")
                    damping = 1.0
                    break
            change = change + damping * update
            if size < 1 and was_small:  # one small update may just have crossed a kink
                return change
            was_small = size < 1
        raise StepFailure(
            f"Newton's method did not converge in {_MOST_DAMPED_ITERATIONS} iterations"
        )

    def _tried(
        self, equations: Equations, equation: StepEquation, guess: Array, fresh: bool
    ) -> Array:
        """Run `iterate`, and keep its Jacobian only if that has served well."""
        try:
            change = self.iterate(equations, equation, guess, fresh)
        except StepFailure:
            equations.drop_jacobian()
            raise
        if self.test.jacobian_is_outdated and not equations.is_linear:
            equations.drop_jacobian()
        return change


def _largest(equation: StepEquation, update: Array) -> float:
    return float(np.max(equation.scale.norm.sizes(update)))


def _check_finite(equations: Equations, equation: StepEquation, update: Array) -> None:
    if not _largest(equation, update) < math.inf:
        raise StepFailure(equations.not_finite)
