"""`Dt` and `It` of expressions that are not linear in u, or that move."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import inverse_laplace, observed_order, relaxation, relaxation_with_symbol
from problems import (
    WORLD,
    boundary_dofs,
    integral,
    interval,
    largest,
    nodal_error,
    square,
    unknown,
)
from scipy.integrate import quad
from scipy.optimize import root
from ufl import dS, ds, dx, exp, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, It, Probes, TimeStepper, dirichletbc

STEPS = {
    "adaptive BDF": {},
    "adaptive Radau": {"method": "Radau"},
    "uniform BDF": {"dt": 0.004, "order": 4},
    "graded Radau": {"times": np.linspace(0, 1, 41) ** 6, "method": "Radau"},
    "SNES": {"petsc_options": {"snes_type": "newtonls"}},
    "bounds": {"bounds": (-5, 5)},
}


def clock(domain):
    return fem.Constant(domain, 0.0)


def of_power(t, power, alpha):
    """The derivative of t^power."""
    return math.gamma(power + 1) / math.gamma(power + 1 - alpha) * t ** (power - alpha)


def relaxing(operator, **options):
    """D e^u + e^u = 3 from u = 0."""
    u, v = unknown(interval(4))
    return u, TimeStepper((Dt(exp(u), operator) + exp(u) - 3) * v * dx, u, (0, 1), **options)


@pytest.mark.ranks
@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("steps", STEPS)
def test_an_invertible_function_relaxes_like_mittag_leffler(steps):
    u, stepper = relaxing(0.6, **STEPS[steps])
    stepper.solve()
    assert largest(np.exp(u.x.array) - 3 + 2 * relaxation(1, 0.6)) < 3e-6


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", ["BDF", "Radau"])
@pytest.mark.parametrize(
    ("operator", "symbol"),
    [
        (1, lambda z: z),
        (1.6, lambda z: z**1.6),
        (ep.Caputo(0.3) + ep.Caputo(0.8), lambda z: z**0.3 + z**0.8),
        (ep.Tempered(0.5, 1), None),
        (ep.VariableOrder(lambda t: 0.7), lambda z: z**0.7),
    ],
)
def test_with_each_kind_of_operator(operator, symbol, method):
    u, stepper = relaxing(operator, method=method, du0=0)
    stepper.solve()
    y = relaxation_with_symbol(symbol, 1) if symbol else 0.3217630126542
    assert largest(np.exp(u.x.array) - 3 + 2 * y) < 5e-6


def test_given_steps_keep_their_order():
    errors = []
    for count in (20, 40):
        _, stepper = relaxing(0.6, dt=1 / count, order=3)
        errors.append(largest(np.exp(stepper.solve().x.array) - 3 + 2 * relaxation(1, 0.6)))
    assert observed_order(errors) > 2.7


def test_the_order_is_1_by_default():
    u, v = unknown(interval(4), initial=lambda x: 1 + 0 * x[0])
    TimeStepper((Dt(u) + u) * v * dx, u, (0, 1)).solve()
    assert largest(u.x.array - math.exp(-1)) < 1e-6


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["BDF", "Radau"])
def test_operators_that_see_a_constant_term(method):
    """w = u + 1 solves w + I^½ w = 2, and then D^½ w + w = 1 with Riemann and Liouville's D."""
    u, v = unknown(interval(4))
    TimeStepper((u - 1 + It(u + 1, 0.5)) * v * dx, u, (0, 1), method=method).solve()
    assert largest(u.x.array + 1 - 2 * relaxation(1, 0.5)) < 2e-6
    u.x.array[:] = -1
    F = (Dt(u + 1, ep.RiemannLiouville(0.5)) + u) * v * dx
    TimeStepper(F, u, (0, 1), method=method).solve()
    assert largest(u.x.array + relaxation(1, 0.5)) < 2e-6


class Manufactured:
    """u = 1 + s t^β with s = x + 2y, which P1 holds, and D u² from its powers of t."""

    def __init__(self, alpha=0.6, beta=1.3, domain=None):
        self.domain = domain = domain or square(3, ghost_mode=mesh.GhostMode.shared_facet)
        self.u, self.v = unknown(domain, initial=lambda x: 1 + 0 * x[0])
        self.t, x, self.alpha, self.beta = clock(domain), ufl.SpatialCoordinate(domain), alpha, beta
        self.s = s = x[0] + 2 * x[1]
        self.exact = 1 + s * self.t**beta
        self.rate = 2 * s * of_power(self.t, beta, alpha) + s**2 * of_power(self.t, 2 * beta, alpha)
        self.cells, self.facets = tagged(domain, "dx"), tagged(domain, "ds")
        self.flux = inner(grad(self.u - self.exact), grad(self.v))

    def stepper(self, F, **options):
        tags = next((each.subdomain_data() for each in F.integrals_by_type("cell")), None)
        F += self.flux * dx(subdomain_data=tags)  # DOLFINx 0.9 wants the same in all terms
        return TimeStepper(F, self.u, (0, 1), t=self.t, **options)

    def error(self, F, **options):
        self.stepper(F, **options).solve()
        return nodal_error(self.u, lambda x: 1 + x[0] + 2 * x[1]) / 4


def tagged(domain, kind):
    """A measure in which the cells or boundary facets with x ≤ 2/3 have the tag 1."""
    locate = mesh.locate_entities if kind == "dx" else mesh.locate_entities_boundary
    chosen = locate(domain, dim := domain.topology.dim - (kind == "ds"), lambda x: x[0] < 0.7)
    return ufl.Measure(kind, domain, subdomain_data=mesh.meshtags(domain, dim, chosen, 1))


FORMS = {
    "cells": lambda p: (Dt(p.u**2, p.alpha) - p.rate) * p.v * dx,
    "facets": lambda p: (Dt(p.u**2, p.alpha) - p.rate) * p.v * ds,
    "some cells": lambda p: (Dt(p.u**2, p.alpha) - p.rate) * p.v * p.cells(1),
    "some facets": lambda p: (Dt(p.u**2, p.alpha) - p.rate) * p.v * p.facets(1),
    "lumped": lambda p: (Dt(p.u**2, p.alpha) - p.rate) * p.v * dx(scheme="vertex", degree=1),
    "both sides": lambda p: ufl.avg((Dt(p.u**2, p.alpha) - p.rate) * p.v) * dS,
    "own sides": lambda p: (Dt(p.u("+") * p.u("-"), p.alpha) - p.rate("+")) * ufl.avg(p.v) * dS,
    "a known source": lambda p: (Dt(p.u**2, p.alpha) - Dt(p.exact**2, p.alpha)) * p.v * dx,
    "its gradient": lambda p: (
        FORMS["cells"](p) + inner(grad(Dt(p.u**2, p.alpha) - p.rate), grad(p.v)) * dx
    ),
    "a tensor": lambda p: (
        (
            (
                Dt(ufl.outer(grad(p.u), grad(p.u)), p.alpha)[0, 1]
                - 2 * of_power(p.t, 2 * p.beta, p.alpha)
            )
            * p.v.dx(0)
            + (p.u - p.exact) * p.v
        )
        * dx
    ),
    "beside a linear one": lambda p: (
        (Dt(p.u**2, p.alpha) - p.rate + Dt(p.u, p.alpha)) * p.v * dx
        - p.s * of_power(p.t, p.beta, p.alpha) * p.v * dx
    ),
}


@pytest.mark.ranks
@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", FORMS)
def test_manufactured_solutions(name):
    problem = Manufactured()
    assert problem.error(FORMS[name](problem)) < 3e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: mesh.create_unit_cube(WORLD, 2, 2, 2),
        lambda: mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.hexahedron),
    ],
)
def test_facets_in_three_dimensions_by_radau(make):
    problem = Manufactured(domain=make())
    assert problem.error(FORMS["facets"](problem), method="Radau") < 3e-6


@pytest.mark.slow
@pytest.mark.ranks
def test_the_ends_of_an_interval():
    """The flux vanishes, so u is uniform."""
    u, v = unknown(interval(4))
    F = inner(grad(u), grad(v)) * dx + (Dt(exp(u), 0.6) + exp(u) - 3) * v * ds
    TimeStepper(F, u, (0, 1)).solve()
    assert largest(np.exp(u.x.array) - 3 + 2 * relaxation(1, 0.6)) < 3e-6


@pytest.mark.slow
def test_an_order_that_varies_in_space():
    u, v = unknown(domain := interval(4), ("DG", 0))
    alpha = fem.Function(u.function_space)
    alpha.interpolate(lambda x: 0.4 + 0.5 * (x[0] > 0.5))
    rate = Dt(exp(u), alpha)
    stepper = TimeStepper((rate + exp(u) - 3) * v * dx(domain), u, (0, 1))
    shown = Probes(stepper.bind(rate), [0.1, 0.9])
    stepper.solve()
    y = np.array([relaxation(1, 0.4), relaxation(1, 0.9)])
    assert np.exp(Probes(u, [0.1, 0.9])()) == pytest.approx(3 - 2 * y, rel=3e-6)
    assert shown() == pytest.approx(2 * y, rel=1e-5)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("alpha", [0.6, 1.5])
@pytest.mark.parametrize("by_update", [False, True])
def test_a_factor_that_moves(by_update, alpha):
    """c u relaxes, with c = 1 + sin t, and has the initial velocity 1."""
    u, v = unknown(domain := interval(4), initial=lambda x: 1 + 0 * x[0])
    t, c = clock(domain), fem.Constant(domain, 7.0)

    def update(now):
        c.value = 1 + math.sin(now)

    w = (c if by_update else 1 + ufl.sin(t)) * u
    options = {"update": update} if by_update else {"t": t}
    TimeStepper((Dt(w, alpha) + w) * v * dx, u, (0, 1), du0=0, **options).solve()
    exact = inverse_laplace(lambda z: (1 + (alpha > 1) / z) / (z + z ** (1 - alpha)), 1)
    assert largest((1 + math.sin(1)) * u.x.array - exact) < 5e-6


def test_a_linear_expression_with_still_factors_takes_one_solve_a_step():
    u, v = unknown(domain := interval(4))
    density, load = fem.Constant(domain, 2.0), fem.Constant(domain, 0.0)

    def update(now):
        if now > 0.55:
            load.value = 1

    F = (Dt(density * u, 1) - load) * v * dx
    stepper = TimeStepper(F, u, (0, 1), dt=0.1, order=1, update=update)
    assert largest(stepper.solve().x.array - 0.25) < 1e-12
    assert stepper.stats.solves == 10


@pytest.mark.slow
def test_a_second_derivative_keeps_its_digits_on_the_first_tiny_steps():
    """u² = 4 + sin t."""
    u, v = unknown(interval(4), initial=lambda x: 2 + 0 * x[0])
    F = (Dt(u**2, 2) + u**2 - 4) * v * dx
    TimeStepper(F, u, (0, 3), du0=0.25, rtol=1e-10).solve()
    assert largest(u.x.array**2 - 4 - math.sin(3)) < 2e-9


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_error_is_controlled_in_the_units_of_the_expression(unit):
    """u barely moves, so its own tolerance would let the steps pass over all of w."""
    u, v = unknown(domain := interval(4), initial=lambda x: 300.001 + 0 * x[0])
    w = fem.Constant(domain, unit) * ufl.sinh(1e3 * (u - 300))
    TimeStepper((Dt(w, 0.6) + 5 * w) * v * dx, u, (0, 1), rtol=1e-5, atol=1e-2).solve()
    found = np.sinh(1e3 * (u.x.array - 300)) / math.sinh(1)
    assert largest(found - relaxation(1, 0.6, 5)) < 3e-5 * relaxation(1, 0.6, 5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("steps", [{}, {"method": "Radau"}, {"times": ep.graded((0, 1), 200, 3)}])
def test_an_expression_whose_terms_cancel_at_rest(steps):
    """ln(1 + u) = t², which rounding turns into a staircase while u is tiny."""
    u, v = unknown(domain := interval(4))
    t, w = clock(domain), ufl.ln(1 + u)
    F = (Dt(w, 0.3) + w - t**2 - of_power(t, 2, 0.3)) * v * dx
    stepper = TimeStepper(F, u, (0, 1), t=t, **steps)
    assert largest(stepper.solve().x.array + 1 - math.e) < (1e-4 if "times" in steps else 5e-6)
    assert stepper.stats.solves < 3000


@pytest.mark.slow
def test_a_pulse_between_breakpoints_counts_as_a_move():
    u, v = unknown(domain := interval(4), initial=lambda x: 1 + 0 * x[0])
    c = fem.Constant(domain, 1.0)

    def update(now):
        c.value = 2 if 0.3 < now < 0.31 else 1

    stepper = TimeStepper(Dt(c * u) * v * dx, u, (0, 1), update=update, breakpoints=[0.3, 0.31])
    assert [stepper.advance(t).x.array[0] for t in (0.305, 1)] == pytest.approx([0.5, 1])


@pytest.mark.slow
def test_an_initial_value_that_another_derivative_keeps_gets_no_warning():
    u, v = unknown(interval(4), initial=lambda x: 3 + 0 * x[0])
    TimeStepper((Dt(u) + Dt(u - 1, ep.RiemannLiouville(0.5))) * v * dx, u, (0, 1)).solve()
    assert largest(u.x.array - 1 - 2 * relaxation(1, 0.5)) < 5e-6


def soil(h):
    """Van Genuchten's water content and conductivity, for Celia's sand."""
    saturation = (1 + (3.35 * h) ** 2) ** -0.5
    return 0.102 + 0.266 * saturation, 9.22e-5 * saturation**0.5 * (
        1 - (1 - saturation**2) ** 0.5
    ) ** 2


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("steps", [{"rtol": 1e-3}, {"dt": 600}, {"method": "Radau", "rtol": 1e-3}])
def test_richards_equation_keeps_its_water(steps):
    h, v = unknown(domain := square(6), initial=lambda x: -3 + 2.5 * x[1] ** 2 * np.cos(x[0]))
    (theta, K), z, measure = soil(h), ufl.SpatialCoordinate(domain)[1], dx(degree=3)
    F = (3600**-0.1 * Dt(theta, 0.9) * v + K * inner(grad(h + z), grad(v))) * measure
    water, first = fem.form(theta * measure), h.x.array.copy()
    before = WORLD.allreduce(fem.assemble_scalar(water))
    TimeStepper(F, h, (0, 86400), **steps).solve()
    assert largest(h.x.array - first) > 0.1
    assert WORLD.allreduce(fem.assemble_scalar(water)) == pytest.approx(before, rel=1e-8)


@pytest.mark.slow
def test_celias_infiltration_agrees_with_a_scheme_that_keeps_all_steps():
    cells, alpha, tau, day = 16, 0.9, 3600.0, 86400.0
    h, v = unknown(interval(cells), initial=lambda x: np.where(x[0] > 0.999, -0.75, -10.0))
    (theta, K), V, z = soil(h), h.function_space, np.linspace(0, 1, cells + 1)
    F = tau ** (alpha - 1) * Dt(theta, alpha) * v + K * (h.dx(0) + 1) * v.dx(0)
    bc = dirichletbc(lambda x: np.where(x[0] > 0.5, -0.75, -10.0), boundary_dofs(V), V)
    values = Probes(h, z)
    heads = [values()]
    TimeStepper(F * dx(scheme="vertex", degree=1), h, (0, day), bcs=[bc], rtol=1e-5).solve()

    def by_l1(count):
        times, head, rates = day * np.linspace(0, 1, count + 1) ** 2, heads[0], []
        for n in range(1, count + 1):
            weights = -np.diff((times[n] - times[: n + 1]) ** (1 - alpha)) / np.diff(times[: n + 1])
            weights *= tau ** (alpha - 1) / math.gamma(2 - alpha)
            past, water = weights[:-1] @ np.reshape(rates, (-1, cells + 1)), soil(head)[0]

            def balance(inner, past=past, water=water, weight=weights[-1]):
                content, k = soil(whole := np.r_[-10, inner, -0.75])
                flux = (k[1:] + k[:-1]) / 2 * (np.diff(whole) * cells + 1)
                return (past + weight * (content - water))[1:-1] - np.diff(flux) * cells

            head = np.r_[-10, root(balance, head[1:-1], tol=1e-11).x, -0.75]
            rates.append(soil(head)[0] - water)
        return soil(head)[0]

    coarse, fine = by_l1(400), by_l1(800)
    exact = fine + (fine - coarse) / (2 ** (2 - alpha) - 1)
    assert soil(values())[0] == pytest.approx(exact, abs=2e-5)
    assert np.abs(exact - soil(heads[0])[0]).max() > 0.08


@pytest.mark.slow
def test_the_first_moment_of_an_enthalpy():
    """D^α ∫ x H = u(0) − u(1) + u_x(1), and the front never reaches x = 1."""
    u, v = unknown(domain := interval(100, 4.0), initial=lambda x: -0.2 + 0 * x[0])
    H, x = u + 2 * (1 + ufl.tanh(u / 0.02)), ufl.SpatialCoordinate(domain)[0]
    F = (Dt(H, 0.7) * v + inner(grad(u), grad(v))) * (measure := dx(degree=4))
    left = boundary_dofs(V := u.function_space, lambda x: x[0] < 1e-9)
    moment = fem.form(x * H * measure)
    before = WORLD.allreduce(fem.assemble_scalar(moment))
    TimeStepper(F, u, (0, 0.05), bcs=[dirichletbc(1.0, left, V)], rtol=1e-4).solve()
    gain = WORLD.allreduce(fem.assemble_scalar(moment)) - before
    assert gain == pytest.approx(1.2 * 0.05**0.7 / math.gamma(1.7), rel=1e-3)


@pytest.mark.slow
def test_a_solid_at_finite_strain():
    """In uniaxial strain, S = Sₑ + δ D^α Sₑ is the defining integral of the stretch."""
    domain = mesh.create_unit_cube(WORLD, 2, 1, 1)
    (u, v), t = unknown(domain, ("Lagrange", 1, (3,))), clock(domain)
    mu, lam, delta, alpha = 3e3, 2e4, 0.8, 0.3
    deformation = ufl.Identity(3) + grad(u)
    inverse = ufl.inv(deformation.T * deformation)
    elastic = mu * (ufl.Identity(3) - inverse) + lam * ufl.ln(ufl.det(deformation)) * inverse
    stress = elastic + delta * Dt(elastic, alpha)
    V, x = u.function_space, ufl.SpatialCoordinate(domain)
    bc = dirichletbc(ufl.as_vector([0.5 * t * x[0], 0, 0]), boundary_dofs(V), V)
    F = inner(deformation * stress, grad(v)) * dx(degree=1)
    stepper = TimeStepper(F, u, (0, 1), t=t, bcs=[bc])
    shown = Probes(stepper.bind(stress[0, 0]), [(0.3, 0.4, 0.5)])
    stepper.solve()

    def slope(s):
        stretch = 1 + 0.5 * s
        return 0.5 * (2 * mu + lam * (1 - 2 * math.log(stretch))) / stretch**3

    memory = quad(slope, 0, 1, weight="alg", wvar=(0, -alpha))[0] / math.gamma(1 - alpha)
    assert shown()[0] == pytest.approx(quad(slope, 0, 1)[0] + delta * memory, rel=3e-6)


@pytest.mark.slow
def test_westervelts_equation_makes_a_second_harmonic():
    """To first order in k, the standing wave p = ε cos x cos t drives the mode cos 2x."""
    k, size, end = 1.0, 1e-3, 2.0
    p, v = unknown(interval(16, math.pi), ("Lagrange", 3), lambda x: size * np.cos(x[0]))
    F = (Dt(p, 2) - k * Dt(p**2, 2)) * v * dx + inner(grad(p), grad(v)) * dx
    TimeStepper(F, p, (0, end), du0=0, rtol=1e-8).solve()
    x = ufl.SpatialCoordinate(p.function_space.mesh)[0]
    # Its amplitude solves a″ + 4a = −k ε² cos 2t from rest.
    exact = -k * size**2 * end * math.sin(2 * end) / 4
    assert integral(p * ufl.cos(2 * x)) * 2 / math.pi == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_a_bound_holds_the_expression_too():
    """u² falls at the rate 1, and waits at ¼ until the source turns at t = 1."""
    u, v = unknown(domain := interval(4), initial=lambda x: 1 + 0 * x[0])
    t = clock(domain)
    F = (Dt(u**2) + ufl.conditional(t < 1, 1, -1)) * v * dx
    TimeStepper(F, u, (0, 2), t=t, bounds=(0.5, None), breakpoints=[1]).solve()
    assert largest(u.x.array**2 - 1.25) < 1e-5


@pytest.mark.ranks
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["cells", "some cells", "some facets"])
def test_bind_shows_the_derivative(name):
    problem = Manufactured()
    stepper = problem.stepper(F := FORMS[name](problem))
    (term,) = F.integrals()
    measure = ufl.Measure(
        term.integral_type(), problem.domain, term.subdomain_id(), None, term.subdomain_data()
    )
    gap = stepper.bind(Dt(problem.u**2, 0.6) - problem.rate)
    forms = [fem.form(each**2 * measure) for each in (gap, problem.rate)]
    for _ in stepper.at([0.4, 1]):
        error, size = (WORLD.allreduce(fem.assemble_scalar(form)) ** 0.5 for form in forms)
        assert error < 1e-5 * size


@pytest.mark.ranks
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "method"),
    [("beside a linear one", "BDF"), ("some facets", "Radau"), ("lumped", "BDF")],
)
def test_a_checkpoint_goes_to_another_number_of_ranks(name, method, folder):
    if WORLD.rank == 0:
        first = Manufactured(domain=square(3, MPI.COMM_SELF))
        stepper = first.stepper(FORMS[name](first), method=method)
        stepper.advance(0.4)
        stepper.save(folder / "run.h5")
    WORLD.barrier()
    second = Manufactured()
    stepper = second.stepper(FORMS[name](second))
    stepper.load(folder / "run.h5")
    assert nodal_error(stepper.solve(), lambda x: 1 + x[0] + 2 * x[1]) < 1e-5


@pytest.mark.slow
def test_the_estimate_of_the_error_and_a_second_run():
    _, stepper = relaxing(0.6, dt=0.05, estimate_error=True)
    for _ in range(2):
        stepper.reset()
        error = stepper.solve().x.array - math.log(3 - 2 * relaxation(1, 0.6))
        assert stepper.error.x.array == pytest.approx(error, rel=0.2)


def test_what_is_refused():
    u, v = unknown(interval(4))
    with pytest.raises(ValueError, match="no finite value at the start for"):
        TimeStepper((Dt(exp(u), 0.6) + Dt(ufl.ln(u), 0.6)) * v * dx, u, (0, 1)).solve()
    stepper = TimeStepper(Dt(exp(u), 0.6) * v * ds + u * v * dx, u, (0, 1))
    with pytest.raises(ValueError, match="only in ds"):
        stepper.bind(Dt(exp(u), 0.6) * dx)
    (_, first), (_, second) = relaxing(0.6), relaxing(0.6)
    with pytest.raises(ValueError, match="lies at quadrature points"):
        second.continue_from(first)
    with pytest.raises(ValueError, match="theta_fields are functions like u"):
        first.theta_fields()
