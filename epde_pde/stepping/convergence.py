"""When Newton's method has converged: the test that the ODE and PDE solvers share."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.constants import ROUGH_ACCURACY
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.norm import TINY
from epde_pde.stepping.problem import Problem, StepEquation

# The relative size of the probe that checks a Jacobian: well above rounding, and yet within the
# penetration of a stiff penalty.
_PROBE = 1e4 * EPS
# The share by which an equation may answer that probe otherwise than its Jacobian says.
MISMATCH = 0.3
_SAME_NORM = 0.01  # an update below this share of the solution leaves the norm as it is
SLOW_RATE = 0.25  # beyond it a new Jacobian is cheaper than the iterations that it saves
FIRST_RATE = 0.02  # the least that is believed of it; a smaller one would save iterations
_MOST_FULL_STEPS = 20
_SAME_SIZE = 1e-10  # updates that agree so well come from a cycle, as across a switch


class Verdict(Enum):
    """What follows an iteration."""

    DONE = auto()
    GO_ON = auto()
    STALE = auto()  # go on, with a new Jacobian
    LOST = auto()


# Says whether the equations at δ answer a nudge as the Jacobian in use says, given δ, the nudge and
# a tolerance. An equation whose residual could not move its field by that much need not count.
Probe = Callable[[Array, Array, Array], bool]


class ConvergenceTest:
    """Judges Newton's updates in each field's own units, since a residual has none of those.

    A small update proves nothing: a Jacobian that is too stiff, as when a contact has let go, makes
    every update small, and other fields can hide that it does not shrink. So the Jacobian must also
    be shown to hold at the solution. A new one costs about as much as ``affordable`` iterations.
    """

    def __init__(self, affordable: int) -> None:
        self._affordable, self._on_this_jacobian = affordable, 0
        self._noise: Array | float = 0.0
        self._noise_gain = 0.0

    def begin(self, equation: StepEquation, damped: bool) -> None:
        """Start a solve. A ``damped`` one has a line search, and so is never given up as lost."""
        self._base, self._margin, self.damped = equation.base, equation.margin, damped
        self._scale, self._norm = equation.scale, equation.scale.norm
        self._updates: list[Array] = []  # their size in each field
        self._sizes: list[float] = []  # and in the norm
        self._on_this_jacobian, self._was_fresh = 0, False
        self._gain = abs(equation.gains[0].flat[0])
        if self._noise_gain and not 0.5 * self._gain < self._noise_gain < 2 * self._gain:
            self._forget_noise()

    @property
    def jacobian_is_outdated(self) -> bool:
        """Whether the Jacobian took so many iterations that the next step should renew it."""
        return self._on_this_jacobian > self._affordable

    def measure(self, change: Array) -> Callable[[Array], float]:
        """Return the norm in which an update must fall below 1, at this δ."""
        norm, scale, self._value = self._norm, self._scale, self._base + change
        sizes = norm.sizes(self._value)
        if self._noise_gain and (sizes < self._noise_sizes).any():  # it was that of a wild iterate
            self._forget_noise()
        rounding = self._noise + scale.formula_noise + EPS * norm.sizes(change)
        # A field far below its atol is still solved to some digits, as a power like √u magnifies
        # its error in the equations of the others.
        wanted = np.minimum(scale.tolerance(sizes), ROUGH_ACCURACY * np.maximum(sizes, scale.peak))
        tolerance = wanted / self._margin + 10 * rounding + TINY
        self._tolerance = tolerance
        return lambda update: float((norm.sizes(update) / tolerance).max())

    def negligible(self, update: Array) -> bool:
        """Say whether an update at the δ last measured is well within the user's own tolerance."""
        sizes = self._norm.sizes(self._value)
        rounding = self._noise + self._scale.resolution(sizes)
        allowed = self._scale.tolerance(sizes) / 10 + 10 * rounding
        return bool((self._norm.sizes(update) < allowed).all())

    def judge(
        self, change: Array, update: Array, fresh: bool, problem: Problem, probe: Probe
    ) -> Verdict:
        """Judge the ``update`` that led to ``change``; ``fresh`` says that its Jacobian was new."""
        self._updates.append(sizes := self._norm.sizes(update))
        size = float((sizes / self._tolerance).max()) if self._sizes else math.inf
        if size * max(self._norm.rtol / self._margin, 10 * EPS) < _SAME_NORM:
            self._sizes.append(size)
        else:
            self._measure_updates(change)
        *earlier, size = self._sizes
        if not size < math.inf:
            return Verdict.LOST
        if earlier and size > max(1, SLOW_RATE * earlier[-1]):  # rounding may be holding us up
            self._measure_noise(problem, change)
            self._measure_updates(change)
            *earlier, size = self._sizes
        rate = size / earlier[-1] if earlier and earlier[-1] else 1.0
        self._on_this_jacobian = 1 if fresh else self._on_this_jacobian + 1
        twice_fresh, self._was_fresh = fresh and self._was_fresh, fresh

        # The first rate is too good, because the first update also removes all that is linear.
        first_rate = len(earlier) == 1 and not twice_fresh
        converged = size < 1 or size * max(rate, FIRST_RATE * first_rate) < 1 - rate
        stalled = rate > 0.5 and bool(earlier) and (fresh or size < earlier[0] / 100)
        if converged or (stalled and self.negligible(update)):
            if twice_fresh or self.jacobian_holds(change, update, probe):
                return Verdict.DONE
            return Verdict.STALE if len(earlier) < _MOST_FULL_STEPS else Verdict.LOST
        if not earlier or self.damped:
            return Verdict.GO_ON
        diverging = not size < max(earlier) and (twice_fresh or not fresh)
        cycling = twice_fresh and any(abs(size - old) < _SAME_SIZE * size for old in earlier)
        if diverging or cycling or len(earlier) >= _MOST_FULL_STEPS:
            return Verdict.LOST
        if rate > SLOW_RATE or (not fresh and size * rate**self._affordable > 1):
            return Verdict.STALE
        return Verdict.GO_ON

    def jacobian_holds(self, change: Array, update: Array, probe: Probe) -> bool:
        """Probe the equations a tiny way beyond ``change``, in the sense of the last ``update``."""
        nudge = np.copysign(_PROBE * (np.abs(self._base + change) + np.abs(change)), update.real)
        return probe(change, nudge, self._tolerance)

    def _measure_updates(self, change: Array) -> None:
        """Take the size of each update so far, all in the norm at ``change``."""
        self.measure(change)
        self._sizes = [float((sizes / self._tolerance).max()) for sizes in self._updates]

    def _measure_noise(self, problem: Problem, change: Array) -> None:
        """Find out what rounding does to the updates, at the δ last measured."""
        sizes = self._norm.sizes(self._value)
        self._noise = problem.noise(self._scale, sizes, change)
        self._noise_gain, self._noise_sizes = self._gain, sizes / 4  # where it ceases to hold

    def _forget_noise(self) -> None:
        self._noise = self._noise_gain = 0.0


def irregular(length: int, seed: int = 0) -> Array:
    """Return numbers of either sign and of size near 1, in which no two terms cancel exactly."""
    generator = np.random.default_rng(seed)
    return generator.uniform(0.5, 1.5, length) * generator.choice([-1.0, 1.0], length)
