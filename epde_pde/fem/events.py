"""The events of `TimeStepper`, which read the solution from ``u``."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.continuation import INTERPOLATION_SHARE
from epde_pde.fem.display import Display
from epde_pde.stepping.integrators.driver import Moment, Trajectory
from epde_pde.stepping.integrators.events import Events, Reader, event_value
from epde_pde.stepping.tree import Data

_SAME_ON_ALL_RANKS = 1e-6  # of the largest value of an event so far; more is no rounding


class PdeEvents(Events):
    """Each is event(t), and is called while the ``display`` shows the time t."""

    goes_on_after_event = True

    def __init__(self, events: Any, display: Display, comm: MpiCommunicator) -> None:
        super().__init__(events, "event(t)")
        for event in self.events:
            _check_signature(event)
        self._display, self._comm = display, comm
        self._largest: dict[int, float] = {}
        self._unsettled: set[int] = set()  # the events found since the last moment
        self._carried: dict[int, float] = {}  # values on another mesh, at the time of a handover

    def begin_at(self, t: float, start: float) -> None:
        """Search on from the time ``t`` that is shown. Zeros beyond it were in an undone step."""
        self.times = [[time for time in times if time <= t] for times in self.times]
        self.begin(self._reader_at(t), t - start)
        for number, value in self._carried.items():
            self.values[number] = value

    def continue_from(self, other: PdeEvents, t: float) -> None:
        """Interpolation may carry an event across its zero, forward or back. It must count once."""
        if len(other.events) != len(self.events):
            return
        for number, (old, new) in enumerate(zip(other.events, self.events, strict=True)):
            before, now = other._reader_at(t)(old), self._reader_at(t)(new)
            size = self._largest[id(new)] = other._largest[id(old)]
            if abs(now) > INTERPOLATION_SHARE * size:
                continue
            if self.times[number][-1:] == [t] or self.dead_bands[number]:
                self.dead_bands[number] = 2 * abs(now)
            elif before * now <= 0:
                self._carried[number] = before

    def reader(self, trajectory: Trajectory, t: float, elapsed: float) -> Reader:
        self._display.present(trajectory, t)
        return self._reader_at(t)

    def found(self, number: int, trajectory: Trajectory, t: float, elapsed: float) -> None:
        super().found(number, trajectory, t, elapsed)
        self._unsettled.add(number)

    def observe(self, moment: Moment) -> None:
        """The step to a terminal event was taken anew, which has moved all zeros by its error.

        None of those near it may be lost, or be found a second time when the run goes on.
        """
        found, self._unsettled, read = self._unsettled, set(), self._reader_at(moment.t)
        self._carried = {}
        last = max((self.times[number][-1] for number in found), default=0.0)
        for number, before in enumerate(self.values if moment.is_terminal else ()):
            now = read(self.events[number])
            if number not in found:
                self.times[number] += [moment.t] * self.crosses(number, before, now)
            elif self.times[number][-1] == last or now * before > 0:
                self.times[number][-1], self.dead_bands[number] = moment.t, 2 * abs(now)

    def data(self) -> Data:
        """Return what a checkpoint keeps."""
        times = {str(number): np.array(times) for number, times in enumerate(self.times)}
        return {"times": times, "dead_bands": self.dead_bands.copy()}

    def take_up(self, data: Data) -> None:
        """Go on with the `data` of another run, if that had as many events; or else with none."""
        self.times, self.dead_bands = [[] for _ in self.events], np.zeros(len(self.events))
        self._carried = {}
        if len(data.get("times", ())) == len(self.events) > 0:
            self.times = [data["times"][str(n)].tolist() for n in range(len(self.events))]
            self.dead_bands = data["dead_bands"]

    def _reader_at(self, t: float) -> Reader:
        def read(event: Any) -> float:
            with self._comm.together():
                value = event_value(event(t), t)
            high, low = self._comm.maximum(np.array([value, -value])) * [1, -1]
            size = self._largest[id(event)] = max(self._largest.get(id(event), 0.0), high, -low)
            if high > low + _SAME_ON_ALL_RANKS * size:
                raise ValueError(
                    f"events must return the same number on all ranks, but one gave {low:g} and "
                    f"{high:g} at t = {t:g}. Pass an integral or a maximum through comm.allreduce."
                )
            return float(high)

        return read


def _check_signature(event: Any) -> None:
    try:
        inspect.signature(event).bind(0.0)
    except ValueError:  # a built-in function need not tell
        return
    except TypeError:
        raise TypeError(
            f"events must take the time alone, as g(t), but {event!r:.60} does not. It finds the "
            "solution in u."
        ) from None
