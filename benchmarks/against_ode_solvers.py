"""solve_fde against pycaputo and SciPy, and the size of its θ-rule."""

import math
from functools import partial

import numpy as np
from harness import brusselator, seconds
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


def adaptive(rtol):
    return ep.solve_fde(lambda t, y: -(y**3), (0, 1), 1.0, CASE.alpha, rtol=rtol).y[0, -1]


def against_pycaputo(quick, curves):
    """Each refines until it meets the error: we by decades of ``rtol``, and pycaputo by steps."""
    target, lines = 1e-5 if quick else 2e-9, curves.setdefault("Case V, α = 0.3", {})

    def refined(name, solve, setting, finer, repeats):
        points = lines[name] = []
        while True:
            error = abs(solve(setting) - CASE.exact(1.0))
            points.append((seconds(partial(solve, setting), repeats), error))
            if error < target:
                return setting
            setting = finer(setting, error)

    def more_steps(steps, error):
        return math.ceil(steps * min(1.02 * (error / target) ** 0.5, 3))

    rtol = refined("solve_fde", adaptive, 1e-2, lambda rtol, _: rtol / 10, 9)
    steps = refined("pycaputo", trapezoid, 8, more_steps, 1)
    turns = [
        (seconds(lambda: adaptive(rtol), 9), seconds(lambda: trapezoid(steps))) for _ in range(3)
    ]
    fast, slow = np.min(turns, axis=0)
    yield (
        f"adaptive `solve_fde` against pycaputo, Case V, error {target:g}",
        f"{slow / fast:.0f} times faster "
        f"({1e3 * fast:.0f} ms at `rtol` = {rtol:.0e}; {slow:.1f} s, {steps:,} steps)",
    )


def against_scipy(quick):
    problem, tolerances = (
        (brusselator, (0, 2 if quick else 50), [1.2, 2.8]),
        {"rtol": 1e-8, "atol": 1e-8},
    )
    runs = [
        lambda: ep.solve_fde(*problem, 0.8, order=5, **tolerances).stats.steps,
        lambda: len(solve_ivp(*problem, "Radau", **tolerances).t) - 1,
    ]
    ours, theirs = np.min([[seconds(run) for run in runs] for _ in range(5)], axis=0) / [
        run() for run in runs
    ]
    yield (
        "a `solve_fde` step of order 5 over a step of SciPy's Radau, Brusselator",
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
