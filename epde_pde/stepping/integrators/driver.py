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
    `Integrator.step` explains ``breaks``.
    """

    stop: float
    next_result: float
    may_skip_steps: bool
    tick: Callable[[float], None]
    breaks: bool = False


@dataclass(frozen=True)
class Trajectory:
    """A ``state``, with the ``integrator`` that can go on from it."""

    integrator: Integrator
    state: State

    def stepped(self, request: Request) -> Trajectory:
        """Return the trajectory after one more step; or with another integrator, to take it."""
        stop, next_result, *_, breaks = request
        return self.at(self.integrator.step(self.state, stop, next_result, breaks))

    def at(self, state: State) -> Self:
        """Return the same kind of trajectory in another ``state``."""
        return replace(self, state=state)

    def value(self) -> Array:
        """Return the unknown after the last step."""
        return self.state.value

    def interpolant(self) -> Interpolant:
        """Return the state's ``value`` over the last step, as a function of elapsed time."""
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
    goes_on_after_event = False  # whether the state itself must stand at its `terminal_time`

    def next_stop(self, t: float) -> float:
        """Return the next time after ``t`` that needs a `Moment`, which may lie within a step."""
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
        self._previous: Trajectory | None = None  # while an event may yet cut the last step short

    def advance(
        self,
        observers: Sequence[Observer],
        stop: float = math.inf,
        one_step: bool = False,
        landing: float = -math.inf,
    ) -> bool:
        """Go to ``stop`` or the end, or take ``one_step``. Say whether an event came first.

        Adaptive steps land on ``stop``, unless they may go on to a later ``landing``.
        """
        may_skip_steps = not any(each.needs_each_step for each in observers)

        def tick(t: float) -> None:
            for observer in observers:
                observer.tick(t)

        try:
            while self.t < min(stop, (plan := self.trajectory.integrator.plan).end):
                due = min([stop, *(each.next_stop(self.t) for each in observers)])
                results = (each.next_result(self.t) for each in observers)
                result = EVERY_STEP if one_step else min([due, *results])
                end = min(max(stop, landing), plan.next_stop(self.trajectory.state.t))
                request = Request(end, result, may_skip_steps and result != EVERY_STEP, tick)
                moment = self._next_moment(request, due, stop, observers)
                self.trajectory, self.t = moment.trajectory, moment.t
                self.trajectory.integrator.method.setup.stats.steps = self.trajectory.state.steps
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

    def _next_moment(
        self, request: Request, due: float, stop: float, observers: Sequence[Observer]
    ) -> Moment:
        """Take a step, unless the last one reaches further than the observers have come."""
        if self._has_reached(self.t, due) or self.trajectory.before_end(self.t):
            trajectory = self.trajectory
        else:
            trajectory, self._previous = self._stepped(request), self.trajectory
        state, terminal = trajectory.state, None
        t = due if self._has_reached(state.t, due) else max(state.t, self.t)
        for observer in observers:
            if (time := observer.terminal_time(trajectory, t)) is not None:
                t, terminal = time, observer
        is_warming_up = trajectory.integrator.is_warming_up(state)
        if terminal and terminal.goes_on_after_event:
            if is_warming_up:  # such a step is too short to be worth cutting
                t = min(state.t, due)
            else:
                trajectory = self._cut_short(request._replace(stop=t, breaks=True))
        if not (is_within_step := trajectory.before_end(t) > 0):
            self._previous = None
        is_result = bool(terminal) or t >= due or (t > self.t and not is_warming_up)
        ends_step = is_result and (bool(terminal) or t >= stop or not is_within_step)
        return Moment(trajectory, t, is_result, ends_step, bool(terminal))

    def _stepped(self, request: Request) -> Trajectory:
        """Return the trajectory after a step. What merely prepares that step is kept at once."""
        self._previous = None
        while True:
            method, state = self.trajectory.integrator.method, self.trajectory.state
            if (compressed := method.compressed(state)) is not state:
                self.trajectory = self.trajectory.at(compressed)
            del state, compressed
            following = self.trajectory.stepped(request)
            if following.integrator is self.trajectory.integrator:
                return following
            self.trajectory = following

    def _cut_short(self, request: Request) -> Trajectory:
        """Take the last step anew, to end at the ``request``'s stop."""
        if self._previous:  # a checkpoint from within a step has none
            self.trajectory = self._previous
            while not self._has_reached(self.trajectory.state.t, request.stop):
                self.trajectory = self._stepped(request)
        return self.trajectory

    def _has_reached(self, t: float, due: float) -> bool:
        return due < math.inf and t >= due - self.trajectory.integrator.plan.slack(due)
