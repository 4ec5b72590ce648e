"""The events of `solve_fde`, which are functions of t and y."""

from __future__ import annotations

from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.integrators.driver import Trajectory
from epde_pde.stepping.integrators.events import Events, Reader, event_value


class OdeEvents(Events):
    """Each is event(t, y, *args). The solution at each zero is kept."""

    def __init__(self, events: Any, args: tuple[Any, ...], start: float, y0: Array) -> None:
        super().__init__(events, "event(t, y)")
        self._args, self._size = args, len(y0)
        self._solutions: list[list[Array]] = [[] for _ in self.events]
        self.begin(lambda event: event_value(event(start, y0, *args), start), 0.0)

    def reader(self, trajectory: Trajectory, t: float, elapsed: float) -> Reader:
        y = trajectory.interpolant()(elapsed)
        return lambda event: event_value(event(t, y, *self._args), t)

    def found(self, number: int, trajectory: Trajectory, t: float, elapsed: float) -> None:
        super().found(number, trajectory, t, elapsed)
        self._solutions[number].append(trajectory.interpolant()(elapsed))

    def gathered(self) -> tuple[list[Array], list[Array]]:
        """Return ``t_events`` and ``y_events``."""
        values = [np.reshape(rows, (-1, self._size)) for rows in self._solutions]
        return [np.array(times) for times in self.times], values
