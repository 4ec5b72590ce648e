"""The steps on which a gradient is taken: those that were given, or finer ones of its own."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.adjoint.compression import CompressedVectors
from epde_pde.stepping.adjoint.replay import Replay
from epde_pde.stepping.constants import LONGEST_STEP
from epde_pde.stepping.control import controller
from epde_pde.stepping.control.segment import Segment
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.integrators.driver import Trajectory
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import Step

COARSEST = 4.0  # the scale of the first steps to be tried. Those of the run have about 1.
_MOST_GROWTH = 8.0
# A step of the run that is so many times shorter than t^α needs has met a feature of the data. The
# first step at the scale 1 lies so many times before the first such age.
_SLOW, _FLASH_MARGIN = 3.0, 1e3
_INSTANT = 1e-4  # of the first step; in this time u can only jump


class Reader(Protocol):
    """Looks at u and at some `terms` at the time `t`, after so many `steps` of the run."""

    @property
    def t(self) -> float: ...

    @property
    def steps(self) -> int: ...

    @property
    def terms(self) -> Sequence[int]: ...


class Schedule(ABC):
    """Notes the steps of a run, and later leads a `Replay` through them.

    Attributes
    ----------
    steps
        How many it has noted.
    is_exact
        Whether a gradient on its steps is that of the run itself, so that none need be finer.
    """

    is_exact: bool

    def __init__(self, vectors: CompressedVectors) -> None:
        self._vectors, self.steps = vectors, 0

    @abstractmethod
    def note(self, trajectory: Trajectory, epoch: int, tolerances: Array) -> None:
        """Take in the last step, which had the data of this ``epoch``. It may be known already.

        Its solutions go into the ``vectors``, to within these ``tolerances``.
        """

    @abstractmethod
    def lead(
        self, replay: Replay, coordinates: Array, readers: Iterable[Reader], scale: float
    ) -> None:
        """Replay up to the last of the ``readers``; if there is a choice, at this ``scale``.

        ``coordinates`` has a row for each vector that was stored.
        """


class GivenSchedule(Schedule):
    """Steps that do not depend on the controls. Each solve is replayed with its own solution."""

    is_exact = True

    def __init__(self, vectors: CompressedVectors) -> None:
        super().__init__(vectors)
        self._taken: list[tuple[Step, int, list[list[int]]]] = []

    def note(self, trajectory: Trajectory, epoch: int, tolerances: Array) -> None:
        if (state := trajectory.state).steps > self.steps and state.last:
            rows = [
                [self._vectors.add(u, tolerances) for u in stages]
                for stages in state.last.solutions
            ]
            self._taken.append((state.last.step, epoch, rows))
            self.steps, self._plan = self.steps + 1, trajectory.integrator.plan

    def lead(
        self, replay: Replay, coordinates: Array, readers: Iterable[Reader], scale: float
    ) -> None:
        for reader in readers:
            for step, epoch, rows in self._taken[replay.state.steps : reader.steps]:
                replay.step(step, epoch, partial(_next_of, iter(coordinates[rows])))
            before = replay.state.t - reader.t
            replay.read(reader, before * (before > self._plan.slack(reader.t)), reader.terms)


def _next_of(solutions: Iterator[Array], times: Array) -> Array:
    return next(solutions)


class _Piece(NamedTuple):
    """The polynomial of a step that ends at this ``age``, through the vectors of these ``rows``."""

    age: float
    nodes: Sequence[float]
    rows: list[int]


@dataclass
class _Stretch:
    """Steps within one ``segment`` and one ``epoch``, up to the time ``end``."""

    segment: Segment
    epoch: int
    end: float
    pieces: list[_Piece] = field(default_factory=list)


class RefinedSchedule(Schedule):
    """Stands for adaptive steps, which suit u but need not suit its derivatives, as at rest.

    Its steps are graded after each jump of the data, and are nowhere much longer than those of the
    run. They take u from the polynomials of those.
    """

    is_exact = False

    def __init__(self, vectors: CompressedVectors, plan: Plan) -> None:
        super().__init__(vectors)
        self._plan, self._stretches = plan, [_Stretch(Segment.at(plan.start, plan), 0, plan.start)]
        self._recent: list[tuple[Array, int]] = []

    def note(self, trajectory: Trajectory, epoch: int, tolerances: Array) -> None:
        state, plan, stretch = trajectory.state, trajectory.integrator.plan, self._stretches[-1]
        if epoch != stretch.epoch:
            stretch = _Stretch(Segment.at(stretch.end, plan), epoch, stretch.end)
            self._stretches.append(stretch)
        if state.steps > self.steps:
            _, nodes, values = trajectory.interpolant()
            age = state.elapsed - (stretch.segment.origin - plan.start)
            stretch.pieces.append(_Piece(age, nodes, self._rows_of(values, tolerances)))
            stretch.end, self.steps = state.t, state.steps
        if (segment := state.control.segment).origin > stretch.segment.origin:
            self._stretches.append(_Stretch(segment, epoch, segment.origin))

    def lead(
        self, replay: Replay, coordinates: Array, readers: Iterable[Reader], scale: float
    ) -> None:
        waiting, slack = deque(readers), self._plan.slack
        stretches = [s for s in self._stretches if s.end - s.segment.origin > slack(s.end)]
        for stretch, following in zip(stretches, [*stretches[1:], None], strict=True):
            due = following.segment.origin if following else math.inf
            walk = _Walk(stretch, replay, coordinates, self._plan, scale)
            while waiting and not walk.has_ended:
                walk.step(waiting[0].t)
                t = replay.state.t
                while waiting and waiting[0].t <= (due if walk.has_ended else t) + slack(t):
                    reader = waiting.popleft()
                    before = t - reader.t
                    replay.read(reader, before * (before > slack(t)), reader.terms)

    def _rows_of(self, values: Array, tolerances: Array) -> list[int]:
        """Store those ``values`` that the last polynomial did not pass through."""
        differs = np.ones((len(values), len(self._recent)))
        for own, value in zip(differs, values, strict=True):
            own[:] = [not np.array_equal(value, old) for old, _ in self._recent]
        recent = []
        for own, value in zip(self._vectors.comm.maximum(differs), values, strict=True):
            if own.all():
                recent.append((new := value.copy(), self._vectors.add(new, tolerances)))
            else:
                recent.append(self._recent[own.argmin()])
        self._recent = recent
        return [row for _, row in recent]


class _Walk:
    """The steps through one ``stretch``. They are powers of 2, so that they share their factors."""

    def __init__(
        self, stretch: _Stretch, replay: Replay, coordinates: Array, plan: Plan, scale: float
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
        self._attempt: Any = None

    def step(self, next_reader: float) -> None:
        """Take the next step, given the time at which the solution is next read."""
        replay, method, length = self._replay, self._replay.method, self._ages[-1]
        if not self._age or self._age == self._h:  # u may jump in the first step
            replay.state = method.restarted(replay.state)
        size, more_order = self._wanted(next_reader - self._origin), 0
        if self._attempt and method.is_settled(self._attempt):
            size, order = min(size, _MOST_GROWTH * self._size), self._attempt.order
            more_order = int(
                order + 1 in method.other_orders(self._attempt) and self._age > self._h
            )
        elif self._attempt:
            size = min(size, self._size)
        h, self.has_ended = controller.fitted(
            size, self._h or size, length - self._age, EPS * length
        )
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
