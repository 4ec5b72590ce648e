"""Variational inequalities."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    Rod,
    boundary_dofs,
    diffusion,
    integral,
    interval,
    largest,
    mixed,
    nodal_error,
    square,
    unknown,
)
from scipy.optimize import lsq_linear
from scipy.special import betainc
from ufl import dx, grad, inner

from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("unit", "sign"), [(1.0, 1), (1e-12, -1), (1e9, 1)])
def test_a_bound_is_met_and_left_and_remembered(unit, sign):
    """D^½ u = 1 until u = 1, and from t = 2 on the drive is −1. Held, u still has a derivative."""
    u, v = unknown(interval(2))
    t, reached = fem.Constant(u.function_space.mesh, 0.0), math.pi / 4
    F = sign * (Dt(u, 0.5) - unit * ufl.sign(2 - t)) * v * dx
    stepper = TimeStepper(F, u, (0, 3), t=t, bounds=(None, unit), breakpoints=[2])
    assert stepper.advance(0.5).x.array == pytest.approx(unit * (2 / math.pi) ** 0.5, rel=2e-6)
    assert stepper.advance(2).x.array == pytest.approx(unit, rel=1e-14)
    # Until t = 2, D u = (2 / π) arcsin √(reached / t) while it is held. u is the integral of D u.
    s = reached + (2 - reached) * (nodes := (np.arange(4000) + 0.5) / 4000) ** 2
    held = (betainc(0.5, 0.5, reached / s) / np.sqrt(3 - s) * 2 * nodes).mean() * (2 - reached)
    wanted = (2 * (3**0.5 - (3 - reached) ** 0.5) + held - 2) / math.sqrt(math.pi)
    assert stepper.solve().x.array == pytest.approx(unit * wanted, abs=3e-6 * unit)


@pytest.mark.ranks
def test_steps_of_an_obstacle_problem_are_those_of_a_quadratic_program():
    rod, h = Rod(1.0, lambda x: np.sin(np.pi * x[0]), cells=40), 0.02

    def floor(x, t):
        return 0.6 - t - 5 * (x[0] - 0.4) ** 2

    rod.stepper(0.2, dt=h, order=1, bounds=(floor, None)).solve()
    mass, stiffness = (each.toarray()[1:-1, 1:-1] for each in rod.matrices())
    root, values = np.linalg.cholesky(mass + h * stiffness), rod.u0[1:-1]
    for t in h * np.arange(1, 11):
        right, low = np.linalg.solve(root, mass @ values), floor(rod.x[None, 1:-1], t)
        values = lsq_linear(root.T, right, (low, np.inf), "bvls", tol=1e-14).x
    assert 3 < np.isclose(values, low).sum() < 20
    assert rod.values()[1:-1] == pytest.approx(values, abs=1e-9)


def test_a_free_boundary_that_moves():
    """u = (x − 0.6 + t / 2)₊³ solves D u − u'' ≥ f, if f pushes down where u is zero."""
    domain = interval(40)
    (u, v), t = unknown(domain), fem.Constant(domain, 0.0)
    depth = ufl.max_value(ufl.SpatialCoordinate(domain)[0] - 0.6 + t / 2, 0)
    before = ufl.max_value(ufl.SpatialCoordinate(domain)[0] - 0.6, 0)
    age = 2 * (depth - before)  # since the point began to rise, from `before`³
    rate = sum(
        math.perm(3, k) * before ** (3 - k) / 2**k * age ** (k - 0.5) / math.gamma(k + 0.5)
        for k in (1, 2)
    ) + 6 / 8 * age**2.5 / math.gamma(3.5)
    source = ufl.conditional(depth > 0, rate - 6 * depth, -0.01)
    u.interpolate(lambda x: np.maximum(x[0] - 0.6, 0) ** 3)
    bcs = [dirichletbc(depth**3, boundary_dofs(u.function_space), u.function_space)]
    F = diffusion(u, v, 0.5) - source * v * dx
    TimeStepper(F, u, (0, 0.8), t=t, bcs=bcs, bounds=(0, None), rtol=1e-4).solve()
    assert nodal_error(u, lambda x: np.maximum(x[0] - 0.2, 0) ** 3) < 2e-4
    assert u.x.array.min() >= 0


def phase_field(domain, potential, measure=dx, swapped=False, epsilon=0.06):
    u, _ = unknown(domain, mixed(domain, 1, 1))
    u.sub(0).interpolate(lambda x: 0.1 + 0.5 * np.cos(np.pi * x[0]))
    (c, mu), (q, v) = ufl.split(u), ufl.TestFunctions(u.function_space)[:: -1 if swapped else 1]
    F = (Dt(c, 0.8) * q + inner(grad(mu), grad(q)) - epsilon**2 * inner(grad(c), grad(v))) * dx
    return u, F + (mu - potential(c)) * v * measure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("swapped", "bounds", "solver"),
    [
        (False, [(-1, 1), None], "lu"),
        (True, (-1, 1), "cahn_hilliard"),
    ],
)
def test_an_obstacle_potential_keeps_its_mass_and_finds_its_sine(swapped, bounds, solver):
    u, F = phase_field(interval(100), lambda c: -c, swapped=swapped)
    options = {"rtol": 1e-2, "petsc_options": {"pc_type": solver}}
    TimeStepper(F, u, (0, 1e4), bounds=bounds, **options).solve()
    x = np.linspace(0, 1, 101)
    wanted = -np.sin(np.clip((x - 0.55) / 0.06, -np.pi / 2, np.pi / 2))
    assert integral(u[0]) == pytest.approx(0.1, abs=1e-7)
    assert Probes(u, x)()[:, 0] == pytest.approx(wanted, abs=5e-3)
    assert largest(u.sub(0).collapse().x.array) == 1


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("degrees", [(2, 1), (1, 1, 1)])
@pytest.mark.ranks
def test_a_phase_field_among_other_fields_keeps_its_mass_or_is_refused(degrees):
    def stepper(swapped):
        u, tests = unknown(domain := interval(12), mixed(domain, *degrees))
        u.sub(0).interpolate(lambda x: 0.4 + 0.5 * np.cos(np.pi * x[0]))
        c, mu, q, v = u[0], u[1], tests[int(swapped)], tests[1 - swapped]
        F = Dt(c, 0.8) * q + mu.dx(0) * q.dx(0) + (mu + c) * v - 0.02 * c.dx(0) * v.dx(0)
        F += (Dt(u[2], 0.8) - c) * tests[2] if len(degrees) > 2 else 0
        bounds = [(-1, 1)] + [None] * (len(degrees) - 1)
        return TimeStepper(F * dx, u, (0, 0.4), dt=0.02, bounds=bounds)

    with pytest.raises(ValueError, match="Exchange the test functions"):
        stepper(swapped=False)
    u = stepper(swapped=True).solve()
    assert integral(u[0]) == pytest.approx(0.4, abs=1e-5)
    assert largest(u.sub(0).collapse().x.array) == 1


@pytest.mark.parametrize("steps", [{"rtol": 1e-6}, {"dt": 1e12, "order": 1}])
def test_a_logarithmic_potential_reaches_its_well(steps):
    """It lies within 1e-4 of 1. In one long step, Newton's method leaps to the bound."""
    u, v = unknown(interval(2))
    F = (Dt(u, 1) + 0.1 * ufl.ln((1 + u) / (1 - u)) - 1) * v * dx
    TimeStepper(F, u, (0, 1e12), bounds=(-1 + 1e-14, 1 - 1e-14), **steps).solve()
    assert 1 - u.x.array == pytest.approx(1 - math.tanh(5), rel=1e-3)


@pytest.mark.ranks
def test_a_field_that_starts_under_the_barrier_of_a_logarithm_leaves_it():
    """Newton's first updates there are tiny, and would pass for convergence."""
    u, v = unknown(interval(2))
    u.x.array[:] = edge = 1 - 1e-14
    F = (Dt(u, 1) + 0.1 * ufl.ln((1 + u) / (1 - u)) - 0.1) * v * dx
    TimeStepper(F, u, (0, 1e9), dt=1e9, order=1, bounds=(-edge, edge)).solve()
    assert u.x.array == pytest.approx(math.tanh(0.5))


@pytest.mark.ranks
def test_bounds_hold_between_steps_on_a_torus_and_after_a_checkpoint(folder):
    def run():
        u, v = unknown(square(6), ("Lagrange", 1, (2,)), lambda x: 0.5 + 0 * x[:2])
        drive = 30 * ufl.sin(2 * np.pi * ufl.SpatialCoordinate(u.function_space.mesh)[0] + 1)
        F = diffusion(u, v, 0.6) - drive * (v[0] + v[1]) * dx
        bounds, periodic = [(0.2, 0.7), (0.4, None)], [(1, 0), (0, 1)]
        return TimeStepper(F, u, (0, 0.1), dt=0.01, order=3, bounds=bounds, periodic=periodic)

    unbroken, resumed = run(), run()
    values = unbroken.advance(0.035).x.array.reshape(-1, 2)
    assert (values >= [0.2, 0.4]).all()
    assert largest(values[:, 0]) == 0.7 < largest(values[:, 1])
    unbroken.save(folder / "run.h5")
    resumed.load(folder / "run.h5")
    assert largest(resumed.solve().x.array - unbroken.solve().x.array) < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0.5, None)}, r"initial value is 0 at x = \(.*outside the bounds"),
        ({"bounds": (1, 0)}, "low ≤ high"),
        ({"bounds": (np.nan, 1)}, "low ≤ high"),
        ({"bounds": 1}, r"must be a pair \(low, high\)"),
        ({"bounds": [(0, 1), (0, 1)]}, r"must be a pair \(low, high\)"),
        ({"bounds": (lambda x, t: t + 0 * x[0], 2)}, r"boundary value is 0 at x = \([01]\)"),
        ({"bounds": (0, 1), "method": "Radau"}, "method='BDF'"),
        ({"bounds": (0, 1), "petsc_options": {"snes_type": "newtonls"}}, "snes_type"),
    ],
)
@pytest.mark.ranks
def test_bad_bounds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Rod(0.5).stepper(dt=0.5, **options).solve()


def ring_with_a_sink(initial, sign=1, **options):
    u, v = unknown(interval(8), initial=lambda x: sign * initial(x))
    F = diffusion(u, v, 0.5) + fem.Constant(u.function_space.mesh, sign * 1e3) * v * dx
    return TimeStepper(F, u, (0, 1), dt=0.5, periodic=[(1,)], **options)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("slope", [lambda x: x[0], lambda x: 1 - x[0]])
@pytest.mark.ranks
def test_periodic_images_share_the_tighter_bound(slope, sign):
    bounds = (lambda x: sign * slope(x), None)[::sign]
    u = ring_with_a_sink(lambda x: 2 + 0 * x[0], sign, bounds=bounds).solve()
    assert nodal_error(u, lambda x: sign * np.where(slope(x) < 0.01, 1, slope(x))) < 1e-12


@pytest.mark.parametrize(
    ("high", "message"),
    [(None, "initial value is 0.5 .* outside"), (lambda x: x[0] + 0.5, "periodic images")],
)
@pytest.mark.ranks
def test_what_fits_only_the_bounds_of_one_image_is_refused(high, message):
    with pytest.raises(ValueError, match=message):
        ring_with_a_sink(lambda x: x[0], bounds=(lambda x: x[0], high)).solve()


@pytest.mark.slow
@pytest.mark.ranks
def test_a_checkpoint_brings_no_method_that_the_stepper_would_refuse(folder):
    """D^½ u = −2 until t = 1, and then 1. The bound holds u at zero from t = π / 16 until 1."""

    def stepper(**options):
        u, v = unknown(interval(2), initial=lambda x: 1 + 0 * x[0])
        t = fem.Constant(u.function_space.mesh, 0.0)
        F = (Dt(u, 0.5) - ufl.conditional(ufl.le(t, 1), -2, 1)) * v * dx
        return TimeStepper(F, u, (0, 2), t=t, breakpoints=[1], **{"rtol": 1e-5} | options)

    def save(**options):
        (first := stepper(**options)).advance(0.05)
        first.save(folder / "run.h5")
        return folder / "run.h5"

    bounded = stepper(bounds=(0, None))
    with pytest.raises(ValueError, match=r"saved by Radau.*bounds need method='BDF'"):
        bounded.load(save(method="Radau"))
    bounded.load(save(order=4))
    assert bounded.solve().x.array == pytest.approx(1.63947, abs=5e-5)
    stepper(order=1, rtol=1e-6).save(folder / "run.h5")
    with pytest.raises(ValueError, match=r"saved by BDF of order 1.*at best"):
        stepper(rtol=2e-7).load(folder / "run.h5")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.ranks
def test_a_bound_that_is_touched_but_not_pushed_costs_no_factorizations(sign):
    """Ahead of the front in a porous medium, u and its equation are both exactly zero."""

    def solved(bounds):
        u, v = unknown(interval(60), initial=lambda x: sign * np.maximum(1 - 25 * x[0] ** 2, 0))
        lumped = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        F = Dt(u, 0.7) * v * lumped + u**2 * inner(grad(u), grad(v)) * dx
        stepper = TimeStepper(F, u, (0, 1e-4), dt=1e-5, order=1, bounds=bounds)
        return stepper.solve().x.array, stepper.stats.factorizations

    (free, needed), (bounded, taken) = solved(None), solved((0, None)[::sign])
    assert largest(bounded - free) < 1e-8 and largest(1.0 * (bounded == 0)) == 1
    assert taken <= 2 * needed


def under_a_rising_floor(bounded=True, moved_by_update=False, **steps):
    """Return t, and a stepper for u' = 0 from u = 0. If it is ``bounded`` by u ≥ t, then u = t."""
    u, v = unknown(domain := interval(2))
    t, floor = fem.Constant(domain, 0.0), fem.Function(u.function_space)
    options = {"bounds": (floor if moved_by_update else lambda x, t: t + 0 * x[0], None)}
    options |= {"update": floor.x.array.fill} if moved_by_update else {}
    F = Dt(u, 1) * v * dx
    return t, TimeStepper(F, u, (0, 1), t=t, order=1, **steps, **(options if bounded else {}))


@pytest.mark.ranks
@pytest.mark.parametrize("moved_by_update", [False, True])
def test_a_checkpoint_must_keep_the_bounds_of_its_time(moved_by_update, folder):
    for name, bounded in (("free.h5", False), ("bounded.h5", True)):
        _, first = under_a_rising_floor(bounded, moved_by_update, dt=0.25)
        first.advance(0.4)
        first.save(folder / name)
    t, stepper = under_a_rising_floor(True, moved_by_update, dt=0.25)
    with pytest.raises(ValueError, match=r"solution in .*free.h5 is 0 .*bounds \(0.4, inf\)"):
        stepper.load(folder / "free.h5")
    assert stepper.t == t.value == 0
    assert stepper.advance(0.25).x.array == pytest.approx(0.25)
    stepper.load(folder / "bounded.h5")
    assert stepper.solve().x.array == pytest.approx(1)


def test_a_result_within_a_step_does_not_leave_its_bounds_to_the_end_of_the_step():
    u, v = unknown(interval(2), initial=lambda x: 1 + 0 * x[0])
    bounds = (lambda x, t: 1 - t + 0 * x[0], None)
    stepper = TimeStepper((Dt(u, 1) + 5) * v * dx, u, (0, 1), dt=0.25, order=1, bounds=bounds)
    for time in (0.4, 0.5):
        assert stepper.advance(time).x.array == pytest.approx(1 - time)
