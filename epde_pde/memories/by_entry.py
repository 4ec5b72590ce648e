"""Caputo's derivative with another order for each entry, as in a sweep over parameters."""

from __future__ import annotations

from typing import Self

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Operator, Varying
from epde_pde.lift.power_kernels import PowerKernels
from epde_pde.memories.memory import ModeSample, ModeStep, Relation
from epde_pde.memories.variable_order import VariableOrderMemory


class OrdersByEntry(Operator):
    """An order in (0, 1] for each entry. To error control, the lowest and highest stand for all."""

    kind = "by entry"

    def __init__(self, orders: Array) -> None:
        self.orders, ends = tuple(orders.tolist()), np.array([orders.min(), orders.max()])
        super().__init__([], f"{len(orders)} orders", (), [Varying(lambda t: ends, 1.0, False)])


class ByEntryMemory(VariableOrderMemory):
    """All entries share the rates of their modes, and each reads them with its own weights.

    So the arrays of its `Relation` have a last axis for the entries, and the cost of a step does
    not grow with the number of orders.
    """

    def __init__(self, operator: Operator, kernels: PowerKernels) -> None:
        assert isinstance(operator, OrdersByEntry)
        super().__init__(operator, kernels)
        self._take(operator.varying[0].orders(0.0)[:, None])
        weights, self._own_direct = kernels.weights(np.array(operator.orders))
        self._own_weights = weights.T.copy()

    def at(self, times: Array) -> Self:
        return self

    def relation(self, modes: ModeStep) -> Relation:
        weights, size = self._own_weights, self.lift.size
        matrices = modes.filters().transpose(1, 2, 0) @ weights
        matrices += modes.differentiation[..., None] * self._own_direct
        free = modes.free(np.broadcast_to(np.eye(size)[:, None], (size, len(modes.z), size)))
        remembered = np.einsum("jsn,jn->ns", free, weights)[..., None]
        shifts = np.linalg.solve(matrices.transpose(2, 0, 1), remembered)[..., 0].T
        gains = self._own_transfer(modes.z)
        history = free[0] + modes.origin
        return Relation(gains[None], matrices[None], modes.differentiation, history, shifts[None])

    def value(self, sample: ModeSample) -> Array:
        remembered = (sample.modes(np.eye(self.lift.size)) * self._own_weights).sum(axis=0)
        return (remembered + self._own_direct * sample.drive())[None]

    def accumulation(self, relation: Relation, duration: float, h: float) -> float:
        return float((self._own_transfer(np.array([1 / duration])) / relation.gains).max())

    def _own_transfer(self, z: Array) -> Array:
        kernels = (1 / (z[:, None] + self.lift.rates)) @ self._own_weights
        return 1 / (z[:, None] * (self._own_direct + kernels))
