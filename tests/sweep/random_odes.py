"""Random stable systems for `solve_fde`, with prescribed and stiff components."""

import math

import numpy as np
from manufactured import (
    SMALLEST,
    Integration,
    Outcome,
    RandomOperator,
    Signal,
    random_times,
    recent,
)

import epde_pde as ep


def solve_random_system(
    seed, method, units=None, order=None, waves=False, draw=RandomOperator, **options
):
    """Solve D x = D X − A (x − X) − c (x³ − X³) for a random X, in random ``units``."""
    rng = np.random.default_rng(seed)
    n, rtol = rng.choice([1, 1, 2, 3, 4]), 10 ** rng.uniform(-10, -3)
    shared = rng.random() < 0.5
    operators = [draw(rng, waves=waves) for _ in range(1 if shared else n)]
    if shared:
        operators *= n
    highest = max(operator.order for operator in operators)
    if method == "BDF" and highest > 1.68:  # BDF3 takes 1e5 steps to 1e-10
        rtol = max(rtol, 1e-8)
    signals = [Signal(rng, operator) for operator in operators]
    prescribed = (rng.random(n) < 0.2) & (np.arange(n) > 0)
    cubic = rng.choice([0, 1]) * rng.uniform(0, 2, n)

    # A passive coupling keeps the system stable, whatever the orders.
    root = rng.normal(size=(n, n)) * 10 ** rng.uniform(-1, 0.7)
    coupling = root @ root.T + np.diag((rng.random(n) < 0.3) * 10 ** rng.uniform(1, 8, n))
    if highest <= 1:
        coupling += 3 * rng.random() * (root - root.T)
    coupling[prescribed] = np.eye(n)[prescribed]

    T, drawn = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12, n)
    units = drawn if units is None else np.resize(units, n)

    def fun(t, y):
        x, exact = y / units, np.array([signal(t / T) for signal in signals])
        source = [signal.derivative(t / T) for signal in signals] - cubic * (x**3 - exact**3)
        return units * (source * ~prescribed - coupling @ (x - exact))

    floor = rng.choice([0, 0, 1e-3, 1])
    times = random_times(rng)
    sol = ep.solve_fde(
        fun,
        (0, T),
        units * [signal.constant for signal in signals],
        [operator.in_unit(T) for operator in operators],
        dy0=units * [signal.slope for signal in signals] / T if highest > 1 else None,
        mass=np.diag(1.0 * ~prescribed) if prescribed.any() else None,
        method=method,
        order=order,
        rtol=rtol,
        atol=floor * rtol * units if floor else None,
        t_eval=T * times,
        **options,
    )
    return outcome_of(sol, signals, units, rtol, floor, times, f"{method} {seed}: {operators}")


def solve_random_integral_equation(seed, method):
    """Solve x = X − I Y + I (Y − A (x − X) − c (x³ − X³)) for a random X and Y."""
    rng = np.random.default_rng(seed)
    n, rtol = rng.choice([1, 1, 2, 3]), 10 ** rng.uniform(-10, -3)
    integral = Integration(
        rng.choice([rng.uniform(0.05, 1), 1, rng.uniform(1, 1.6)], p=[0.7, 0.1, 0.2])
    )
    signals, drives = ([Signal(rng, integral) for _ in range(n)] for _ in range(2))
    root, cubic = rng.normal(size=(n, n)), rng.choice([0, 1]) * rng.uniform(0, 2, n)
    coupling = root @ root.T * 10 ** rng.uniform(-2, 1.5 if integral.order > 1 else 4)
    T, units = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12, n)

    def fun(t, y):
        x, (exact, drive) = y / units, np.reshape([s(t / T) for s in signals + drives], (2, n))
        return (
            units * (drive - coupling @ (x - exact) - cubic * (x**3 - exact**3)) / T**integral.order
        )

    def g(t):
        return units * [
            s(t / T) - d.derivative(t / T) for s, d in zip(signals, drives, strict=True)
        ]

    floor, times = rng.choice([0, 0, 1e-3, 1]), random_times(rng)
    sol = ep.solve_volterra(
        fun, (0, T), g, integral.order, method=method, rtol=rtol,
        atol=floor * rtol * units if floor else None, t_eval=T * times,
    )  # fmt: skip
    return outcome_of(sol, signals, units, rtol, floor, times, f"{method} {seed}: {integral}")


def solve_random_delay_equation(seed, method):
    """Solve D x = D X − A (x − X) − Σ B_i (x − X)(τ − lag_i), with lags from 1e-4 to the span.

    The history may jump to X at the start. A outweighs the B_i, which keeps that stable.
    """
    rng = np.random.default_rng(seed)
    n, rtol = rng.choice([1, 1, 2, 3]), 10 ** rng.uniform(-10, -3)
    operator, lags = RandomOperator(rng, highest=1.0), 10 ** rng.uniform(-4, 0, rng.integers(1, 4))
    signals, jumps = [Signal(rng, operator) for _ in range(n)], rng.choice([0, 1]) * rng.random(n)
    rates, feedback = 10 ** rng.uniform(-1, 3, n), rng.uniform(-1, 1, (len(lags), n, n))
    feedback *= 0.9 * rates[:, None] / np.abs(feedback).sum(axis=(0, 2))[:, None]
    T, units = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12, n)

    def exact(tau):
        return np.array([s(max(tau, 0.0)) for s in signals]) + (tau <= 0) * jumps * np.cos(9 * tau)

    def fun(t, y, past):
        misses = past / units - [exact((t - T * lag) / T) for lag in lags]
        source = [signal.derivative(t / T) for signal in signals]
        own = y / units - [signal(t / T) for signal in signals]
        return units * (source - rates * own - np.einsum("lij,lj->i", feedback, misses))

    floor, times = rng.choice([0, 0, 1e-3, 1]), random_times(rng)
    sol = ep.solve_fde(
        fun, (0, T), units * [signal.constant for signal in signals], operator.in_unit(T),
        lags=T * lags, history=lambda t: units * exact(t / T), method=method, rtol=rtol,
        atol=floor * rtol * units if floor else None, t_eval=T * times,
    )  # fmt: skip
    label = f"{method} {seed}: {operator}, lags {lags.round(4)}"
    return outcome_of(sol, signals, units, rtol, floor, times, label)


def outcome_of(sol, signals, units, rtol, floor, times, label):
    sizes = [[np.abs(signal(recent(tau))).max() for tau in times] for signal in signals]
    units = np.array(units)[:, None]
    tolerances = units * rtol * (floor + np.maximum(sizes, SMALLEST))
    errors = sol.y - units * [signal(times) for signal in signals]
    label, error = f"{label}, rtol {rtol:.0e}", np.abs(errors / tolerances).max()
    estimate = math.nan if sol.error is None else np.abs(sol.error / tolerances).max()
    return Outcome(error, sol.stats.steps, sol.stats.rejected, label, estimate)
