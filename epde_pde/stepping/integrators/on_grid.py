"""Steps that the user has given."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, field, replace

from epde_pde.errors import ConvergenceError, StepFailure
from epde_pde.stepping.control.roots import RootCheck
from epde_pde.stepping.control.stability import StabilityCheck
from epde_pde.stepping.grids import rounding
from epde_pde.stepping.integrators.integrator import Integrator
from epde_pde.stepping.problem import Step
from epde_pde.stepping.state import State
from epde_pde.stepping.tree import TRANSIENT, Node


@dataclass(frozen=True, kw_only=True, eq=False)
class _Control(Node):
    roots: RootCheck
    stability: StabilityCheck
    place: int = field(default=0, metadata=TRANSIENT)  # of the last step in the grid


class GridIntegrator(Integrator):
    """Visits every time of the plan's grid."""

    def _new_control(self, state: State) -> _Control:
        return _Control(roots=RootCheck(), stability=StabilityCheck())

    def _step(self, state: State, stop: float, next_result: float, breaks: bool) -> State:
        method, diagnosis, stats = self.method, self.diagnosis, self.method.setup.stats
        (place, t, h), jacobians = self._next_step(state), stats.jacobians
        if breaks and stop < t - self.plan.slack(t):
            place, t, h = place - 1, stop, stop - state.t
        try:
            attempt = method.attempt(state, Step(t, h))
        except StepFailure as failure:
            raise ConvergenceError(
                f"The step from t = {state.t:.12g} to {t:.12g} failed: {failure}. "
                "It may be too long: try smaller steps, or leave out dt and times for adaptive "
                "ones.",
                state.t,
            ) from None
        roots, stability = state.control.roots, state.control.stability
        if "unstable" not in diagnosis.warned:
            stability, unstable = stability.after(method, attempt)
            if unstable:
                diagnosis.warn_once(
                    "unstable",
                    f"These steps are unstable, as shows at t = {t:.6g}: the problem has a mode "
                    f"that oscillates, and BDF of order={attempt.order} amplifies it. Use order=2 "
                    "or method='Radau', or leave out dt and times for adaptive steps.",
                )
        if not method.problem.is_linear and "root" not in diagnosis.warned:
            roots, doubtful = roots.after(method, attempt, renewed=stats.jacobians > jacobians + 1)
            if doubtful:
                diagnosis.warn_once(
                    "root",
                    f"The step from t = {state.t:.6g} to {t:.6g} is too long: the solution can "
                    "grow faster than such a step can follow, so the step may have found a false "
                    "root. Shorten the steps, or leave out dt and times for adaptive ones.",
                )
        control = _Control(roots=roots, stability=stability, place=place)
        elapsed, steps = t - self.plan.start, state.steps + 1
        return replace(method.accept(attempt), t=t, elapsed=elapsed, steps=steps, control=control)

    def _next_step(self, state: State) -> tuple[int, float, float]:
        """Return the place, time and size of the next step. The grid may be new since the last."""
        grid, now, place = self.plan.grid, state.t, state.control.place + 1
        assert grid is not None

        def ahead(n: int) -> bool:
            return grid.time(n) - now > 1e-6 * grid.step(n) + rounding(now, now)

        if place > grid.count or grid.time(place - 1) != now:
            place = 1 + bisect_left(range(1, grid.count), True, key=ahead)
        before, t, h = grid.time(place - 1), grid.time(place), grid.step(place)
        return place, t, (t - now if abs(before - now) > 1e-6 * h + rounding(before, t) else h)
