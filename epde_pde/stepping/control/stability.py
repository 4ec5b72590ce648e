"""Noticing given steps that amplify a mode which the equations do not.

BDF of order 3 to 5 does so for eigenvalues near the imaginary axis. Such a mode soon dominates the
high differences of the solution, so the spectrum is looked at only when those have doubled.
"""

from __future__ import annotations

import math

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.lift.lift import Lift
from epde_pde.stepping.constants import KRYLOV_VECTORS
from epde_pde.stepping.control.spectrum import response_spectrum
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.norm import TINY

_CIRCLE = np.exp(2j * np.pi * np.linspace(0, 1, 1025))


class StabilityCheck:
    """Looks at the attempts of ``method``, so rarely that it takes fewer solves than they do."""

    def __init__(self, method: Method) -> None:
        self._method = method
        # The least size of the high difference so far, and its size at the last look.
        self._least: Array | float = math.inf
        self._checked: Array | float = 0.0

    def is_unstable(self, h: float, steps: int) -> bool:
        """Say whether so many ``steps`` of size ``h`` amplify a mode that should not grow so."""
        method, norm = self._method, self._method.norm
        if not steps or steps % KRYLOV_VECTORS or (rough := method.unstable_part()) is None:
            return False
        sizes = norm.sizes(rough) * norm.fields.differential
        self._least = np.minimum(self._least, sizes)
        harmless = 2 * np.maximum(self._least, self._checked) + norm.tolerance(norm.last)
        if (sizes <= harmless).all():
            return False
        self._checked = np.maximum(self._checked, sizes)
        weights = norm.spread(norm.fields.differential / (np.maximum(norm.peak, sizes) + TINY))
        try:
            values, uncertainty = response_spectrum(method, weights * rough, weights)
        except StepFailure:
            return False
        lifts = [term.lift for term in method.terms if not term.lift.is_integral]
        swinging = values[np.abs(values.imag) > uncertainty]
        return any(self._amplifies(lift, swinging, h, steps) for lift in lifts if len(swinging))

    def _amplifies(self, lift: Lift, responses: Array, h: float, steps: int) -> bool:
        """Count the growing roots of each mode, in the steps and in the equation.

        A step takes ζ^(−n) for the exponential of rate z(ζ), and a mode has the roots of
        g / G(z) = gλ, with the gain G. The argument principle counts those that the steps have
        raised by √2, and those that the equation has raised by half as much in the exponent.
        """
        rates = self._method.rate_of
        contour = rates(_CIRCLE * 2 ** (-1 / (2 * steps))) / h
        growing = np.maximum(contour.real, math.log(2) / (4 * steps * h)) + 1j * contour.imag
        gain, counts = lift.gains(rates(np.zeros(1)) / h), []
        for z in (contour, growing):
            symbols = (gain / lift.gains(z))[:, None] - (1 - 1 / responses)
            counts.append(np.angle(symbols[1:] / symbols[:-1]).sum(axis=0) / (2 * np.pi))
        return bool((np.abs(counts[0]) > np.abs(counts[1]) + 0.5).any())
