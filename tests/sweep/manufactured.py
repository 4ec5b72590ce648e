"""Random functions of time and random operators, with each derivative in closed form.

All is in a time τ that runs from 0 to 1. The problems built from these then pick their units.
"""

import math
from typing import NamedTuple

import numpy as np
from pymittagleffler import mittag_leffler
from scipy.special import gamma, hyp1f1, rgamma

import epde_pde as ep

# Fields grow to a size near 1. One that is still below this is made of the errors of the others.
SMALLEST = 1e-4


class RandomOperator:
    """Σ weights_i · Tempered(orders_i, rate), where a distribution of orders is a Gauss rule."""

    from_zero = 0  # for each term, whether it sees the initial value

    def __init__(self, rng, highest=2.0, waves=False):
        self._waves = waves
        self.kind = rng.choice(["Caputo", "sum", "tempered", "distributed"], p=[0.6, 0.2, 0.1, 0.1])
        self.rate, self.weights = 0.0, np.ones(1)
        self.orders = np.array([self._order(rng, highest if self.kind != "tempered" else 1.0)])
        if self.kind == "sum":
            self.orders = np.append(self.orders, self.orders[0] * rng.uniform(0.1, 0.9))
            self.weights = np.array([1.0, 10 ** rng.uniform(-1, 1)])
        elif self.kind == "tempered":
            self.rate = 10 ** rng.uniform(-1, 1.3)
        elif self.kind == "distributed":
            self.range = low, high = rng.uniform(0, 0.4), rng.uniform(0.5, 1)
            nodes, weights = np.polynomial.legendre.leggauss(40)
            self.orders, self.weights = (
                low + (high - low) * (1 + nodes) / 2,
                weights * (high - low) / 2,
            )
        self.order = self.orders.max()

    def __repr__(self):
        return f"{self.kind} {self.order:.2f}"

    def _order(self, rng, highest):
        if self._waves:
            order = rng.uniform(1, 1.97) if rng.random() < 0.8 else rng.uniform(0.05, 1)
        else:
            order = rng.choice([rng.uniform(0.05, 1), 1.0, rng.uniform(1, 1.9)], p=[0.7, 0.1, 0.2])
        return order if order <= highest else order / 2

    def in_unit(self, T):
        """Return the operator that does in the time t = T τ what this one does in τ."""
        if self.kind == "distributed":
            return ep.Distributed(lambda order: T**order, self.range)
        if self.kind == "tempered":
            return T**self.order * ep.Tempered(self.order, self.rate / T)
        return sum(w * T**a * ep.Caputo(a) for a, w in zip(self.orders, self.weights, strict=True))


class RandomMemory(RandomOperator):
    """One with Riemann–Liouville terms, a Prony series, or a kernel known only by its transform."""

    def __init__(self, rng, highest=2.0, waves=False):
        self.kind, count = rng.choice(["Riemann–Liouville", "Prony", "kernel"]), rng.integers(1, 5)
        self.weights, self.rate = 10 ** rng.uniform(-1, 1, count), 10 ** rng.uniform(-1, 2, count)
        self.orders = rng.uniform(0.05, 1, count) * (rng.random(count) < 0.6)
        if self.kind == "Riemann–Liouville":
            top = min(rng.choice([1, 1, rng.uniform(0.3, 1), rng.uniform(1.2, 1.6)]), highest)
            most = top - 1 if top > 1 else min(top, 0.8)  # or the velocity is unbounded
            self.orders = np.array([top, most * rng.random()])
            self.weights, self.rate = np.array([1, self.weights[0]]), 0.0
            self.from_zero = np.array([0, 1])
        elif self.kind == "Prony":
            self.orders[:] = 0
            self.rate[1:] *= rng.random(count - 1) < 0.8
        else:
            self.rate *= (rng.random(count) < 0.5) | (self.orders == 0)
        self.order = max(self.orders.max(), 0.3)

    def in_unit(self, T):
        terms = list(
            zip(
                self.weights * T**self.orders,
                self.orders,
                self.rate / T + 0 * self.orders,
                strict=True,
            )
        )
        if self.kind == "Prony":
            return sum(w * ep.Exponential(rate) for w, _, rate in terms)
        if self.kind == "kernel":
            return ep.Kernel(lambda z: sum(w * (z + rate) ** (a - 1) for w, a, rate in terms))
        kinds = ep.Caputo, ep.RiemannLiouville
        return sum(w * kind(a) for kind, (w, a, _) in zip(kinds, terms, strict=True))


class Integration(RandomOperator):
    """The integral of an order, as a derivative of its negative."""

    kind, rate, weights, from_zero = "integral", 0.0, np.ones(1), 1

    def __init__(self, order):
        self.order, self.orders = order, np.array([-order])


class Signal:
    """A constant, a few powers of τ and perhaps an oscillation, that suit the ``operator``."""

    def __init__(self, rng, operator):
        least = operator.order
        choices = [least, least + rng.uniform(0, 1), rng.uniform(least, 4), 1, 2, 3]
        self.powers = rng.choice(choices, rng.integers(1, 4), replace=False)
        self.factors = rng.choice([-1, 1], len(self.powers)) * rng.uniform(0.3, 2, len(self.powers))
        self.constant = rng.choice([0, 1, rng.uniform(-2, 2)])
        oscillates = operator.kind != "distributed" and rng.random() < 0.4
        self.frequency = 10 ** rng.uniform(0.3, 1.6) if oscillates else 0.0
        self.amplitude = oscillates * rng.uniform(0.2, 1) * np.exp(2j * np.pi * rng.random())
        self.slope = (
            self.factors * (self.powers == 1)
        ).sum() - self.frequency * self.amplitude.imag

        self.under(operator)

    def under(self, operator):
        """Let `derivative` apply this ``operator``."""
        self._operator = operator
        p, a = self.powers[:, None], operator.orders
        self._exponents = np.where(p >= a, p - a, 0.0)
        self._gammas = (p >= a) * self.factors[:, None] * gamma(p + 1) * rgamma(p + 1 - a)

    def __call__(self, tau):
        phase = self.frequency * np.asarray(tau)
        wave = -2 * self.amplitude.real * np.sin(phase / 2) ** 2 - self.amplitude.imag * np.sin(
            phase
        )
        return self.constant + np.power.outer(tau, self.powers) @ self.factors + wave

    def derivative(self, tau):
        """Return the operator applied to the signal."""
        operator = self._operator
        terms = self._gammas * tau**self._exponents
        if np.any(operator.rate):
            terms = terms * hyp1f1(1 - operator.orders, self._exponents + 1, -operator.rate * tau)
        total = terms.sum(axis=0) @ operator.weights
        if np.any(operator.from_zero) and self.constant:
            orders = operator.orders * operator.from_zero
            with np.errstate(divide="ignore"):
                start = operator.from_zero * np.float64(tau) ** -orders * rgamma(1 - orders)
            total += self.constant * start @ operator.weights
        rows = np.broadcast(operator.orders, operator.weights, operator.rate)
        for order, weight, rate in rows if self.frequency else ():
            whole, z = max(math.ceil(order), 1), (rate + 1j * self.frequency) * tau
            series = np.exp(z) if whole == order else mittag_leffler(z, 1.0, 1.0 + whole - order)
            factor = (1j * self.frequency) ** whole * tau ** (whole - order)
            total += weight * (self.amplitude * factor * series).real * math.exp(-rate * tau)
        return total


class Outcome(NamedTuple):
    """The largest error over its tolerance, and the work. ``estimate`` is that of the error."""

    error: float
    steps: int
    rejected: int
    label: str
    estimate: float = math.nan


def random_times(rng):
    """Return times from 1e-4 to 1, at which the error is measured."""
    return np.sort([*10 ** rng.uniform(-4, 0, 3), *rng.uniform(0, 1, 3), 1.0])


def recent(tau):
    """Return the times over which a field's size is taken: no method is accurate beside a zero."""
    return np.linspace(tau / 2, tau, 60)
