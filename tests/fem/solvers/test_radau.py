"""Radau IIA on a mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from known import observed_order, relaxation
from problems import WORLD, Rod, interval, largest, mixed, step_data, unknown
from random_pdes import solve_random_pde
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper
from epde_pde.paper import case


def swinging_rod(alpha):
    """Return a rod in its first mode, and its exact values as a function of time."""
    rod = Rod(alpha, lambda x: np.sin(np.pi * x[0]))
    rate = 6 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))
    return rod, lambda t: relaxation(t, alpha, rate) * rod.u0


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("alpha", "options"), [(1.95, None), (2.0, None), (1.99, {"pc_type": "gamg"})]
)
def test_five_periods_of_a_wave_take_few_steps_by_default(alpha, options):
    rod, exact = swinging_rod(alpha)
    stepper = rod.stepper(10, du0=0, petsc_options=options)
    stepper.solve()
    assert rod.values() == pytest.approx(exact(10), abs=1e-6)
    assert stepper.stats.steps < 100


@pytest.mark.parametrize(("order", "dt"), [(5, 0.1), (9, 0.5), (13, 1.0)])
def test_each_order_shows_on_given_steps(order, dt):
    errors = []
    for step in (dt, dt / 2):
        rod, exact = swinging_rod(2.0)
        rod.stepper(10, du0=0, method="Radau", order=order, dt=step, rtol=1e-13).solve()
        errors.append(np.abs(rod.values() - exact(10)).max())
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize(("kind", "seed"), [("single", 3), ("coupled", 5), ("stress", 2)])
def test_random_pdes_meet_the_tolerance(kind, seed):
    assert solve_random_pde(seed, kind, comm=WORLD, method="Radau").error < 3


@pytest.mark.parametrize("steps", [{"rtol": 1e-9}, {"times": ep.graded((0, 1), 40, 4)}])
def test_a_nonlinear_problem(steps):
    u, v = unknown(interval(2), initial=lambda x: 1 + 0 * x[0])
    TimeStepper((Dt(u, 0.3) + u**3) * v * dx, u, (0, 1), method="Radau", **steps).solve()
    assert u.x.array == pytest.approx(case("V", 0.3).exact(1.0), abs=1e-8)


def test_a_matrix_that_changes_within_a_step():
    """u = t² solves D^½ u + (1 + 9t) u = f."""
    u, v = unknown(domain := interval(2))
    t = fem.Constant(domain, 0.0)
    source = 8 / (3 * np.pi**0.5) * t**1.5 + (1 + 9 * t) * t**2
    F = (Dt(u, 0.5) + (1 + 9 * t) * u - source) * v * dx
    assert TimeStepper(F, u, (0, 1), t=t, order=9).solve().x.array == pytest.approx(1, abs=1e-6)


def test_results_and_theta_fields_between_given_steps():
    rod = Rod(0.5)
    initial, stepper = rod.u.x.array.copy(), rod.stepper(order=9, times=ep.graded((0, 1), 20, 5))
    stepper.advance(0.7)
    assert rod.values() == pytest.approx(rod.exact(0.7), abs=1e-8)
    total = initial + sum(gain * y for gain, _, y in stepper.theta_fields().modes())
    inner = np.abs(rod.V.tabulate_dof_coordinates()[:, 0] - 0.5) < 0.49
    assert total[inner] == pytest.approx(rod.u.x.array[inner], abs=1e-12)


def test_a_free_constant_keeps_its_mean():
    w, v = unknown(domain := interval(8), mixed(domain, 4, 4))
    w.sub(0).interpolate(lambda x: np.cos(np.pi * x[0]))
    u, potential = ufl.split(w)
    F = ((Dt(u, 0.5) + u) * v[0] + potential.dx(0) * v[1].dx(0) - u * v[1]) * dx
    TimeStepper(F, w, (0, 1), method="Radau").solve()
    wanted = relaxation(1, 0.5) * np.array([1, np.pi**-2])
    assert Probes(w, [0.0])()[0] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "RK45"}, "method must be"), ({"method": "Radau", "order": 3}, "5, 9 or 13")],
)
def test_other_methods_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Rod(0.5).stepper(**options)


@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
def test_a_wave_whose_wall_jumps_at_the_start_gets_no_velocity_from_rounding(rtol):
    rod = Rod(1.9, initial=lambda x: 1 + step_data(x), cells=8)
    rod.stepper(0.1, du0=0, rtol=rtol, method="Radau").solve()
    assert largest(rod.values() - rod.exact(0.1)) < 3 * rtol
