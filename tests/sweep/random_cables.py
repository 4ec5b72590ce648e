"""Random cable and Fokker–Planck equations with rough data, against Laplace inversion."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from known import inverted
from manufactured import Outcome, random_times
from problems import Rod
from scipy.sparse.linalg import spsolve
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt


def solve_random_cable(seed, comm=MPI.COMM_SELF, **options):
    """Solve u_t = κ D^(1−α) u_xx − μ D^(1−β) u + f. A long rod is stepped in a subspace."""
    rng = np.random.default_rng(seed)
    T, unit, rtol = 10 ** rng.uniform([-6, -12, -8], [6, 12, -3])
    alpha, beta = rng.uniform(0.05, 1, 2)
    kappa, mu, f = 10 ** rng.uniform(-2.5, 1, 3) * [1, *rng.choice([0, 1], 2)]
    centre, cells = rng.uniform(0.3, 0.7), rng.choice([16, 2100])
    rod = Rod(1.0, lambda x: unit * (np.abs(x[0] - centre) < 0.2), cells, comm)
    u, v = rod.u, rod.v
    k = fem.Constant(rod.V.mesh, np.array([kappa / T**alpha, mu / T**beta, f * unit / T]))
    flux, leak = Dt(u.dx(0), ep.RiemannLiouville(1 - alpha)), Dt(u, ep.RiemannLiouville(1 - beta))
    rod.F = ((Dt(u, 1) + k[1] * leak - k[2]) * v + k[0] * flux * v.dx(0)) * dx
    mass, stiffness = rod.matrices()

    def transform(z):
        matrix = (z + mu * z ** (1 - beta)) * mass + kappa * z ** (1 - alpha) * stiffness
        return np.pad(spsolve(matrix[1:-1, 1:-1], (mass @ (rod.u0 / unit + f / z))[1:-1]), 1)

    stepper, error = rod.stepper(T, rtol=rtol, **options), 0.0
    for tau in random_times(rng)[:: rng.choice([-2, -7])][::-1]:
        stepper.advance(T * tau)
        wanted = inverted(transform, tau)
        miss = np.abs(rod.values() / unit - wanted).max()
        error = max(error, miss / (rtol * (1e-3 + np.abs(wanted).max())))
    label = f"cable {seed}: rtol {rtol:.0e}, α {alpha:.2f}, β {beta:.2f}, {cells} cells"
    return Outcome(error, stepper.stats.steps, stepper.stats.rejected, label)
