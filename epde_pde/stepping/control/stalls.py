"""Noticing a run that gets nowhere, or grows without bound."""

from __future__ import annotations

import numpy as np

from epde_pde.stepping import constants
from epde_pde.stepping.grids import MOST_STEPS
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.problem import State


class StallDetector:
    """Watches the pace of the attempts, and the size of the solution as steps shrink.

    Attributes
    ----------
    rough
        Whether many attempts of the last window were rejected.
    """

    def __init__(self, norm: ErrorNorm) -> None:
        self._norm, self._regular_sizes = norm, norm.last
        self._attempts = self._rejections = self._slow_windows = 0
        self._mark = self._best_progress = 0.0
        self.rough = False

    def count(self, rejected: bool) -> None:
        """Note an attempt."""
        self._attempts += 1
        self._rejections += rejected

    def note_step(self, h: float, age: float) -> None:
        """Note an accepted step."""
        if h > constants.REGULAR_STEP * age:
            self._regular_sizes = self._norm.last

    def review(self, elapsed: float, span: float) -> bool:
        """Close the window if it is full, and say whether it was."""
        if self._attempts < constants.WINDOW:
            return False
        progress = (elapsed - self._mark) / self._attempts
        self.rough = self._rejections > constants.ROUGH_SHARE * self._attempts
        too_slow = span - elapsed > progress * MOST_STEPS / (10 if self.rough else 1)
        # A run that doubles its pace again and again will get there, however slow it is now.
        if too_slow and progress <= 2 * self._best_progress:
            self._slow_windows += 1
        else:
            self._slow_windows, self._best_progress = 0, progress
        self._mark, self._attempts, self._rejections = elapsed, 0, 0
        return True

    @property
    def slow(self) -> bool:
        """Whether the last window was too slow for the run to end."""
        return self._slow_windows > 0

    @property
    def stalled(self) -> bool:
        """Whether the run has no hope of reaching its end."""
        return self._slow_windows >= constants.SLOW_WINDOWS[self.rough]

    @property
    def blown_up(self) -> bool:
        """Whether a field with a memory has doubled while the steps were vanishingly short."""
        norm = self._norm
        ordinary = 2 * self._regular_sizes + norm.usual + 100 * norm.resolution(norm.last)
        grown = norm.last > ordinary + norm.tolerance(0 * norm.last)
        return bool((grown & norm.fields.differential).any())

    def state(self) -> State:
        counts = np.array([self._attempts, self._rejections, self._slow_windows])
        pace = np.array([self._mark, self._best_progress])
        return {"counts": counts, "pace": pace, "regular_sizes": self._regular_sizes}

    def restore(self, state: State) -> None:
        self._attempts, self._rejections, self._slow_windows = state["counts"].tolist()
        self._mark, self._best_progress = state["pace"].tolist()
        self._regular_sizes = state["regular_sizes"]
