"""Noticing a given step that is too long to tell the true root of its equations from a false one.

Where the solution can grow like D u = λu, a step has the matrix 1/g − λ. The true root is the one
that shorter steps lead to, so on the way to it that matrix stays positive. In a system, this asks
that the response to a shift of the history, 1 / (1 − gλ), has no eigenvalue in the left half-plane.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.stepping.control.spectrum import response_spectrum
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.norm import TINY

# A new Jacobian is checked once the step has grown or the solution has moved by this share, or
# after this many factorizations. To check them all would triple the cost of multigrid runs.
_CHANGE, _MOST_UNCHECKED = 0.25, 10


class RootCheck:
    """Looks at the Jacobians of a method's attempts.

    An old one needs no second look: Newton's method would diverge with it if a sign had changed.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        self._factorizations, self._h, self._moved = 0, 0.0, 0.0  # at and since the last check

    def in_doubt(self, h: float, struggled: bool) -> bool:
        """Say whether the attempt may be false. It has ``struggled`` if it renewed its Jacobian."""
        method, norm = self._method, self._method.norm
        unchecked = method.stats.factorizations - self._factorizations
        if not unchecked:
            return False
        sizes = np.maximum(norm.sizes(method.ends[0]), norm.peak) + TINY
        weights = norm.spread(norm.fields.differential / sizes)
        direction = weights * (method.ends[0] - method.value)
        moved = float(norm.sizes(direction).max())
        self._moved += moved
        if h < (1 + _CHANGE) * self._h and self._moved < _CHANGE and unchecked < _MOST_UNCHECKED:
            return False
        doubt = False
        with suppress(StepFailure):
            doubt = self._grows_too_fast(direction, weights)
            if struggled and moved > _CHANGE and not doubt:  # it may have leapt over such a place
                method.problem.linearize(method.value)
                doubt = self._grows_too_fast(direction, weights)
        self._factorizations, self._h, self._moved = method.stats.factorizations, h, 0.0
        return doubt

    def _grows_too_fast(self, direction: Array, weights: Array) -> bool:
        values, uncertainty = response_spectrum(self._method, direction, weights)
        return bool((values.real < -uncertainty).any())
