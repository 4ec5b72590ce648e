"""The one loop that takes steps, for `solve_fde` and `TimeStepper`. All else observes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError
from epde_pde.stepping.integrators.integrator import EVERY_STEP, Integrator
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.state import State


class Request(NamedTuple):
    """A step toward ``stop``, after which nobody looks at the solution until ``next_result``.

    If it ``may_skip_steps``, it may take several and show only the last, with a ``tick`` for each.
    """

    stop: float
    next_result: float
    may_skip_steps: bool
    tick: Callable[[float], None]


@dataclass(frozen=True)
class Trajectory:
    """A ``state``, with the ``integrator`` that can go on from it."""

    integrator: Integrator
    state: State

    def stepped(self, request: Request) -> Trajectory:
        """Return the trajectory after one more step; or with another integrator, to take it."""
        return self.at(self.integrator.step(self.state, request.stop, request.next_result))

    def at(self, state: State) -> Self:
        """Return the same kind of trajectory in another ``state``."""
        return replace(self, state=state)

    def value(self) -> Array:
        """Return the unknown after the last step."""
        return self.state.value

    def interpolant(self) -> Interpolant:
        """Return the unknown over the last step, as a function of elapsed time."""
        return self.integrator.interpolant(self.state)

    def before_end(self, t: float) -> float:
        """Return how long before the end of the last step ``t`` lies: 0 if only by rounding."""
        return self.state.t - t if self.state.t > t + self.integrator.plan.slack(t) else 0.0


class Moment(NamedTuple):
    """A time ``t`` that the run has reached, at the end of the last step or within it.

    It ``is_result`` if the solution there is new and accurate. It also ``ends_step`` unless the
    driver will go on within the same step. And it ``is_terminal`` if an event has stopped the run.
    """

    trajectory: Trajectory
    t: float
    is_result: bool
    ends_step: bool
    is_terminal: bool


class Observer:
    """Follows a run. Each method does nothing, unless a subclass needs it."""

    needs_each_step = False  # whether it must see every step, even those that are no results

    def next_stop(self, t: float) -> float:
        """Return the next time after ``t`` that needs a `Moment`. Adaptive steps land there."""
        return math.inf

    def next_result(self, t: float) -> float:
        """Return the next time after ``t`` at which it reads the solution, or `EVERY_STEP`."""
        return self.next_stop(t)

    def terminal_time(self, trajectory: Trajectory, t: float) -> float | None:
        """Return the time up to ``t`` at which the run must stop, if there is one."""
        return None

    def observe(self, moment: Moment) -> None:
        """Take in the next moment."""

    def tick(self, t: float) -> None:
        """Note that the steps have come as far as ``t``."""

    def fail(self, error: ConvergenceError) -> None:
        """Note the ``error`` that is about to end the run."""


class Driver:
    """Takes a ``trajectory`` on. Its observers have seen it up to the time ``t``.

    A step replaces the trajectory in one assignment, so an exception leaves it at a whole step.
    """

    def __init__(self, trajectory: Trajectory, t: float) -> None:
        self.trajectory, self.t = trajectory, t

    def advance(
        self, observers: Sequence[Observer], stop: float = math.inf, one_step: bool = False
    ) -> bool:
        """Go to ``stop`` or the end, or take ``one_step``. Say whether an event came first."""
        may_skip_steps = not any(each.needs_each_step for each in observers)

        def tick(t: float) -> None:
            for observer in observers:
                observer.tick(t)

        try:
            while self.t < min(stop, self.trajectory.integrator.plan.end):
                due = min([stop, *(each.next_stop(self.t) for each in observers)])
                self._step_toward(
                    due, EVERY_STEP if one_step else due, observers, may_skip_steps, tick
                )
                moment = self._next_moment(due, stop, observers)
                self.t = moment.t
                for observer in observers:
                    observer.observe(moment)
                tick(self.trajectory.state.t)
                if moment.is_terminal or (one_step and moment.ends_step):
                    return moment.is_terminal
                del moment  # or the vectors of its trajectory would stay in memory
        except ConvergenceError as error:
            for observer in observers:
                observer.fail(error)
            raise
        return False

    def _step_toward(
        self,
        due: float,
        result: float,
        observers: Sequence[Observer],
        may_skip_steps: bool,
        tick: Callable[[float], None],
    ) -> None:
        """Take a step, unless the last one reaches further than the observers have come."""
        if not self._has_reached(self.t, due) and not self.trajectory.before_end(self.t):
            stop = min(due, self.trajectory.integrator.plan.next_stop(self.trajectory.state.t))
            result = min([result, *(each.next_result(self.t) for each in observers)])
            request = Request(stop, result, may_skip_steps and result != EVERY_STEP, tick)
            integrator = None
            while integrator is not self.trajectory.integrator:
                integrator = self.trajectory.integrator
                self.trajectory = self.trajectory.stepped(request)
        self.trajectory.integrator.method.setup.stats.steps = self.trajectory.state.steps

    def _next_moment(self, due: float, stop: float, observers: Sequence[Observer]) -> Moment:
        trajectory, state, terminal = self.trajectory, self.trajectory.state, False
        t = due if self._has_reached(state.t, due) else max(state.t, self.t)
        for observer in observers:
            if (time := observer.terminal_time(trajectory, t)) is not None:
                t, terminal = time, True
        is_new = t > self.t and not trajectory.integrator.is_warming_up(state)
        is_result = terminal or t >= due or is_new
        ends_step = is_result and (terminal or t >= stop or not trajectory.before_end(t))
        return Moment(trajectory, t, is_result, ends_step, terminal)

    def _has_reached(self, t: float, due: float) -> bool:
        return due < math.inf and t >= due - self.trajectory.integrator.plan.slack(due)
