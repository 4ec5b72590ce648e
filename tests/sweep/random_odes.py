"""Random stable systems for `solve_fde`, with prescribed and stiff components."""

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


def solve_random_system(seed, method, units=None, order=None, waves=False, draw=RandomOperator):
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
    )
    return _outcome(sol, signals, units, rtol, floor, times, f"{method} {seed}: {operators}")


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
    return _outcome(sol, signals, units, rtol, floor, times, f"{method} {seed}: {integral}")


def _outcome(sol, signals, units, rtol, floor, times, label):
    error = max(
        abs(y / unit - signal(tau))
        / (rtol * (floor + max(np.abs(signal(recent(tau))).max(), SMALLEST)))
        for signal, unit, row in zip(signals, units, sol.y, strict=True)
        for tau, y in zip(times, row, strict=True)
    )
    return Outcome(error, sol.stats.steps, sol.stats.rejected, f"{label}, rtol {rtol:.0e}")
