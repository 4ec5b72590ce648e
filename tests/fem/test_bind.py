"""Stresses, fluxes and reactions that hold a `Dt`."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from known import relaxation
from problems import (
    WORLD,
    Rod,
    boundary_dofs,
    diffusion,
    integral,
    interval,
    largest,
    mixed,
    square,
    unknown,
)
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc


def strained_bar(operator, strain, start=0.0, **options):
    """A Kelvin–Voigt bar whose ends prescribe its whole motion, so that u itself has no error."""
    domain = interval(4)
    (u, v), t = unknown(domain, initial=lambda x: start * x[0]), fem.Constant(domain, 0.0)
    moved = strain(t) * ufl.SpatialCoordinate(domain)[0]
    bcs = [dirichletbc(moved, boundary_dofs(u.function_space), u.function_space)]
    stress = 2e6 * u.dx(0) + 3e6 * Dt(u.dx(0), operator)
    stepper = TimeStepper(stress * v.dx(0) * dx, u, (0, 10), t=t, bcs=bcs, **options)
    return stepper, Dt(u.dx(0), operator)


@pytest.mark.quick_cases(2)
@pytest.mark.ranks
@pytest.mark.parametrize("method", ["BDF", "Radau"])
@pytest.mark.parametrize(("alpha", "power"), [(0.3, 0), (0.8, 1), (1.0, 2.5), (1.4, 3)])
def test_a_rate_of_strain_meets_the_tolerance(alpha, power, method):
    stepper, rate = strained_bar(alpha, lambda t: 1e-3 * t**power, method=method, du0=0)
    probe = Probes(stepper.bind(rate), [0.3])
    assert probe() == 0
    for time in (0.01, 1, 10):
        stepper.advance(time)
        factor = 1e-3 * math.gamma(power + 1) / math.gamma(power + 1 - alpha)
        assert probe()[0] == pytest.approx(factor * time ** (power - alpha), rel=3e-6, abs=1e-12)


def test_a_late_bind_says_if_the_steps_were_too_long_for_it():
    """The strain moves little beside its tolerance, so the steps need not follow its rate."""
    stepper, rate = strained_bar(0.9, lambda t: 1e-3 + 1e-10 * ufl.sin(1e4 * t), start=1e-3)
    stepper.advance(1e-3)
    with pytest.warns(ep.AccuracyWarning, match="bind before the first step"):
        stepper.bind(rate)


@pytest.mark.ranks
@pytest.mark.parametrize(("cells", "early"), [(4, False), (24, True), (24, False)])
def test_the_rate_of_a_decaying_wave(cells, early):
    """With no wall, the integral of the equation is that of a single relaxation."""
    u, v = unknown(square(cells), ("Lagrange", 2), lambda x: 1 + np.cos(np.pi * x[0]))
    stepper = TimeStepper(diffusion(u, v, 0.6) + 2 * u * v * dx, u, (0, 1))
    rate = stepper.bind(Dt(u, 0.6)) if early else None
    stepper.solve()
    rate = stepper.bind(Dt(u, 0.6)) if rate is None else rate
    assert integral(rate) == pytest.approx(-2 * relaxation(1, 0.6, 2), rel=5e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("options", [{"dt": 0.1, "order": 4}, {"dt": 0.1, "method": "Radau"}])
@pytest.mark.parametrize("alpha", [1.0, ep.Caputo(0.4) + ep.Tempered(0.7, 2)])
def test_a_bound_residual_vanishes_but_for_the_reactions(alpha, options):
    rod = Rod(alpha)
    rod.F += rod.u**3 * rod.v * dx
    stepper = rod.stepper(**options)
    form, owned = fem.form(stepper.bind(rod.F)), rod.V.dofmap.index_map.size_local
    inner = np.setdiff1d(np.arange(owned), boundary_dofs(rod.V))
    for _ in stepper:
        forces = fem.assemble_vector(form)
        forces.scatter_reverse(la.InsertMode.add)
        assert largest(forces.array[inner]) < 1e-9 * largest(forces.array[:owned]) + 1e-13


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", ["BDF", "Radau"])
@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.3])
def test_between_steps_and_from_a_checkpoint(alpha, method, folder):
    options = {"times": ep.graded((0, 10), 200, 2), "order": 5, "method": method, "du0": 0}
    first, rate = strained_bar(alpha, lambda t: t**3, **options)
    second, its_rate = strained_bar(alpha, lambda t: t**3, **options)
    probes = Probes(first.bind(rate), [0.5]), Probes(second.bind(its_rate), [0.5])
    for time in (3.21, 10):
        first.advance(time)
        first.save(folder / "run.h5")
        second.load(folder / "run.h5")
        wanted = 6 * time ** (3 - alpha) / math.gamma(4 - alpha)
        assert [probe()[0] for probe in probes] == pytest.approx([wanted] * 2, rel=1e-6)


def test_what_has_no_value_is_refused():
    domain = interval(4, comm=WORLD)
    u, v = unknown(domain, mixed(domain, 1, 1))
    F = (Dt(u[0], 0.5) * v[0] + u[1] * v[1]) * dx
    stepper, rate = TimeStepper(F, u, (0, 1)), Dt(u[0], 0.5)
    for use in (
        lambda: fem.form(F),
        lambda: fem.Expression(2 * rate, np.array([[0.5]])),
        lambda: Probes(u[0] + rate, [0.5]),
    ):
        with pytest.raises(TypeError, match=r"stepper\.bind"):
            use()
    with pytest.raises(ValueError, match=r"no memory is kept for Caputo\(0.6\)"):
        stepper.bind(Dt(u[0], 0.6))
    with pytest.raises(ValueError, match="a part of u"):
        stepper.bind(Dt(u[1], 0.5))
    with pytest.raises(ValueError, match="does not apply this operator to the expression"):
        stepper.bind(Dt(u[0] ** 2, 0.5))
