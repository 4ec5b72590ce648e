"""The run that a user gets with no settings, against the best one on uniform steps."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import CHOLESKY, MUMPS, Heat, ShiftedSolver, seconds
from pymittagleffler import mittag_leffler
from scipy import linalg, sparse, special

import epde_pde as ep
from epde_pde.fem import Dt, TimeStepper, dirichletbc

DIFFUSIVITY = 0.05
TIMES = np.logspace(-6, 0, 13)


def semi_discrete_solutions(heat):
    """Return u at `TIMES`, from the eigenvectors in a rational Krylov space; good to 1e-10."""
    solver, vectors = ShiftedSolver(heat, MUMPS), [heat.initial.x.array]
    for shift in np.repeat([3, 100, 3000], 25) / DIFFUSIVITY:
        known, new = np.array(vectors), solver.solve(shift, vectors[-1])
        for _ in range(2):
            new = new - (known @ new / np.einsum("ij,ij->i", known, known)) @ known
        vectors.append(new / np.linalg.norm(new))
    basis = linalg.orth(np.transpose(vectors))
    mass, stiffness = (sparse.csr_array(m.getValuesCSR()[::-1]) for m in heat.matrices())
    rates, modes = linalg.eigh(basis.T @ (stiffness @ basis), basis.T @ (mass @ basis))
    amplitudes = modes.T @ (basis.T @ (mass @ vectors[0]))
    return (
        special.erfcx(DIFFUSIVITY * np.sqrt(TIMES)[:, None] * rates)
        * amplitudes
        @ (basis @ modes).T
    )


def relative_error(values, exact):
    return np.abs(values - exact).max() / np.abs(exact).max()


def cheapest_uniform(heat, exact, error, solvers):
    """Return the settings of the quickest uniform BDF run that has this ``error``."""

    def suffices(order, steps):
        values = heat.stepper(dt=1 / steps, order=order).solve().x.array
        return relative_error(values, exact) <= error

    order, steps = 5, 50  # orders below 4 need far more steps for such errors
    while not suffices(order, steps) and steps < 1000:
        steps += steps // 10
    for candidate in (5, 4):
        while suffices(candidate, fewer := steps - 1 - steps // 20):
            order, steps = candidate, fewer
    settings = [{"dt": 1 / steps, "order": order, "petsc_options": each} for each in solvers]
    return min(settings, key=lambda each: seconds(lambda: heat.stepper(**each).solve()))


def constant_data(quick):
    for cells, dim in [(46, 2)] if quick else [(300, 2), (510, 2), (24, 3), (40, 3)]:
        yield from _constant_data(Heat(cells, dim, DIFFUSIVITY), dim, repeats=1 if quick else 3)


def _constant_data(heat, dim, repeats):
    exact = semi_discrete_solutions(heat)
    error = relative_error(heat.stepper().solve().x.array, exact[-1])
    solvers = [MUMPS, CHOLESKY if dim == 2 else {"pc_type": "gamg"}]
    expert, results = cheapest_uniform(heat, exact[-1], error, solvers), {}

    def at_many_times():
        stepper = heat.stepper()
        results.update({time: stepper.advance(time).x.array.copy() for time in TIMES})

    runs = lambda: heat.stepper(**expert).solve(), lambda: heat.stepper().solve(), at_many_times
    uniform, final, many = np.min([[*map(seconds, runs)] for _ in range(repeats)], axis=0)
    yield (
        f"the default run over the cheapest uniform one, {dim}D, {heat.dofs:,} dofs",
        f"{final / uniform:.2f} ({final:.1f} s; {uniform:.1f} s for {1 / expert['dt']:.0f} steps; "
        f"error {error:.0e})",
    )
    worst = max(map(relative_error, results.values(), exact))
    yield "with 13 results over six decades", f"{many / uniform:.1f} (error {worst:.0e})"


def moving_source(quick):
    """A Gaussian source goes once round a circle. The reference takes 1,000 steps of BDF5."""
    heat = Heat(4 if quick else 256, diffusivity=DIFFUSIVITY)
    x, t = ufl.SpatialCoordinate(heat.V.mesh), fem.Constant(heat.V.mesh, 0.0)
    centre = 0.5 + 0.25 * ufl.cos(2 * np.pi * t), 0.5 + 0.25 * ufl.sin(2 * np.pi * t)
    source = 10 * ufl.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.005)
    stepper = heat.stepper(source=source, t=t)
    time, values = seconds(stepper.solve), stepper.solve().x.array
    reference = heat.stepper(source=source, t=t, dt=1e-3, order=5).solve().x.array
    yield (
        f"a moving source, {heat.dofs:,} dofs",
        f"{time:.0f} s ({stepper.stats.factorizations} factorizations; "
        f"error {relative_error(values, reference):.0e})",
    )


def product_sources(quick):
    """The run with constant data, with a t that no term holds, and with a source in t."""
    heat = Heat(4 if quick else 256, diffusivity=DIFFUSIVITY)
    x, t = ufl.SpatialCoordinate(heat.V.mesh), fem.Constant(heat.V.mesh, 0.0)
    source = ufl.sin(6 * t) * ufl.exp(-20 * ufl.inner(x, x)) + t * ufl.cos(3 * x[0] * x[1])
    runs = [{}, {"t": t}, {"t": t, "source": source}]
    heat.stepper(**runs[-1])  # which compiles the forms
    steppers = [heat.stepper(**each) for each in runs]
    plain, unused, driven = (seconds(each.solve) for each in steppers)
    yield f"a `t=` that nothing uses, over none, {heat.dofs:,} dofs", f"{unused / plain:.2f}"
    yield (
        "a source with two terms f(t) g(x), over none",
        f"{driven / plain:.1f} ({driven:.1f} s; {steppers[-1].stats.residuals} assemblies)",
    )


def waves(quick):
    """A rod of 64 cells, from its first mode or plucked, for five periods."""
    cells = 8 if quick else 64
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", 1))
    x, angles = V.tabulate_dof_coordinates()[:, 0], np.pi * np.arange(1, cells) / cells
    rates = 6 * cells**2 * (1 - np.cos(angles)) / (2 + np.cos(angles))
    modes = np.sin(cells * np.outer(x, angles))
    bc = dirichletbc(0.0, np.flatnonzero(np.abs(x - 0.5) > 0.5 - 1e-9), V)
    shapes = {"in its first mode": modes[:, 0], "plucked": np.minimum(x / 0.3, (1 - x) / 0.7)}
    for name, initial in shapes.items():
        steps, errors = [], []
        for alpha in (1.95, 1.99, 2.0):
            u, v = fem.Function(V), ufl.TestFunction(V)
            u.x.array[:] = initial
            F = (Dt(u, alpha) * v + u.dx(0) * v.dx(0)) * ufl.dx
            stepper = TimeStepper(F, u, (0, 10), bcs=[bc], du0=0)
            decay = mittag_leffler(-rates * 10**alpha, alpha, 1.0).real
            exact = modes @ (decay * (initial @ modes) * 2 / cells)
            errors.append(relative_error(stepper.solve().x.array, exact))
            steps.append(f"{stepper.stats.steps:,}")
        yield (
            f"steps for five periods of a rod, {name}, α = 1.95, 1.99 and 2",
            f"{', '.join(steps)} (error {max(errors):.0e})",
        )


def held_samples(quick):
    """D^α y = f − y, where f holds a new random number for each unit of time."""
    count, random = 10 if quick else 600, np.random.default_rng(0)

    def attempts(samples, alpha):
        stats = ep.solve_fde(
            lambda t, y: samples[min(int(t), count - 1)] - y, (0, count), 0.0, alpha,
            breakpoints=np.arange(1, count), t_eval=[count],
        ).stats  # fmt: skip
        return f"{(stats.steps + stats.rejected) / count:.1f}"

    kinds = {"from 0 to 1": random.random(count), "of either sign": random.normal(size=count)}
    for kind, samples in kinds.items():
        yield (
            f"attempts for each held sample, {kind}, α = 0.3, 0.6 and 0.9",
            ", ".join(attempts(samples, alpha) for alpha in (0.3, 0.6, 0.9)),
        )
