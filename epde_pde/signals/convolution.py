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
        loads, shortest = drive.coefficients[..., first : first + _BLOCK] * h, h.min()
        band, total = np.ones((2, len(h)), order="F"), np.zeros(loads.shape[1:])
        for state, rate, gain in zip(states, modes.rates, modes.gains, strict=True):
            weights = _weights(rate * h, count)
            y, decay = np.einsum("kn,kbn->bn", weights[:-1], loads), weights[-1]
            if rate * shortest < _GONE:  # y_new − decay · y = load is a bidiagonal system
                y[:, 0] += decay[0] * state
                np.negative(decay[1:], out=band[1, :-1])
                y = lapack.dtbtrs(band, y.T, uplo="L", diag="U", overwrite_b=True)[0].T
            state[:] = y[:, -1]
            total += gain * y
        result[:, first + 1 : first + 1 + _BLOCK] = total
    return result


def _weights(x: Array, count: int) -> Array:
    """Return w_k = ∫₀¹ exp(−x (1 − σ)) σ^k dσ for each k below ``count``, and then exp(−x).

    They obey x w_k = 1 − k w_(k−1). One way serves most of ``x``, and the other mends the rest.
    """
    slow = x < _SLOW
    if 2 * np.count_nonzero(slow) > len(x):
        result, others, mend = _downward(np.minimum(x, _SLOW), count), ~slow, _upward
    else:
        result, others, mend = _upward(np.maximum(x, _SLOW), count), slow, _downward
    if len(places := np.flatnonzero(others)):
        result[:, places] = mend(x[places], count)
    return result


def _upward(x: Array, count: int) -> Array:
    rows, inverse = np.empty((count + 1, len(x))), 1 / x
    np.exp(-np.minimum(x, _GONE), out=rows[-1])
    for k in range(count):
        np.multiply(1 - max(k, 1) * rows[k - 1], inverse, out=rows[k])
    return rows


def _downward(x: Array, count: int) -> Array:
    rows, terms, largest = np.empty((count + 1, len(x))), [1 / count], x.max()
    while terms[-1] * largest ** (len(terms) - 1) > 1e-15:  # the Taylor series of the last
        terms.append(terms[-1] / (count + len(terms)))
    (last := rows[count - 1])[:] = terms.pop()
    for term in reversed(terms):
        np.subtract(term, np.multiply(last, x, out=last), out=last)
    for k in reversed(range(count)):
        np.multiply(1 - x * rows[k], 1 / max(k, 1), out=rows[k - 1])
    return rows
