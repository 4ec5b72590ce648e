"""Decaying modes, driven by a piecewise polynomial and integrated exactly."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.linalg import lapack
from scipy.special import factorial

from epde_pde.checks import Array
from epde_pde.lift.modes import Modes
from epde_pde.signals.pieces import Pieces

_STEPS, _SIGNALS = 1536, 16  # at a time, so that their arrays stay in the cache
_SLOW = 0.5  # below this rate · step, the weights come from their Taylor series
_TERMS = 14  # of that series
_MOST_GROWTH = 300.0  # of an integrating factor's exponent, which must not overflow
_GONE = 50.0  # a mode that decays by this exponent remembers nothing


def convolved(modes: Modes, drive: Pieces, gains: Callable[[slice], Array] | None = None) -> Array:
    """Return Σ c_j y_j at each time, where y_j' + s_j y_j = ``drive`` and y_j starts at zero.

    ``gains(steps)`` may give other c_j, in a row for the end of each of those steps.
    """
    steps, signals = np.diff(drive.t), drive.coefficients.shape[1]
    result, states = np.zeros((signals, len(drive.t))), np.zeros((signals, len(modes)))
    for row, first in product(range(0, signals, _SIGNALS), range(0, len(steps), _STEPS)):
        rows, block = slice(row, row + _SIGNALS), slice(first, first + _STEPS)
        h = steps[block]
        loads = drive.coefficients[:, rows, block] * h
        slow = (modes.rates * h.max() < _SLOW) & (modes.rates * h.sum() < _MOST_GROWTH)
        own = None if gains is None else gains(block).T
        for chosen, advance in ((slow, _by_integrating_factor), (~slow, _by_recurrence)):
            if chosen.any():
                y = advance(modes.rates[chosen], h, loads, states[rows, chosen])
                states[rows, chosen] = y[..., -1]
                total = modes.gains[chosen] @ y if own is None else (own[chosen] * y).sum(axis=1)
                result[rows, 1:][:, block] += total
    return result


def _by_integrating_factor(rates: Array, h: Array, loads: Array, states: Array) -> Array:
    """Return y[signal, mode, step] as a cumulative sum. All modes share the loads' moments."""
    m, k = np.arange(_TERMS)[:, None], np.arange(len(loads))
    moments = factorial(k) / factorial(k + m + 1) @ loads.swapaxes(0, 1)
    moments *= np.vander(h / h.max(), _TERMS, increasing=True).T
    y = np.vander(-rates * h.max(), _TERMS, increasing=True) @ moments
    y *= (growth := np.exp(np.outer(rates, h.cumsum())))
    y[..., 0] += states
    return np.divide(y.cumsum(axis=-1, out=y), growth, out=y)


def _by_recurrence(rates: Array, h: Array, loads: Array, states: Array) -> Array:
    """Return y[signal, mode, step] from y_new − decay · y = load, a bidiagonal system."""
    weights = _weights(np.outer(rates, h).ravel(), len(loads)).reshape(-1, len(rates), len(h))
    y, decay = np.einsum("kmn,kbn->bmn", weights[:-1], loads), weights[-1]
    y[..., 0] += decay[:, 0] * states
    decay[:, 0] = 0  # the modes follow each other in one system
    band = np.zeros((2, decay.size), order="F")
    np.negative(decay.ravel()[1:], out=band[1, :-1])
    solved, _ = lapack.dtbtrs(band, y.reshape(len(y), -1).T, uplo="L", diag="U", overwrite_b=True)
    return solved.T.reshape(y.shape)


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
