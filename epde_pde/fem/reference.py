"""``estimate_error`` in `TimeStepper`: a second stepper that follows the first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.io.series import Series
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import FullTrajectory
from epde_pde.stepping.global_error import ErrorReport, tolerance_of_result
from epde_pde.stepping.integrators.driver import Moment, Observer, Trajectory


class _Break(Observer):
    """Ends a step at the time ``t``, even a given one, as an event has done in the first run."""

    goes_on_after_event = True

    def __init__(self, t: float) -> None:
        self.t = t

    def terminal_time(self, trajectory: Trajectory, t: float) -> float | None:
        return self.t if t >= self.t else None


class Reference(Observer):
    """Keeps `error` at the time that a ``system`` shows, by a more accurate ``stepper`` for it.

    That stepper has the same form, and so the same ``u`` and data. It catches up before the user
    can change the data, and ``u`` is lent to it only for so long.

    Attributes
    ----------
    series
        Those of the run. They may write `error`, so it must be known at each of their frames.
    landing
        The data stay as they are until this time.
    """

    def __init__(self, stepper: Any, system: System) -> None:
        self._stepper, self._system = stepper, system
        self.error = ProductFunction.zero(system.space, name="error")
        self.series: Sequence[Series] = ()
        self.landing = -math.inf
        self._values: list[Array] | None = None  # the stepper's own u, once it has started

    def begin(self, report: ErrorReport, start: float) -> None:
        """Go back to the ``start``, for a run with this ``report``."""
        self._report, self._t, self._is_lost = report, start, False
        self._last_event: float | None = None
        self.error.fill(0.0)
        if self._values is not None:
            with self._lending_u():
                self._stepper.reset()
            self._values = None

    def observe(self, moment: Moment) -> None:
        trajectory, t = moment.trajectory, moment.t
        assert isinstance(trajectory, FullTrajectory)
        if self._last_event is not None and trajectory.integrator.plan.grid:
            # The rest of a given step that an event has cut must be halved too.
            middle = min((self._last_event + trajectory.state.t) / 2, t)
            self._catch_up(trajectory, t, middle, _Break(middle))
        self._last_event = t if moment.is_terminal else None
        if moment.is_terminal:
            self.landing = t
            self.follow(trajectory, t, _Break(t))
        elif moment.is_result and any(series.wants(t) for series in self.series):
            self.follow(trajectory, t)

    def follow(self, trajectory: FullTrajectory, t: float, *observers: Observer) -> None:
        """Bring `error` to the time ``t``, for which ``u`` holds the solution of ``trajectory``."""
        if t != self._t and self._catch_up(trajectory, t, t, *observers):
            self._compare(trajectory, t)

    def extend(self, trajectory: FullTrajectory, t: float, end: float) -> None:
        """Go on with a later ``end``."""
        with self._lending_u(trajectory, t):
            self._stepper.extend(end)

    def save(self, trajectory: FullTrajectory, t: float, path: Path) -> None:
        """Write a second checkpoint, beside that at ``path``."""
        self.follow(trajectory, t)
        with self._lending_u(trajectory, t):
            self._stepper.save(_beside(path))

    def load(self, trajectory: FullTrajectory, t: float, path: Path) -> None:
        """Take up the checkpoint that was written beside that at ``path``."""
        try:
            with self._lending_u(trajectory, t):
                self._stepper.load(_beside(path))
            self._taken_up(trajectory, t, f"{_beside(path)} belongs to another time")
        except (OSError, ValueError) as error:
            self._lose(
                f"it is NaN, as the second run could not be resumed: {str(error).rstrip('.')}"
            )

    def continue_from(self, trajectory: FullTrajectory, t: float, other: Reference | None) -> None:
        """Take up the reference of another run."""
        if other and other._values is not None and not other._is_lost:
            with self._lending_u(trajectory, t):
                self._stepper.continue_from(other._stepper)
        self._taken_up(trajectory, t, "the stepper that it continues from had none")

    def _catch_up(
        self, trajectory: FullTrajectory, t: float, stop: float, *observers: Observer
    ) -> bool:
        """Take the stepper to ``stop``, and say whether it has come there."""
        try:
            if not self._is_lost:
                with self._lending_u(trajectory, t):
                    self._stepper._ready().advance(stop, *observers, landing=self.landing)
        except ConvergenceError as failure:
            self._lose(f"it is NaN after t = {failure.t:.6g}, where the second run fails")
        return not self._is_lost

    def _taken_up(self, trajectory: FullTrajectory, t: float, otherwise: str) -> None:
        if self._stepper.t == t:
            self._is_lost = False
            self._compare(trajectory, t)
        else:
            self._lose(f"it is NaN, as {otherwise}")

    def _compare(self, trajectory: FullTrajectory, t: float) -> None:
        system, norm, self._t = self._system, self._system.norm, t
        own = system.u.snapshot()
        pairs = zip(own, self._values or own, strict=True)
        self.error.restore(self._report.factor * (ours - exact) for ours, exact in pairs)
        sizes, errors = (norm.sizes(each.values(system.length)) for each in (system.u, self.error))
        tolerance = tolerance_of_result(trajectory.state.scale, sizes)
        self._report.judge(np.array([t]), errors[None], tolerance[None], norm.fields.name)

    def _lose(self, reason: str) -> None:
        self._is_lost = True
        self.error.fill(np.nan)
        self._report.distrust(reason)

    @contextmanager
    def _lending_u(
        self, trajectory: FullTrajectory | None = None, t: float = 0.0
    ) -> Iterator[None]:
        """Let the stepper find ``u`` as it has left it, or else as the ``trajectory`` began."""
        system, shown = self._system, self._system.u.snapshot()
        try:
            if self._values is not None:
                system.u.restore(self._values)
            elif trajectory:
                system.fill(system.u, trajectory.origin.initial)
            try:
                with self._report.listening():
                    yield
            finally:
                self._values = system.u.snapshot()
        finally:
            system.u.restore(shown)
            system.data.note_user_turn()  # the stepper has moved the data
            if trajectory:
                system.data.set_clock(t)


def _beside(path: Path) -> Path:
    return path.with_name(f"{path.stem}.reference{path.suffix}")
