"""Noticing given steps that amplify a mode which the equations do not.

BDF of order 3 to 5 does so for eigenvalues near the imaginary axis. Such a mode soon dominates the
high differences of the solution, so the spectrum is looked at only when those have doubled.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.memories.memory import Memory
from epde_pde.stepping.constants import KRYLOV_VECTORS
from epde_pde.stepping.control.spectrum import response_spectrum
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt
from epde_pde.stepping.norm import TINY
from epde_pde.stepping.tree import Node

_CIRCLE = np.exp(2j * np.pi * np.linspace(0, 1, 1025))


@dataclass(frozen=True, kw_only=True, eq=False)
class StabilityCheck(Node):
    """The ``least`` size of the high difference so far, and its size when it was last ``checked``.

    It looks so rarely that it takes fewer solves than the steps do.
    """

    least: Array | float = math.inf
    checked: Array | float = 0.0

    def after(self, method: Method, attempt: Attempt) -> tuple[StabilityCheck, bool]:
        """Also say whether the steps so far amplify a mode that should not grow so."""
        norm, scale, steps = method.norm, attempt.start.scale, attempt.start.steps
        if not steps or steps % KRYLOV_VECTORS or (found := method.unstable_part(attempt)) is None:
            return self, False
        rough, rates = found
        sizes = norm.sizes(rough) * norm.fields.differential
        least = np.minimum(self.least, sizes)
        if (sizes <= 2 * np.maximum(least, self.checked) + scale.tolerance(scale.last)).all():
            return replace(self, least=least), False
        check = StabilityCheck(least=least, checked=np.maximum(self.checked, sizes))
        weights = norm.spread(norm.fields.differential / (np.maximum(scale.peak, sizes) + TINY))
        try:
            values, uncertainty = response_spectrum(method, attempt, weights * rough, weights)
        except StepFailure:
            return check, False
        oscillating = values[np.abs(values.imag) > uncertainty]
        return check, any(
            _amplifies(memory, rates, oscillating, attempt.step.h, steps)
            for memory in attempt.memories
            if memory.differentiates and len(oscillating)
        )


def _amplifies(
    memory: Memory, rates: Callable[[Array], Array], responses: Array, h: float, steps: int
) -> bool:
    """Count the growing roots of each mode, in the steps and in the equation.

    A step takes ζ^(−n) for the exponential of rate z(ζ), and a mode has the roots of g / G(z) = gλ,
    with the gain G. The argument principle counts those that the steps have raised by √2, and those
    that the equation has raised by half as much in the exponent. Of several orders the last is the
    highest, and so the least stable.
    """
    contour = rates(_CIRCLE * 2 ** (-1 / (2 * steps))) / h
    growing = np.maximum(contour.real, math.log(2) / (4 * steps * h)) + 1j * contour.imag
    gain, counts = memory.transfer(rates(np.zeros(1)) / h)[-1], []
    for z in (contour, growing):
        symbols = (gain / memory.transfer(z)[-1])[:, None] - (1 - 1 / responses)
        counts.append(np.angle(symbols[1:] / symbols[:-1]).sum(axis=0) / (2 * np.pi))
    return bool((np.abs(counts[0]) > np.abs(counts[1]) + 0.5).any())
