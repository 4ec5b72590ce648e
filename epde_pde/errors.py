"""What the package raises and warns."""

import logging
import sys
import warnings
from typing import Any

log = logging.getLogger("epde_pde")


class ConvergenceError(RuntimeError):
    """A solve that could not go on.

    Attributes
    ----------
    t : float
        The last time reached.
    solution
        The solution so far: the result of `solve_fde` up to ``t``, or the ``u`` of a
        `TimeStepper`, which holds the last good step.
    """

    def __init__(self, message: str, t: float = float("nan"), solution: Any = None) -> None:
        super().__init__(message)
        self.t = t
        self.solution = solution


class AccuracyWarning(UserWarning):
    """The run goes on, but its result may be less accurate than was asked."""


class RoundingWarning(AccuracyWarning):
    """Rounding outweighs the tolerance."""


class StepFailure(Exception):
    """The equations of one step were not solved; a smaller step may do better."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, and point at the line of the user's code that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("epde_pde."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
