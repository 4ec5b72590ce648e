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
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.norm import TINY

_KRYLOV_VECTORS = 8  # each costs a linear solve; the eigenvalues that matter stand well apart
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
        """Run Arnoldi's method on the response, from the ``direction`` in which the step went."""
        method, total = self._method, self._method.norm.comm.sum
        sizes = (weights > 0) / np.where(weights > 0, weights, 1.0)

        def length(vector: Array) -> float:
            return float(np.sqrt(total(np.array([np.vdot(vector, vector).real]))[0]))

        if not (start := length(direction)):
            return False
        basis = [direction / start]
        hessenberg = np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS), direction.dtype)
        for column in range(_KRYLOV_VECTORS):
            shifts = [(sizes * basis[-1])[term.entries] for term in method.terms]
            image = weights * method.response(shifts, rtol=1e-8)
            for _ in range(2):
                shares = total(np.array([np.vdot(vector, image) for vector in basis]))
                image = image - sum(s * vector for s, vector in zip(shares, basis, strict=True))
                hessenberg[: column + 1, column] += shares
            hessenberg[column + 1, column] = rest = length(image)
            if not rest > 1e-9:
                break
            basis.append(image / rest)
        if not np.isfinite(hessenberg).all():
            return False
        values, vectors = np.linalg.eig(hessenberg[: column + 1, : column + 1])
        uncertainty = 3 * rest * np.abs(vectors[-1]) + 1e-6
        return bool((values.real < -uncertainty).any())
