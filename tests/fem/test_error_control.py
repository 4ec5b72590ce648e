"""Adaptive steps on fields that are smooth, prescribed, unbounded, tiny or in other units."""

import math

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from known import relaxation
from problems import (
    Rod,
    boundary_dofs,
    diffusion,
    interval,
    mixed,
    nodal_error,
    unknown,
    warnings_of,
)
from scipy.linalg import eigh
from ufl import ds, dx

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc


class Bar:
    """σ = E (u′ + D^α u′), with the stress as a field, and the left end held."""

    def __init__(self, alpha, modulus=1.0, length=1.0):
        domain = interval(8, length)
        parts = [element("Lagrange", "interval", 1), element("DG", "interval", 0)]
        self.w, (self.v, q) = unknown(domain, mixed_element(parts))
        (u, stress), self.U = ufl.split(self.w), self.w.function_space.sub(0)
        law = stress - fem.Constant(domain, modulus) * (u + Dt(u, alpha)).dx(0)
        self.F = (stress * self.v.dx(0) + law * q) * dx
        self.bcs = [dirichletbc(0.0, boundary_dofs(self.U, lambda x: x[0] < length / 2), self.U)]
        self._end = boundary_dofs(self.U, lambda x: x[0] > length / 2)
        self.values = Probes(self.w, [length])

    def pulled_to(self, displacement, **options):
        bcs = [*self.bcs, dirichletbc(displacement, self._end, self.U)]
        return TimeStepper(self.F, self.w, (0, 1), bcs=bcs, **options)


def test_a_solution_that_is_linear_in_time():
    u, v = unknown(interval(8), ("Lagrange", 2))
    V = u.function_space
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
    F = diffusion(u, v, 0.3) - (t**0.7 / math.gamma(1.7) * x * (1 - x) + 2 * t) * v * dx
    stepper = TimeStepper(F, u, (0, 1), t=t, bcs=[dirichletbc(0.0, boundary_dofs(V), V)])
    stepper.solve()
    assert nodal_error(u, lambda x: x[0] * (1 - x[0])) < 1e-6 / 4
    assert stepper.stats.steps + stepper.stats.rejected < 300


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("atol", [None, [1e-15, 1e-3]])
def test_a_bar_creeps_in_si_units(atol):
    bar = Bar(0.5, modulus=1e9, length=1e-3)
    stepper = TimeStepper(bar.F - 1e6 * bar.v * ds, bar.w, (0, 10), bcs=bar.bcs, atol=atol)
    for time in (1, 10):
        stepper.advance(time)
        exact = [1e-6 * (1 - relaxation(time, 0.5)), 1e6]
        np.testing.assert_allclose(bar.values()[0], exact, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("alpha", [0.2, 0.9])
@pytest.mark.parametrize("onset", [0.0, 0.25])
def test_stress_relaxes_after_a_step_of_strain(onset, alpha):
    bar = Bar(alpha)
    stepper = bar.pulled_to(lambda x, t: 1.0 * (t >= onset), breakpoints=[onset])
    for age in (1e-3, 0.1, 0.7):
        stepper.advance(onset + age)
        assert bar.values()[0, 1] == pytest.approx(1 + age**-alpha / math.gamma(1 - alpha), 3e-6)


@pytest.mark.slow
def test_a_field_that_is_unbounded_at_a_jump_is_named_once():
    bar = Bar(0.5)
    stepper = bar.pulled_to(lambda x, t: 1.0 * (t > 0.25) + (t > 0.5))
    (message,) = warnings_of(stepper.solve)
    assert "part 1 of u" in message and "unbounded" in message and "breakpoints" in message
    exact = 2 + (0.75**-0.5 + 0.5**-0.5) / math.gamma(0.5)
    assert bar.values()[0, 1] == pytest.approx(exact, rel=3e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("atol", [None, [0, 0, 1e-9]])
def test_a_field_that_is_mere_rounding_is_named_once(atol):
    domain = interval(7)
    w, v = unknown(domain, mixed(domain, 1, 1, 1))
    for number, size in enumerate([0.3, 0.9]):
        w.sub(number).interpolate(lambda x, size=size: size * (1 + x[0]))
    a, b, c = ufl.split(w)
    F = ((Dt(a, 0.5) + a) * v[0] + (Dt(b, 0.5) + b) * v[1] + (c - 3 * a + b) * v[2]) * dx
    stepper = TimeStepper(F, w, (0, 1), atol=atol)
    messages = warnings_of(lambda: [stepper.advance(time) for time in (0.5, 1)])
    assert ["part 2 of u" in each and "atol" in each for each in messages] == [True] * (not atol)
    assert Probes(w, [0])()[0, 0] == pytest.approx(0.3 * relaxation(1, 0.5), rel=1e-6)
    assert stepper.stats.steps < 1000


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("alpha", "rtol"), [(1.2, 1e-6), (1.8, 1e-6), (1.9, 1e-5), (2, 1e-3)])
def test_a_wave_from_initial_data_that_miss_the_boundary_values(alpha, rtol):
    rod, n = Rod(alpha, lambda x: 0 * x[0], cells=20), 20
    rod.bcs.append(dirichletbc(1.0, boundary_dofs(rod.V, lambda x: x[0] < 0.5), rod.V))
    rod.stepper(0.5, du0=0, rtol=rtol).solve()
    beside = np.eye(n - 1, k=1) + np.eye(n - 1, k=-1)
    mass, stiffness = (4 * np.eye(n - 1) + beside) / (6 * n), n * (2 * np.eye(n - 1) - beside)
    rates, modes = eigh(stiffness, mass)
    steady = 1 - rod.x[1:-1]
    amplitudes = -modes.T @ (mass @ steady + np.eye(n - 1)[0] / (6 * n))
    exact = steady + modes @ (amplitudes * [relaxation(0.5, alpha, rate) for rate in rates])
    assert rod.values()[1:-1] == pytest.approx(exact, abs=3 * rtol)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_short_pulse_is_seen_through_its_breakpoints():
    rod = Rod(0.5, lambda x: 0 * x[0])
    t = fem.Constant(rod.V.mesh, 0.0)
    rod.F -= ufl.conditional(ufl.And(t > 1800, t < 1810), 1, 0) * rod.v * dx
    rod.stepper(3600, t=t, breakpoints=[1800, 1810]).advance(1820)
    exact = rod.exact(20, lambda z: 1 / z) - rod.exact(10, lambda z: 1 / z)
    assert rod.values() == pytest.approx(exact, abs=3e-6 * exact.max())


@pytest.mark.slow
@pytest.mark.parametrize("cubic", [0, 1])
def test_fresh_noise_is_refused(cubic):
    rod, rng = Rod(0.7), np.random.default_rng(0)
    noise = fem.Function(rod.V)
    rod.F += (noise + cubic * rod.u**3) * rod.v * dx

    def update(now):
        noise.x.array[:] = rng.normal(size=len(noise.x.array))

    stepper = rod.stepper(update=update)
    with pytest.raises(ep.ConvergenceError, match="dt="):
        stepper.solve()
    assert stepper.stats.steps + stepper.stats.rejected < 3000


@pytest.mark.parametrize("atol", [[1, 2, 3], [1, -1], "small"])
def test_a_bad_atol_is_refused(atol):
    with pytest.raises((ValueError, TypeError), match="atol"):
        Bar(0.5).pulled_to(1.0, atol=atol)


def test_a_finished_run_says_how_to_start_another():
    rod = Rod(0.5)
    stepper = rod.stepper(dt=0.1)
    result = stepper.solve().x.array.copy()
    rod.u.x.array[:] = 7
    with pytest.warns(ep.AccuracyWarning, match=r"finished.*start another"):
        assert np.array_equal(stepper.solve().x.array, result)
