"""Random problems that magnify errors: growing, long oscillating, and chaotic ones."""

import numpy as np
import ufl
from dolfinx import fem
from known import relaxation
from manufactured import Outcome, RandomOperator, Signal, random_times
from problems import diffusion, interval, unknown
from scipy.integrate import solve_ivp

import epde_pde as ep
from epde_pde.fem import Probes, TimeStepper


def outcome(result, errors, estimates, tolerances, label):
    error, estimate = (np.abs(each / tolerances).max() for each in (errors, estimates))
    return Outcome(error, result.stats.steps, result.stats.rejected, label, estimate)


def solve_random_growth(seed, method):
    """D^α y = λ y grows by up to e²⁰, or turns up to 30 times. A third of the runs have a dt."""
    rng = np.random.default_rng(seed)
    alpha, rtol, T = rng.uniform(0.3, 1), 10 ** rng.uniform(-8, -3), 10 ** rng.uniform(-6, 6)
    exponent = rng.choice([rng.uniform(3, 20), rng.uniform(0, 3) + 1j * rng.uniform(20, 200)])
    rate, times = (exponent / T) ** alpha, T * random_times(rng)[3:]
    steps = {"dt": T / (10 * abs(exponent))} if rng.random() < 1 / 3 else {"rtol": rtol}
    sol = ep.solve_fde(
        lambda t, y: rate * y, (0, T), 1, alpha, method=method, t_eval=times, estimate_error=True,
        **steps,
    )  # fmt: skip
    exact = relaxation(times, alpha, -rate)
    label = f"growth {seed}: α {alpha:.2f}, exponent {exponent:.1f}, {steps}"
    return outcome(sol, sol.y - exact, sol.error, rtol * np.abs(exact), label)


def lorenz(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def solve_random_chaos(seed, method):
    """Lorenz's system: of order 1 against SciPy, or with a source that prescribes its solution."""
    rng = np.random.default_rng(seed)
    rtol, times = 10 ** rng.uniform(-9, -5), random_times(rng)[3:]
    if rng.random() < 0.5:
        T, start, order = rng.uniform(3, 10), rng.uniform(-10, 10, 3) + np.array([0, 0, 20]), 1

        def fun(t, y):
            return T * lorenz(y)

        exact = solve_ivp(fun, (0, 1), start, "DOP853", times, rtol=3e-14, atol=1e-14).y
    else:  # near the origin, errors grow at the rate 11.8
        operator = RandomOperator(rng, highest=1.0)
        signals, order = [Signal(rng, operator) for _ in range(3)], operator.in_unit(1.0)
        speed = (operator.weights @ rng.uniform(2, 8) ** operator.orders) / 11.8
        speed *= (operator.kind != "tempered") or 0.5

        def fun(t, y):
            source = [signal.derivative(t) for signal in signals]
            return source + speed * (lorenz(y) - lorenz([signal(t) for signal in signals]))

        start, exact = [s.constant for s in signals], np.array([s(times) for s in signals])
    sol = ep.solve_fde(
        fun, (0, 1), start, order, method=method, rtol=rtol, atol=rtol, t_eval=times,
        estimate_error=True,
    )  # fmt: skip
    label = f"chaos {seed}: {order}, rtol {rtol:.0e}"
    return outcome(sol, sol.y - exact, sol.error, rtol * (1 + np.abs(exact)), label)


def solve_random_growing_rod(seed):
    """D^α u = u_xx + k u, from one mode of the mesh, which grows by up to e¹⁵."""
    rng, cells = np.random.default_rng(seed), 8
    alpha, rtol, exponent = rng.uniform(0.3, 1), 10 ** rng.uniform(-7, -3), rng.uniform(3, 15)
    u, v = unknown(interval(cells), initial=lambda x: 1 + np.cos(np.pi * x[0]))
    growth = fem.Constant(u.function_space.mesh, exponent**alpha)
    F = diffusion(u, v, alpha) - growth * u * v * ufl.dx
    steps = (
        {"dt": 0.1 / exponent, "order": rng.integers(1, 5)}
        if rng.random() < 1 / 3
        else {"rtol": rtol}
    )
    stepper = TimeStepper(F, u, (0, 1), estimate_error=True, **steps)
    cosine, probes = np.cos(np.pi / cells), [Probes(each, [0.0]) for each in (u, stepper.error)]
    rates, rows = np.array([0, 6 * cells**2 * (1 - cosine) / (2 + cosine)]) - exponent**alpha, []
    for time in random_times(rng)[3:]:
        stepper.advance(time)
        exact = sum(relaxation(time, alpha, rate) for rate in rates)
        rows.append([probes[0]()[0] - exact, probes[1]()[0], rtol * exact])
    label = f"growing rod {seed}: α {alpha:.2f}, exponent {exponent:.1f}, {steps}"
    return outcome(stepper, *np.transpose(rows), label)
