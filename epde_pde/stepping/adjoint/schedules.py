"""The steps on which a gradient is taken: those that were given, or finer ones of its own."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.adjoint.compression import CompressedVectors
from epde_pde.stepping.adjoint.graded_steps import GradedSteps, Piece, Stretch
from epde_pde.stepping.adjoint.replay import Replay
from epde_pde.stepping.control.segment import Segment
from epde_pde.stepping.integrators.driver import Trajectory
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Step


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


class RefinedSchedule(Schedule):
    """Stands for adaptive steps, which suit u but need not suit its derivatives, as at rest.

    Its steps are graded after each jump of the data, and are nowhere much longer than those of the
    run. They take u from the polynomials of those.
    """

    is_exact = False

    def __init__(self, vectors: CompressedVectors, plan: Plan) -> None:
        super().__init__(vectors)
        self._plan, self._stretches = plan, [Stretch(Segment.at(plan.start, plan), 0, plan.start)]
        self._recent: list[tuple[Array, int]] = []

    def note(self, trajectory: Trajectory, epoch: int, tolerances: Array) -> None:
        state, plan, stretch = trajectory.state, trajectory.integrator.plan, self._stretches[-1]
        if epoch != stretch.epoch:
            stretch = Stretch(Segment.at(stretch.end, plan), epoch, stretch.end)
            self._stretches.append(stretch)
        if state.steps > self.steps:
            _, nodes, values = trajectory.interpolant()
            age = state.elapsed - (stretch.segment.origin - plan.start)
            stretch.pieces.append(Piece(age, nodes, self._rows_of(values, tolerances)))
            stretch.end, self.steps = state.t, state.steps
        if (segment := state.control.segment).origin > stretch.segment.origin:
            self._stretches.append(Stretch(segment, epoch, segment.origin))

    def lead(
        self, replay: Replay, coordinates: Array, readers: Iterable[Reader], scale: float
    ) -> None:
        waiting, slack = deque(readers), self._plan.slack
        stretches = [s for s in self._stretches if s.end - s.segment.origin > slack(s.end)]
        for stretch, following in zip(stretches, [*stretches[1:], None], strict=True):
            due = following.segment.origin if following else math.inf
            steps = GradedSteps(stretch, replay, coordinates, self._plan, scale)
            while waiting and not steps.has_ended:
                steps.step(waiting[0].t)
                t = replay.state.t
                while waiting and waiting[0].t <= (due if steps.has_ended else t) + slack(t):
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
