"""An example of a kind of memory: Caputo's derivative times a positive factor w(t)."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Operator
from epde_pde.lift.operators import Caputo
from epde_pde.memories.caputo import CaputoMemory
from epde_pde.memories.memory import ModeSample, ModeStep, Relation


class Weighted(Operator):
    """w(t) D^α u, for α in (0, 1] and w > 0."""

    kind = "weighted"

    def __init__(self, alpha: float, w: Callable[[float], float]) -> None:
        if alpha > 1:
            raise ValueError(f"alpha of Weighted must lie in (0, 1], not {alpha:g}.")
        super().__init__(Caputo(alpha).powers, f"Weighted({alpha:.15g})")
        self.w = w

    def fingerprint(self, t: float) -> Array:
        return np.array([self.w(t)])


class WeightedMemory(CaputoMemory):
    """The modes and their drive q are Caputo's, and the value is w q."""

    operator: Weighted
    _w = np.ones(1)  # at the stages

    def at(self, times: Array) -> Self:
        memory = copy.copy(self)
        memory._w = np.array([self.operator.w(t) for t in times.tolist()], float)
        return memory

    def relation(self, modes: ModeStep) -> Relation:
        plain, w = super().relation(modes), self._w
        return plain._replace(
            gains=plain.gains / w[-1],
            matrices=w[:, None] * plain.matrices,
            decoupled=bool((w == w[-1]).all()),
        )

    def value(self, sample: ModeSample) -> Array:
        return self._w[-1] * super().value(sample)

    def transfer(self, z: Array) -> Array:
        return super().transfer(z) / self._w[-1]
