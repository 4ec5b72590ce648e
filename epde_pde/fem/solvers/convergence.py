"""When Newton's method has done enough, judged by its updates in the solution's own units."""

from __future__ import annotations

import math
from enum import Enum, auto

from epde_pde.checks import Array
from epde_pde.stepping.norm import ErrorNorm

_SLOW_RATE = 0.25
_AFFORDABLE_ITERATIONS = 7  # a new Jacobian costs about as much as this many
_MOST_FULL_STEPS = 20


class Verdict(Enum):
    """What follows an iteration."""

    DONE = auto()
    GO_ON = auto()
    STALE = auto()  # go on, with a new Jacobian
    LOST = auto()


class Convergence:
    """Asks that the error left by Newton beat the norm's tolerance by ``sharpness``.

    A residual has the units of the equation, and no tolerance on it suits every problem.
    """

    def __init__(self, norm: ErrorNorm, sharpness: float) -> None:
        self.norm, self._sharpness = norm, sharpness
        self.begin(careful=False)

    def begin(self, careful: bool) -> None:
        """Start a solve; a ``careful`` one has a line search, and so is never given up as lost."""
        self.careful, self._sizes = careful, list[float]()
        self._on_this_jacobian = 0

    @property
    def worn(self) -> bool:
        """Whether the Jacobian took so many iterations that the next step should renew it."""
        return self._on_this_jacobian > _AFFORDABLE_ITERATIONS

    def negligible(self, value: Array, update: Array) -> bool:
        """Say whether ``update`` is well within the tolerance, if not the sharpened one."""
        return self._size(value, update) < self._sharpness / 10

    def judge(self, value: Array, update: Array, fresh: bool) -> Verdict:
        """Judge the ``update`` that led to ``value``; ``fresh`` says that its Jacobian was new."""
        size, earlier = self._size(value, update), self._sizes
        self._sizes = [*earlier, size]
        self._on_this_jacobian = 1 if fresh else self._on_this_jacobian + 1
        if size < 1e-3 or (fresh and size < 1):
            return Verdict.DONE
        if not earlier:
            return Verdict.GO_ON
        rate = size / earlier[-1]
        # The first rate can flatter: that update also mends all that is linear.
        if size * max(rate, 0.1 * (len(earlier) == 1)) < 1 - rate:
            return Verdict.DONE
        if rate > 0.5 and size < self._sharpness / 10 and (fresh or size < earlier[0] / 100):
            return Verdict.DONE  # it has stalled at the level of rounding
        if self.careful:
            return Verdict.GO_ON
        if len(earlier) >= _MOST_FULL_STEPS or not size < max(earlier):
            return Verdict.LOST
        slow = rate > _SLOW_RATE or math.log(size) > -_AFFORDABLE_ITERATIONS * math.log(rate)
        return Verdict.STALE if slow and (not fresh or rate > _SLOW_RATE) else Verdict.GO_ON

    def _size(self, value: Array, update: Array) -> float:
        return self.norm.norm(update, self.norm.scale(value, self._sharpness))
