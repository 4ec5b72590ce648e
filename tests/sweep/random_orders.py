"""Random problems whose order varies in time, in space or in both."""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import quadrature_element
from dolfinx import fem, mesh
from known import inverted
from manufactured import SMALLEST, Outcome, random_times, recent
from random_odes import outcome_of
from random_plates import random_patch
from scipy.sparse.linalg import spsolve
from scipy.special import gamma
from ufl import grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, TimeStepper, dirichletbc

dx = ufl.dx(degree=4)


def random_order(rng):
    """Return a function of τ: a line, a wave or a jump. It may reach 1, or begin at 0."""
    first, last = rng.choice([1.0, *rng.uniform(0.05, 1, 4)], 2, replace=False)
    kind, frequency, switch = rng.integers(4), rng.uniform(1, 20), rng.uniform(0.05, 0.9)
    shapes = (lambda tau: tau, lambda tau: np.sin(frequency * tau) ** 2, lambda tau: tau > switch)
    first *= kind < 3
    return lambda tau: first + (last - first) * shapes[kind % 3](tau)


class Powers:
    """A constant and a few powers of τ, from ``least`` on."""

    def __init__(self, rng, least):
        self.powers = rng.choice([least, least + rng.random(), 1, 2, 3], rng.integers(1, 4))
        self.factors = rng.choice([-1, 1]) * rng.uniform(0.3, 2, len(self.powers))
        self.constant = rng.choice([0, 1, rng.uniform(-2, 2)])

    def __call__(self, tau):
        return self.constant + np.power.outer(tau, self.powers) @ self.factors

    def derivative(self, tau, order, T):
        """Return the derivative in t = T τ, for one order or for many."""
        exponents = self.powers - np.asarray(order)[..., None]
        terms = gamma(self.powers + 1) / gamma(exponents + 1) * np.float64(tau) ** exponents
        return terms @ self.factors / T**order


def solve_random_varying_system(seed, method):
    """Solve D x = D X − (A (x − X) + c (x³ − X³)) / T^a. Some components have a u' beside D."""
    rng = np.random.default_rng(seed)
    n, rtol = rng.choice([1, 1, 2, 3]), 10 ** rng.uniform(-10, -3)
    T, units = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12, n)
    orders, mobile = [random_order(rng) for _ in range(n)], rng.random(n) < 0.25
    signals = [
        Powers(rng, 1 if m else max(a(0.0), 0.2)) for a, m in zip(orders, mobile, strict=True)
    ]
    root, cubic = rng.normal(size=(n, n)), rng.choice([0, 1]) * rng.uniform(0, 2, n)
    coupling = root @ root.T + np.diag((rng.random(n) < 0.3) * 10 ** rng.uniform(1, 8, n))
    rows = list(zip(signals, orders, mobile, strict=True))

    def fun(t, y):
        tau, x = t / T, y / units
        exact, now = np.array([(signal(tau), a(tau)) for signal, a, _ in rows]).T
        source = [
            signal.derivative(tau, a(tau), T) + (m and T**0.5 * signal.derivative(tau, 1, T))
            for signal, a, m in rows
        ]
        return units * (source - (coupling @ (x - exact) + cubic * (x**3 - exact**3)) / T**now)

    operators = [
        ep.VariableOrder(lambda t, a=a: a(t / T)) + m * T**0.5 * ep.Caputo(1) for _, a, m in rows
    ]
    floor, times = rng.choice([0, 0, 1e-3, 1]), random_times(rng)
    sol = ep.solve_fde(
        fun, (0, T), units * [signal.constant for signal in signals], operators, method=method,
        rtol=rtol, atol=floor * rtol * units if floor else None, t_eval=T * times,
    )  # fmt: skip
    return outcome_of(sol, signals, units, rtol, floor, times, f"{method} {seed}: variable order")


def solve_random_varying_rod(seed, comm=MPI.COMM_SELF, **options):
    """Solve D u − ∇·(β D ∇u) = the same of U − ∇·κ∇(U − u) − c (u³ − U³), with an order a(x, t).

    U is a quadratic in x, and the order goes from one function of time to another along the rod:
    smoothly, or by a jump.
    """
    rng = np.random.default_rng(seed)
    domain, rtol = mesh.create_unit_interval(comm, 4), 10 ** rng.uniform(-10, -3)
    T, unit = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12)
    ends, moves, jumps = [random_order(rng) for _ in range(2)], *(rng.random(2) < 0.5)
    V = fem.functionspace(domain, ("Lagrange", 2))
    points = fem.functionspace(domain, quadrature_element("interval", degree=4))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    places, sides = points.tabulate_dof_coordinates()[:, 0], fem.Constant(domain, np.zeros(2))
    alpha = sides[0] + (sides[1] - sides[0]) * (ufl.conditional(x < 0.5, 0, 1) if jumps else x)
    least = max(a(0.0 if moves else 0.5) for a in ends)
    signals = [Powers(rng, max(least, 0.2)) for _ in range(2)]
    shapes, amplitudes = ufl.as_vector([x, 4 * x * (1 - x)]), fem.Constant(domain, np.zeros(2))
    rates, scale = [fem.Function(points) for _ in signals], fem.Function(points)

    def update(now):
        sides.value = [a(now / T if moves else 0.5) for a in ends]
        order = sides.value[0] + np.diff(sides.value) * (places > 0.5 if jumps else places)
        amplitudes.value, scale.x.array[:] = [unit * each(now / T) for each in signals], T**order
        for rate, signal in zip(rates, signals, strict=True):
            rate.x.array[:] = unit * signal.derivative(now / T, order, T)

    def constant(value):
        return fem.Constant(domain, float(value))

    exact, rates_ = ufl.dot(amplitudes, shapes), ufl.as_vector(rates)
    F = scale * (Dt(u, alpha) - ufl.dot(rates_, shapes)) * v
    F += constant(10 ** rng.uniform(-2, 4)) * (u - exact).dx(0) * v.dx(0)
    viscous = scale * (Dt(u.dx(0), alpha) - ufl.dot(rates_, shapes.dx(0)))
    F += constant(rng.choice([0, 1]) * rng.random()) * viscous * v.dx(0)
    if cubic := rng.random() < 0.4:
        F += constant(rng.uniform(0, 2) / unit**2) * (u**3 - exact**3) * v

    def at(tau, x):
        return signals[0](tau) * x + signals[1](tau) * 4 * x * (1 - x)

    u.interpolate(lambda x: unit * at(0.0, x[0]))
    held = fem.locate_dofs_geometrical(V, lambda x: x[0] > 1 - 1e-9)[: rng.integers(2)]
    floor, error = rng.choice([0, 0, 1e-3, 1]), 0.0
    stepper = TimeStepper(
        F * dx, u, (0, T), bcs=[dirichletbc(lambda x, t: unit * at(t / T, x[0]), held, V)],
        update=update, rtol=rtol, atol=floor * rtol * unit or None, **options,
    )  # fmt: skip
    for tau in random_times(rng):
        found = stepper.advance(T * tau).x.array / unit
        size = np.abs(at(recent(tau)[:, None], np.linspace(0, 1, 13))).max()
        miss = np.abs(found - at(tau, V.tabulate_dof_coordinates()[:, 0])).max(initial=0.0)
        error = max(error, miss / (rtol * (floor + max(size, SMALLEST))))
    label = f"order on a rod {seed}: rtol {rtol:.0e}, {moves = !s}, {jumps = !s}, {cubic = }"
    return Outcome(
        comm.allreduce(error, MPI.MAX), stepper.stats.steps, stepper.stats.rejected, label
    )


def solve_random_layers(seed, cells=45):
    """Solve D u = ∇·(κ∇u) − b·∇u from rough data, with an order in layers or on a slope.

    The reference inverts the Laplace transform of the semi-discrete system.
    """
    rng = np.random.default_rng(seed)
    domain, rtol = mesh.create_unit_square(MPI.COMM_SELF, cells, cells), 10 ** rng.uniform(-8, -3)
    V, T = fem.functionspace(domain, ("Lagrange", 1)), 10 ** rng.uniform(-6, 6)
    layered = rng.random() < 0.6
    alpha = fem.Function(fem.functionspace(domain, ("DG", 0)) if layered else V)
    orders = rng.choice([1.0, *rng.uniform(0.1, 1, 5)], 3, replace=False)
    alpha.interpolate(
        lambda x: (
            orders[(3 * x[1]).astype(int)] if layered else np.interp(x[1], [0, 0.5, 1], orders)
        )
    )
    u, v, w = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    u.interpolate(random_patch(rng))
    kappa = fem.Constant(domain, 10 ** rng.uniform(-3, 0))
    flow = fem.Constant(domain, (rng.random() < 0.3) * rng.uniform(0, 5, 2) * kappa.value)
    logarithm, initial = fem.Constant(domain, np.zeros(2)), u.x.array.copy()

    def transport(w):
        return (kappa * inner(grad(w), grad(v)) + inner(flow, grad(w)) * v) * dx

    modulus, angle = ufl.exp(alpha * logarithm[0]), alpha * logarithm[1]
    forms = [fem.form(modulus * part(angle) * w * v * dx) for part in (ufl.cos, ufl.sin)]
    stiffness = fem.assemble_matrix(fem.form(transport(w))).to_scipy()

    def transform(z):
        logarithm.value = np.log(abs(z)), np.angle(z)
        real, imaginary = (fem.assemble_matrix(form).to_scipy() for form in forms)
        inertia = real + 1j * imaginary
        return spsolve((inertia + stiffness).tocsc(), inertia @ initial / z)

    F = fem.Constant(domain, T) ** alpha * Dt(u, alpha) * v * dx + transport(u)
    stepper, error = TimeStepper(F, u, (0, T), rtol=rtol), 0.0
    for tau in random_times(rng)[rng.choice([2, 6]) :: 2]:
        wanted = inverted(transform, tau)
        miss = np.abs(stepper.advance(T * tau).x.array - wanted).max()
        error = max(error, miss / (rtol * np.abs(wanted).max()))
    label = (
        f"layers {seed}: rtol {rtol:.0e}, {orders.round(2)}, {layered = }, flow {flow.value.any()}"
    )
    label += f", {stepper.stats.factorizations} factorizations"
    return Outcome(error, stepper.stats.steps, stepper.stats.rejected, label)
