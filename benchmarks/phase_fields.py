"""Cahn–Hilliard and a beam. As a script: take STEPS steps on CELLS³ cubes, and print their cost."""

import resource
import sys
from ast import literal_eval

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from harness import on_ranks, quench, seconds
from petsc4py import PETSc
from ufl import dx, grad, inner, sym

from epde_pde.fem import Dt, TimeStepper, dirichletbc


def in_a_square(quick):
    cells, end = (8, 1e-3) if quick else (128, 0.004)

    def run(rtol):
        u, model = quench(cells, 2)
        stepper = TimeStepper(model.residual, u, (0, end), rtol=rtol)
        return seconds(stepper.solve), stepper.stats.steps, u.sub(0).collapse().x.array

    (time, steps, values), (*_, reference) = run(1e-2), run(1e-4)
    yield (
        f"Cahn–Hilliard on {cells}² to t = {end}",
        f"{time:.0f} s ({steps} steps; error {np.abs(values - reference).max():.0e})",
    )


def in_a_cube(quick):
    u, model = quench(cells := 2 if quick else 32, 3)
    stepper, mass = TimeStepper(model.residual, u, (0, 0.01), rtol=1e-2), model.mass()
    run = seconds(stepper.solve)
    # The Jacobian of a step in which the derivative is 100 times the change of u.
    (rate,) = (each for each in model.residual.coefficients() if isinstance(each, Dt))
    step = ufl.replace(model.residual, {rate: 100 * u[0]})
    matrix = petsc.assemble_matrix(fem.form(ufl.derivative(step, u)))
    matrix.assemble()
    lu = PETSc.PC().create()
    lu.setType("lu")
    lu.setFactorSolverType("mumps")
    times = []
    for _ in range(2):  # the second has no analysis
        matrix.scale(2.0)
        lu.setOperators(matrix)
        times.append(seconds(lu.setUp))
    yield (
        f"Cahn–Hilliard on {cells}³, in MUMPS factorizations",
        f"{run / times[1]:.1f} ({run:.0f} s for {stepper.stats.steps} steps, and {times[1]:.1f} s; "
        f"mass kept to {abs(model.mass() - mass):.0e})",
    )


def cost_of_steps(cells, count):
    """Steps with Δt^α = 2ε² through the separation, but for the first two."""
    u, model = quench(cells, 3)
    dt = (2 * (1.2 / cells) ** 2) ** (1 / 0.7)
    stepper = TimeStepper(model.residual, u, (0, (count + 2) * dt), dt=dt, rtol=1e-2)
    stepper.advance(2 * dt)
    time, stats = seconds(stepper.solve) / count, stepper.stats
    memory = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    return time, memory, stats.linear_iterations / (stats.solves + stats.start_solves)


def larger_cubes(quick, environment):
    coarse, fine, count = (2, 3, 1) if quick else (32, 64, 10)
    small, large, shared = (
        literal_eval(on_ranks(ranks, environment, __file__, cells, count))
        for cells, ranks in ((coarse, 1), (fine, 1), (fine, 2))
    )
    yield (
        f"a Cahn–Hilliard step on {fine}³ over one on {coarse}³",
        f"{large[0] / small[0]:.1f} ({large[0]:.1f} and {small[0]:.2f} s; {large[2]:.1f} and "
        f"{small[2]:.1f} iterations a solve; {large[1]:.1f} GiB)",
    )
    yield (
        "2 ranks against 1 there",
        f"{large[0] / shared[0]:.2f} times faster ({shared[2]:.1f} iterations)",
    )


def beam(quick):
    counts = []
    for cells, degree in [(1, 1)] if quick else [(8, 1), (16, 1), (6, 2)]:
        domain = mesh.create_box(
            MPI.COMM_WORLD, [(0, 0, 0), (1, 0.1, 0.1)], (10 * cells, cells, cells)
        )
        V = fem.functionspace(domain, ("Lagrange", degree, (3,)))
        u, v = fem.Function(V), ufl.TestFunction(V)
        strain = sym(grad(u + 0.3 * Dt(u, 0.5)))
        stress = 2e9 * strain + 1.5e9 * ufl.tr(strain) * ufl.Identity(3)
        bcs = [dirichletbc((0, 0, 0), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
        F, options = (inner(stress, grad(v)) + 1e4 * v[2]) * dx, {"pc_type": "gamg"}
        stepper = TimeStepper(F, u, (0, 1), bcs=bcs, dt=1, order=1, petsc_options=options)
        stepper.solve()
        counts.append(f"{stepper.stats.linear_iterations} (P{degree}, {len(u.x.array):,} dofs)")
    yield (
        "CG iterations for 10 digits on a clamped beam, 10 times as long as thick",
        ", ".join(counts),
    )


if __name__ == "__main__":
    cost = cost_of_steps(*map(int, sys.argv[1:]))
    if MPI.COMM_WORLD.rank == 0:
        print(cost)
