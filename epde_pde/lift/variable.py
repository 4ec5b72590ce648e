"""The lift of a derivative whose order varies."""

from __future__ import annotations

import math

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Operator
from epde_pde.lift.lift import Lift
from epde_pde.lift.modes import Modes
from epde_pde.lift.power_kernels import PowerKernels
from epde_pde.lift.rules import Rule, Window

# An order of 1 or 0 does not read the modes, but one that moves may read them later. So their
# drift is also taken at this order, where the weights sin πα are largest.
STRONGEST_MEMORY = 0.5


class VariableLift(Lift):
    """Modes w_j' + s_j w_j = u', from which any order is read: D^α u = k_∞ u' + Σ k_j w_j.

    A step sees the lift of an ordinary derivative, whose one mode u − u₀ comes first. The others
    only look on. An order that varies in space is read at several values at once.

    Attributes
    ----------
    orders
        Those of the last reading.
    moves
        Whether they may change with time.
    """

    def __init__(self, kernels: PowerKernels, operator: Operator) -> None:
        super().__init__([Modes(kernels.rates, np.eye(1, len(kernels.rates))[0])], operator)
        self.kernels, self.orders = kernels, np.ones(1)
        ((self.orders_at, self._weight, self.moves),) = operator.varying

    @property
    def importance(self) -> Array:
        return np.ones(self.size)

    def weights(self, orders: Array) -> tuple[Array, Array]:
        """Return the k_j of these ``orders`` along a new last axis, and their k_∞."""
        weights, direct = self.kernels.weights(orders)
        return self._weight * weights, self._weight * direct

    def symbols(self, z: float) -> Array:
        return self._weight * self.kernels.symbols(self.orders, z)

    def gain(self, z: float) -> float:
        return float(1 / self.symbols(z).min())

    def gains(self, z: Array) -> Array:
        """Those of the highest order, which is the least stable."""
        (weights,), (direct,) = self.weights(self.orders.max(keepdims=True))
        return 1 / (z * (direct + (1 / (z[:, None] + self.rates)) @ weights))

    def fading(self, level: int, age: float, later: float) -> float:
        """The highest order forgets the least, and none forgets within its fastest mode."""
        first, last = (max(each, 1 / self.rates[-1]) for each in (age, later))
        return float((first / last) ** (1 - self.orders.max()))

    def kernel_over_gain(self, z: float, age: float) -> Array:
        """Return, for each order, what is left of an impulse of this ``age`` over the gain at z."""
        gammas = np.array([math.gamma(1 + order) for order in self.orders])
        return self.orders / gammas * self.symbols(z) / self.symbols(1 / age) / age


def lift_of(operator: Operator, rule: Rule, window: Window) -> Lift:
    """Lift one of an operator's `parts` with the modes that ``rule`` chooses."""
    if operator.varying:
        return VariableLift(rule.power_kernels(window), operator)
    return Lift.of(operator, rule, window)
