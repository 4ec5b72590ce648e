"""Riemann–Liouville terms, kernels and `It` in forms."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import fem
from known import inverse_laplace, observed_order, relaxation
from problems import WORLD, Rod, integral, interval, largest, mixed, unknown
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, It, Probes, TimeStepper

STEPS = [{"method": "BDF"}, {"method": "Radau"}, {"dt": 0.004, "order": 4}]
TEMPERED = ep.Tempered(0.4, 2)


def rod_with(flux, cells=16):
    """Return a rod with u_t = ∂x flux(u_x)."""
    rod = Rod(0.6, cells=cells)
    rod.F = (Dt(rod.u, 1) * rod.v + flux(rod.u.dx(0)) * rod.v.dx(0)) * dx
    return rod


def fokker_planck(cells=16):
    """Its solution is that of D^0.6 u = u_xx."""
    return rod_with(lambda slope: Dt(slope, ep.RiemannLiouville(0.4)), cells)


def in_integral_form():
    """So is that of u = u₀ + I^0.6 u_xx, which has no derivative."""
    rod = Rod(0.6)
    start = rod.u.copy()
    rod.u.x.array[:] = 7  # it means nothing
    rod.F = ((rod.u - start) * rod.v + It(rod.u.dx(0), 0.6) * rod.v.dx(0)) * dx
    return rod


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("build", [fokker_planck, in_integral_form])
@pytest.mark.ranks
def test_three_ways_to_write_subdiffusion(build, steps):
    rod = build()
    stepper = rod.stepper(**steps)
    for time in (0.4, 1.0):
        stepper.advance(time)
        assert rod.values() == pytest.approx(rod.exact(time), abs=1e-7)


@pytest.mark.ranks
def test_a_long_cable_needs_few_factorizations():
    rod = fokker_planck(2100)
    (stepper := rod.stepper()).solve()
    assert rod.values() == pytest.approx(rod.exact(1.0), abs=3e-8)
    assert stepper.stats.factorizations < 8


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("build", [fokker_planck, in_integral_form])
def test_uniform_steps_keep_their_order(build, order):
    errors = []
    for dt in (1 / 60, 1 / 120):
        (rod := build()).stepper(dt=dt, order=order, rtol=1e-13).solve()
        errors.append(largest(rod.values() - rod.exact(1.0)))
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


def point(initial=1.0):
    u, v = unknown(interval(2))
    u.x.array[:] = initial
    return u, v


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("a", "symbol"),
    [
        (0.5, lambda z: z**0.5),
        (1, lambda z: z),
        (1.6, lambda z: z**1.6),
        (TEMPERED, lambda z: z * (z + 2) ** -0.6),
        (ep.Exponential(2), lambda z: z / (z + 2)),
        (ep.Caputo(1.2) + ep.RiemannLiouville(0.3), lambda z: z**1.2 + z**0.3),
    ],
)
@pytest.mark.parametrize("steps", [{"method": "BDF"}, {"dt": 0.002, "order": 2}])
def test_an_integral_beside_a_derivative_and_its_bound_value(a, symbol, steps):
    u, v = point()
    stepper = TimeStepper((Dt(u, 0.3) + It(u, a)) * v * dx, u, (0, 1), **steps)
    memory = Probes(stepper.bind(It(u, a)), [0.5])

    def transform(z):
        return z**-0.7 / (z**0.3 + 1 / symbol(z))

    error = 1e-5 if steps else 2e-6
    assert stepper.solve().x.array == pytest.approx(inverse_laplace(transform, 1), abs=error)
    wanted = inverse_laplace(lambda z: transform(z) / symbol(z), 1)
    assert memory() == pytest.approx(wanted, abs=error)


@pytest.mark.slow
def test_a_nonlinear_integral_equation_through_a_second_field():
    """u = √t + 3 π t² / 8 − √π I^½ u³ has the solution √t."""
    w, v = unknown(domain := interval(2), mixed(domain, 1, 1))
    t, a = fem.Constant(domain, 0.0), fem.Constant(domain, 0.5)
    g = ufl.sqrt(t) + 3 * np.pi * t**2 / 8
    F = ((w[0] - g + np.pi**0.5 * It(w[1], a)) * v[0] + (w[1] - w[0] ** 3) * v[1]) * dx
    assert integral(TimeStepper(F, w, (0, 4), t=t).solve()[0]) == pytest.approx(2, rel=2e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("steps", STEPS)
def test_a_sum_with_a_riemann_liouville_term_in_one_dt(steps):
    (u, v), operator = point(), ep.Caputo(1) + ep.RiemannLiouville(0.3)
    stepper = TimeStepper(Dt(u, operator) * v * dx, u, (0, 1), **steps)
    total = Probes(stepper.bind(Dt(u, operator)), [0.5])
    assert stepper.solve().x.array == pytest.approx(relaxation(1.0, 0.7), rel=2e-6)
    assert total() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.ranks
def test_creep_of_a_prony_solid_in_si_units(steps):
    """The relaxation modulus is (1 + 2 exp(−t / 50 s)) GPa, so the strain starts at σ / 3 GPa."""
    u, v = point(0.0)
    modulus = 1e9 * ep.Exponential(0) + 2e9 * ep.Exponential(1 / 50)
    stepper = TimeStepper((Dt(u, modulus) - 3e6) * v * dx, u, (0, 1), **steps)
    for time in (0.1, 1.0):
        wanted = 3e-3 - 2e-3 * np.exp(-time / 150)
        assert stepper.advance(time).x.array == pytest.approx(wanted, rel=2e-6)


def test_a_nonlinear_jump_ends_at_the_stable_root():
    u, v = point(0.1)
    F = (Dt(u, 2 * ep.Exponential(1)) - 3 * u * (1 - u)) * v * dx
    stepper = TimeStepper(F, u, (0, 1))
    assert stepper.advance(1e-8).x.array == pytest.approx((1 + 3.4**0.5) / 6, rel=2e-6)


def with_memory(memory, **options):
    rod = rod_with(memory, cells=6)
    return rod, rod.stepper(**options)


MEMORIES = [
    lambda e: Dt(e, ep.Kernel(lambda z: z**-0.4 / (z**0.6 + 1.5))) + e,
    lambda e: Dt(e, ep.Kernel(lambda z: z**-0.4 / (z**0.6 + 1.5001))) + e,
    lambda e: Dt(e, ep.RiemannLiouville(0.5)),
    lambda e: Dt(e, 0.5) + e,
    lambda e: It(e, 0.5) + e,
]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("steps", [{"rtol": 1e-3}, {"dt": 0.04, "method": "Radau"}])
@pytest.mark.parametrize("number", [0, 2, 4])
@pytest.mark.ranks
def test_a_checkpoint_resumes_with_its_own_memory_and_no_other(number, steps, folder):
    unbroken, stepper = with_memory(MEMORIES[number], **steps)
    stepper.advance(0.3)
    stepper.save(folder / "run.h5")
    stepper.solve()
    resumed, stepper = with_memory(MEMORIES[number], **steps)
    stepper.load(folder / "run.h5")
    stepper.solve()
    assert resumed.values() == pytest.approx(unbroken.values(), abs=1e-12)
    with pytest.raises(ValueError, match="another operator"):
        with_memory(MEMORIES[3 if number else 1], **steps)[1].load(folder / "run.h5")


def test_what_these_operators_cannot_take_is_refused():
    u, v = point()
    with pytest.raises(ValueError, match="It cannot be nested"):
        It(Dt(u, 0.5), 0.5)
    with pytest.warns(ep.AccuracyWarning, match="initial value has no effect"):
        TimeStepper((Dt(u, ep.RiemannLiouville(0.5)) + u) * v * dx, u, (0, 1), dt=0.5).solve()


def relaxing_from_five(source, by_update):
    """Solve D^½ u = source(t), where u₀ = 5 and the derivative is Riemann and Liouville's."""
    u, v = point()
    u.x.array[:] = 5
    c = fem.Constant(u.function_space.mesh, 1.0)
    F = (Dt(u, ep.RiemannLiouville(0.5)) - (c if by_update else source(c))) * v * dx
    moving = {"update": lambda now: setattr(c, "value", source(now))} if by_update else {"t": c}
    return TimeStepper(F, u, (0, 1), rtol=1e-4, **moving).solve().x.array


@pytest.mark.parametrize("by_update", [False, True])
@pytest.mark.ranks
def test_a_source_that_moves_keeps_the_warning_on_the_initial_value(by_update):
    warning = pytest.warns(ep.AccuracyWarning, match="initial value has no effect")
    with warning if WORLD.rank == 0 else nullcontext():
        values = relaxing_from_five(lambda t: t, by_update)
    assert values == pytest.approx(1 / math.gamma(2.5), rel=1e-4)


@pytest.mark.parametrize("by_update", [False, True])
@pytest.mark.ranks
def test_a_singular_source_holds_the_initial_value_without_a_warning(by_update):
    values = relaxing_from_five(lambda t: 5 / (math.pi * t) ** 0.5, by_update)
    assert values == pytest.approx(5, rel=1e-3)
