"""The cost of a fractional step over that of an ordinary one."""

import tracemalloc
from itertools import islice

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from coupled import CoupledSystem
from dolfinx import fem, mesh
from harness import CHOLESKY, MUMPS, Heat, ShiftedSolver, seconds, side_by_side

import epde_pde as ep
from epde_pde.fem import Dt, TimeStepper, models
from epde_pde.stepping.polynomials import variable_bdf


def ordinary_bdf(heat, steps, order, options):
    """Step u' = Δu by hand: one pass over the past values, one product with M, one solve."""
    solver, past = ShiftedSolver(heat, options), np.tile(heat.initial.x.array, (order, 1))
    for n, h in enumerate(steps):
        leading, carry = variable_bdf(tuple(steps[max(n - j, 0)] / h for j in range(1, order)))
        weights = np.diff([-leading, *carry, 0.0])
        past[(n + 1) % order] = solver.solve(leading / h, np.roll(weights[::-1] / h, n + 1) @ past)
        yield past[(n + 1) % order]


def uniform_steps(quick):
    """The runs take turns of 9 steps: by `advance`, in a for loop, and by hand."""
    heat, count = (Heat(20), 46) if quick else (Heat(448), 1000)
    for order in (2, 5):
        whole, single = (heat.stepper(dt=1 / count, order=order) for _ in range(2))
        runs = (
            (whole.advance(n / count) for n in range(1, count + 1, 9)),
            islice(single, 0, None, 9),
            islice(ordinary_bdf(heat, [1 / count] * count, order, CHOLESKY), 0, None, 9),
        )
        side_by_side(runs, 1)  # the factorizations, which would flatter the ratio
        fractional, looped, ordinary = side_by_side(runs, count // 9) / 9
        yield (
            f"BDF{order} step over an ordinary one, {heat.dofs:,} dofs",
            f"{fractional / ordinary:.2f} ({1e3 * fractional:.0f} and {1e3 * ordinary:.0f} ms); "
            f"{looped / ordinary:.2f} in a `for` loop",
        )


def history_memory(quick):
    """All that Python and NumPy hold after the run, and did not hold before its first step."""
    heat = Heat(20 if quick else 448)
    stepper = heat.stepper(dt=1e-3, order=5)
    tracemalloc.start()
    stepper.advance(0.05 if quick else 1)
    vectors = tracemalloc.get_traced_memory()[0] / (8 * heat.dofs)
    tracemalloc.stop()
    yield "history memory in that run, BDF5", f"{vectors:.1f} vectors"


def variable_order(quick):
    """Uniform steps take turns with those of α = ½. Then each order runs with no settings."""

    def orders(heat):
        x, y = ufl.SpatialCoordinate(heat.V.mesh)
        return 0.5, ufl.conditional(y < 0.3, 0.4, ufl.conditional(y < 0.6, 1.0, 0.7)), 0.3 + x / 2

    heat, count = (Heat(10), 25) if quick else (Heat(400), 145)
    for order in (2,) if quick else (2, 5):
        steppers = [heat.stepper(alpha, dt=1 / count, order=order) for alpha in orders(heat)]
        runs = [map(each.advance, np.arange(1, count + 1, 12) / count) for each in steppers]
        side_by_side(runs, 1)  # the factorizations
        usual, layered, smooth = side_by_side(runs, count // 12)
        yield (
            f"a BDF{order} step in layers, and with a smooth order, over α = ½, {heat.dofs:,} dofs",
            f"{layered / usual:.2f} and {smooth / usual:.2f}; "
            f"{max(each.stats.factorizations for each in steppers)} factorization",
        )
    heat, options = (heat, {"rtol": 0.1}) if quick else (Heat(100), {})
    usual, layered, smooth = (seconds(heat.stepper(a, **options).solve) for a in orders(heat))
    yield (
        f"the same for a default run, {heat.dofs:,} dofs",
        f"{layered / usual:.0f} and {smooth / usual:.0f} "
        f"({layered:.0f}, {smooth:.0f} and {usual:.1f} s)",
    )


def variable_steps(quick):
    heat, times = Heat(20 if quick else 400), ep.graded((0, 1), 30, 2)
    ours, theirs = iter(heat.stepper(times=times)), ordinary_bdf(heat, np.diff(times), 2, MUMPS)
    fractional, ordinary = side_by_side([ours, theirs], 30)
    yield (
        f"the same on graded steps, BDF2, {heat.dofs:,} dofs",
        f"{fractional / ordinary:.2f} ({fractional:.2f} and {ordinary:.2f} s)",
    )


def cahn_hilliard(quick):
    """From one separated state, with steps that give both runs the same Newton matrix."""
    cells, count = (12, 20) if quick else (128, 200)
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    W = fem.functionspace(domain, mixed_element([element("Lagrange", "triangle", 1)] * 2))
    steppers = []
    for alpha in (0.7, 1.0):
        u, dt = fem.Function(W), 1.5 * 1e-5 ** (1 / alpha)
        u.sub(0).interpolate(lambda x: np.tanh(2 * np.cos(13 * x[0]) * np.cos(10 * x[1]) + 0.3))
        model = models.cahn_hilliard(u, alpha, 2 / cells)
        steppers.append(TimeStepper(model.residual, u, (0, count * dt), dt=dt))
    fractional, ordinary = side_by_side([*map(iter, steppers)], count)
    solves = [stepper.stats.solves / count for stepper in steppers]
    yield (
        f"Cahn–Hilliard step, α = 0.7 over α = 1, {2 * (cells + 1) ** 2:,} dofs",
        f"{fractional / ordinary:.2f} ({1e3 * fractional:.0f} and {1e3 * ordinary:.0f} ms; "
        f"{solves[0]:.1f} and {solves[1]:.1f} Newton iterations)",
    )


def coupled_blocks(quick):
    heat, rule = Heat(6 if quick else 48), ep.GaussJacobi(30)
    u, v, modes = heat.initial.copy(), ufl.TestFunction(heat.V), rule.for_order(0.5)
    blocks = CoupledSystem(u, modes.theta, modes.weights, 0.02)
    F = (Dt(u, 0.5) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    ours = iter(TimeStepper(F, u, (0, 1), dt=0.02, order=1, rule=rule))
    theirs = (blocks.step() for _ in range(50))
    first, later = (side_by_side([theirs, ours], turns) for turns in (1, 49))
    yield (
        f"the coupled block system over elimination, M = 30, {heat.dofs:,} dofs",
        f"{later[0] / later[1]:.0f} times a step, {first[0] / first[1]:.0f} times to factorize",
    )
