"""Nonlinear runs, against BDF by hand. As a script: print the cost of NAME CELLS [SHARE]."""

import resource
import sys
from ast import literal_eval

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from harness import CHOLESKY, direct_solver, on_ranks, quench, seconds
from ufl import dx, grad, inner

from epde_pde import Caputo
from epde_pde.fem import Dt, TimeStepper, models
from epde_pde.lift.rules import Window, WindowRule
from epde_pde.stepping.polynomials import lagrange_slopes, lagrange_weights

ALPHA = 0.7
NAMES = "Allen–Cahn", "Fisher–KPP", "quasilinear diffusion", "Cahn–Hilliard"
STEPS_PER_JACOBIAN = BLOCK = 32


class Problem:
    """One of the `NAMES`, as ``F`` for the stepper and as mass, stiffness and a nonlinear rest."""

    def __init__(self, name, cells):
        self.factors = CHOLESKY
        if name == "Cahn–Hilliard":
            self.u, model = quench(cells, 2)
            self.F, self.end, self.rtol = model.residual, 0.03 * (64 / cells) ** (2 / ALPHA), 1e-2
            (c, _), (p, q) = ufl.split(self.u), ufl.TestFunctions(self.u.function_space)
            dc, dmu = ufl.TrialFunctions(self.u.function_space)
            stiffness = inner(grad(dmu), grad(p)) + (dmu + dc) * q
            self.parts = (
                dc * p,
                stiffness - (1.2 / cells) ** 2 * inner(grad(dc), grad(q)),
                -c * c * c * q,
            )
            self.factors = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
            return
        V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("P", 1))
        self.u = u = fem.Function(V)
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        laplace, rate = inner(grad(w), grad(v)), Dt(u, ALPHA) * v
        if name == "Allen–Cahn":
            noise = np.random.default_rng(1).uniform(-0.05, 0.05, (cells + 1, cells + 1))
            u.interpolate(lambda x: noise[tuple(np.rint(cells * x[:2]).astype(int))])
            self.F, self.end, self.rtol = models.allen_cahn(u, ALPHA, 0.02).residual, 100, 1e-3
            self.parts = w * v, 0.02**2 * laplace - w * v, u * u * u * v
        elif name == "Fisher–KPP":
            u.interpolate(lambda x: 0.5 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2) / 0.01))
            self.F = (rate + 1e-3 * inner(grad(u), grad(v)) - u * (1 - u) * v) * dx
            self.parts, self.end, self.rtol = (w * v, 1e-3 * laplace - w * v, u * u * v), 10, 1e-6
        else:
            u.interpolate(lambda x: 1 + np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
            flux = 0.05 * inner(grad(u), grad(v))
            self.F, self.end, self.rtol = (rate + (1 + u**2) * flux) * dx, 1, 1e-6
            self.parts = w * v, 0.05 * laplace, u * u * flux
            self.factors = CHOLESKY | {"pc_type": "lu"}

    def by_default(self, tighter=1, share=1.0):
        stepper = TimeStepper(self.F, self.u, (0, self.end), rtol=self.rtol / tighter)
        stepper.advance(share * self.end)
        return stepper.stats

    def by_hand(self, count, iterations, order=4):
        """Take some ``count`` graded steps, each a power of 2, with so many ``iterations``."""
        mass, stiffness, rest = (part * dx for part in self.parts)
        u, weight = self.u, fem.Constant(self.u.function_space.mesh, 0.0)
        jacobian, rest = (
            fem.form(weight * mass + stiffness + ufl.derivative(rest, u)),
            fem.form(rest),
        )
        M, K = (petsc.assemble_matrix(fem.form(form)) for form in (mass, stiffness))
        M.assemble(), K.assemble()
        ksp, matrix = direct_solver(self.factors), petsc.create_matrix(jacobian)
        d, right, update = (M.createVecRight() for _ in range(3))
        steps = _graded_powers_of_two(self.end, count)
        W, times = _weights_of_the_past(steps, order, self.rtol), np.append(0, np.cumsum(steps))
        initial = u.x.array.copy()
        values, past = [initial], np.empty((len(steps), len(initial)))
        for n, gain in enumerate(np.diag(W)):
            if (recent := n % BLOCK) == 0:  # all older steps enter by one matrix product
                older = initial + W[n : n + BLOCK, :n] @ past[:n]
            history = older[recent] + W[n, n - recent : n] @ past[n - recent : n]
            u.x.array[:] = (
                np.array(lagrange_weights(times[n::-1][: len(values)], times[n + 1])) @ values
            )
            if n % STEPS_PER_JACOBIAN == 0 or abs(weight.value * gain - 1) > 0.1:
                weight.value = 1 / gain
                matrix.zeroEntries()
                petsc.assemble_matrix(matrix, jacobian).assemble()
                ksp.setOperators(matrix)
            for _ in range(iterations):
                right.array[:] = 0
                fem.assemble_vector(right.array, rest)
                d.array[:] = (u.x.array - history) / gain
                M.multAdd(d, right, right)
                K.multAdd(u.x.petsc_vec, right, right)
                ksp.solve(right, update)
                u.x.array[:] -= update.array
            if not np.abs(u.x.array).max() < 1e3:
                return
            past[n], values = (u.x.array - history) / gain, [u.x.array.copy(), *values[:order]]


def _weights_of_the_past(steps, order, rtol):
    """Return W, with u_n = u₀ + Σ W_nm d_m, from BDF on the modes of a scalar."""
    times = np.append(0, np.cumsum(steps))
    modes = WindowRule().modes(Caputo(ALPHA), Window(steps[0], times[-1], rtol / 100))
    W, past = np.zeros((len(steps),) * 2), [np.zeros((len(modes.rates), len(steps)))]
    for n in range(len(steps)):
        leading, *slopes = lagrange_slopes(times[n + 1 :: -1][: len(past) + 1], times[n + 1])
        right = -sum(slope * y for slope, y in zip(slopes, past, strict=True))
        right[:, n] += 1
        past = [right / (leading + modes.rates[:, None]), *past[: order - 1]]
        W[n] = modes.gains @ past[0]
    return W


def _graded_powers_of_two(end, count, grading=3):
    steps, done = [], 0.0
    while done < 1:
        wanted = max(grading * done ** (1 - 1 / grading) / count, count**-grading)
        step = 2 ** np.floor(np.log2(wanted))
        steps.append(step if done % step == 0 else steps[-1])
        done += steps[-1]
    return end * np.array(steps)


def against_hand_written(quick):
    for name in NAMES[2:] if quick else NAMES:
        yield _against_hand_written(name, 6 if quick else 64 if name == "Cahn–Hilliard" else 96)


def _against_hand_written(name, cells):
    """Find the cheapest run by hand that is as accurate as the default one."""

    def run(solve):
        problem = Problem(name, cells)
        return seconds(lambda: solve(problem)), problem.u.x.array

    _, exact = run(lambda problem: problem.by_default(tighter=100))
    time, values = run(Problem.by_default)
    error, best = np.abs(values - exact).max(), (np.inf, 0)
    for iterations in (1, 2):
        for count in np.geomspace(40, 2560, 19):
            cost, values = run(lambda problem, how=(count, iterations): problem.by_hand(*how))
            if np.abs(values - exact).max() <= error:
                best = min(best, (cost, len(_graded_powers_of_two(1, count))))
            if cost >= min(best[0], 3 * time + 1):
                break
    found = f"{best[0]:.1f} s for {best[1]} steps" if best[1] else "none as accurate was found"
    return (
        f"the default run over hand-written BDF, {name}, {len(exact):,} dofs",
        f"{time / best[0]:.1f} ({time:.1f} s; {found}; error {error / np.abs(exact).max():.0e})",
    )


def larger(quick, environment):
    """Each run has a process of its own, whose memory is counted from its start."""
    for name in NAMES[:1] if quick else NAMES:
        cells = 4 if quick else 64 if name == "Cahn–Hilliard" else 96
        small, large = (
            literal_eval(on_ranks(1, environment, __file__, name, each))
            for each in (cells, round(cells * 10**0.5))
        )
        time, memory = np.divide(large, small)
        yield f"{name} at 10 times the dofs", f"{time:.1f} times the time, {memory:.1f} the memory"


def on_two_ranks(quick, environment):
    """Each has some 250,000 dofs, and runs for a share of its span that takes a few minutes."""
    runs = [(NAMES[0], 4, 1)] if quick else [(NAMES[0], 500, 0.05), (NAMES[3], 353, 0.15)]
    for name, *how in runs:
        one, two = (
            literal_eval(on_ranks(ranks, environment, __file__, name, *how))[0] for ranks in (1, 2)
        )
        yield f"{name} on 2 ranks against 1", f"{one / two:.2f} times faster ({one:.0f} s on 1)"


def _peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    tiny = Problem(sys.argv[1], 4)
    TimeStepper(tiny.F, tiny.u, (0, 1e-3)).solve()  # which compiles the forms
    before, problem = _peak_memory(), Problem(sys.argv[1], int(sys.argv[2]))
    share = float(sys.argv[3]) if sys.argv[3:] else 1.0
    cost = seconds(lambda: problem.by_default(share=share)), _peak_memory() - before + 1
    if MPI.COMM_WORLD.rank == 0:
        print(cost)
