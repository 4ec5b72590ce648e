"""Noticing a step that is too short for floating point.

Under a derivative of V − φ, only the other terms of the equations say what V + φ is. The shorter
a step, the more of those is rounded away, until the step magnifies every error that it meets.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.stepping.constants import HEADROOM
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt

_GROWTH = 16.0  # from one trial step to the next


class Conditioning:
    """Compares short steps with a long one, the last solved, whose fields have these ``sizes``."""

    def __init__(self, method: Method, sizes: Array) -> None:
        self._problem, self._norm, self._dtype = (
            method.problem,
            method.norm,
            method.setup.initial.dtype,
        )
        self._sizes, self._judged = sizes, method.norm.fields.differential & (sizes > 0)
        self._usual = HEADROOM * self._noise()

    def first_step(
        self, attempt_at: Callable[[float], Attempt], h: float, longest: float
    ) -> tuple[Attempt | None, float]:
        """Return a first step if one is solved, and the size that ``h`` must rise to, or zero."""
        trial = h
        found: tuple[Attempt | None, float] = None, 0.0
        while True:
            with suppress(StepFailure):
                excess = self._excess(attempt := attempt_at(trial))
                # With no trace of rounding here, the shorter steps have failed for another cause.
                if trial == h or excess > _GROWTH**-3:
                    found = attempt, trial * (trial > h)
                if excess < 1:
                    return found
            if trial >= longest:
                return found
            trial = min(_GROWTH * trial, longest)

    def _excess(self, attempt: Attempt) -> float:
        """Two steps leave the square of this gain of a jump, which may be about rtol."""
        gain = attempt.noise_gain * (self._noise() - self._usual).max(initial=0.0)
        return gain / math.sqrt(self._norm.rtol)

    def _noise(self) -> Array:
        """Return the share of a change in each field that the rounding of derivatives leaves."""
        if not self._judged.any():
            return np.zeros(0)
        change = self._norm.spread(self._sizes).astype(self._dtype)
        noise = self._norm.sizes(self._problem.rounding_of_derivatives(change))
        return noise[self._judged] / self._sizes[self._judged]
