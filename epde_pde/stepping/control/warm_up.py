"""The steps after a start or a jump, which only have to serve a later result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epde_pde.checks import Array
from epde_pde.memories.memory import Memory
from epde_pde.stepping.methods.records import Attempt, Controlled
from epde_pde.stepping.tree import Node


def left_over(memories: Sequence[Memory], quantity: Controlled, age: float, later: float) -> float:
    """Return the share that is left, at a ``later`` age, of an error made in a ``quantity``."""
    _, level, term = quantity
    concerned = [memories[term]] if level else memories
    return max(memory.fading(level, age, later) for memory in concerned) or 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class WarmUp(Node):
    """No step resolves t^α at 0, but an early error fades as the kernel does.

    So until the age ``duration``, a step may err by what will then be a ``share`` of the tolerance.
    ``sizes`` forecasts the size of each field at that age, with a row for each controlled quantity.
    """

    duration: float
    share: float
    sizes: Array

    def loosened(
        self, tolerance: Array, attempt: Attempt, quantity: Controlled, age: float
    ) -> Array:
        """Return what the ``tolerance`` of a ``quantity`` may be in an attempt of this age."""
        if age >= self.duration:
            return tolerance
        scale = attempt.start.scales[quantity.number]
        later = scale.later_tolerance(self.sizes[quantity.number])
        fading = later / left_over(attempt.memories, quantity, age, self.duration)
        # A field with no memory of its own is made of derivatives, whose errors fade at least so.
        passing = np.maximum(later, tolerance) * (self.duration / age)
        allowed = np.where(scale.norm.fields.differential, fading, passing)
        return np.maximum(tolerance, self.share * allowed)


NO_WARM_UP = WarmUp(duration=0.0, share=1.0, sizes=np.zeros(0))
