"""Linear problems against exact solutions: orders, tolerances and units."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from known import observed_order, relaxation
from problems import (
    WORLD,
    Rod,
    boundary_dofs,
    diffusion,
    integral,
    interval,
    nodal_error,
    square,
    unknown,
)
from ufl import ds, dx, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, TimeStepper, dirichletbc


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("alpha", [0.2, 0.7])
def test_bdf_keeps_its_order_with_step_data(alpha, order):
    errors = []
    # BDF5's spurious root, 0.71, takes some 80 steps to die down; at 320 it meets rounding.
    for steps in (120, 240):
        rod = Rod(alpha)
        rod.stepper(dt=1 / steps, order=order, rtol=1e-13).solve()
        errors.append(np.abs(rod.values() - rod.exact(1.0)).max())
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_bdf_keeps_its_order_with_moving_source_and_boundary(order):
    errors = []
    for steps in (80, 160):
        rod = Rod(0.5)
        t = fem.Constant(rod.V.mesh, 0.0)
        rod.F -= 5 * (1 + t) * ufl.exp(-2 * t) * rod.v * dx
        right = boundary_dofs(rod.V, lambda x: x[0] > 0.5)
        rod.bcs.append(dirichletbc(t + ufl.exp(-3 * t), right, rod.V))
        rod.stepper(t=t, dt=1 / steps, order=order, rtol=1e-12).solve()
        exact = rod.exact(
            1.0, lambda z: 5 / (z + 2) + 5 / (z + 2) ** 2, lambda z: z**-2 + 1 / (z + 3)
        )
        errors.append(np.abs(rod.values() - exact).max())
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 3), (2, 1), (2, 2), (3, 1), (3, 2)])
def test_space_has_order_p_plus_one(dim, degree):
    errors = []
    for n in (4, 8) if (dim, degree) == (3, 2) else (8, 16):
        domain = [interval, square, lambda n: mesh.create_unit_cube(WORLD, n, n, n)][dim - 1](n)
        u, v = unknown(domain, ("Lagrange", degree), lambda x: np.sin(np.pi * x[:dim]).prod(axis=0))
        bc = fem.dirichletbc(0.0, boundary_dofs(u.function_space), u.function_space)
        TimeStepper(diffusion(u, v, 0.5), u, (0, 1), bcs=[bc], dt=0.01, order=5).solve()
        amplitude = fem.Constant(domain, float(relaxation(1.0, 0.5, dim * np.pi**2)))
        exact = amplitude * math.prod(ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(domain))
        errors.append(integral((u - exact) ** 2) ** 0.5)
    assert observed_order(errors) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 1.0])
def test_adaptive_steps_meet_the_tolerance_with_rough_data(alpha, rtol):
    rod = Rod(alpha, cells=32)
    stepper = rod.stepper(rtol=rtol, atol=1e-3 * rtol)
    for time in (1e-7, 1e-4, 1e-2, 0.3, 1.0):
        stepper.advance(time)
        exact = rod.exact(time)
        assert stepper.t == time
        assert np.abs(rod.values() - exact).max() < 3 * rtol * (np.abs(exact).max() + 1e-3)


@pytest.mark.slow
def test_every_adaptive_step_that_is_reported_is_accurate():
    rod = Rod(0.4)
    for now in rod.stepper(rtol=1e-4):
        exact = rod.exact(now)
        assert np.abs(rod.values() - exact).max() < 1e-3 * np.abs(exact).max()


@pytest.mark.slow
def test_a_million_units_of_time_take_some_hundred_steps_a_decade():
    rod = Rod(0.5)
    stepper = rod.stepper(1e6, method="BDF")
    stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(1e6), abs=1e-5 * rod.exact(1e6).max())
    assert stepper.stats.steps < 2500
    assert stepper.stats.factorizations < stepper.stats.steps / 5


@pytest.mark.slow
@settings(max_examples=12)
@given(
    alpha=st.floats(0.01, 1),
    time=st.integers(-6, 6),
    length=st.integers(-9, 4),
    size=st.integers(-12, 12),
)
def test_units_do_not_matter(alpha, time, length, size):
    T, L, U, cells = 10.0**time, 10.0**length, 10.0**size, 16
    u, v = unknown(interval(cells, L), initial=lambda x: U * np.sin(np.pi * x[0] / L))
    V = u.function_space
    kappa = fem.Constant(V.mesh, 0.1 * L**2 / T**alpha)
    F = (Dt(u, alpha) * v + kappa * inner(grad(u), grad(v))) * dx
    TimeStepper(
        F, u, (0, T), bcs=[dirichletbc(0, boundary_dofs(V), V)], dt=T / 100, order=5
    ).solve()
    cosine = math.cos(np.pi / cells)
    amplitude = U * relaxation(1.0, alpha, 0.6 * cells**2 * (1 - cosine) / (2 + cosine))
    assert nodal_error(u, lambda x: amplitude * np.sin(np.pi * x[0] / L)) < 2e-9 * U


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("through", ["t", "update"])
def test_robin_neumann_and_moving_coefficients(through):
    """u = (1 + t²)(1 + x + y²) lies in P2, and BDF's only error is in the lift's modes."""
    domain = square(4)
    u, v = unknown(domain, ("Lagrange", 2), lambda x: 1 + x[0] + x[1] ** 2)
    V, t, x = u.function_space, fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    shape, kappa = 1 + x[0] + x[1] ** 2, fem.Function(fem.functionspace(domain, ("Lagrange", 1)))

    def update(now):
        t.value = now
        kappa.interpolate(lambda x: 1 + now * x[0])

    exact, k = (1 + t**2) * shape, kappa if through == "update" else 1 + t * x[0]
    source = 2 * t**1.5 / math.gamma(2.5) * shape - ufl.div(k * grad(exact))
    flux = k * inner(grad(exact), ufl.FacetNormal(domain)) - x[0] * (1 + t) * (u - exact)
    F = (Dt(u, 0.5) * v + k * inner(grad(u), grad(v)) - source * v) * dx - flux * v * ds
    bottom = boundary_dofs(V, lambda x: np.isclose(x[1], 0))
    bc = dirichletbc(lambda x, t: (1 + t**2) * (1 + x[0]), bottom, V)
    moving = {"t": t} if through == "t" else {"update": update}
    TimeStepper(F, u, (0, 1), bcs=[bc], dt=0.01, order=4, **moving).solve()
    assert nodal_error(u, lambda x: 2 * (1 + x[0] + x[1] ** 2)) < 1e-7


@pytest.mark.ranks
def test_vector_field_on_quadrilaterals_with_an_order_for_each_component():
    domain = square(3, cell_type=mesh.CellType.quadrilateral)
    u, v = unknown(domain, ("Lagrange", 2, (2,)), lambda x: (1 + 0 * x[0], 2 + 0 * x[0]))
    V = u.function_space
    F = (Dt(u[0], 0.3) * v[0] + Dt(u[1], 0.8) * v[1] + inner(u, v) + inner(grad(u), grad(v))) * dx

    def exact(x, t=1.0):
        return relaxation(t, 0.3) + 0 * x[0], 2 * relaxation(t, 0.8) + 0 * x[0]

    TimeStepper(F, u, (0, 1), bcs=[dirichletbc(exact, boundary_dofs(V), V)], rtol=1e-7).solve()
    assert nodal_error(u, exact) < 1e-7


def test_a_late_start_only_shifts_time():
    rod = Rod(0.5)
    TimeStepper(rod.F, rod.u, (2000, 2001), bcs=rod.bcs).solve()
    assert rod.values() == pytest.approx(rod.exact(1.0), abs=1e-7)


def test_a_source_that_jumps_is_survived():
    rod = Rod(0.5, lambda x: 0 * x[0])
    t = fem.Constant(rod.V.mesh, 0.0)
    rod.F -= ufl.conditional(t > 0.37, 1, 0) * rod.v * dx
    rod.stepper(t=t, rtol=1e-4).solve()
    assert rod.values() == pytest.approx(rod.exact(0.63, lambda z: 1 / z), abs=1e-4)


def test_the_papers_rule_warns_outside_its_range():
    with pytest.warns(ep.AccuracyWarning, match="GaussJacobi"):
        Rod(0.5).stepper(1e6, dt=1e4, rule=ep.GaussJacobi(30))
