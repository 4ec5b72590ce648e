"""Decaying modes, driven by a piecewise polynomial and integrated exactly."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from epde_pde.checks import Array
from epde_pde.lift.modes import Modes
from epde_pde.signals.pieces import Pieces

_BLOCK = 8192  # steps at a time, so that their arrays stay in the cache
_SLOW = 0.5  # below this rate · step, the recurrence of the weights must run downward
_GONE = 50.0  # a mode that decays by this exponent remembers nothing


def convolved(modes: Modes, drive: Pieces) -> Array:
    """Return Σ c_j y_j at each time, where y_j' + s_j y_j = ``drive`` and y_j starts at zero."""
    steps, (count, signals, _) = np.diff(drive.t), drive.coefficients.shape
    result, states = np.zeros((signals, len(drive.t))), np.zeros((len(modes), signals))
    for first in range(0, len(steps), _BLOCK):
        h = steps[first : first + _BLOCK]
        loads = drive.coefficients[..., first : first + _BLOCK] * h
        band, total = np.ones((2, len(h)), order="F"), np.zeros(loads.shape[1:])
        for state, rate, gain in zip(states, modes.rates, modes.gains, strict=True):
            decay, weights = _weights(exponents := rate * h, count)
            y = np.einsum("kn,kbn->bn", weights, loads)
            if exponents.min() < _GONE:  # y_new − decay · y = load is a bidiagonal system
                y[:, 0] += decay[0] * state
                band[1, :-1] = -decay[1:]
                y = lapack.dtbtrs(band, y.T, uplo="L", diag="U", overwrite_b=True)[0].T
            state[:] = y[:, -1]
            total += gain * y
        result[:, first + 1 : first + 1 + _BLOCK] = total
    return result


def _weights(x: Array, count: int) -> tuple[Array, Array]:
    """Return exp(−x), and w_k = ∫₀¹ exp(−x (1 − σ)) σ^k dσ for each k below ``count``.

    They obey x w_k = 1 − k w_(k−1).
    """
    decay, weights = np.exp(-np.minimum(x, _GONE)), np.empty((count, len(x)))
    if x.min() < _SLOW:
        slow, terms = np.minimum(x, _SLOW), [1 / count]
        largest = min(x.max(), _SLOW)
        while terms[-1] * largest ** (len(terms) - 1) > 1e-16:
            terms.append(terms[-1] / (count + len(terms)))
        last = weights[-1]
        last[:] = 0
        for term in reversed(terms):
            last *= slow
            np.subtract(term, last, out=last)
        for k in reversed(range(1, count)):
            weights[k - 1] = (1 - slow * weights[k]) / k
    if x.max() >= _SLOW:
        fast, inverse, weight = x >= _SLOW, 1 / np.maximum(x, _SLOW), decay
        for k in range(count):
            weight = (1 - max(k, 1) * weight) * inverse
            weights[k] = np.where(fast, weight, weights[k])
    return decay, weights
