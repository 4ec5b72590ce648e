"""Steps that the user has given."""

from __future__ import annotations

from bisect import bisect_left

from epde_pde.errors import ConvergenceError, StepFailure
from epde_pde.stepping.control.roots import RootCheck
from epde_pde.stepping.control.stability import StabilityCheck
from epde_pde.stepping.grids import rounding
from epde_pde.stepping.integrators.integrator import Integrator
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Step
from epde_pde.stepping.plan import Plan


class GridIntegrator(Integrator):
    """Visits every time of the plan's grid."""

    def __init__(self, method: Method, plan: Plan) -> None:
        super().__init__(method, plan)
        self._roots, self._stability = RootCheck(method), StabilityCheck(method)
        self._next = 0

    def _step(self, stop: float, next_result: float) -> None:
        t, h = self._next_step()
        jacobians = self.method.stats.jacobians
        try:
            self.method.attempt(Step(t, h))
        except StepFailure as failure:
            raise ConvergenceError(
                f"The step from t = {self.t:.12g} to {t:.12g} failed: {failure}. "
                "It may be too long: try smaller steps, or leave out dt and times for adaptive "
                "ones.",
                self.t,
            ) from None
        if "unstable" not in self.warned and self._stability.is_unstable(h, self.steps):
            self._warn_once(
                "unstable",
                f"These steps are unstable, as shows at t = {t:.6g}: the problem has a mode that "
                f"oscillates, and BDF of order={self.method.order} amplifies it. Use order=2 or "
                "method='Radau', or leave out dt and times for adaptive steps.",
            )
        checked = not self.method.problem.is_linear and "root" not in self.warned
        if checked and self._roots.in_doubt(
            h, struggled=self.method.stats.jacobians > jacobians + 1
        ):
            self._warn_once(
                "root",
                f"The step from t = {self.t:.6g} to {t:.6g} is too long: the solution can grow "
                "faster than such a step can follow, so the step may have found a false root. "
                "Shorten the steps, or leave out dt and times for adaptive ones.",
            )
        self.method.accept()
        self._arrive(t, t - self.plan.start)
        self._next += 1

    def parts(self) -> list[object]:
        return [*super().parts(), self._roots, self._stability]

    def _next_step(self) -> tuple[float, float]:
        """Return the next time of the grid, which may be new since the last step, and its step."""
        grid = self.plan.grid
        assert grid is not None

        def ahead(n: int) -> bool:
            return grid.time(n) - self.t > 1e-6 * grid.step(n) + rounding(self.t, self.t)

        if not 0 < self._next <= grid.count or grid.time(self._next - 1) != self.t:
            self._next = 1 + bisect_left(range(1, grid.count), True, key=ahead)
        before, t, h = grid.time(self._next - 1), grid.time(self._next), grid.step(self._next)
        return t, (t - self.t if abs(before - self.t) > 1e-6 * h + rounding(before, t) else h)
