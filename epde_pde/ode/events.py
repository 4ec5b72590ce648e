"""Events: the zeros of functions along the solution."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epde_pde.checks import Array, whole_number
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.integrators.driver import Observer, Trajectory
from epde_pde.stepping.integrators.integrator import EVERY_STEP
from epde_pde.stepping.polynomials import Interpolant


class Events(Observer):
    """Finds sign changes of each event(t, y, *args), honouring ``terminal`` and ``direction``."""

    def __init__(self, events: Any, args: tuple[Any, ...], start: float, y0: Array) -> None:
        self._events = list(events) if isinstance(events, list | tuple) else [events]
        if not all(map(callable, self._events)):
            raise TypeError(f"events must be a function event(t, y) or a list of them: {events!r}.")
        self._limits = [
            whole_number("terminal", int(getattr(event, "terminal", 0) or 0), 0, 10**9) or math.inf
            for event in self._events
        ]
        self._args, self._start, self._size = args, start, len(y0)
        self._elapsed = 0.0
        self._values = [self._evaluate(n, start, y0) for n in range(len(self._events))]
        self._moved = [False] * len(self._events)
        self._found: list[list[tuple[float, Array]]] = [[] for _ in self._events]

    def next_result(self, t: float) -> float:
        return EVERY_STEP

    def terminal_time(self, trajectory: Trajectory, t: float) -> float | None:
        """Note the events in the last step, and return the time of a terminal one.

        A step of high order is long, so each gap between its stages is searched by itself.
        """
        end, nodes, values = polynomial = trajectory.interpolant()
        has_stages = trajectory.integrator.method.one_step
        for node, y in zip(nodes, values, strict=True) if has_stages else ():
            if self._elapsed < end + node < end and node > nodes[0]:
                time = min(self._start + end + node, t)
                if (terminal := self._search(polynomial, end + node, time, y)) is not None:
                    return terminal
        return self._search(polynomial, end, t, trajectory.value())

    def gathered(self) -> tuple[list[Array], list[Array]]:
        """Return ``t_events`` and ``y_events``."""
        times = [np.array([t for t, _ in found]) for found in self._found]
        return times, [np.reshape([y for _, y in found], (-1, self._size)) for found in self._found]

    def _search(self, polynomial: Interpolant, until: float, t: float, y: Array) -> float | None:
        """Go on to the elapsed time ``until``, where the time is ``t`` and the solution ``y``."""
        zeros = []
        for n, event in enumerate(self._events):
            before = self._values[n]
            after = self._values[n] = self._evaluate(n, t, y)
            # A zero at the end of a step counts once; one at the start counts as it is left.
            leaving = before == 0 and not self._moved[n]
            crossed = np.sign(after) != np.sign(before) and (before != 0 or leaving)
            self._moved[n] |= before != 0 or after != 0
            if crossed and np.sign(after - before) * getattr(event, "direction", 0) >= 0:
                zeros.append(
                    (self._locate(n, polynomial, {self._elapsed: before, until: after}), n)
                )
        self._elapsed = until

        for elapsed, n in sorted(zeros):
            self._found[n].append((time := min(self._start + elapsed, t), polynomial(elapsed)))
            if len(self._found[n]) >= self._limits[n]:
                return time
        return None

    def _evaluate(self, n: int, t: float, y: Array) -> float:
        value = np.asarray(self._events[n](t, y, *self._args))
        if value.size != 1 or value.dtype.kind not in "biuf" or np.isnan(value).any():
            raise ValueError(f"events must each return one real number, but got {value!r}.")
        # False must not count as a zero, or the switch could not be found within a step.
        return float(value.item()) - 0.5 * (value.dtype.kind == "b")

    def _locate(self, n: int, polynomial: Interpolant, ends: dict[float, float]) -> float:
        from scipy.optimize import brentq

        if len(ends) == 1:  # the step is lost in the rounding of the time
            return self._elapsed

        def event(elapsed: float) -> float:
            if elapsed in ends:  # rounding must not lose the sign change
                return ends[elapsed]
            return self._evaluate(n, self._start + elapsed, polynomial(elapsed))

        return brentq(event, *ends, xtol=EPS * max(ends), maxiter=3000)
