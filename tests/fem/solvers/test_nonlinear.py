"""Nonlinear and coupled problems, and the places where Dt may stand."""

import warnings
from contextlib import suppress

import launch
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from known import observed_order, relaxation, relaxation_with_symbol
from problems import (
    WORLD,
    Rod,
    boundary_dofs,
    diffusion,
    interval,
    largest,
    mixed,
    nodal_error,
    square,
    unknown,
)
from ufl import avg, dS, dx, grad, inner, jump

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc

CASE_FIVE = 0.6154208051524  # D^0.7 y = −y³ at t = 1; tests/paper/test_paper.py confirms it
P1_RATE = 6 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))  # of sin πx on 16 cells


def one(x):
    return np.ones(x.shape[1])


def sine(x):
    return np.sin(np.pi * x[0])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_graded_steps_keep_the_order_of_a_nonlinear_problem(order):
    errors = []
    for steps in (100, 200):
        u, v = unknown(interval(2), initial=one)
        times = ep.graded((0, 1), steps, 3)
        TimeStepper(
            diffusion(u, v, 0.7) + u**3 * v * dx, u, (0, 1), times=times, order=order, rtol=1e-12
        ).solve()
        errors.append(largest(u.x.array - CASE_FIVE))
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


@pytest.mark.ranks
def test_nonlinear_rod_with_moving_ends():
    def exact(x, t=0.5):
        return np.exp(x[0]) * relaxation(t, 0.6, -1.0)

    u, v = unknown(interval(8), ("Lagrange", 4), lambda x: np.exp(x[0]))
    V, ends = u.function_space, Probes(u, [0.0, 1.0])
    F = (Dt(u, 0.6) * v + u * inner(grad(u), grad(v)) - (u - 2 * u**2) * v) * dx
    for now in TimeStepper(F, u, (0, 0.5), bcs=[dirichletbc(exact, boundary_dofs(V), V)]):
        assert ends() == pytest.approx(exact([np.array([0, 1])], now), rel=1e-14)
    assert nodal_error(u, exact) < 1e-6


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_newton_does_not_care_about_units(size):
    u, v = unknown(interval(2), initial=lambda x: size * one(x))
    F = diffusion(u, v, 0.7) + fem.Constant(u.function_space.mesh, size**-2) * u**3 * v * dx
    TimeStepper(F, u, (0, 1)).solve()
    assert largest(u.x.array / size - CASE_FIVE) < 1e-6


def test_a_huge_step_is_solved_by_the_line_search():
    u, v = unknown(interval(2), initial=lambda x: 10 * one(x))
    TimeStepper((Dt(u, 1) + ufl.atan(u)) * v * dx, u, (0, 1e3), dt=1e3, order=1).solve()
    assert largest(u.x.array + 1e3 * np.arctan(u.x.array) - 10) < 1e-10


def test_a_steady_state_stays_put():
    u, v = unknown(square(), initial=lambda x: x[0] / 3)
    V = u.function_space
    F = (Dt(u, 0.5) * v + (1 + inner(grad(u), grad(u))) * inner(grad(u), grad(v))) * dx
    bc = dirichletbc(lambda x: x[0] / 3, boundary_dofs(V), V)
    for steps in ({"dt": 0.1}, {}):
        TimeStepper(F, u, (0, 1), bcs=[bc], **steps).solve()
        assert nodal_error(u, lambda x: x[0] / 3) < 1e-14


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("place", ["grad(Dt)", "Dt(grad)", "Dt(3 u)", "two terms", "weighted"])
def test_dt_may_stand_wherever_it_is_linear(place):
    rod = Rod(0.5, sine)
    u, v, stiffness = rod.u, rod.v, inner(grad(rod.u), grad(rod.v))
    density, symbol = {
        "grad(Dt)": (
            Dt(u, 1) * v + inner(grad(Dt(u, 0.4)), grad(v)),
            lambda z: z + P1_RATE * z**0.4,
        ),
        "Dt(grad)": (
            Dt(u, 1) * v + inner(Dt(grad(u), 0.4), grad(v)),
            lambda z: z + P1_RATE * z**0.4,
        ),
        "Dt(3 u)": (Dt(3 * u + 1, 0.5) * v, lambda z: 3 * z**0.5),
        "two terms": ((Dt(u, 0.3) + 2 * Dt(u, 0.8)) * v, lambda z: z**0.3 + 2 * z**0.8),
        "weighted": ((Dt(u, 0.5) + Dt(u, 0.5) / 2) * v, lambda z: 1.5 * z**0.5),
    }[place]
    rod.F = (density + stiffness) * dx
    stepper = rod.stepper(dt=0.01, order=5)
    stepper.solve()
    assert rod.values()[8] == pytest.approx(relaxation_with_symbol(symbol, 1, P1_RATE), abs=1e-9)
    assert stepper.stats.factorizations == 1
    assert stepper.stats.solves == 100


@pytest.mark.slow
def test_the_form_may_be_nonlinear_in_dt():
    u, v = unknown(interval(2))
    TimeStepper((Dt(u, 0.5) ** 3 + Dt(u, 0.5) - 10) * v * dx, u, (0, 1)).solve()
    assert largest(u.x.array - 4 / np.sqrt(np.pi)) < 1e-5


@pytest.mark.ranks
def test_mixed_fields_with_different_orders_and_none():
    domain = square(3)
    u, v = unknown(domain, mixed(domain, 1, 2, 1))
    u.sub(0).interpolate(one)
    a, b, c = ufl.split(u)
    F = ((Dt(a, 0.4) + c) * v[0] + (Dt(b, 1) - a + b) * v[1] + (c - a * a - b) * v[2]) * dx
    stepper = TimeStepper(F, u, (0, 2))
    stepper.solve()
    ode = ep.solve_fde(
        lambda t, y: [-(y[0] ** 2) - y[1], y[0] - y[1]], (0, 2), [1, 0], [0.4, 1], rtol=1e-9
    )
    a, b = ode.y[:, -1]
    assert Probes(u, (0.3, 0.6))()[0] == pytest.approx([a, b, a * a + b], abs=2e-6)
    assert len(stepper.theta_fields(1)) == 1
    with pytest.raises(ValueError, match="alpha must name"):
        stepper.theta_fields()


@pytest.mark.ranks
def test_discontinuous_galerkin():
    domain = square(6, ghost_mode=mesh.GhostMode.shared_facet)
    u, v = unknown(domain, ("DG", 3), lambda x: np.cos(np.pi * x[0]))
    n = ufl.FacetNormal(domain)
    fluxes = inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))
    F = diffusion(u, v, 0.5) + (300 * jump(u) * jump(v) - fluxes) * dS
    TimeStepper(F, u, (0, 1), dt=0.02, order=4).solve()
    assert nodal_error(u, lambda x: relaxation(1, 0.5, np.pi**2) * np.cos(np.pi * x[0])) < 2e-5


@pytest.mark.ranks
def test_stokes_flow_with_moving_values_on_a_subspace():
    """The flow (y², x²) t with the pressure 2 t (x + y), under a force that balances D^α."""
    domain, cell = square(3), "triangle"
    kind = mixed_element([element("Lagrange", cell, 2, shape=(2,)), element("Lagrange", cell, 1)])
    w, _ = unknown(domain, kind)
    W, t, x = w.function_space, fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    shape = ufl.as_vector([x[1] ** 2, x[0] ** 2])
    force = 2 * ufl.sqrt(t / np.pi) * shape
    F = (
        inner(Dt(u, 0.5) - force, v) + inner(grad(u), grad(v)) - p * ufl.div(v) + q * ufl.div(u)
    ) * dx
    corner = fem.locate_dofs_geometrical(
        (W.sub(1), W.sub(1).collapse()[0]), lambda x: np.isclose(x[0] + x[1], 0)
    )
    bcs = [
        dirichletbc(t * shape, boundary_dofs(W.sub(0)), W.sub(0)),
        dirichletbc(0, corner, W.sub(1)),
    ]
    TimeStepper(F, w, (0, 1), t=t, bcs=bcs, dt=0.02, order=3).solve()
    assert Probes(w, (0.3, 0.6))()[0] == pytest.approx([0.36, 0.09, 1.8], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"snes_rtol": 1e-12}, "relative=1e-12"),
        ({"snes_type": "newtontr"}, "type: newtontr"),
        ({"pc_type": "gamg"}, "type: gamg"),
        ({"snes_error_if_not_converged": True, "snes_max_it": 37}, "maximum iterations=37"),
    ],
)
def test_petsc_options_reach_snes(options, shown, tmp_path):
    u, v = unknown(interval(8), initial=one)
    F, times = diffusion(u, v, 0.7) + u**3 * v * dx, ep.graded((0, 1), 60, 3)
    options = options | {"snes_view": f"ascii:{tmp_path / 'view.txt'}"}
    TimeStepper(F, u, (0, 1), times=times, order=3, petsc_options=options).solve()
    assert largest(u.x.array - CASE_FIVE) < 2e-5
    assert shown in (tmp_path / "view.txt").read_text()


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("steps", [{"times": ep.graded((0, 1), 60, 3), "order": 3}, {}])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(
    "options",
    [
        {"snes_linesearch_type": "bt"},
        {"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True},
    ],
)
def test_usual_options_do_no_harm_at_any_scale(options, scale, steps):
    u, v = unknown(interval(8), initial=one)
    F = fem.Constant(u.function_space.mesh, scale) * (diffusion(u, v, 0.7) + u**3 * v * dx)
    TimeStepper(F, u, (0, 1), petsc_options=options, **steps).solve()
    assert largest(u.x.array - CASE_FIVE) < 2e-5


@pytest.mark.slow
def test_options_come_from_the_environment():
    code = "from problems import Rod; Rod(0.5).stepper(dt=1, petsc_options_prefix='heat_').solve()"
    flags = {"PETSC_OPTIONS": "-heat_ksp_converged_reason -options_left 0"}
    assert "Linear heat_ solve converged" in launch.run("-c", code, environment=flags).stdout


@pytest.mark.quick_cases(3)
@pytest.mark.ranks
@pytest.mark.parametrize("steps", [{"rtol": 1e-3}, {"dt": 0.01}])
@pytest.mark.parametrize("stiffness", [1e6, 1e8, 1e10])
def test_a_contact_lets_go(stiffness, steps):
    u, v = unknown(interval(4), initial=one)
    t, k = (fem.Constant(u.function_space.mesh, value) for value in (0.0, stiffness))
    F = (Dt(u, 1) - (t - 1) + k * ufl.min_value(u - 1, 0)) * v * dx
    TimeStepper(F, u, (0, 2), t=t, **steps).solve()
    assert largest(u.x.array - 1.5) < 3e-3


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("uniform", [True, False])
def test_a_false_root_of_fishers_equation_is_warned_of(uniform):
    def run(**steps):
        u, v = unknown(
            interval(20), initial=lambda x: 0.1 * (uniform or np.exp(-9 * x[0])) + 0 * x[0]
        )
        F = (Dt(u, 0.5) - 30 * u * (1 - u)) * v * dx + 0.01 * inner(grad(u), grad(v)) * dx
        return TimeStepper(F, u, (0, 1), **steps).solve().x.array

    with warnings.catch_warnings(record=True) as caught, suppress(ep.ConvergenceError):
        warnings.simplefilter("always")
        run(dt=0.01)
    assert WORLD.rank or any("too long" in str(each.message) for each in caught)
    values = run(times=ep.graded((0, 1), 300, 4))
    assert values == pytest.approx(0.982754, abs=1e-4 if uniform else 3e-3)


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("steps", "reason"),
    [
        ({"dt": 0.02}, "Newton's method"),
        ({"dt": 0.02, "petsc_options": {"snes_max_it": 50}}, "DIVERGED"),
        ({"rtol": 1e-3}, "t = 0.6"),
    ],
)
def test_a_blow_up_raises_and_keeps_the_last_good_step(steps, reason):
    u, v = unknown(interval(4), initial=one)
    t = fem.Constant(u.function_space.mesh, 0.0)
    stepper = TimeStepper(diffusion(u, v, 0.8) - u**2 * v * dx, u, (0, 5), t=t, **steps)
    with pytest.raises(ep.ConvergenceError, match=reason) as caught:
        for now in stepper:
            good = now, u.x.array.copy()
    assert caught.value.t == stepper.t == good[0] == t.value
    assert np.array_equal(u.x.array, good[1])
    assert caught.value.solution is u


@pytest.mark.ranks
@pytest.mark.parametrize("linear", [True, False])
def test_a_run_goes_on_after_its_cause_of_failure_is_mended(linear):
    rod = Rod(0.5)
    source = fem.Constant(rod.V.mesh, 0.0)
    rod.F += source * (1 if linear else rod.u**2) * rod.v * dx
    stepper = rod.stepper(dt=0.02, order=4)
    stepper.advance(0.5)
    source.value = np.nan
    with pytest.raises(ep.ConvergenceError, match=r"t = 0\.5"):
        stepper.solve()
    source.value = 0
    stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(1.0), abs=1e-7)


def test_an_adaptive_step_that_newton_cannot_solve_is_retried_smaller():
    u, v = unknown(interval(2), initial=one)
    F = (Dt(u, 1) + 50 * u * ufl.ln(u + 1e-3) + 400 * ufl.sqrt(u) * u) * v * dx
    stepper = TimeStepper(F, u, (0, 1), rtol=1e-2, petsc_options={"snes_max_it": 2})
    stepper.solve()
    assert stepper.stats.rejected > 0
    assert largest(np.log(u.x.array + 1e-3) + 8 * np.sqrt(u.x.array)) < 0.05
