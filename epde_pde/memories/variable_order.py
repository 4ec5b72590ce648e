"""Caputo's derivative with an order that varies in time or in space."""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Operator
from epde_pde.lift.lift import Lift
from epde_pde.lift.modes import Modes
from epde_pde.lift.power_kernels import PowerKernels
from epde_pde.lift.rules import Rule, Window
from epde_pde.memories.memory import Memory, ModeSample, ModeStep, Relation

# An order of 1 or 0 does not read the modes, but one that moves may read them later. So drifts have
# a last row for this order, at which the weights sin πα are largest.
_STRONGEST_MEMORY = 0.5


class VariableOrderMemory(Memory):
    """Modes y_j' + s_j y_j = x', from which any order is read: D^α x = k_∞ x' + Σ k_j y_j.

    The first mode has the rate 0, and so is x − x₀. It alone counts in the sum, which makes a step
    of the modes that of an ordinary derivative.
    """

    def __init__(self, operator: Operator, kernels: PowerKernels) -> None:
        super().__init__(operator, Lift([Modes(kernels.rates, np.eye(1, len(kernels.rates))[0])]))
        self.kernels, (self._varying,) = kernels, operator.varying
        self._shift = 0.0
        self._take(np.ones((1, 1)))

    @classmethod
    def of(cls, operator: Operator, rule: Rule, window: Window) -> Self:
        return cls(operator, rule.power_kernels(window))

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"tail": self.kernels.tail}

    @classmethod
    def loaded(cls, operator: Operator, saved: dict[str, Any]) -> Self:
        return cls(operator, PowerKernels(saved["level0"]["rates"], saved["tail"]))

    def at(self, times: Array) -> Self:
        orders = np.array([self._varying.orders(t) for t in times.tolist()]).T
        return self.with_orders(orders + self._shift)

    def shifted(self, shift: float) -> Self:
        """Return the memory whose orders are at all times higher by this ``shift``."""
        memory = copy.copy(self)
        memory._shift = shift
        return memory

    def with_orders(self, orders: Array) -> Self:
        """Return the memory that reads these ``orders``, an array (rows, stages)."""
        memory = copy.copy(self)
        memory._take(orders)
        return memory

    def relation(self, modes: ModeStep) -> Relation:
        weights, direct = self._weights[: len(self._orders)], self._direct[: len(self._orders)]
        matrices = np.einsum("osj,jst->ost", weights, modes.filters())
        matrices += direct[..., None] * modes.differentiation
        first_mode = np.broadcast_to(self.lift.total, (1, *weights.shape[1:]))
        free = modes.free(np.concatenate([first_mode, weights]))  # one pass over the long vectors
        history, shifts = free[0] + modes.origin, np.linalg.inv(matrices) @ free[1:]
        decoupled = bool((self._orders == self._orders[:, -1:]).all())
        gains = self.transfer(modes.z)
        return Relation(gains, matrices, modes.differentiation, history, shifts, decoupled)

    def value(self, sample: ModeSample) -> Array:
        return self._read(sample, len(self._orders))

    def transfer(self, z: Array) -> Array:
        return self._all_transfers(z)[: len(self._orders)]

    def persistence(self, duration: float) -> Array:
        """A defect moves the first mode as under x'. The others undo that, if they share it."""
        weights, direct = self._weights[:, -1], self._direct[:, -1]
        shares = weights / (self.lift.rates + 1 / duration)
        rows = -shares
        rows[:, 0] = direct + shares[:, 1:].sum(axis=1)
        return (rows * (duration / (direct + shares.sum(axis=1)))[:, None])[None]

    def drift(self, error: ModeSample, modes: ModeStep) -> Array:
        return (self._all_transfers(modes.z[:1].real) * self._read(error, len(self._weights)))[None]

    def impulse_response(self, z: float, age: float) -> Array:
        orders, (at_z, at_age) = self._orders[:, -1], self.transfer(np.array([z, 1 / age])).T
        left = orders / np.array([math.gamma(1 + order) for order in orders]) * at_age / at_z / age
        return np.append(left, [left.max()] * self._varying.moves)

    def fading(self, level: int, age: float, later: float) -> float:
        """The highest order forgets the least, and none forgets within its fastest mode."""
        first, last = (max(each, 1 / self.lift.rates[-1]) for each in (age, later))
        return float((first / last) ** (1 - self._orders[:, -1].max()))

    @property
    def importance(self) -> Array:
        return np.ones(self.lift.size)

    def _take(self, orders: Array) -> None:
        strongest = np.full((int(self._varying.moves), orders.shape[1]), _STRONGEST_MEMORY)
        weights, direct = self.kernels.weights(np.concatenate([orders, strongest]))
        self._orders, scale = orders, self._varying.weight
        self._weights, self._direct = scale * weights, scale * direct

    def _read(self, sample: ModeSample, rows: int) -> Array:
        return sample.modes(self._weights[:rows, -1]) + self._direct[:rows, -1:] * sample.drive()

    def _all_transfers(self, z: Array) -> Array:
        kernels = self._weights[:, -1] @ (1 / (z + self.lift.rates[:, None]))
        return 1 / (z * (self._direct[:, -1:] + kernels))
