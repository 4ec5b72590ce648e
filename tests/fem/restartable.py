"""Runs that the checkpoint tests break and resume. Each returns u and its stepper."""

from pathlib import Path

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it first)

import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import Rod, diffusion, interval, spinodal, square, step_data, unknown
from ufl import dx, inner

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc, read_mesh


def uniform(end=1.0):
    rod = Rod(0.5)
    return rod.u, rod.stepper(end, dt=0.013, order=5)


def wave():
    rod = Rod(ep.Caputo(1.5) + ep.Tempered(0.4, 2))
    return rod.u, rod.stepper(du0=lambda x: x[0] * (1 - x[0]), rtol=1e-3)


def from_file():
    data = read_mesh(Path(__file__).parent / "meshes" / "data" / "disk-4.1-binary.msh")
    u, v = unknown(data.mesh, ("Lagrange", 3, (2,)))
    V, t = u.function_space, fem.Constant(data.mesh, 0.0)
    rim = fem.locate_dofs_topological(V, 1, data.boundary("rim"))
    bc = dirichletbc(lambda x, t: (t * x[0], np.sin(t + x[1])), rim, V)
    F, times = diffusion(u, v, ep.Distributed(1, (0, 1))), ep.graded((0, 1), 40, 2)
    return u, TimeStepper(F, u, (0, 1), t=t, bcs=[bc], times=times, order=3)


def phase_field():
    u, model = spinodal(0.7, 6)
    return u, TimeStepper(model.residual, u, (0, 1), rtol=1e-3)


def discontinuous():
    coarse = square(2, ghost_mode=mesh.GhostMode.shared_facet)
    coarse.topology.create_entities(1)
    u, v = unknown(mesh.refine(coarse)[0], ("DG", 1))
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    F = (Dt(u, 0.3) + Dt(u, 0.9) + u**3 - ufl.sin(9 * x[0]) - x[1] ** 2) * v * dx
    return u, TimeStepper(F, u, (0, 1), dt=0.05)


def by_radau():
    u, model = spinodal(0.7, 3)
    return u, TimeStepper(model.residual, u, (0, 0.5), method="Radau", rtol=1e-2)


def varying_order():
    u, v = unknown(square(3), initial=step_data)
    x, t = ufl.SpatialCoordinate(u.function_space.mesh), fem.Constant(u.function_space.mesh, 0.0)
    F = diffusion(u, v, 0.6 + t * (x[0] - 0.5) / 4)
    return u, TimeStepper(F, u, (0, 1), t=t, dt=0.07, order=3)


def edge_elements():
    u, v = unknown(square(3), ("N1curl", 1), lambda x: (x[1], step_data(x)))
    return u, TimeStepper(
        (inner(Dt(u, 0.5), v) + ufl.curl(u) * ufl.curl(v)) * dx, u, (0, 1), dt=0.1
    )


def more_ranks_than_cells():
    domain = interval(1)
    u, v = unknown(domain, ("Lagrange", 4), lambda x: x[0] ** 2)
    return u, TimeStepper(diffusion(u, v, 0.5) + u**3 * v * dx, u, (0, 1), rtol=1e-3)


PORTABLE = [uniform, wave, from_file, phase_field, discontinuous, by_radau, varying_order]
PORTABLE += [more_ranks_than_cells]


def samples(u):
    points = np.random.default_rng(0).uniform(0, 0.7, (20, u.function_space.mesh.geometry.dim))
    return Probes(u, points)()
