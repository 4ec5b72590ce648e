"""What a history at quadrature points costs, and what a global unknown does."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import side_by_side
from ufl import dx, grad, inner

from epde_pde.fem import Dt, TimeStepper, dirichletbc

STEPS = 40


def _times_of_a_step(steppers):
    """Leave out the first, in which a linear problem is factorized."""
    runs = list(map(iter, steppers))
    side_by_side(runs, 1)
    return side_by_side(runs, STEPS - 1)


def _solid(cells, degree, has_memory):
    """A neo-Hookean cube that is pulled and sheared. The elastic one has a negligible drag."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    V, t = fem.functionspace(domain, ("P", degree, (3,))), fem.Constant(domain, 0.0)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    F = ufl.Identity(3) + grad(u)
    inverse, measure = ufl.inv(F.T * F), dx(degree=degree)
    S = ufl.Identity(3) - inverse + 4 * ufl.ln(ufl.det(F)) * inverse
    form = inner(F * (S + 0.5 * Dt(S, 0.3) if has_memory else S), grad(v)) * measure
    if not has_memory:
        form += 1e-12 * inner(Dt(u), v) * measure
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    bc = dirichletbc(t * x[0] * ufl.as_vector([0.4, 0.2, 0]), ends, V)
    return TimeStepper(form, u, (0, 1), t=t, bcs=[bc], dt=1 / STEPS, rtol=1e-6)


def finite_strain(quick):
    for cells, degree in [(2, 1)] if quick else [(16, 1), (8, 2)]:
        elastic, viscous = _times_of_a_step(_solid(cells, degree, m) for m in (False, True))
        yield (
            f"a step of a finite-strain solid over an elastic one, P{degree} on {cells}³",
            f"{viscous / elastic:.2f} ({viscous:.2f} and {elastic:.2f} s)",
        )


def _diffusion(domain, has_reservoir, nonlinear):
    """Diffusion that exchanges mass everywhere with a reservoir, or with a constant."""
    u = fem.Function(fem.functionspace(domain, ("P", 1)))
    u.interpolate(lambda x: np.cos(3 * x[0]) + x[1])
    v, r = ufl.TestFunction(u.function_space), fem.Constant(domain, 0.0)
    if has_reservoir:
        r = fem.Function(fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell())))
    sink = u - r + u**3 if nonlinear else u - r
    F, unknowns = [((Dt(u, 0.5) + sink) * v + inner(grad(u), grad(v))) * dx], [u]
    if has_reservoir:
        F += [(Dt(r) + r - u) * ufl.TestFunction(r.function_space) * dx]
        unknowns += [r]
    return TimeStepper(F, unknowns, (0, 1), dt=1 / STEPS)


def global_unknown(quick):
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
        yield "a step with a global unknown", "needs DOLFINx 0.11"
        return
    world = MPI.COMM_WORLD
    domains = [mesh.create_unit_square(world, *[4 if quick else 316] * 2)]
    domains += [] if quick else [mesh.create_unit_cube(world, 46, 46, 46)]
    for domain in domains:
        for nonlinear in (False,) if quick else (False, True):
            alone, joined = _times_of_a_step(_diffusion(domain, r, nonlinear) for r in (0, 1))
            yield (
                f"a {'non' * nonlinear}linear step with a global unknown over one without, "
                f"{domain.topology.dim}D",
                f"{joined / alone:.2f} ({1e3 * joined:.0f} and {1e3 * alone:.0f} ms)",
            )
