"""A time series for ParaView: when its frames are due, and who writes them."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from epde_pde.checks import increasing_times
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.io.picture import Contents
from epde_pde.fem.io.pvd import PvdWriter
from epde_pde.fem.io.vtx import VtxWriter
from epde_pde.stepping.integrators.driver import Moment, Observer
from epde_pde.stepping.integrators.integrator import EVERY_STEP
from epde_pde.stepping.plan import Plan


class Writer(Protocol):
    """A file format. Every method is collective."""

    def open(self, until: float | None) -> float | None:
        """Keep what an earlier run wrote ``until`` then, and return the time of its last frame."""

    def write(self, t: float) -> None:
        """Add a frame."""

    def finish(self) -> None:
        """Make the file ready to be read. More frames may yet come."""


_WRITERS: dict[str, Callable[..., Writer]] = {".pvd": PvdWriter, ".bp": VtxWriter}


class Series(Observer):
    """Frames of ``contents`` at some ``times``, or at ``every_step``."""

    def __init__(
        self, path: Path, contents: Contents, times: Any, plan: Plan, comm: MpiCommunicator
    ) -> None:
        if path.suffix not in _WRITERS:
            raise ValueError(f"path must end in .pvd or .bp, such as {path.with_suffix('.pvd')}.")
        self.every_step = times is None
        self.times = increasing_times("times", [] if times is None else np.atleast_1d(times))
        if len(self.times) and self.times[0] < plan.start:
            raise ValueError(f"times begins at {self.times[0]:g}, before t_span does.")
        if len(self.times) and self.times[0] > plan.end + plan.slack(plan.end):
            comm.warn(
                f"times begins at {self.times[0]:g}, after t_span ends, so {path} gets no frame.",
                UserWarning,
            )
        self.writer, self._slack = _WRITERS[path.suffix](path, contents, comm), plan.slack
        self._last: float | None = None
        self.is_open = False

    def open(self, t: float, keep_frames: bool) -> None:
        """Begin at the time ``t``, after the frames that an earlier run wrote up to then."""
        self._last = self.writer.open(t + self._slack(t) if keep_frames else None)
        self.visit(t)
        self.is_open = True

    def next_stop(self, t: float) -> float:
        place = np.searchsorted(self.times, t + self._slack(t), side="right")
        return float(self.times[place]) if place < len(self.times) else math.inf

    def next_result(self, t: float) -> float:
        return EVERY_STEP if self.every_step else self.next_stop(t)

    def observe(self, moment: Moment) -> None:
        if moment.is_result:
            self.visit(moment.t)

    def wants(self, t: float) -> bool:
        """Say whether a result at the time ``t`` gets a frame."""
        return self.every_step or bool((np.abs(self.times - t) <= self._slack(t)).any())

    def visit(self, t: float) -> None:
        """Write a frame of ``u`` if one is wanted at the time ``t``."""
        slack = self._slack(t)
        if self.wants(t) and (self._last is None or self._last < t - slack):
            self.writer.write(t)
            self._last = t
            if not self.every_step and self.next_stop(t) == math.inf:
                self.writer.finish()
