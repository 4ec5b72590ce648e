"""What a method is given, and what it reports."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.problem import Past, Problem, Stats, Term


class Setup(NamedTuple):
    """What a method works on. Short vectors need no ``compressed`` history.

    The derivative of each term that is ``watched`` must meet the tolerance too. ``forcing(times)``
    gives a row for each time, which takes the place of u₀ in an integral equation. An
    equation with delays has a ``past``.
    """

    problem: Problem
    terms: Sequence[Term]
    initial: Array
    norm: ErrorNorm
    stats: Stats
    compressed: bool
    watched: Collection[int] = ()
    forcing: Callable[[Array], Array] | None = None
    past: Past | None = None


class Step(NamedTuple):
    """A step of size ``h`` that ends at ``t``. It reads the data only at times within ``limits``.

    Its error counts ``repeats`` times in a run of this ``span``, or is not judged if that is 0. It
    is ``persistent`` if a shorter step is no way out when Newton's method fails. A warm-up hides
    the solution for the time ``unseen`` after it.
    """

    t: float
    h: float
    limits: tuple[float, float] = (-math.inf, math.inf)
    repeats: float = 0.0
    persistent: bool = True
    span: float = 0.0
    unseen: float = 0.0

    def readable(self, times: Array) -> Array:
        """Return ``times``, moved into the limits."""
        low, high = self.limits
        return times if low <= times[0] <= times[-1] <= high else np.clip(times, low, high)


class Controlled(NamedTuple):
    """A quantity with a tolerance: u, or the derivative of this ``level`` in a ``term``."""

    norm: ErrorNorm
    level: int = 0
    term: int = 0


class LocalError(NamedTuple):
    """The error of an attempt.

    Attributes
    ----------
    interpolation
        That of u between the steps.
    drifts
        For each term, how far u, u', ... would drift with no equation to hold them, if the modes
        erred like this again and again. A varying order has a row for each of its values.
    interpolation_gain, drift_gain
        How much these two magnify noise in u.
    repeated
        The share of the drifts that counts in what is made of a derivative of u. Such a quantity
        jumps when the formula changes, and that jump does not repeat.
    """

    interpolation: Array
    drifts: list[Array]
    interpolation_gain: float
    drift_gain: float
    repeated: float = 1.0


class DerivativeError(NamedTuple):
    """The ``value`` of d at the end of an attempt, its ``error``, and how that magnifies noise."""

    value: Array
    error: Array
    noise_gain: float
