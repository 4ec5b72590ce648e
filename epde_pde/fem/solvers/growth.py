"""Looking for modes that grow, which a subspace would lose while faint, or that oscillate."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.solvers.projection import Projection
from epde_pde.stepping.constants import KRYLOV_VECTORS
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.bdf import STABLE_UP_TO


def slow_spectrum(projection: Projection) -> Array:
    """Return 1 / (1 − gλ) for some modes D u = λu, where g is the gain of the solver's matrix.

    These are the eigenvalues of the response P⁻¹ M / g of a long step, and those of growing modes
    stand apart. So a few of its powers on a random vector bring them into the subspace.
    """
    full = projection.full
    vector, weights = irregular(projection.subspace.owned, full.setup.comm.rank), full.term_weights
    for _ in range(KRYLOV_VECTORS):
        full.setup.stats.solves += 1
        vector = full.solver.solve(full.inertia([vector] * (len(weights) - 1)), rtol=1e-4)
        projection.grow(vector)
    return projection.response_spectrum(weights)


def has_growing_mode(spectrum: Array, weights: Sequence[float], bearable: Sequence[float]) -> bool:
    """Say whether a λ of the ``spectrum`` at these ``weights`` is beyond the ``bearable`` ones."""
    share = min(np.divide(bearable[1:], weights[1:]))  # of 1 / g, which Re λ may reach
    return bool(((1 - share) * np.abs(spectrum) ** 2 > spectrum.real + math.sqrt(EPS)).any())


def has_oscillating_mode(spectrum: Array, order: float) -> bool:
    """Say whether BDF4 could amplify a mode of the ``spectrum``, at this fractional ``order``."""
    scaled = (spectrum - 1) * spectrum.conj()  # which points the way of λ
    is_clear = np.abs(scaled.imag) > math.sqrt(EPS)
    return bool((is_clear & (np.abs(np.angle(scaled)) < order * np.pi / STABLE_UP_TO[4])).any())
