"""solve_fde against pycaputo and SciPy, and the size of its θ-rule."""

import math

import numpy as np
from harness import seconds
from scipy.integrate import solve_ivp

import epde_pde as ep
from epde_pde import paper
from epde_pde.lift.rules import Window

CASE = paper.case("V", 0.3)


def trapezoid(steps):
    """pycaputo at its best: the implicit trapezoid rule with the Jacobian, on grading 2."""
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    method = Trapezoidal(
        ds=(CaputoDerivative(CASE.alpha),),
        control=(control := make_graded_controller(0.0, 1.0, nsteps=steps, r=2.0)),
        source=lambda t, y: -(y**3),
        source_jac=lambda t, y: -3 * y**2,
        y0=(np.array([1.0]),),
    )
    last = [e for e in evolve(method, dtinit=control.dtinit) if isinstance(e, StepCompleted)][-1]
    assert abs(last.t - 1) < 1e-10
    return last.y.item()


def radau(steps):
    times = ep.graded((0, 1), steps, 3)
    return ep.solve_fde(lambda t, y: -(y**3), (0, 1), 1.0, CASE.alpha, times=times, rtol=1e-8).y[
        0, -1
    ]


def against_pycaputo(quick, curves):
    target, found = 1e-5 if quick else 2e-9, []
    for name, solve, order, repeats in (
        ("solve_fde, Radau", radau, 5, 9),
        ("pycaputo", trapezoid, 2, 2),
    ):
        steps, error, points = (
            8,
            target,
            curves.setdefault("Case V, α = 0.3", {}).setdefault(name, []),
        )
        while error >= target:
            steps = math.ceil(steps * min(1.02 * (error / target) ** (1 / order), 3))
            error = abs(solve(steps) - CASE.exact(1.0))
            points.append((seconds(lambda solve=solve, steps=steps: solve(steps), repeats), error))
        found.append((points[-1][0], steps))
    (fast, few), (slow, many) = found
    yield (
        f"`solve_fde` against pycaputo, Case V, error {target:g}",
        f"{slow / fast:.0f} times faster "
        f"({1e3 * fast:.0f} ms, {few} steps; {slow:.1f} s, {many:,} steps)",
    )


def against_scipy(quick):
    def brusselator(t, y):
        return np.array([1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]])

    problem, tolerances = (
        (brusselator, (0, 2 if quick else 50), [1.2, 2.8]),
        {"rtol": 1e-8, "atol": 1e-8},
    )
    runs = [
        lambda: ep.solve_fde(*problem, 0.8, **tolerances).stats.steps,
        lambda: len(solve_ivp(*problem, "Radau", **tolerances).t) - 1,
    ]
    ours, theirs = np.min([[seconds(run) for run in runs] for _ in range(5)], axis=0) / [
        run() for run in runs
    ]
    yield (
        "a `solve_fde` step over a step of SciPy's Radau, Brusselator",
        f"{ours / theirs:.2f} ({1e6 * ours:.0f} and {1e6 * theirs:.0f} µs)",
    )


def mode_counts(quick):
    for tolerance in (1e-6, 1e-9, 1e-12):
        # The rule serves 1 / longest ≤ |z| ≤ 10 / shortest.
        windows = [Window(10.0, width, tolerance) for width in (1e3, 1e6, 1e12)]
        counts = [len(ep.WindowRule().modes(ep.Caputo(0.5), window)) for window in windows]
        yield (
            f"modes for {tolerance:g}, α = 0.5, on bands of 1e3, 1e6 and 1e12",
            ", ".join(map(str, counts)),
        )
