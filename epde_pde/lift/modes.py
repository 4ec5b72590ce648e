"""Sums of decaying modes, and how to build them from power laws."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from epde_pde.checks import Array

# The tails begin this factor outside the band; that takes the fewest modes overall.
TAIL_MARGIN = 2.0
# Each Gauss node in a tail divides its error by exp(_TAIL_GAIN), at that margin.
_TAIL_GAIN = 4.2


@dataclass(frozen=True, eq=False)
class Modes:
    """The rational function Σ gains_j / (z + rates_j), with rates ≥ 0 and gains > 0."""

    rates: Array
    gains: Array

    def __call__(self, z: Any) -> Array:
        return (1 / (np.asarray(z)[..., None] + self.rates)) @ self.gains

    def __len__(self) -> int:
        return len(self.rates)

    @property
    def theta(self) -> Array:
        """The nodes θ_j = s_j / (1 + s_j)."""
        return self.rates / (1 + self.rates)

    @property
    def weights(self) -> Array:
        """The weights w_j = c_j (1 − θ_j)."""
        return self.gains / (1 + self.rates)


def power_law_modes(
    exponents: Array, weights: Array, low: float, high: float, tolerance: float
) -> Modes:
    """Approximate Σ weights_i z^(−exponents_i) for low ≤ |z| ≤ high, with exponents in (0, 1).

    This is the trapezoid rule in log s for z^(−p) = (sin πp / π) ∫ s^(−p) / (z + s) ds. Its two
    endless tails are each replaced by the Gauss rule of their own discrete measure.
    """
    sines = np.sin(np.pi * np.minimum(exponents, 1 - exponents))
    reduction = max(sines.max() / tolerance, 250.0)  # the error scales with sin πp
    spacing = math.pi**2 / math.log(4 * reduction)
    core = max(math.ceil(math.log(TAIL_MARGIN**2 * high / low) / spacing) - 1, 0)
    tail = math.ceil(40 / spacing)  # further nodes coincide with the last, to round-off

    centre = math.sqrt(low) * math.sqrt(high)
    offsets = spacing * (np.arange(-tail, core + tail) - (core - 1) / 2)
    scaled_weights = weights * centre ** (1 - exponents) * sines * spacing / math.pi
    terms = np.exp(np.outer(offsets, 1 - exponents)) * scaled_weights
    terms[0] /= -np.expm1(-spacing * (1 - exponents))  # the sums of the geometric remainders
    terms[-1] /= -np.expm1(-spacing * exponents)
    rates, gains = centre * np.exp(offsets), terms.sum(axis=1)

    count = math.ceil(math.log(reduction) / _TAIL_GAIN)
    slow_rates, slow_gains = gauss_rule(rates[:tail], gains[:tail], count)
    # In the fast tail, c / (z + s) = (c / s) / (1 + z / s) is smooth in the lifetime 1 / s.
    lifetimes, shares = gauss_rule(1 / rates[-tail:], gains[-tail:] / rates[-tail:], count)
    return Modes(
        np.concatenate([slow_rates, rates[tail:-tail], 1 / lifetimes[::-1]]),
        np.concatenate([slow_gains, gains[tail:-tail], (shares / lifetimes)[::-1]]),
    )


def gauss_rule(points: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """Return the Gauss rule of a discrete measure, by the Lanczos process."""
    unit, total = points.max(), masses.sum()
    scaled = points / unit
    basis = np.zeros((count, len(points)))
    vector = np.sqrt(masses / total)
    for row in basis:
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        row[:] = vector / np.linalg.norm(vector)
        vector = scaled * row
    nodes, vectors = np.linalg.eigh((basis * scaled) @ basis.T)
    return unit * np.maximum(nodes, scaled.min()), total * vectors[0] ** 2


def invert_derivative(kernel: Modes, ordinary: float) -> Modes:
    """Return 1 / (z f(z)) as modes, where f(z) = ordinary + kernel(z) and ordinary > 0.

    The zeros of f interlace its poles, so every rate is real and every gain is positive.
    """
    if not kernel:
        return Modes(np.zeros(1), np.array([1 / ordinary]))
    poles, group = np.unique(kernel.rates, return_inverse=True)
    residues = np.bincount(group, kernel.gains)
    half_gaps = np.append(np.diff(poles) / 2, 2 * residues.sum() / ordinary)

    # A zero can hug a pole, so find its distance from the nearer one, by bisection in the log.
    at_middle = ordinary + (1 / (poles - poles[:, None] - half_gaps[:, None])) @ residues
    from_left = at_middle > 0
    from_left[-1] = True
    anchors = np.where(from_left, poles, np.roll(poles, -1))
    direction = np.where(from_left, 1.0, -1.0)
    distances = poles - anchors[:, None]
    near, far = half_gaps * 1e-100, half_gaps
    for _ in range(64):
        shift = near * np.sqrt(far / near)
        value = ordinary + (1 / (distances - (direction * shift)[:, None])) @ residues
        passed = direction * value > 0
        near, far = np.where(passed, near, shift), np.where(passed, shift, far)

    zeros = anchors + direction * far
    relative = far[:, None] / (distances - (direction * far)[:, None])
    gains = (far / zeros) * far / (relative**2 @ residues)
    if poles[0] == 0:  # a kernel that does not fade leaves nothing for good
        return Modes(zeros, gains)
    return Modes(np.append(0.0, zeros), np.append(1 / (ordinary + kernel(0.0)), gains))
