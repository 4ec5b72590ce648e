"""Time grids that are known before the run."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from epde_pde.checks import (
    Array,
    increasing_times,
    positive_number,
    real_number,
    time_span,
    whole_number,
)
from epde_pde.stepping.step_ratios import lowered_orders

MOST_STEPS = 10**8
EPS = float(np.finfo(float).eps)


def graded(t_span: tuple[float, float], steps: int, exponent: float) -> Array:
    """Return the times t_n = t₀ + (t_end − t₀) (n / steps)^exponent, for n = 0 … steps.

    Crowding the start restores the order of a method when the solution begins like t^α.

    Examples
    --------
    >>> graded((0, 8), 2, 3)
    array([0., 1., 8.])
    """
    start, end = time_span(t_span)
    steps = whole_number("steps", steps, 1, MOST_STEPS)
    if real_number("exponent", exponent) < 1:
        raise ValueError(f"exponent must be at least 1, which is uniform; got {exponent}.")
    times = start + (end - start) * np.linspace(0, 1, steps + 1) ** exponent
    times[-1] = end
    if not (np.diff(times) > 0).all():
        raise ValueError(
            f"The first steps vanish in rounding beside t = {start:g}. "
            "Lower exponent or steps, or count time from 0."
        )
    return times


def rounding(start: float, end: float) -> float:
    """Return the distance within which two times of this size mean the same instant."""
    return 4 * EPS * max(abs(start), abs(end))


class Grid(Protocol):
    """The times of steps 0 … count."""

    count: int
    smallest_step: float
    count_per_size: float  # how many steps in a row have the same size, on average

    def time(self, n: int) -> float:
        """Return t_n."""

    def step(self, n: int) -> float:
        """Return the size of the step that ends at t_n."""

    def starts_uniformly(self, order: int) -> bool:
        """Say whether the starting corrections of BDF of this order apply."""

    def lowered_orders(self, order: int) -> dict[float, int]:
        """Return the times at which BDF must use less than ``order``, and what to use."""


class UniformGrid:
    """Steps of ``dt``, and a shorter last one if that is needed to end exactly."""

    def __init__(self, start: float, end: float, dt: Any) -> None:
        self._start, self._end, self.dt = start, end, positive_number("dt", dt)
        exact = (end - start) / self.dt
        if exact > MOST_STEPS:
            raise ValueError(
                f"dt = {dt:g} needs {exact:.1e} steps; the limit is {MOST_STEPS:.0e}. "
                "Raise dt, or leave it out for adaptive steps."
            )
        if self.dt < 4 * rounding(start, end):
            raise ValueError(f"dt = {dt:g} vanishes in rounding beside t = {end:g}; count from 0.")
        slack = 1e-9 + rounding(start, end) / self.dt
        self.count = max(math.ceil(exact - slack), 1)
        whole = abs(exact - self.count) <= slack
        self._last_step = self.dt if whole else end - self.time(self.count - 1)
        self.smallest_step, self.count_per_size = min(self.dt, end - start), float(self.count)

    def time(self, n: int) -> float:
        return self._end if n == self.count else self._start + n * self.dt

    def step(self, n: int) -> float:
        return self._last_step if n == self.count else self.dt

    def starts_uniformly(self, order: int) -> bool:
        return self.count > order or self._last_step == self.dt

    def lowered_orders(self, order: int) -> dict[float, int]:
        return {}

    def halved(self) -> dict[str, Any]:
        """Return the keyword for steps of half the size."""
        return {"dt": min(self.dt, self._end - self._start) / 2}


class GivenGrid:
    """The user's own times."""

    def __init__(self, start: float, end: float, times: Any) -> None:
        self._times = times = increasing_times("times", times)
        slack = 1e-9 * (end - start) + rounding(start, end)
        if len(times) < 2 or abs(times[0] - start) > slack or abs(times[-1] - end) > slack:
            covered = f"runs from {times[0]} to {times[-1]}" if len(times) else "is empty"
            raise ValueError(
                f"times must begin at {start} and end at {end}, as t_span does, but it {covered}."
            )
        times[[0, -1]] = start, end
        self._steps = np.diff(increasing_times("times", times))
        self.count, self.smallest_step = len(self._steps), float(self._steps.min())
        # Steps that differ only by rounding become equal, and so share a factorization.
        held = held_slack = 0.0
        for n, step in enumerate(self._steps):
            slack = min(rounding(times[n], times[n + 1]), 1e-6 * step)
            if abs(step - held) > slack + held_slack:
                held, held_slack = step, slack
            self._steps[n] = held
        self.count_per_size = self.count / (1 + int(np.count_nonzero(np.diff(self._steps))))

    def time(self, n: int) -> float:
        return float(self._times[n])

    def step(self, n: int) -> float:
        return float(self._steps[n - 1])

    def starts_uniformly(self, order: int) -> bool:
        first = self._steps[: 4 * order]
        if len(first) > order and len(first) == self.count:
            first = first[:-1]  # the last step may be short, as with dt
        return bool((first == first[0]).all())

    def lowered_orders(self, order: int) -> dict[float, int]:
        return {self.time(n + 1): k for n, k in lowered_orders(self._steps, order).items()}

    def halved(self) -> dict[str, Any]:
        """Return the keyword for steps of half the size."""
        return {"times": np.union1d(self._times, self._times[:-1] + np.diff(self._times) / 2)}
