"""Piecewise polynomials, through samples or close to a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from epde_pde.checks import Array

# A node of a stencil keeps this share of the step from the last, or noise would bend the piece.
_LEAST_GAP = 0.45
_PANEL_DEGREE = 8
_FEWEST_PANELS, _MOST_NEW_PANELS = 32, 50_000
_FINEST_PANEL = 1e-13  # of the step between two results; what it hides is as small
_ROUNDING = 1e-14


class Pieces(NamedTuple):
    """Signal b is Σ_k coefficients[k, b, i] σ^k, where σ runs from 0 to 1 in step i of ``t``."""

    t: Array
    coefficients: Array

    def __call__(self, time: float) -> Array:
        step = int(np.clip(np.searchsorted(self.t, time) - 1, 0, len(self.t) - 2))
        place = (time - self.t[step]) / (self.t[step + 1] - self.t[step])
        return place ** np.arange(len(self.coefficients)) @ self.coefficients[..., step]

    def values(self) -> Array:
        """Return the signals at each time, from the piece that ends there."""
        return np.hstack([self.coefficients[0, :, :1], self.coefficients.sum(axis=0)])

    def derivative(self) -> Pieces:
        """Return the derivative within each piece."""
        powers = np.arange(1, len(self.coefficients))[:, None, None]
        return Pieces(self.t, self.coefficients[1:] * powers / np.diff(self.t))

    def antiderivative(self) -> Pieces:
        """Return the integral from the first time on."""
        powers = np.arange(1, len(self.coefficients) + 1)[:, None, None]
        rises = self.coefficients / powers * np.diff(self.t)
        starts = np.pad(rises.sum(axis=0)[:, :-1], ((0, 0), (1, 0))).cumsum(axis=1)
        return Pieces(self.t, np.concatenate([starts[None], rises]))

    def joined(self, first: Array | None) -> Pieces:
        """Tilt each piece so that it begins where the last one ends, and the whole at ``first``."""
        starts = self.values()[:, :-1]
        if first is not None:
            starts[:, 0] = first
        result = np.pad(self.coefficients, ((0, len(self.coefficients) < 2), (0, 0), (0, 0)))
        result[1] += result[0] - starts
        result[0] = starts
        return Pieces(self.t, result)


def through_samples(t: Array, y: Array, degree: int) -> Pieces:
    """Interpolate the rows of ``y``, in each step at its ends and at earlier samples.

    Near the start later ones stand in. Where there are too few of either, the degree is lower.
    """
    steps, first = np.diff(t), np.arange(len(t) - 1)
    nodes, last, exists = [first, first + 1], first + 1, [np.ones(len(steps), bool)] * 2
    for _ in range(degree - 1):
        before = np.minimum(np.searchsorted(t, t[first] - _LEAST_GAP * steps, "right"), first) - 1
        after = np.maximum(np.searchsorted(t, t[last] + _LEAST_GAP * steps), last + 1)
        backward, forward = before >= 0, (before < 0) & (after < len(t))
        first, last = np.where(backward, before, first), np.where(forward, after, last)
        nodes.append(np.where(backward, first, last))
        exists.append(backward | forward)
    places = np.array([(t[node] - t[:-1]) / steps for node in nodes])
    result = np.array([y[:, node] for node in nodes])
    for k in range(1, degree + 1):  # divided differences
        for j in range(degree, k - 1, -1):
            gap = np.where(exists[j], places[j] - places[j - k], np.inf)
            result[j] = (result[j] - result[j - 1]) / gap
    for k in reversed(range(1, degree)):  # from Newton's form to powers
        for j in range(k, degree):
            result[j] -= places[k] * result[j + 1]
    return Pieces(t, result)


def close_to(function: Callable[[Array], Array], t: Array, rtol: float) -> Pieces:
    """Interpolate at Chebyshev points, and halve the steps of ``t`` until that is within ``rtol``.

    ``function(times)`` has a row for each signal. Errors count against its largest size so far.
    """
    places = (1 + chebyshev.chebpts2(_PANEL_DEGREE + 1)) / 2
    to_series = np.linalg.inv(chebyshev.chebvander(2 * places - 1, _PANEL_DEGREE))
    left, right, owners = t[:-1], t[1:], np.arange(len(t) - 1)
    finest = _FINEST_PANEL * np.diff(t)
    starts, found, count = [], [], 0
    sizes: Array = np.zeros(1)
    while len(left):
        times = np.outer(left, 1 - places) + np.outer(right, places)
        values = function(times.ravel()).reshape(-1, *times.shape)
        series = (values - values[..., :1]) @ to_series.T
        peaks = np.zeros((len(values), len(t) - 1))
        np.maximum.at(peaks.T, owners, np.abs(values).max(axis=-1).T)
        sizes = np.maximum.accumulate(np.maximum(sizes, peaks), axis=1)
        widths, farthest = right - left, np.maximum(np.abs(left), np.abs(right))
        blur = np.ptp(values, axis=-1) * farthest / widths  # from the rounding of the times
        allowed = rtol * sizes[:, owners] + _ROUNDING * (sizes[:, -1:] + blur)
        rough = (np.abs(series[..., -2:]).sum(axis=-1) > allowed).any(axis=0)
        halved = rough | (widths > (t[-1] - t[0]) / _FEWEST_PANELS)
        halved &= widths > np.maximum(finest[owners], _ROUNDING * farthest)
        powers = series[:, ~halved] @ _POWERS
        powers[..., 0] = values[:, ~halved, 0]
        starts.append(left[~halved])
        found.append(powers)
        if (count := count + halved.sum()) > _MOST_NEW_PANELS + 4 * len(t):
            raise ValueError(
                f"y(t) is too rough to follow to rtol = {rtol:g} near t = {left[halved][0]:g}, as "
                "if it held noise. Raise rtol, or pass its samples."
            )
        left, right, owners = left[halved], right[halved], np.tile(owners[halved], 2)
        middle = (left + right) / 2
        left, right = np.append(left, middle), np.append(middle, right)
    order = np.argsort(edges := np.concatenate(starts))
    coefficients = np.concatenate(found, axis=1)[:, order].transpose(2, 0, 1)
    return Pieces(np.append(edges[order], t[-1]), np.ascontiguousarray(coefficients))


# Row k holds the powers of σ in the k-th Chebyshev polynomial on [0, 1].
_POWERS = np.array(
    [
        np.pad(Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef, (0, _PANEL_DEGREE - k))
        for k in range(_PANEL_DEGREE + 1)
    ]
)
