"""The steps after a start or a jump, which only have to serve a later result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.methods.method import Method


class WarmUp(NamedTuple):
    """No step resolves t^α at 0, but an early error fades as the kernel does.

    So until the age ``duration``, a step may err by what will then be a ``share`` of the tolerance.
    ``sizes`` forecasts, for each controlled quantity, the size of each field at that age.
    """

    duration: float
    share: float
    sizes: list[Array]

    def left_over(self, method: Method, number: int, age: float) -> float:
        """Return what will be left of an error made in a controlled quantity at this age."""
        _, level, term = method.controlled[number]
        lifts = [method.terms[term].lift] if level else [each.lift for each in method.terms]
        shares = [lift.fading(level, age, self.duration) for lift in lifts if not lift.is_integral]
        return max(shares, default=0.0) or 1.0

    def loosened(self, tolerance: Array, method: Method, number: int, age: float) -> Array:
        """Return what the ``tolerance`` of a controlled quantity may be at this age."""
        if age >= self.duration:
            return tolerance
        norm = method.controlled[number].norm
        later = norm.later_tolerance(self.sizes[number])
        fading = later / self.left_over(method, number, age)
        # A field with no memory of its own is made of derivatives, whose errors fade at least so.
        passing = np.maximum(later, tolerance) * (self.duration / age)
        return np.maximum(
            tolerance, self.share * np.where(norm.fields.differential, fading, passing)
        )
