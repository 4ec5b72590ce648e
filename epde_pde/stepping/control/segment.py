"""Time between two jumps of the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from epde_pde.stepping.grids import EPS, rounding
from epde_pde.stepping.plan import Plan


class Segment(NamedTuple):
    """A stretch in which the data pass for smooth. Its steps count their age from ``origin``.

    It ends at the next breakpoint. The data are read only within ``limits``, a few roundings
    inside both ends, so that each side of a jump sees its own limit.
    """

    origin: float
    end: float
    limits: tuple[float, float]

    @classmethod
    def at(cls, origin: float, plan: Plan) -> Segment:
        """Return the segment that begins at ``origin``."""
        place = np.searchsorted(plan.breakpoints, origin + plan.slack(origin), side="right")
        end = float(plan.breakpoints[place]) if place < len(plan.breakpoints) else math.inf
        latest = end - _blur(end, plan) if end < math.inf else end
        earliest = origin + (_blur(origin, plan) if origin != plan.start else _blur(origin))
        return cls(origin, end, (min(earliest, latest), latest))

    @property
    def blur(self) -> float:
        """The age below which the data cannot be read."""
        return self.limits[0] - self.origin

    def shortest_step(self, age: float) -> float:
        """Return the step below which times near this age cannot be told apart."""
        return 16 * EPS * max(abs(self.origin), age)


def _blur(time: float, plan: Plan | None = None) -> float:
    """The user's code may count from the start, and then round as that count does."""
    return 4 * rounding(time, time - plan.start if plan else time)
