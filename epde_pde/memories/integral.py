"""Fractional integrals."""

from __future__ import annotations

from typing import Self

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Integral, Operator
from epde_pde.lift.lift import Lift
from epde_pde.lift.rules import Rule, Window
from epde_pde.memories.memory import Memory, ModeSample, ModeStep, Relation


class IntegralMemory(Memory):
    """x drives the modes of the derivative that the integral inverts, and their sum is the value.

    An error in the modes shows in the value. Its drift is the change of x that would make up for
    it.
    """

    differentiates = keeps_initial_value = False

    @classmethod
    def of(cls, operator: Operator, rule: Rule, window: Window) -> Self:
        assert isinstance(operator, Integral)
        return cls(operator, Lift.of(operator.derivative, rule, window))

    def relation(self, modes: ModeStep) -> Relation:
        shifts = modes.differentiation @ modes.outputs()[:1]  # history + G x = G (x + shifts)
        drive = np.eye(len(modes.z))
        return Relation(1 / modes.gains.T[:1], modes.responses[:1], drive, None, shifts)

    def value(self, sample: ModeSample) -> Array:
        return sample.modes(self.lift.total[None])

    def transfer(self, z: Array) -> Array:
        return 1 / self.lift.eliminate(z).gains.T[:1]

    def persistence(self, duration: float) -> Array:
        return -self.lift.persistence(duration)[:1, None] * self.transfer(np.array([1 / duration]))

    def drift(self, error: ModeSample, modes: ModeStep) -> Array:
        return -error.drive()[None, None]

    def fading(self, level: int, age: float, later: float) -> float:
        return 0.0  # x has no inertia, and so forgets an error at once
