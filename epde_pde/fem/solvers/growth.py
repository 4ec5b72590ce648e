"""Looking for modes that grow, which a subspace would lose while they are too faint to see."""

from __future__ import annotations

import math

import numpy as np

from epde_pde.fem.solvers.projection import Projection
from epde_pde.stepping.constants import KRYLOV_VECTORS
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.grids import EPS


def has_growing_mode(projection: Projection, bearable: list[float]) -> bool:
    """Say whether some mode D u = λu has a λ beyond the ``bearable`` weights of the blocks.

    The response P⁻¹ M / g of a long step has the eigenvalues 1 / (1 − gλ), and those of growing
    modes stand apart. So a few of its powers on a random vector bring them into the subspace.
    """
    full = projection.full
    vector, weights = irregular(projection.subspace.owned, full.setup.comm.rank), full.weights
    for _ in range(KRYLOV_VECTORS):
        full.setup.stats.solves += 1
        vector = full.solver.solve(full.inertia([vector] * (len(weights) - 1)), rtol=1e-4)
        projection.grow(vector)
    values = projection.response_spectrum(weights)
    share = min(np.divide(bearable[1:], weights[1:]))  # of 1 / g, which Re λ may reach
    return bool(((1 - share) * np.abs(values) ** 2 > values.real + math.sqrt(EPS)).any())
