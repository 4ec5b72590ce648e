"""Rational functions on an interval of eigenvalues, with few poles that are each used many times.

A pole −p costs a factorization of K + p M, and each use of it a solve. So the basis goes through
the same poles in *cycles*. After φ₀ = 1, its n-th function is

    φ_n(λ) = 2 p_n / (λ + p_n) · Π (λ − p_i) / (λ + p_i),  over i < n.

Each factor of the product is at most 1 in magnitude, so no power of a pole magnifies rounding.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array

# The ratio of two neighbouring poles. More would trade factorizations for solves.
_POLE_RATIO = 13.0
_BEST_FIT = 1e-13  # rounding allows no better
_MOST_CYCLES = 30  # twice as many as that takes


class RationalBasis(NamedTuple):
    """The φ_n of these ``poles``, for ``low`` ≤ λ ≤ ``high``."""

    low: float
    high: float
    poles: Array

    @classmethod
    def between(cls, low: float, high: float, first_pole: float) -> RationalBasis:
        """Return the basis whose poles are one below ``low``, and others up to ``high``."""
        count = max(math.ceil(math.log(high / low, _POLE_RATIO)), 2)
        places = (np.arange(count) + 0.5) / (count - 0.5)
        return cls(low, high, np.append(first_pole, low * (high / low) ** places))

    def __call__(self, eigenvalues: Array, count: int) -> Array:
        """Return the first ``count`` functions, with a row for each of the ``eigenvalues``."""
        poles = np.resize(self.poles, count - 1)
        parts = 2 * poles / (eigenvalues[:, None] + poles)
        parts[:, 1:] *= np.cumprod(1 - parts[:, :-1], axis=1)
        return np.column_stack([np.ones(len(eigenvalues)), parts])

    def power(self, exponent: float, tolerance: float) -> Array:
        """Return the fewest a_n with Σ a_n φ_n = λ^exponent, to this relative ``tolerance``.

        They are fitted by least squares, and checked at twice as many other points.
        """
        for count in range(1, _MOST_CYCLES * len(self.poles)):
            fitted, checked = (self._relative(exponent, count, k * count + 1) for k in (6, 13))
            coefficients = least_squares(fitted, np.ones(len(fitted)))
            if np.abs(checked @ coefficients - 1).max() <= max(tolerance, _BEST_FIT):
                return coefficients
        raise ValueError(
            f"No rule for fractional_laplacian reaches {tolerance:.0e} on eigenvalues from "
            f"{self.low:.1e} to {self.high:.1e}; raise rtol."
        )

    def _relative(self, exponent: float, count: int, points: int) -> Array:
        """Return φ_n / λ^exponent. Errors swing fastest at the ends, so the points crowd there."""
        places = (1 - np.cos(np.linspace(0, np.pi, points))) / 2
        eigenvalues = self.low * (self.high / self.low) ** places
        return self(eigenvalues, count) / eigenvalues[:, None] ** exponent


def least_squares(matrix: Array, right: Array) -> Array:
    """Return the best solution of ``matrix`` x = ``right``, whatever the units of the columns."""
    sizes = np.abs(matrix).max(axis=0, initial=0.0)
    sizes[sizes == 0] = 1
    return (np.linalg.lstsq(matrix / sizes, right, rcond=1e-15)[0].T / sizes).T
