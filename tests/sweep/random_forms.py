"""Random problems with a derivative of a nonlinear expression, or with several unknowns."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from manufactured import SMALLEST, Outcome, RandomMemory, RandomOperator, random_times, recent
from random_pdes import RandomField, at
from ufl import ds, dx, grad, inner

from epde_pde.fem import Dt, TimeStepper

GRID = np.linspace(-8, 8, 33)


def inverse_of_flattening(w):
    u = np.interp(w, np.sinh(GRID) / 8 + np.tanh(GRID), GRID)
    for _ in range(12):
        u = u - (np.sinh(u) / 8 + np.tanh(u) - w) / slope_of_flattening(u)
    return u


def slope_of_flattening(u):
    return np.cosh(u) / 8 + np.cosh(u) ** -2


# Each law in UFL, its slope and its inverse. One grows ever steeper, and one first flattens.
LAWS = [
    (ufl.sinh, np.cosh, np.arcsinh),
    (lambda u: ufl.sinh(u) / 8 + ufl.tanh(u), slope_of_flattening, inverse_of_flattening),
]


def drawn_method(seed, operators):
    """BDF, as on a large mesh, unless it is Radau's turn or the default."""
    is_wave = max(each.order for each in operators) > 1.68
    return "Radau" if is_wave or seed % 3 == 0 else "BDF"


def judged(stepper, rng, T, rtol, quantities, label):
    """Each of the ``quantities`` is what reads it in its own unit, and its exact values at τ."""
    worst = 0.0
    for tau in random_times(rng):
        stepper.advance(tau * T)
        for found, exact in quantities:
            size = max(np.abs([exact(each) for each in recent(tau)]).max(), SMALLEST)
            worst = max(worst, np.abs(found() - exact(tau)).max() / (rtol * size))
    return Outcome(worst, stepper.stats.steps, stepper.stats.rejected, f"{label}, rtol {rtol:.0e}")


def solve_random_expression(seed):
    """D g(u) in the cells or at the ends of a rod. The vertex rule leaves no error in space."""
    rng = np.random.default_rng([seed, 0])
    domain, rtol = mesh.create_unit_interval(MPI.COMM_SELF, 4), 10 ** rng.uniform(-9, -3)
    T, (unit, own_unit) = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12, 2)
    operator = (RandomMemory if rng.random() < 0.25 else RandomOperator)(rng)
    field, (law, slope, inverse) = RandomField(rng, operator, domain), LAWS[rng.integers(2)]
    V, steepness = fem.functionspace(domain, ("Lagrange", 1)), 10 ** rng.uniform(-1, 0.7)
    u, v, exact, velocity = fem.Function(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    x, on_ends = V.tabulate_dof_coordinates()[:, 0], rng.random() < 0.3
    stiffness = 10 ** rng.uniform(-2, 1.3 if operator.order > 1 else 4)
    a, b, c, k = (fem.Constant(domain, each) for each in (1 / unit, own_unit, steepness, stiffness))

    def solution(tau):
        return inverse(steepness * at(field.amplitudes(tau), x))

    def update(now):
        field.move_to(now / T)
        exact.x.array[:] = solution(now / T)

    stored = c * (Dt(b * law(a * u) / c, operator.in_unit(T)) / b - field.derivative) * v
    F = stored * (ds if on_ends else dx(scheme="vertex", degree=1))
    F += k * inner(grad(a * u - exact), grad(v)) * dx
    u.x.array[:] = unit * solution(0.0)
    velocity.x.array[:] = unit * steepness * at(field.slopes, x) / slope(solution(0.0)) / T
    method = drawn_method(seed, [operator])
    stepper = TimeStepper(F, u, (0, T), update=update, rtol=rtol, du0=velocity, method=method)
    label = f"expression {seed}: {operator}, {method}, {'ends' if on_ends else 'cells'}"
    return judged(stepper, rng, T, rtol, [(lambda: u.x.array / unit, solution)], label)


def solve_random_unknowns(seed):
    """A bulk, a field on its lower wall and a global unknown, with an operator and a unit each."""
    rng = np.random.default_rng([seed, 1])
    domain, rtol = mesh.create_unit_square(MPI.COMM_SELF, 2, 1), 10 ** rng.uniform(-10, -3)
    T, units = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12, 3)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9)
    wall, wall_map = mesh.create_submesh(domain, 1, facets)[:2]
    on_wall = ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
    spaces = [fem.functionspace(each, ("Lagrange", 2)) for each in (domain, wall)]
    spaces.append(fem.functionspace(domain, basix.ufl.real_element("triangle")))
    operators = [RandomOperator(rng) for _ in spaces]
    fields = [RandomField(rng, operator, domain) for operator in operators]
    fields[2].signals[1], fields[2].active = fields[2].signals[0], np.array([1, 1, 0])  # uniform
    places = [*(V.tabulate_dof_coordinates()[:, 0] for V in spaces[:2]), np.zeros(1)]
    unknowns, velocities = ([fem.Function(V) for V in spaces] for _ in range(2))
    tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    parts = [u / fem.Constant(domain, unit) for u, unit in zip(unknowns, units, strict=True)]
    misses = ufl.as_vector([part - field.value for part, field in zip(parts, fields, strict=True)])
    root = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-1, 0.7)
    is_wave = max(operator.order for operator in operators) > 1
    # A passive coupling keeps the system stable, whatever the orders.
    coupling = root @ root.T + (not is_wave) * 3 * rng.random() * (root - root.T)
    F = inner(fem.Constant(domain, coupling) * misses, ufl.as_vector(tests)) * on_wall
    stiffness = fem.Constant(domain, 10 ** rng.uniform(-2, 1.3 if is_wave else 4))
    F += stiffness * inner(grad(misses[0]), grad(tests[0])) * dx(domain)
    for n, measure in enumerate([dx(domain), on_wall, dx(domain)]):
        F += (Dt(parts[n], operators[n].in_unit(T)) - fields[n].derivative) * tests[n] * measure
        unknowns[n].x.array[:] = units[n] * at(fields[n].amplitudes(0.0), places[n])
        velocities[n].x.array[:] = units[n] * at(fields[n].slopes, places[n]) / T
    if rng.random() < 0.4:
        F += (parts[1] ** 3 - fields[1].value ** 3) * tests[1] * on_wall

    def update(now):
        for field in fields:
            field.move_to(now / T)

    method = drawn_method(seed, operators)
    options = {"rtol": rtol, "du0": velocities, "method": method, "entity_maps": [wall_map]}
    stepper = TimeStepper(F, unknowns, (0, T), update=update, **options)
    quantities = [
        (lambda u=u, unit=unit: u.x.array / unit, lambda tau, f=f, x=x: at(f.amplitudes(tau), x))
        for u, unit, f, x in zip(unknowns, units, fields, places, strict=True)
    ]
    return judged(stepper, rng, T, rtol, quantities, f"unknowns {seed}: {operators}, {method}")
