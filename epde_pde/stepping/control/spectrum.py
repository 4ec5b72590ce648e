"""A few eigenvalues of the equations, from solves with the matrix of a step."""

from __future__ import annotations

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.constants import KRYLOV_VECTORS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt


def response_spectrum(
    method: Method, attempt: Attempt, direction: Array, weights: Array
) -> tuple[Array, Array]:
    """Return eigenvalues of the response to a shift of the history, and their uncertainty.

    A mode D u = λu has the eigenvalue 1 / (1 − gλ). Arnoldi's method begins at ``direction``, and
    works on vectors that the ``weights`` have freed of their units.
    """
    total, nothing = method.norm.comm.sum, (np.zeros(0), np.zeros(0))
    sizes = (weights > 0) / np.where(weights > 0, weights, 1.0)

    def length(vector: Array) -> float:
        return float(np.sqrt(total(np.array([np.vdot(vector, vector).real]))[0]))

    if not (start := length(direction)):
        return nothing
    basis = [direction / start]
    hessenberg = np.zeros((KRYLOV_VECTORS + 1, KRYLOV_VECTORS), direction.dtype)
    for column in range(KRYLOV_VECTORS):
        shifts = [t.operand.variation(attempt.value, sizes * basis[-1]) for t in attempt.terms]
        image = weights * method.response(attempt, shifts, rtol=1e-8)
        for _ in range(2):
            shares = total(np.array([np.vdot(vector, image) for vector in basis]))
            image = image - sum(s * vector for s, vector in zip(shares, basis, strict=True))
            hessenberg[: column + 1, column] += shares
        hessenberg[column + 1, column] = rest = length(image)
        if not rest > 1e-9:
            break
        basis.append(image / rest)
    if not np.isfinite(hessenberg).all():
        return nothing
    values, vectors = np.linalg.eig(hessenberg[: column + 1, : column + 1])
    return values, 3 * rest * np.abs(vectors[-1]) + 1e-6
