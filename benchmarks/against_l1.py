"""Time to a given error on 2D subdiffusion, against the full-history L1 scheme."""

import math

import numpy as np
from harness import CHOLESKY, Heat, ShiftedSolver, seconds
from scipy import sparse
from scipy.sparse.linalg import spsolve

import epde_pde as ep

ALPHA = 0.5


def semi_discrete_solution(heat):
    """Return u at t = 1 by Laplace inversion on Weideman's contour, good to 1e-12."""
    mass, stiffness = (sparse.csr_array(m.getValuesCSR()[::-1]) for m in heat.matrices())
    angles = np.pi * (np.arange(14) + 0.5) / 14
    cot, total = 1 / np.tan(0.6407 * angles), 0
    nodes = 28 * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
    slopes = 28 * (0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j)
    for z, slope in zip(nodes, slopes, strict=True):
        transform = spsolve(
            z**ALPHA * mass + stiffness, z ** (ALPHA - 1) * (mass @ heat.initial.x.array)
        )
        total = total + np.exp(z) * slope * transform
    return total.imag / 14


def l1(heat, times):
    """Stored matrices, one symbolic factorization, and one BLAS product for the history."""
    solver, u, steps = ShiftedSolver(heat, CHOLESKY), heat.initial.x.array.copy(), np.diff(times)
    increments = np.empty((len(steps), len(u)))
    for n, now in enumerate(times[1:]):
        weights = (
            -np.diff((now - times[: n + 2]) ** (1 - ALPHA)) / steps[: n + 1] / math.gamma(2 - ALPHA)
        )
        new = solver.solve(weights[n], weights[n] * u - weights[:n] @ increments[:n])
        increments[n], u = new - u, new.copy()
    return u


def time_to_error(quick, curves):
    heat, target = (Heat(8), 1e-3) if quick else (Heat(64), 1e-6)
    exact = semi_discrete_solution(heat)

    def measured(solve, repeats=1):
        results = []
        time = seconds(lambda: results.append(solve()), repeats)
        return time, np.abs(results[0] - exact).max() / np.abs(exact).max()

    def ours(rtol):
        return measured(lambda: heat.stepper(rtol=rtol).solve().x.array, 3)

    def theirs(steps, grading):
        return measured(lambda: l1(heat, ep.graded((0, 1), steps, grading)))

    grading = min((1.5, 2, 2.5, 3, 3.5, 4, 5), key=lambda r: theirs(30 if quick else 300, r)[1])
    adaptive, steps = [ours(rtol) for rtol in (1e-3, 1e-4, 1e-5, None)], 20
    graded = [theirs(steps, grading)]
    while (error := graded[-1][1]) > target:
        steps = math.ceil(steps * min(1.02 * (error / target) ** (1 / (2 - ALPHA)), 3))
        graded.append(theirs(steps, grading))
    curves["2D subdiffusion"] = {"epde_pde": adaptive, "L1": graded}
    (fast, error), (slow, _) = adaptive[-1], graded[-1]
    yield (
        f"the default run against L1 at an error of {target:g} (grading {grading}), "
        f"{heat.dofs:,} dofs",
        f"{slow / fast:.0f} times faster ({fast:.2f} s, error {error:.0e}; "
        f"{slow:.1f} s, {steps:,} steps)",
    )
