"""Derivatives of a constant order: Caputo's, Riemann and Liouville's, and those above order 1."""

from __future__ import annotations

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Operator
from epde_pde.lift.lift import Lift
from epde_pde.memories.memory import Memory, ModeSample, ModeStep, Relation

_INSTANT = 1e20  # rate · time; only the trace of an ordinary derivative is so fast


class DerivativeMemory(Memory):
    """The value d = D x drives the modes, and x is their sum."""

    def relation(self, modes: ModeStep) -> Relation:
        matrix = modes.differentiation
        return Relation(modes.gains.T[:1], matrix[None], matrix, modes.outputs()[0])

    def value(self, sample: ModeSample) -> Array:
        return sample.drive()[None]

    def transfer(self, z: Array) -> Array:
        return self.lift.levels[0](z)[None]

    def persistence(self, duration: float) -> Array:
        return self.lift.persistence(duration)[:, None]

    def drift(self, error: ModeSample, modes: ModeStep) -> Array:
        return modes.gains[0].real[:, None, None] * error.drive()


class CaputoMemory(DerivativeMemory):
    """Orders up to 1: x = x₀ + Σ c_j y_j. Under a bounded kernel, the fastest mode acts at once."""

    def fading(self, level: int, age: float, later: float) -> float:
        first, last = (self.lift.kernel(0, t) + self._instant_gain(t) / t for t in (age, later))
        return min(last / (first or 1.0), 1.0)  # a mode may count as instant only at the later age

    def jumps_within(self, h: float) -> bool:
        return self._instant_gain(h) > float(self.lift.levels[0](1 / h)) / 100

    def _instant_gain(self, h: float) -> float:
        """Return the gain of the modes that act at once, for a step of size ``h``."""
        (modes,) = self.lift.levels
        instant = modes.rates * h > _INSTANT
        return float((modes.gains[instant] / modes.rates[instant]).sum())


class RiemannLiouvilleMemory(CaputoMemory):
    """x = Σ c_j y_j. The modes see x jump from zero at the start, so no t^(−α) is evaluated."""

    keeps_initial_value = False


class HigherOrderMemory(DerivativeMemory):
    """Orders above 1: the modes add up to a derivative of x, which the lift integrates."""

    def __init__(self, operator: Operator, lift: Lift) -> None:
        super().__init__(operator, lift)
        self.derivatives = lift.top

    def transfer(self, z: Array) -> Array:
        return self.lift.eliminate(z).gains.T[:1]

    def value_error(self, drift: Array, duration: float) -> Array:
        return drift[-1] / self.lift.levels[-1](np.array(1 / duration))

    def accumulation(self, relation: Relation, duration: float, h: float) -> float:
        return duration / h
