"""Systems that leave something free, have no solution, or are badly scaled."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem
from known import relaxation
from problems import boundary_dofs, integral, largest, mixed, square, unknown
from ufl import div, dx, grad, inner, sym

import epde_pde as ep
from epde_pde.fem import Dt, TimeStepper, dirichletbc

pytestmark = pytest.mark.ranks
every_kind_of_step = pytest.mark.parametrize("steps", [{"rtol": 1e-4}, {"dt": 0.02}])


def cavity(steps, pinned, convection):
    domain = square(6)
    parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    w, test = unknown(domain, mixed_element(parts))
    (u, p), (v, q), W = ufl.split(w), ufl.split(test), w.function_space
    rate, _ = ufl.split(Dt(w, 0.7)) if pinned else (Dt(u, 0.7), None)
    F = (inner(rate, v) + 0.1 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    if convection:
        F += inner(grad(u) * u, v) * dx
    walls = fem.locate_dofs_geometrical(
        (W.sub(0), W.sub(0).collapse()[0]), lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499
    )
    bcs = [
        dirichletbc(
            lambda x, t: (t * x[0] * (1 - x[0]) * (x[1] > 0.999), 0 * x[0]), walls, W.sub(0)
        )
    ]
    if pinned:
        corner = fem.locate_dofs_geometrical(
            (W.sub(1), W.sub(1).collapse()[0]), lambda x: x[0] + x[1] < 1e-9
        )
        bcs.append(dirichletbc(0.0, corner, W.sub(1)))
    TimeStepper(F, w, (0, 1), bcs=bcs, **steps).solve()
    return w.sub(0).collapse().x.array, integral(p), integral(inner(grad(p), grad(p)))


@pytest.mark.quick_cases(1)
@every_kind_of_step
@pytest.mark.parametrize("convection", [False, True])
def test_an_enclosed_flow_needs_no_pinned_pressure(convection, steps):
    (free, mean, slope), pinned = (cavity(steps, pin, convection) for pin in (False, True))
    assert largest(free - pinned[0]) < 1e-4 * largest(free)
    assert abs(mean) < 1e-12 and slope == pytest.approx(pinned[2], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 0.8])
def test_a_pressure_that_is_unbounded_at_the_start_keeps_its_mean(alpha):
    """A lid starts at once to shear a Kelvin–Voigt solid."""
    domain = square(4)
    parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    w, test = unknown(domain, mixed_element(parts))
    (u, p), (v, q), U = ufl.split(w), ufl.split(test), w.function_space.sub(0)
    F = (inner(grad(u) + Dt(grad(u), alpha), grad(v)) - p * div(v) - q * div(u)) * dx
    walls = fem.locate_dofs_geometrical(
        (U, U.collapse()[0]), lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499
    )
    lid = dirichletbc(lambda x, t: (x[0] * (1 - x[0]) * (x[1] > 0.999), 0 * x[0]), walls, U)
    w.sub(1).interpolate(lambda x: 2 + 0 * x[0])
    TimeStepper(F, w, (0, 1), bcs=[lid], rtol=1e-4).solve()
    assert integral(p) == pytest.approx(2, abs=1e-12)


def charges(net, nonlinear):
    """D c = −c, and −Δφ = c with no-flux walls."""
    domain = square(8)
    w, v = unknown(domain, mixed(domain, 2, 2))
    w.sub(0).interpolate(lambda x: net + x[0] - 0.5)
    w.sub(1).interpolate(lambda x: 5 + 0 * x[0])
    c, phi = ufl.split(w)
    permittivity = 1 + 1e-12 * c**2 if nonlinear else 1
    return w, (
        (Dt(c, 0.5) + c) * v[0] + permittivity * inner(grad(phi), grad(v[1])) - c * v[1]
    ) * dx


@pytest.mark.quick_cases(1)
@every_kind_of_step
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_free_potential_keeps_its_mean(nonlinear, steps):
    w, F = charges(0, nonlinear)
    TimeStepper(F, w, (0, 1), **steps).solve()
    x = ufl.SpatialCoordinate(w.function_space.mesh)[0] - 0.5
    exact = 5 + float(relaxation(1, 0.5)) * (x / 8 - x**3 / 6)
    assert integral((w[1] - exact) ** 2) ** 0.5 < 2e-5


@every_kind_of_step
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_net_charge_within_no_flux_walls_has_no_solution(nonlinear, steps):
    w, F = charges(0.01, nonlinear)
    with pytest.raises(ep.ConvergenceError, match=r"singular and has no solution.*part 1"):
        TimeStepper(F, w, (0, 1), **steps).solve()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mat_mumps_icntl_14": 0}])
@pytest.mark.parametrize("steps", [{"method": "BDF"}, {"dt": 0.02, "order": 4}])
def test_a_zener_solid_in_si_units_with_its_stress_at_quadrature_points(steps, options):
    """σ + D σ = E (ε + 3 D ε) creeps under a constant load as 1 − ⅔ E_α(−t^α / 3)."""
    domain = square(6)
    domain.geometry.x[:] *= 1e-2
    points = quadrature_element("triangle", value_shape=(3,), degree=1)
    w, test = unknown(domain, mixed_element([element("P", "triangle", 1, shape=(2,)), points]))
    (u, stress), (v, q), U = ufl.split(w), ufl.split(test), w.function_space.sub(0)

    def strain(u):
        tensor = sym(grad(u))
        return ufl.as_vector([tensor[0, 0], tensor[1, 1], 2**0.5 * tensor[0, 1]])

    law = stress + Dt(stress, 0.5) - 2e9 * (strain(u) + 3 * Dt(strain(u), 0.5))
    F = (inner(stress, strain(v)) + inner(law, q) - 1e6 * v[0].dx(0)) * dx(degree=1)
    bcs = [
        dirichletbc(0.0, boundary_dofs(U.sub(n), lambda x, n=n: x[n] < 1e-9), U.sub(n))
        for n in range(2)
    ]
    TimeStepper(F, w, (0, 1), bcs=bcs, petsc_options=options, **steps).solve()
    exact = 1e-2 * 1e6 / 2e9 * (1 - 2 / 3 * relaxation(1, 0.5, 1 / 3))
    assert largest(w.sub(0).collapse().x.array) == pytest.approx(exact, rel=1e-6)
