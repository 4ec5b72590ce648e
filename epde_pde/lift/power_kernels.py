"""One set of rates on which the kernel of every order up to 1 has positive weights."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.modes import TAIL_MARGIN, gauss_rule

_TAIL_GAIN = 2.1  # each node in a tail divides its error by exp of this
_EDGE = 1e-18  # an order keeps this distance from 0 and 1, where a weight is 0 / 0


class PowerKernels:
    """z^(α−1) ≈ k_∞(α) + Σ k_j(α) / (z + s_j), for all α in (0, 1] on the same ``rates`` s_j.

    This is the trapezoid rule in log s for z^(α−1) = (sin πα / π) ∫ s^(α−1) / (z + s) ds. Gauss
    rules for its endless tails would move with α, so each is interpolated at ``tail`` fixed nodes.
    The slow nodes begin with the rate 0, and the fast ones end with ∞.
    """

    def __init__(self, rates: Array, tail: int) -> None:
        self.rates, self.tail = rates, tail
        self._core = core = rates[tail : len(rates) - tail + 1]
        self._spacing = math.log(core[-1] / core[0]) / (len(core) - 1)
        self._atoms = _atoms(self._spacing)
        self._nodes = rates[:tail] / core[0]
        gaps = self._nodes[:, None] - self._nodes + np.eye(tail)
        factors = (self._atoms[:, None, None] - self._nodes) / gaps
        self._interpolation = np.where(np.eye(tail), 1.0, factors).prod(axis=-1)
        self._interpolation[-1] = np.eye(tail)[0]

    @classmethod
    def over(cls, low: float, high: float, tolerance: float) -> PowerKernels:
        """Return those with this relative accuracy for low ≤ |z| ≤ high."""
        reduction = max(1 / tolerance, 250.0)
        spacing = math.pi**2 / math.log(8 * reduction)
        count = max(math.ceil(math.log(TAIL_MARGIN**2 * high / low) / spacing) - 1, 2)
        centre = math.sqrt(low) * math.sqrt(high)
        core = centre * np.exp(spacing * (np.arange(count) - (count - 1) / 2))
        # Radau's nodes for the steepest tail keep the weights of all the others positive.
        atoms, tail = _atoms(spacing), math.ceil(math.log(reduction) / _TAIL_GAIN)
        nodes = gauss_rule(atoms, atoms**2, tail - 1)[0]
        return cls(np.concatenate([[0.0], core[0] * nodes, core, core[-1] / nodes[::-1]]), tail)

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest |z| that it serves."""
        margin = TAIL_MARGIN * math.exp(-self._spacing)
        return self._core[0] * margin, self._core[-1] / margin

    @property
    def tolerance(self) -> float:
        """Its relative accuracy there."""
        return 8 * math.exp(-(math.pi**2) / self._spacing)

    def weights(self, orders: Array) -> tuple[Array, Array]:
        """Return the k_j along a new last axis, and k_∞."""
        alpha = np.maximum(orders, _EDGE)[..., None]
        rest = np.maximum(1 - alpha, _EDGE)
        core = self._spacing * np.sin(np.pi * np.minimum(alpha, rest)) / np.pi * self._core**alpha
        slow = core[..., :1] * self._lumped(alpha)
        # In the fast tail, k / (z + s) = (k / s) / (1 + z / s) is smooth in the lifetime 1 / s.
        shares = core[..., -1:] * self._lumped(rest)
        fast = (shares[..., 1:] / self._nodes[1:])[..., ::-1]
        return np.concatenate([slow, core, fast], axis=-1), shares[..., 0] / self._core[-1]

    def symbols(self, orders: Array, z: Any) -> Array:
        """Return what stands for z^α, for each of ``orders`` at one ``z``."""
        weights, direct = self.weights(orders)
        return z * (direct + weights @ (1 / (z + self.rates)))

    def _lumped(self, exponent: Array) -> Array:
        """Return the weights at the nodes of a tail whose atoms x have the masses x^exponent."""
        masses = self._atoms**exponent
        masses[..., -1:] /= -np.expm1(-self._spacing * exponent)  # the geometric remainder
        return masses @ self._interpolation


def _atoms(spacing: float) -> Array:
    """Return the rates of a tail over the last of the core. The last stands for all the rest."""
    return np.exp(-spacing * np.arange(1, math.ceil(40 / spacing) + 1))
