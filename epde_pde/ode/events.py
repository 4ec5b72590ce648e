"""Events: the zeros of functions along the solution."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epde_pde.checks import Array, whole_number
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.integrators.integrator import Integrator


class Events:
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

    def check(self, integrator: Integrator) -> float | None:
        """Note the events in the last step, and return the time of a terminal one."""
        zeros = []
        for n, event in enumerate(self._events):
            before = self._values[n]
            after = self._values[n] = self._evaluate(n, integrator.t, integrator.method.value)
            # A zero at the end of a step counts once; one at the start counts as it is left.
            leaving = before == 0 and not self._moved[n]
            crossed = np.sign(after) != np.sign(before) and (before != 0 or leaving)
            self._moved[n] |= before != 0 or after != 0
            if crossed and np.sign(after - before) * getattr(event, "direction", 0) >= 0:
                zeros.append((self._locate(n, integrator, before, after), n))
        self._elapsed = integrator.elapsed

        for elapsed, n in sorted(zeros):
            t = min(self._start + elapsed, integrator.t)
            self._found[n].append((t, integrator.interpolant()(elapsed)))
            if len(self._found[n]) >= self._limits[n]:
                return t
        return None

    def gathered(self) -> tuple[list[Array], list[Array]]:
        """Return ``t_events`` and ``y_events``."""
        times = [np.array([t for t, _ in found]) for found in self._found]
        return times, [np.reshape([y for _, y in found], (-1, self._size)) for found in self._found]

    def _evaluate(self, n: int, t: float, y: Array) -> float:
        value = np.asarray(self._events[n](t, y, *self._args))
        if value.size != 1 or value.dtype.kind not in "biuf" or np.isnan(value).any():
            raise ValueError(f"events must each return one real number, but got {value!r}.")
        # False must not count as a zero, or the switch could not be found within a step.
        return float(value.item()) - 0.5 * (value.dtype.kind == "b")

    def _locate(self, n: int, integrator: Integrator, before: float, after: float) -> float:
        from scipy.optimize import brentq

        if integrator.elapsed == self._elapsed:  # the step is lost in the rounding of the time
            return self._elapsed
        interpolant, ends = (
            integrator.interpolant(),
            {self._elapsed: before, integrator.elapsed: after},
        )

        def event(elapsed: float) -> float:
            if elapsed in ends:  # rounding must not lose the sign change
                return ends[elapsed]
            return self._evaluate(n, self._start + elapsed, interpolant(elapsed))

        return brentq(event, *ends, xtol=EPS * integrator.elapsed, maxiter=3000)
