"""Noticing a run that gets nowhere, or grows without bound."""

from __future__ import annotations

import numpy as np

from epde_pde.stepping.grids import MOST_STEPS
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.problem import State

_WINDOW = 300  # attempts between two looks at the pace
_ROUGH_SHARE = 0.1  # of rejected attempts; a smooth solution has far fewer for so long
# A run is given up after this many slow windows in a row: few if they are rough, and else enough
# to get through a sharp front at a tight tolerance.
_ROUGH_WINDOWS, _SMOOTH_WINDOWS = 3, 30
_REGULAR_STEP = 1e-7  # a step above this share of its age is clear of any singularity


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
        if h > _REGULAR_STEP * age:
            self._regular_sizes = self._norm.last

    def review(self, elapsed: float, span: float) -> bool:
        """Close the window if it is full, and say whether it was."""
        if self._attempts < _WINDOW:
            return False
        progress = (elapsed - self._mark) / self._attempts
        self.rough = self._rejections > _ROUGH_SHARE * self._attempts
        too_slow = span - elapsed > progress * MOST_STEPS / (10 if self.rough else 1)
        # A run that doubles its pace again and again will get there, however slow it is now.
        if too_slow and progress <= 2 * self._best_progress:
            self._slow_windows += 1
        else:
            self._slow_windows, self._best_progress = 0, progress
        self._mark, self._attempts, self._rejections = elapsed, 0, 0
        return True

    def forgive(self) -> None:
        """Note that the cause of a stall is removed."""
        self._slow_windows = 0

    @property
    def slow(self) -> bool:
        """Whether the last window was too slow for the run to end."""
        return self._slow_windows > 0

    @property
    def stalled(self) -> bool:
        """Whether the run has no hope of reaching its end."""
        return self._slow_windows >= (_ROUGH_WINDOWS if self.rough else _SMOOTH_WINDOWS)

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
