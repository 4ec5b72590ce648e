"""Cases I to V of the paper."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epde_pde.checks import real_number

# Case V has no closed form. tests/paper/test_paper.py confirms these by their power series.
_CASE_FIVE = {
    (0.3, 1.0): 0.6573447180306,
    (0.3, 100.0): 0.47400699672,
    (0.7, 1.0): 0.6154208051524,
    (0.7, 100.0): 0.23172099590,
}


@dataclass(frozen=True)
class Case:
    """The equation D^α y = −rate · y + forcing(t, y), y(0) = y0, and its solution ``exact(t)``."""

    alpha: float
    y0: float
    rate: float
    forcing: Callable[[float, Any], Any]
    exact: Callable[[float], float]

    def fun(self, t: float, y: Any) -> Any:
        """Return the whole right-hand side, as `solve_fde` takes it."""
        return self.forcing(t, y) - self.rate * y


def case(name: str, alpha: float) -> Case:
    """Return one of the paper's cases, for 0 < alpha < 1.

    ====  =========================================  ====  ==================
    name  D^α y                                      y(0)  solution
    ====  =========================================  ====  ==================
    I     Γ(1 + α)                                   0     t^α
    II    −y                                         1     E_α(−t^α)
    III   −y + sin t                                 1     Laplace inversion
    IV    −y³ + Γ(3 + α) t² / 2 + t^(6+3α)           0     t^(2+α)
    V     −y³                                        1     four known values
    ====  =========================================  ====  ==================

    Examples
    --------
    >>> round(case("II", 0.5).exact(1.0), 10)
    0.4275835762
    """
    a = real_number("alpha", alpha)
    if not 0 < a < 1:
        raise ValueError(f"alpha must lie in (0, 1) for the paper's cases, not {alpha}.")

    def fourth(t: float, y: Any) -> Any:
        return math.gamma(3 + a) * t**2 / 2 + t ** (6 + 3 * a) - y**3

    cases = {
        "I": Case(a, 0.0, 0.0, lambda t, y: math.gamma(1 + a), lambda t: t**a),
        "II": Case(a, 1.0, 1.0, lambda t, y: 0.0, lambda t: _relaxation(a, t, 0.0)),
        "III": Case(a, 1.0, 1.0, lambda t, y: math.sin(t), lambda t: _relaxation(a, t, 1.0)),
        "IV": Case(a, 0.0, 0.0, fourth, lambda t: t ** (2 + a)),
        "V": Case(a, 1.0, 0.0, lambda t, y: -(y**3), lambda t: _case_five(a, t)),
    }
    if name not in cases:
        raise ValueError(f"name must be one of {', '.join(cases)}, not {name!r}.")
    return cases[name]


def _relaxation(alpha: float, t: float, amplitude: float) -> float:
    """Solve D^α y = −y + amplitude · sin t by Laplace inversion, on two rays beside the cut."""
    if t == 0:
        return 1.0
    direction, spacing = np.exp(0.8j * np.pi), 0.04
    z = direction * np.exp(np.arange(-45 / alpha, 4.5, spacing)) / t
    integrand = (amplitude * z / (1 + z**2) + z**alpha) / (1 + z**alpha)
    transient = spacing * (np.exp(z * t) * integrand).sum().imag / np.pi
    return float(transient + amplitude * (np.exp(1j * t) / (1 + 1j**alpha)).imag)


def _case_five(alpha: float, t: float) -> float:
    if (alpha, t) not in _CASE_FIVE:
        raise ValueError(f"Case V is known only at (alpha, t) = {', '.join(map(str, _CASE_FIVE))}.")
    return _CASE_FIVE[alpha, t]
