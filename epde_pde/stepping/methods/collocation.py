"""The constants of Radau IIA with s stages: its nodes, its stage basis and its error."""

from __future__ import annotations

import math
from decimal import Context, Decimal, localcontext
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from epde_pde.checks import Array
from epde_pde.stepping.problem import StageBasis

RADAU_ORDERS = (5, 9, 13)


class Overlap(NamedTuple):
    """What a step learns from the one before it, at one ratio of their sizes.

    Attributes
    ----------
    reach
        The Newton polynomials of the last step, at the stages of this one.
    backward, constant
        The error of the polynomial through ``new`` is backward @ new − constant · old[−2].
    """

    reach: Array
    backward: Array
    constant: float


class Collocation:
    """Collocation at the s Radau points, which has order 2s − 1.

    Attributes
    ----------
    nodes
        0 and the stages, as shares of the step.
    eigenvalues, basis
        They split the matrix D of the derivative into s implicit Euler steps from the same state.
        The real one comes first, then one of each conjugate pair, then their mirror images. The
        basis loses three digits at s = 7, so only Newton's method uses it.
    integration
        D⁻¹, which is the Runge–Kutta matrix.
    divided
        The matrix from values at the nodes to their divided differences, from the end backward.
    step_error, power
        On y' = iωy, a step errs by step_error · e^power if its polynomial errs by e.
    jump_error
        The integral of a jump within a step errs by so many times h × the estimated error.
    slope_error
        The polynomial's slope errs by so many times its own error over the gain.
    noise_gain
        How much the estimate magnifies noise in the stages.
    """

    def __init__(self, stages: int) -> None:
        self.stages = s = stages
        radau = legendre.Legendre.basis(s, [0, 1]) - legendre.Legendre.basis(s - 1, [0, 1])
        inner = np.sort(radau.roots().real)[:-1]
        self.nodes = np.array([0.0, *(inner - radau(inner) / radau.deriv()(inner)), 1.0])
        # Forty digits make each constant right to the last place of a double, on any machine.
        with localcontext(Context(prec=40)):
            exact = np.array([*map(Decimal, self.nodes)])
            gaps = exact[:, None] - exact + np.eye(s + 1, dtype=int)
            slopes = gaps.prod(axis=1)  # of the nodal polynomial
            derivative = slopes[:, None] / slopes / gaps
            derivative = (derivative - np.diag(derivative.sum(axis=1)))[1:, 1:]
            self._numerators, self._denominator = _resolvent_coefficients(derivative)
            products = np.cumprod(gaps[::-1, ::-1], axis=1).T.astype(float)
        self.eigenvalues, self.basis = _diagonalized(derivative.astype(float))
        self.integration = self.resolvents(np.zeros(1))[0][0]
        self._slopes = slopes.astype(float)
        self.divided = np.tril(1 / products)[:, ::-1].copy()

        places = np.linspace(0, 1, 1001)
        self._nodal = float(np.abs((places[:, None] - self.nodes).prod(axis=1)).max())
        factorial = math.factorial
        pade = factorial(s) * factorial(s - 1) / (factorial(2 * s) * factorial(2 * s - 1))
        self.power = 2 * s / (s + 1)
        self.step_error = pade / (self._nodal / factorial(s + 1)) ** self.power
        self.slope_error = float(
            abs(self._slopes[1:]).max() / self._nodal / self.eigenvalues[0].real
        )
        _, backward, constant = self.overlap(1.0)
        self.noise_gain = float(np.abs(backward).sum() + abs(constant))
        # A unit jump between two nodes is seen by those after it.
        weights = self.integration[-1]
        integrals, estimates = (np.cumsum(row[::-1])[::-1] for row in (weights, backward[1:]))
        misses = np.abs(integrals - 1 + np.array([self.nodes[:-1], self.nodes[1:]])).max(axis=0)
        self.jump_error = float((misses / np.abs(estimates)).max())

    def resolvents(self, shifts: Array) -> tuple[Array, Array]:
        """Return (D + σ)⁻¹ and (D + σ)⁻¹ D, for each σ ≥ 0 in ``shifts``."""
        factors, rest = np.ones((2, self.stages + 1, len(shifts))), 1 / (1 + shifts)
        factors[0, 1:], factors[1, 1:] = shifts * rest, rest  # no power of these can overflow
        rising, falling = factors.cumprod(axis=1)
        powers = rising * falling[::-1]
        powers /= self._denominator @ powers
        inverse, product = (powers.T @ self._numerators).reshape(2, -1, self.stages, self.stages)
        return inverse, product

    @lru_cache(maxsize=512)  # noqa: B019  (the few instances live for ever anyway)
    def overlap(self, ratio: float) -> Overlap:
        """Return the `Overlap` of a step that is ``ratio`` times the last, or the first if 0."""
        factors = np.ones((self.stages, self.stages + 1))
        factors[:, 1:] = 1 + ratio * self.nodes[1:, None] - self.nodes[:0:-1]
        # How far the new polynomial misses the last step's inner stage gives its next derivative.
        x = (self.nodes[-2] - 1) / ratio if ratio else -1.0
        # After a sharp cut of the step, that distant stage must not dilute a jump within it.
        scale, distances = self._nodal * max(1.0, -x), x - self.nodes
        backward = scale / (distances * self._slopes)
        return Overlap(np.cumprod(factors, axis=1), backward, scale / float(distances.prod()))


@cache
def collocation(order: int) -> Collocation:
    """Return the constants of Radau IIA of this order."""
    return Collocation((order + 1) // 2)


def _diagonalized(matrix: Array) -> tuple[Array, StageBasis]:
    values, vectors = np.linalg.eig(matrix)
    ordered = np.lexsort((abs(values.imag), values.imag < 0))
    inverse = np.linalg.inv(vectors := vectors[:, ordered])
    shares = inverse.sum(axis=1)  # so that the columns add up to a constant
    return values[ordered], StageBasis(vectors * shares, inverse / shares[:, None])


def _resolvent_coefficients(matrix: Array) -> tuple[Array, Array]:
    """Return the coefficients in σ of adj(D + σ) and adj(D + σ) D, and those of det(D + σ).

    This is the Faddeev–LeVerrier recurrence, for a ``matrix`` D of Decimals.
    """
    size, unit = len(matrix), np.eye(len(matrix), dtype=int)
    adjugates, products, determinant = [0 * unit], [0 * unit], [Decimal(1)]
    for number in range(1, size + 1):  # from the highest power down
        adjugates.append(determinant[-1] * unit - products[-1])
        products.append(adjugates[-1] @ matrix)
        determinant.append(products[-1].trace() / number)
    numerators = np.array([adjugates[::-1], products[::-1]], float)
    return numerators.reshape(2, size + 1, -1), np.array(determinant[::-1], float)
