"""Events: the zeros of functions along the solution."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from epde_pde.checks import Array, real_number, whole_number
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.integrators.driver import Observer, Trajectory
from epde_pde.stepping.integrators.integrator import EVERY_STEP

Reader = Callable[[Any], float]  # gives the value of an event at one time


class Events(Observer, ABC):
    """Finds the sign changes of some ``events``, and honours ``terminal`` and ``direction``.

    Attributes
    ----------
    times
        Those found so far, for each event.
    dead_bands
        Each event counts as zero until it has once been further from zero than this.
    """

    def __init__(self, events: Any, call: str) -> None:
        self.events = list(events) if isinstance(events, list | tuple) else [events]
        if not all(map(callable, self.events)):
            raise TypeError(f"events must be a function {call} or a list of them: {events!r}.")
        self._limits = [
            whole_number("terminal", int(getattr(event, "terminal", 0) or 0), 0, 10**9)
            for event in self.events
        ]
        for event in self.events:
            real_number("An event's direction", getattr(event, "direction", 0) * 1)
        self.times: list[list[float]] = [[] for _ in self.events]
        self.dead_bands: Array = np.zeros(len(self.events))
        self._has_moved = [False] * len(self.events)

    @abstractmethod
    def reader(self, trajectory: Trajectory, t: float, elapsed: float) -> Reader:
        """Return what evaluates the events at a time of the last step."""

    def found(self, number: int, trajectory: Trajectory, t: float, elapsed: float) -> None:
        """Note a zero of one event."""
        self.times[number].append(t)

    def begin(self, read: Reader, elapsed: float) -> None:
        """Search on from this time. The events may be others than they were when it was reached."""
        self._elapsed, self.values = elapsed, self._read_all(read)

    def next_result(self, t: float) -> float:
        return EVERY_STEP

    def terminal_time(self, trajectory: Trajectory, t: float) -> float | None:
        """A step of high order is long, so each gap between its stages is searched by itself."""
        integrator, state = trajectory.integrator, trajectory.state
        start = integrator.plan.start
        end = t - start if trajectory.before_end(t) else state.elapsed
        for node in integrator.interpolant(state).nodes[1:-1] if integrator.method.one_step else ():
            if self._elapsed < (inner := state.elapsed + node) < end:
                time = self._search(trajectory, min(start + inner, t), inner)
                if time is not None:
                    return time
        return self._search(trajectory, t, end)

    def crosses(self, number: int, before: float, after: float) -> bool:
        """A zero at the end of a step counts once, and one at the start counts as it is left."""
        leaving = before == 0 and not self._has_moved[number] and not self.times[number]
        crossed = np.sign(after) != np.sign(before) and (before != 0 or leaving)
        direction = getattr(self.events[number], "direction", 0)
        return bool(crossed and np.sign(after - before) * direction >= 0)

    def _read_all(self, read: Reader) -> Array:
        values = np.array([read(event) for event in self.events])
        self.dead_bands = self.dead_bands * (np.abs(values) <= self.dead_bands)
        return values * (self.dead_bands == 0)

    def _search(self, trajectory: Trajectory, t: float, until: float) -> float | None:
        """Go on to the time ``t``, which is ``until`` in elapsed time."""
        values, zeros, terminal = self._read_all(self.reader(trajectory, t, until)), [], None
        for number, (before, after) in enumerate(zip(self.values, values, strict=True)):
            if self.crosses(number, before, after):
                ends = {self._elapsed: before, until: after}
                zeros.append((self._locate(number, trajectory, ends), number))
            self._has_moved[number] |= before != 0 or after != 0
        for elapsed, number in sorted(zeros):
            time, limit = min(trajectory.integrator.plan.start + elapsed, t), self._limits[number]
            if terminal is not None and time > terminal:
                break
            self.found(number, trajectory, time, elapsed)
            if limit and len(self.times[number]) % limit == 0:
                terminal = time
        if terminal is None:
            self._elapsed, self.values = until, values
        return terminal

    def _locate(self, number: int, trajectory: Trajectory, ends: dict[float, float]) -> float:
        from scipy.optimize import brentq

        if len(ends) == 1:  # the step is lost in the rounding of the time
            return self._elapsed

        def event(elapsed: float) -> float:
            if elapsed in ends:  # rounding must not lose the sign change
                return ends[elapsed]
            t = trajectory.integrator.plan.start + elapsed
            return self.reader(trajectory, t, elapsed)(self.events[number])

        return brentq(event, *ends, xtol=EPS * max(ends), maxiter=3000)


def event_value(returned: Any, t: float) -> float:
    """Return what an event has ``returned`` at the time ``t``, as a number."""
    value = np.asarray(returned)
    if value.size != 1 or value.dtype.kind not in "biuf" or math.isnan(value.item()):
        raise ValueError(
            f"events must each return one real number, but got {returned!r} at t = {t:g}."
        )
    # False must not count as a zero, or the switch could not be found within a step.
    return float(value.item()) - 0.5 * (value.dtype.kind == "b")
