"""Noticing a run that gets nowhere, or grows without bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

from epde_pde.checks import Array
from epde_pde.stepping import constants
from epde_pde.stepping.grids import MOST_STEPS
from epde_pde.stepping.norm import Scale
from epde_pde.stepping.tree import Node


@dataclass(frozen=True, kw_only=True, eq=False)
class Pace(Node):
    """How fast the attempts get on, in windows of `constants.WINDOW` of them.

    Attributes
    ----------
    attempts, rejections, began
        The counts of the present window, and the elapsed time at which it began.
    slow_windows, best_progress
        How many windows in a row were too slow, and the time gained by an attempt before them.
    rough
        Whether many attempts of the last window were rejected.
    """

    attempts: int = 0
    rejections: int = 0
    began: float = 0.0
    slow_windows: int = 0
    best_progress: float = 0.0
    rough: bool = False

    def counted(self, attempts: int, rejections: int) -> Pace:
        """Return the pace after some more attempts."""
        attempts, rejections = self.attempts + attempts, self.rejections + rejections
        return replace(self, attempts=attempts, rejections=rejections)

    @property
    def window_is_full(self) -> bool:
        """Whether it is time to be `reviewed`."""
        return self.attempts >= constants.WINDOW

    def reviewed(self, elapsed: float, span: float) -> Pace:
        """Close the window, and begin the next."""
        progress = (elapsed - self.began) / self.attempts
        rough = self.rejections > constants.ROUGH_SHARE * self.attempts
        too_slow = span - elapsed > progress * MOST_STEPS / (10 if rough else 1)
        # A run that doubles its pace again and again will get there, however slow it is now.
        if too_slow and progress <= 2 * self.best_progress:
            slow, best = self.slow_windows + 1, self.best_progress
            return Pace(began=elapsed, rough=rough, slow_windows=slow, best_progress=best)
        return Pace(began=elapsed, rough=rough, best_progress=progress)

    @property
    def stalled(self) -> bool:
        """Whether the run has no hope of reaching its end."""
        return self.slow_windows >= constants.SLOW_WINDOWS[self.rough]


def has_blown_up(scale: Scale, regular_sizes: Array) -> bool:
    """Say whether a field with a memory has doubled since the last step of a regular size."""
    ordinary = 2 * regular_sizes + scale.usual + 100 * scale.resolution(scale.last)
    grown = scale.last > ordinary + scale.tolerance(0 * scale.last)
    return bool((grown & scale.norm.fields.differential).any())
