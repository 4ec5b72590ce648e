"""Piecewise polynomials, and those through samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array

# A node of a stencil keeps this share of the step from the last, or noise would bend the piece.
_LEAST_GAP = 0.45


class Pieces(NamedTuple):
    """Signal b is Σ_k coefficients[k, b, i] σ^k, where σ runs from 0 to 1 in step i of ``t``."""

    t: Array
    coefficients: Array

    def __call__(self, time: float) -> Array:
        step = int(np.clip(np.searchsorted(self.t, time) - 1, 0, len(self.t) - 2))
        place = (time - self.t[step]) / (self.t[step + 1] - self.t[step])
        return place ** np.arange(len(self.coefficients)) @ self.coefficients[..., step]

    @property
    def initial(self) -> Array:
        """The signals at the first time."""
        return self.coefficients[0, :, 0]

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
