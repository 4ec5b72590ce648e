"""The steps of a backward pass between two jumps of the data, after an adaptive run."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.adjoint.replay import Replay
from epde_pde.stepping.constants import LONGEST_STEP
from epde_pde.stepping.control import controller
from epde_pde.stepping.control.segment import Segment
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.records import Attempt
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import Step

COARSEST = 4.0  # the scale of the first steps to be tried. Those of the run have about 1.
_MOST_GROWTH = 8.0  # a power of 2 below that of the run's own steps
# A step of the run that is so many times shorter than t^α needs has met a feature of the data. The
# first step at the scale 1 lies so many times before the first such age.
_SLOW, _FLASH_MARGIN = 3.0, 1e3
_INSTANT = 1e-4  # of the first step; in this time u can only jump


class Piece(NamedTuple):
    """The polynomial of a step that ends at this ``age``, through the vectors of these ``rows``."""

    age: float
    nodes: Sequence[float]
    rows: list[int]


@dataclass
class Stretch:
    """Steps within one ``segment`` and one ``epoch``, up to the time ``end``."""

    segment: Segment
    epoch: int
    end: float
    pieces: list[Piece] = field(default_factory=list)


class GradedSteps:
    """The steps through one ``stretch``. They are powers of 2, so that they share their factors."""

    def __init__(
        self, stretch: Stretch, replay: Replay, coordinates: Array, plan: Plan, scale: float
    ) -> None:
        self._stretch, self._replay, self._coordinates = stretch, replay, coordinates
        self._rtol, self._scale, self.has_ended = plan.rtol, scale, False
        # Even the coarsest steps must not pass over a pulse that a control of zero has hidden.
        self._longest = min(plan.max_step, LONGEST_STEP * plan.span) * scale / COARSEST
        self._origin, (earliest, latest) = stretch.segment.origin, stretch.segment.limits
        self._limits = earliest, max(min(latest, stretch.end), earliest)
        self._ages = [piece.age for piece in stretch.pieces]
        self._stages = replay.method.stage_basis(replay.method.order).stages
        self._power = 1 / (1 + (self._stages if replay.method.one_step else replay.method.order))
        # Until this age the run's steps have grown freely, so the data have no flash before it.
        growth = self._stages * self._rtol**self._power
        slow = (a for a, b in pairwise(self._ages) if _SLOW * (b - a) < growth * a)
        self._calm = next(slow, math.inf)
        self._age = self._size = self._h = 0.0
        self._attempt: Attempt | None = None

    def step(self, next_reader: float) -> None:
        """Take the next step, given the time at which the solution is next read."""
        replay, method, length = self._replay, self._replay.method, self._ages[-1]
        if not self._age or self._age == self._h:  # u may jump in the first step
            replay.state = method.restarted(replay.state)
        size, more_order = self._wanted(next_reader - self._origin), 0
        if self._attempt and method.is_settled(self._attempt):
            size, order = min(size, _MOST_GROWTH * self._size), self._attempt.order
            may_rise = order + 1 in method.other_orders(self._attempt)
            more_order = int(may_rise and self._age > self._h)
        elif self._attempt:
            size = min(size, self._size)
        remaining = length - self._age
        h, self.has_ended = controller.fitted(size, self._h or size, remaining, EPS * length)
        if not self._age:
            tiny = Step(self._origin + _INSTANT * h, _INSTANT * h, self._limits)
            replay.jump(tiny, self._stretch.epoch, partial(self._solution, tiny.t, tiny.h, tiny.h))
        if more_order or not math.isclose(h, self._h):
            replay.state = method.with_new_step(replay.state, more_order)
        else:
            h = self._h
        self._age, self._size, self._h = length if self.has_ended else self._age + h, size, h
        t = self._stretch.end if self.has_ended else self._origin + self._age
        solution = partial(self._solution, t, self._age, h)
        self._attempt = replay.step(Step(t, h, self._limits), self._stretch.epoch, solution)

    def _wanted(self, next_result: float) -> float:
        """Return the step that suits t^α, and the steps of the run around the present age."""
        age, ages, scale = self._age, self._ages, self._scale
        wanted = self._first_step(next_result)
        if age:
            growth = (self._rtol * next_result / age) ** self._power / 2
            wanted = max(wanted, scale * self._stages * min(growth, 1 / COARSEST) * age)
        wanted = min(wanted, self._longest)
        for number in range(bisect_right(ages, age), len(ages)) if age else ():
            if (start := ages[number - 1] if number else 0.0) >= age + wanted:
                break
            # The run closes in on a jump down to rounding, which is more than a gradient needs.
            own = max(ages[number] - start, self._rtol * age / 10)
            wanted = min(wanted, max(scale * own, start - age))
        wanted = max(wanted, 100 * self._stretch.segment.shortest_step(age))
        return ages[-1] * 2.0 ** round(math.log2(wanted / ages[-1]))

    def _first_step(self, next_result: float) -> float:
        """A jump is seen a step late at most, which later results feel like a shift of time.

        Above order 1 the step errs less, and a shorter one leaves more rounding in the velocity.
        """
        order = max(1, *(term.memory.operator.order for term in self._replay.method.terms))
        share = self._rtol ** (1 / order) * self._stages**2 / 10  # a stage lies at h / stages²
        return min(share * next_result, self._calm / _FLASH_MARGIN) * self._scale**3

    def _solution(self, end: float, last_age: float, h: float, times: Array) -> Array:
        """Return u at the ``times`` of a step ``h``, which ends at the time and the age given."""
        rows = []
        for age in last_age + np.maximum(times - end, -h):
            piece = self._stretch.pieces[min(bisect_left(self._ages, age), len(self._ages) - 1)]
            rows.append(Interpolant(piece.age, piece.nodes, self._coordinates[piece.rows])(age))
        return np.array(rows)
