"""The choice of a solver, and what happens when it does badly."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import WORLD, Rod, boundary_dofs, diffusion, interval, largest, step_data, unknown
from ufl import dx, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, TimeStepper, dirichletbc
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.la import defaults
from epde_pde.fem.la.defaults import Defaults, Work


@pytest.fixture
def multigrid_at_any_size(monkeypatch):
    monkeypatch.setattr(defaults, "_LEAST_SAVING", -np.inf)


def test_the_work_ahead_decides_between_factors_and_multigrid():
    V = unknown(mesh.create_unit_cube(WORLD, 24, 24, 24))[0].function_space
    chosen = [
        Defaults(ProductSpace([V]), {}, work).options(True)
        for work in (Work(1, 1000), Work(100, 100))
    ]
    assert [options["pc_type"] for options in chosen] == ["cholesky", "gamg"]


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize(("diffusivity", "cubic"), [(1e-3, 0), (1e-3, 1), (1e-6, 0)])
def test_a_solver_that_stalls_gives_way(diffusivity, cubic, multigrid_at_any_size):
    results, domain = [], mesh.create_unit_cube(WORLD, 10, 10, 10)
    for options in (None, {"pc_type": "lu"}):
        u, v = unknown(domain, initial=step_data)
        F = (Dt(u, 0.5) + 3 * u.dx(0) + u.dx(1) + (u**3 if cubic else 0)) * v * dx
        F += diffusivity * inner(grad(u), grad(v)) * dx
        bcs = [dirichletbc(0.0, boundary_dofs(u.function_space), u.function_space)]
        stepper = TimeStepper(F, u, (0, 1), bcs=bcs, dt=0.25, petsc_options=options)
        results.append(stepper.solve().x.array)
        assert stepper.stats.linear_iterations < 3000
    assert largest(results[0] - results[1]) < 1e-6


def test_multigrid_is_built_anew_as_the_steps_grow():
    counts = []
    for options in ({}, {"pc_gamg_reuse_interpolation": True}):
        u, v = unknown(mesh.create_unit_square(WORLD, 80, 80), initial=step_data)
        options |= {"pc_type": "gamg"}
        times = ep.graded((0, 1), 12, 8)
        stepper = TimeStepper(diffusion(u, v, 0.9), u, (0, 1), times=times, petsc_options=options)
        stepper.solve()
        counts.append(stepper.stats.linear_iterations)
    assert counts[0] < counts[1] / 1.5


@pytest.mark.parametrize("more", [{}, {"pc_type": "lu"}])
@pytest.mark.ranks
def test_ksp_type_none_is_a_direct_solve(more):
    rod = Rod(0.5)
    (stepper := rod.stepper(petsc_options={"ksp_type": "none"} | more)).solve()
    assert rod.values() == pytest.approx(rod.exact(1.0), abs=1e-7)
    assert stepper.stats.linear_iterations == 0


def test_lu_without_pivoting_gives_way_if_the_matrix_needs_it(caplog):
    """With Dt in the other equation, a real pair has next to nothing on its diagonal."""
    caplog.set_level("INFO", "epde_pde")
    u, v = unknown(interval(8), ("Lagrange", 1, (2,)), lambda x: [1 + 0 * x[0], 0 * x[0]])
    F = ufl.inner(ufl.perp(Dt(u, 1)) - 1e-9 * u, v) * ufl.dx
    TimeStepper(F, u, (0, 1), dt=0.1).solve()
    assert u.x.array[1::2] == pytest.approx(-1e-9, rel=1e-6) and "without pivoting" in caplog.text
