"""Random equations without a mesh that change their kind: released, loaded from rest, swinging."""

import numpy as np
from known import relaxation
from manufactured import Outcome, RandomOperator, Signal, random_times, recent
from random_odes import outcome_of
from scipy.special import gamma

import epde_pde as ep

# Each law of a strain e is about e. The first form rounds like 1 + e, and the second like e.
ROUNDED_LAWS = [
    (lambda e, f: (1 + e - 1 / (1 + e)) / 2, lambda e: e * (2 + e) / (2 + 2 * e)),
    (lambda e, f: (f.exp(e) - f.exp(-e)) / 2, np.sinh),
    (lambda e, f: ((1 + e) ** 2 - 1) / 2, lambda e: e * (2 + e) / 2),
]


class Release:
    """A stiffness that holds a field until ``time``, and then drops: at once, or within 1%."""

    def __init__(self, rng):
        self.time, self._stiffness = rng.uniform(0.2, 0.7), 10 ** rng.uniform(3, 9)
        self._sudden = rng.random() < 0.7
        self.breakpoints = np.array([self.time] * int(self._sudden and rng.random() < 0.6))
        self.results = np.sort([*(self.time + 10 ** rng.uniform(-3, -0.6, 3)), self.time / 2, 1.0])

    def __call__(self, tau):
        if self._sudden:
            return self._stiffness * (tau <= self.time)
        return self._stiffness ** (1 - np.clip(100 * (tau - self.time), 0, 1)) - 1


def solve_random_release(seed, method):
    """Solve D x = D X − (a + k(τ)) (x − X). The errors made while k holds x show once it drops."""
    rng = np.random.default_rng(seed)
    operator, rtol = RandomOperator(rng, highest=1.0), 10 ** rng.uniform(-10, -3)
    signal, release, rate = Signal(rng, operator), Release(rng), 10 ** rng.uniform(-1, 1)
    T, unit, floor = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12), rng.choice([0, 0, 1e-3])

    def fun(t, y):
        tau = t / T
        return unit * (signal.derivative(tau) - (rate + release(tau)) * (y / unit - signal(tau)))

    sol = ep.solve_fde(
        fun, (0, T), unit * signal.constant, operator.in_unit(T), method=method, rtol=rtol,
        atol=floor * rtol * unit or None, breakpoints=T * release.breakpoints,
        t_eval=T * release.results,
    )  # fmt: skip
    label = f"{method} release {seed}: {operator}"
    return outcome_of(sol, [signal], [unit], rtol, floor, release.results, label)


class Ramp:
    """X = τ^p, from rest, in a material whose largest ``strain`` may be small."""

    def __init__(self, rng):
        self.alpha, self.power = rng.uniform(0.1, 1), rng.choice([1, 2, 3, rng.uniform(1, 4)])
        self.strain, self.stiffness = 10 ** rng.uniform(-4, -0.5), 10 ** rng.uniform(-1, 2)
        self.law, self._exact_law = ROUNDED_LAWS[rng.integers(len(ROUNDED_LAWS))]
        # The rounding of 1 + strain must leave room for the tolerance of the earliest result.
        self.rtol = max(10 ** rng.uniform(-9, -3), 1e-9 / self.strain)

    def __call__(self, tau):
        return tau**self.power

    def load(self, tau):
        p, a = self.power, self.alpha
        elastic = self.stiffness * self._exact_law(self.strain * self(tau))
        return self.strain * gamma(p + 1) / gamma(p + 1 - a) * tau ** (p - a) + elastic


def solve_random_loading(seed, method):
    """Solve D e + k law(e) = load from rest. A third of the runs report every step."""
    rng = np.random.default_rng(seed)
    ramp, T, times = Ramp(rng), 10 ** rng.uniform(-6, 6), np.sort([*rng.uniform(0.03, 1, 2), 1])
    every_step = rng.random() < 1 / 3
    sol = ep.solve_fde(
        lambda t, e: (ramp.load(t / T) - ramp.stiffness * ramp.law(e, np)) / T**ramp.alpha,
        (0, T), 0.0, ramp.alpha, method=method, rtol=ramp.rtol,
        t_eval=None if every_step else T * times,
    )  # fmt: skip
    label = f"{method} loading {seed}: α {ramp.alpha:.2f}, strain {ramp.strain:.0e}"
    return outcome_of(sol, [ramp], [ramp.strain], ramp.rtol, 0, sol.t / T, label)


class Swing:
    """X = sin ωτ for a few periods, so the whole field passes through zero again and again."""

    def __init__(self, rng):
        self.operator = RandomOperator(rng, highest=1.0)
        while self.operator.kind == "distributed":
            self.operator = RandomOperator(rng, highest=1.0)
        self.signal = signal = Signal(rng, self.operator)
        signal.constant, signal.factors = 0.0, 0 * signal.factors
        signal.frequency, signal.amplitude = rng.uniform(10, 60), -1j
        signal.under(self.operator)


def solve_random_oscillation(seed, method):
    """Solve a forced relaxation, or D y = −λ y with λ so near the imaginary axis that y swings."""
    rng = np.random.default_rng(seed)
    rtol, T, times = 10 ** rng.uniform(-9, -3), 10 ** rng.uniform(-6, 6), random_times(rng)
    options = {"method": method, "rtol": rtol, "t_eval": T * times}
    if rng.random() < 0.5:
        swing, rate = Swing(rng), 10 ** rng.uniform(-1, 3)
        signal = swing.signal
        sol = ep.solve_fde(
            lambda t, y: signal.derivative(t / T) - rate * (y - signal(t / T)),
            (0, T), 0.0, swing.operator.in_unit(T), **options,
        )  # fmt: skip
        return outcome_of(sol, [signal], [1], rtol, 0, times, f"{method} forced {seed}")

    alpha = rng.uniform(0.5, 1)
    rate = -((rng.uniform(5, 40) * np.exp(1j * rng.uniform(0.5, 0.55) * np.pi)) ** alpha)
    sol = ep.solve_fde(lambda t, y: -rate * y / T**alpha, (0, T), 1 + 0j, alpha, **options)
    sizes = [np.abs(relaxation(recent(tau), alpha, rate)).max() for tau in times]
    error = (np.abs(sol.y[0] - relaxation(times, alpha, rate)) / sizes).max() / rtol
    label = f"{method} free {seed}: α {alpha:.2f}, rtol {rtol:.0e}"
    return Outcome(error, sol.stats.steps, sol.stats.rejected, label)
