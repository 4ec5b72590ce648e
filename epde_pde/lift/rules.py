"""θ-rules: the choice of modes that stands in for an operator's memory."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from epde_pde.checks import positive_number, whole_number
from epde_pde.errors import warn
from epde_pde.lift.algebra import Operator, Power
from epde_pde.lift.fitting import fitted_modes
from epde_pde.lift.modes import Modes, invert_derivative, power_law_modes
from epde_pde.lift.power_kernels import PowerKernels

MOST_NODES = 2000
TIGHTEST_TOLERANCE = 1e-14
WIDEST_WINDOW = 1e100
# A solution at time t feels the symbol up to about this multiple of 1 / t.
BANDWIDTH = 10.0
# A trace of an ordinary derivative, below the tolerance, keeps 1 / A(z) a pure sum of modes. With
# this one, the fastest mode acts at once, which is how u jumps under a bounded kernel.
_TRACE = 1e-30
_BEST_FIT = 5e-14  # to a transform, whose values are rounded
_MOST_UNMERGED = 2  # times the modes of one power law; merging fewer would not repay the fit


class Window(NamedTuple):
    """The elapsed times that a rule must serve, and its relative accuracy there."""

    shortest: float
    longest: float
    tolerance: float


class Rule(ABC):
    """A way to choose rates s_j and gains c_j with Σ c_j / (z + s_j) ≈ 1 / A(z)."""

    def modes(self, operator: Operator, window: Window) -> Modes:
        """Return the modes for an operator whose orders are at most 1."""
        if operator.table[:, 0].tolist() == [1] and not operator.transforms:
            return Modes(np.zeros(1), np.array([1 / operator.powers[0].weight]))
        return self._fractional_modes(operator, window)

    def power_kernels(self, window: Window) -> PowerKernels:
        """Return modes that serve all orders up to 1."""
        raise ValueError(f"rule={self} serves constant orders; leave it out for one that varies.")

    @abstractmethod
    def _fractional_modes(self, operator: Operator, window: Window) -> Modes: ...

    @abstractmethod
    def horizon(self, window: Window) -> float:
        """Return the elapsed time past which a run must not go."""

    @abstractmethod
    def warn_if_inaccurate(self, operator: Operator, elapsed: float, tolerance: float) -> None:
        """Warn if a result is wanted at a time that the rule does not serve."""


@dataclass(frozen=True)
class WindowRule(Rule):
    """The default rule: accurate over a window of times, in any unit, with positive weights.

    It meets |A(z) Σ c_j / (z + s_j) − 1| ≤ tolerance on the imaginary axis, for
    1 / longest ≤ |z| ≤ 10 / shortest, and checks that it does.

    Parameters
    ----------
    shortest : float, optional
        The finest time scale. By default the run's smallest step or earliest result.
    longest : float, optional
        The longest that the run may ever last. By default 10 times its span.
    tolerance : float, optional
        By default a tenth of the run's ``rtol`` on given steps, and a hundredth on adaptive ones.

    Examples
    --------
    >>> from epde_pde import solve_fde
    >>> rule = WindowRule(longest=1e4)
    >>> sol = solve_fde(lambda t, y: -y, (0, 1), 1.0, 0.5, rule=rule)
    >>> print(f"{sol.y[0, -1]:.5f}")
    0.42758
    """

    shortest: float | None = None
    longest: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                positive_number(name, value)
        if self.shortest and self.longest and self.shortest > self.longest:
            raise ValueError("shortest must not exceed longest; swap them.")

    def horizon(self, window: Window) -> float:
        return self.longest or window.longest

    def warn_if_inaccurate(self, operator: Operator, elapsed: float, tolerance: float) -> None:
        if self.shortest and elapsed < self.shortest * (1 - 1e-9):
            warn(f"{self} does not resolve the result {elapsed:g} after the start; lower shortest.")

    def power_kernels(self, window: Window) -> PowerKernels:
        return PowerKernels.over(*self._band(window))

    def _band(self, window: Window) -> tuple[float, float, float]:
        """Return the lowest and the highest |z| to serve, and the tolerance."""
        longest = self.horizon(window)
        shortest = min(self.shortest or window.shortest, longest)
        if longest / shortest > WIDEST_WINDOW:
            raise ValueError(
                f"The run's times range from {shortest:g} to {longest:g}, but their ratio is "
                f"limited to {WIDEST_WINDOW:g}. Start t_eval or times later."
            )
        tolerance = min(max(self.tolerance or window.tolerance, TIGHTEST_TOLERANCE), 1e-2)
        return 1 / longest, BANDWIDTH / shortest, tolerance

    def _fractional_modes(self, operator: Operator, window: Window) -> Modes:
        low, high, tolerance = self._band(window)
        may_be_fitted = bool(operator.transforms) or operator.table[:, 1].any()
        for attempt in range(8):
            modes = fit_modes(operator, low, high, tolerance * 0.8 / 2**attempt)
            error = symbol_error(modes, operator, low, high)
            floor = 2e-15 * math.log(high / low) + 2 * _BEST_FIT * may_be_fitted
            if error <= max(tolerance, floor):
                return modes
        raise ValueError(
            f"The θ-rule for {operator} reached only {error:.1e}, not {tolerance:.1e}; raise rtol."
        )


def fit_modes(operator: Operator, low: float, high: float, tolerance: float) -> Modes:
    """Approximate 1 / A(z) for low ≤ |z| ≤ high."""
    orders, rates, weights = operator.table.T
    if len(orders) == 1 and rates[0] == 0 < orders[0] and not operator.transforms:
        return power_law_modes(orders, 1 / weights, low, high, tolerance)
    # Sums are linear in the kernel A(z) / z, so fit that and invert it.
    kernel, ordinary = kernel_modes(operator, low, high, tolerance)
    may_be_bounded = operator.transforms or not orders.any()
    trace = _TRACE if may_be_bounded else 0.01 * tolerance
    return invert_derivative(kernel, ordinary or trace * float(kernel(high)))


def kernel_modes(
    operator: Operator, low: float, high: float, tolerance: float
) -> tuple[Modes, float]:
    """Approximate A(z) / z by modes and a constant. Terms that share a rate share their modes.

    A sum with many rates is fitted as a whole, so it takes about as many modes as one term.
    """
    orders, rates, weights = operator.table.T
    parts = [Modes(rates[orders == 0], weights[orders == 0])]
    ordinary, fractional = float(weights[orders == 1].sum()), (orders > 0) & (orders < 1)

    def fitted(powers: Iterable[Power]) -> tuple[Modes, float]:
        terms, reachable = Operator(powers, "", operator.transforms), max(tolerance, _BEST_FIT)
        return fitted_modes(str(operator), lambda z: terms.symbol(z) / z, low, high, reachable)

    constant = 0.0
    if operator.transforms:
        fit, constant = fitted(power for power in operator.powers if 0 < power.order < 1)
        parts.append(fit)
    else:
        for rate in np.unique(rates[fractional]):
            chosen = (rates == rate) & fractional
            exponents, band = (
                np.minimum(1 - orders[chosen], 1 - 1e-16),
                (max(low, rate), high + rate),
            )
            part = power_law_modes(exponents, weights[chosen], *band, tolerance)
            parts.append(Modes(part.rates + rate, part.gains))
    modes = Modes(*np.hstack([(part.rates, part.gains) for part in parts]))
    one_term = power_law_modes(np.array([0.5]), np.ones(1), low, high, tolerance)
    if len(modes) > _MOST_UNMERGED * len(one_term):
        with suppress(ValueError):  # if rounding defeats the fit, the terms' own modes still serve
            modes, constant = fitted(power for power in operator.powers if power.order < 1)
    return modes, ordinary + constant


def symbol_error(modes: Modes, operator: Operator, low: float, high: float) -> float:
    """Return the largest relative error of ``modes`` as 1 / A(iω), for low ≤ ω ≤ high."""
    z = 1j * np.geomspace(low, high, 6 * len(modes))
    return float(np.abs(modes(z) * operator.symbol(z) - 1).max())


@dataclass(frozen=True)
class GaussJacobi(Rule):
    """The rule of Ding and Mao: M + 1 Gauss nodes for θ^(−α) (1 − θ)^(α−1) / (Γ(α) Γ(1 − α)).

    It is tied to the unit of time: M = 30 is accurate for t from about 1 to 100. A run that
    leaves the accurate range gets an `AccuracyWarning`.

    Examples
    --------
    >>> modes = GaussJacobi(30).for_order(0.5)
    >>> len(modes), round(float(modes.weights.sum()), 12)
    (31, 1.0)
    """

    M: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "M", whole_number("M", self.M, 0, MOST_NODES))

    def for_order(self, alpha: float) -> Modes:
        """Return the nodes and weights for 0 < alpha < 1, by the Golub–Welsch method."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie in (0, 1) for GaussJacobi, not {alpha}.")
        # scipy.special.roots_jacobi warns of a division by zero when the two exponents sum to −1.
        n = np.arange(self.M + 1.0)
        diagonal = 0.5 + (1 - 2 * alpha) / (2 - 8 * n**2)
        n = np.arange(1.0, self.M + 1)
        squares = (n - alpha) * (n + alpha - 1) / (4 * (2 * n - 1) ** 2)
        squares[:1] *= 2
        theta, vectors = eigh_tridiagonal(diagonal, np.sqrt(squares))
        return Modes(theta / (1 - theta), vectors[0] ** 2 / (1 - theta))

    def horizon(self, window: Window) -> float:
        return math.inf

    def warn_if_inaccurate(self, operator: Operator, elapsed: float, tolerance: float) -> None:
        for alpha in {power.order % 1 for power in operator.powers} - {0.0}:
            modes = self.for_order(alpha)
            step_response = modes.gains @ (-np.expm1(-modes.rates * elapsed) / modes.rates)
            error = abs(step_response * math.gamma(1 + alpha) / elapsed**alpha - 1)
            if error > max(tolerance, 1e-8):
                warn(
                    f"{self} has a relative error of {error:.0e} at {elapsed:g} after the start, "
                    "outside the range of times where it is accurate. Leave rule out, or raise M."
                )

    def _fractional_modes(self, operator: Operator, window: Window) -> Modes:
        power, *others = operator.powers or [None]
        if others or operator.transforms or not power or power.rate or not power.order:
            raise ValueError(
                f"rule={self} serves single Caputo orders; leave it out for {operator}."
            )
        modes = self.for_order(power.order)
        return Modes(modes.rates, modes.gains / power.weight)
