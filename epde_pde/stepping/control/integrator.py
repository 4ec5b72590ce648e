"""The integrator through time, and its simplest form: along a grid."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_left

from epde_pde.errors import ConvergenceError, StepFailure
from epde_pde.stepping.grids import Grid, rounding
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import State


class Integrator(ABC):
    """Takes steps with a method. ``elapsed`` is ``t`` minus the start, with all its digits."""

    def __init__(self, method: Method, plan: Plan) -> None:
        self.method, self.plan = method, plan
        self.t, self.elapsed = plan.start, 0.0
        self.value = method.value

    @abstractmethod
    def step(self, stop: float) -> None:
        """Take one step toward the time ``stop``, or raise `ConvergenceError`."""

    @property
    def finished(self) -> bool:
        """Whether the end of the span is reached."""
        return self.t >= self.plan.end

    @property
    def warming_up(self) -> bool:
        """Whether the last step only serves later ones, and is not accurate enough to report."""
        return False

    def interpolant(self) -> Interpolant:
        """Return the solution over the last step, as a function of elapsed time."""
        return self.method.interpolant(self.elapsed)

    def state(self) -> State:
        return {"t": self.t, "elapsed": self.elapsed}

    def restore(self, state: State) -> None:
        self.t, self.elapsed, self.value = state["t"], state["elapsed"], self.method.value

    def _accept(self, t: float, elapsed: float) -> None:
        self.method.accept()
        self.method.stats.steps += 1
        self.t, self.elapsed, self.value = t, elapsed, self.method.value


class GridIntegrator(Integrator):
    """Visits every time of a grid."""

    def __init__(self, method: Method, plan: Plan, grid: Grid) -> None:
        super().__init__(method, plan)
        self._grid, self._next = grid, 1

    def step(self, stop: float) -> None:
        t, h = self._grid.time(self._next), self._grid.step(self._next)
        before = self._grid.time(self._next - 1)
        if abs(before - self.t) > 1e-6 * h + rounding(before, t):  # resumed between grid times
            h = t - self.t
        try:
            self.method.attempt(t, h)
        except StepFailure as failure:
            raise ConvergenceError(
                f"The step from t = {self.t:.12g} to {t:.12g} failed: {failure}. "
                "Try smaller steps, or leave out dt and times for adaptive ones.",
                self.t,
            ) from None
        self._accept(t, t - self.plan.start)
        self._next += 1

    def restore(self, state: State) -> None:
        super().restore(state)
        grid = self._grid

        def passed(n: int) -> bool:
            return grid.time(n) - self.t <= 1e-6 * grid.step(n) + rounding(self.t, self.t)

        self._next = 1 + bisect_left(range(1, grid.count + 1), True, key=lambda n: not passed(n))
