"""Solids that are released, loaded from rest or cycled, and a wave on steps that amplify it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from known import inverted, relaxation
from problems import Rod, boundary_dofs, interval, largest, mixed, square, unknown, warnings_of
from scipy.integrate import quad
from scipy.special import gamma
from ufl import ds, dx, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc


def kelvin_voigt(alpha):
    """Return a bar with σ = u′ + D^α u′ and its left end fixed: u, v, t, F and the bcs."""
    u, v = unknown(domain := interval(4))
    left = dirichletbc(0.0, boundary_dofs(u.function_space, lambda x: x[0] < 0.5), u.function_space)
    return u, v, fem.Constant(domain, 0.0), (u + Dt(u, alpha)).dx(0) * v.dx(0) * dx, [left]


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("by", ["grip", "platen"])
def test_a_bar_that_is_pulled_and_let_go(by):
    """The stress is known while the end moves like t. Duhamel's integral gives the recovery."""
    u, v, t, F, bcs = kelvin_voigt(0.6)
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    held, options = ufl.And(t <= 1, x > 0.99), {}
    if by == "grip":
        F += ufl.conditional(held, 1e9, 0) * (u - t) * v * ds
    else:
        options["bounds"] = (ufl.conditional(held, t, -9), None)
    TimeStepper(F, u, (0, 2), t=t, bcs=bcs, breakpoints=[1], **options).solve()

    def integrand(s):
        return (s + s**0.4 / gamma(1.4)) * inverted(lambda z: 1 / (1 + z**0.6), 2 - s)

    assert Probes(u, [1.0])()[0] == pytest.approx(quad(integrand, 0, 1)[0], rel=3e-6)


@pytest.mark.ranks
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["BDF", "Radau"])
@pytest.mark.parametrize("strain", [1e-1, 1e-4])
def test_a_neo_hookean_solid_is_loaded_smoothly_from_rest(strain, method):
    """The load, worked out to all digits, makes the uniform stretch 1 + strain t²."""
    u, v = unknown(domain := square(2), ("Lagrange", 1, (2,)))
    load, stretch = fem.Constant(domain, np.zeros((2, 2))), ufl.Identity(2) + grad(u)
    inverse = ufl.inv(stretch).T
    stress = 1e6 * (stretch - inverse) + 4e6 * ufl.ln(ufl.det(stretch)) * inverse
    F = inner(stress + 3e5 * Dt(grad(u), 0.3) - load, grad(v)) * dx

    def update(t):
        e, rate = strain * t**2, strain * 2 * t**1.7 / gamma(2.7)
        pressure = 4e6 * np.log1p(e)
        load.value = np.diag([(1e6 * e * (2 + e) + pressure) / (1 + e) + 3e5 * rate, pressure])

    wall = boundary_dofs(V := u.function_space, lambda x: x[0] < 0.01)
    bcs = [dirichletbc(np.zeros(2), wall, V)]
    for _ in (stepper := TimeStepper(F, u, (0, 1), update=update, bcs=bcs, method=method)):
        pass
    assert Probes(u, [(1, 1)])()[0] == pytest.approx([strain, 0], abs=3e-6 * strain)
    assert stepper.stats.rejected < stepper.stats.steps / 3


def test_a_field_that_passes_through_zero_causes_few_rejections():
    u, v, t, F, bcs = kelvin_voigt(0.4)
    F -= ufl.sin(2 * np.pi * t) * v * ds
    (stepper := TimeStepper(F, u, (0, 10), t=t, bcs=bcs, rtol=1e-3)).solve()
    assert stepper.stats.rejected < stepper.stats.steps / 10


def test_the_estimate_takes_no_solve_where_every_field_has_a_memory():
    (stepper := Rod(0.5).stepper()).solve()
    stats = stepper.stats
    assert stats.solves < stats.steps + stats.rejected + 2 * stats.factorizations


@pytest.mark.ranks
@pytest.mark.parametrize("order", [2, 5])
def test_schroedingers_equation_on_given_steps(order):
    w, v = unknown(interval(32), ("Lagrange", 2, (2,)), lambda x: (np.cos(np.pi * x[0]), 0 * x[0]))
    F = (inner(ufl.perp(Dt(w, 0.99)), v) - inner(grad(w), grad(v)) / 2) * dx
    stepper = TimeStepper(F, w, (0, 2), dt=0.01, order=order)
    if order == 2:
        stepper.solve()
        exact = relaxation(2, 0.99, 0.5j * np.pi**2)
        assert Probes(w, [0.0])()[0] == pytest.approx([exact.real, exact.imag], abs=0.01)
    else:
        assert ["unstable" in each for each in warnings_of(stepper.solve)] == [True]
        assert largest(w.x.array) > 1e3


@pytest.mark.ranks
def test_an_initial_value_that_its_equation_contradicts_is_named():
    def run(enthalpy):
        w, tests = unknown(domain := interval(4), mixed(domain, 1, 1))
        w.sub(0).interpolate(lambda x: enthalpy + 0 * x[0])
        w.sub(1).interpolate(lambda x: 1 + 0 * x[0])
        F = ((Dt(w[0], 0.5) + w[1]) * tests[0] + (w[0] - w[1] - w[1] ** 3) * tests[1]) * dx
        return warnings_of(TimeStepper(F, w, (0, 1), rtol=1e-3).solve)

    (message,) = run(0.0)
    assert "algebraic equation" in message and "part 1 of u" in message
    assert run(2.0) == []


@pytest.mark.slow
def test_a_root_of_zero_is_refused_with_a_mend_that_works():
    """The solution is t², and the mended form has it."""

    def run(argument):
        u, v = unknown(domain := interval(2))
        t = fem.Constant(domain, 0.0)
        F = (Dt(u, 0.7) + ufl.sqrt(argument(u)) - t - 2 * t**1.3 / gamma(2.3)) * v * dx
        return TimeStepper(F, u, (0, 1), t=t).solve().x.array

    with pytest.raises(ep.ConvergenceError, match=r"max_value\(u, 1e-30\)"):
        run(lambda u: u)
    assert run(lambda u: ufl.max_value(u, 1e-30)) == pytest.approx(1, rel=3e-6)


@pytest.mark.ranks
def test_a_bound_on_a_field_with_a_velocity_is_warned_of():
    u, v = unknown(interval(2), initial=lambda x: 1 + 0 * x[0])
    stepper = TimeStepper((Dt(u, 2) + 1) * v * dx, u, (0, 1), du0=0, bounds=(0, None), dt=0.01)
    assert ["rebounds" in each for each in warnings_of(stepper.solve)] == [True]
    assert Probes(u, [0.5])()[0] == pytest.approx(0.5, abs=1e-3)
