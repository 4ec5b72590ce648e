"""Chebyshev series that follow a function, on panels that are as wide as it allows.

The k-th derivative on a panel of width h magnifies rounding by h^(−k). So the function chooses the
panels, and the times of the results cut them into `Pieces` only after the last differentiation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial, chebyshev, legendre
from scipy.fft import dct

from epde_pde.checks import Array
from epde_pde.signals.pieces import Pieces
from epde_pde.stepping.grids import EPS

Function = Callable[[Array], Array]  # of times; it returns a row for each signal

# The lower degree chooses the panels and checks the result, which the higher one gives.
_LOWER_DEGREE, _HIGHER_DEGREE = 18, 22
_TAIL = 4  # so many last coefficients stand for the error of a series, and are dropped
_PIECE_DEGREE, _PIECES_IN_A_PANEL = 8, 8
_PROBES = 307  # equally spaced times that the series must match too, so that pulses are found
_MOST_SPLITS = 8000  # in one round, beside those that the times of the results account for
_FINEST_PANEL = 1e-13  # of the step between two results; what it hides is as small
_FINEST_FIRST_PANEL = 1e-90  # the slope of t^1.1 comes within 1e-9 of zero only there
_ROUNDING = 1e-14
_CONVERGING = 1e-8  # an error over the largest value in its panel
_REAL_JUMP = 100.0  # times the error of the series on its two sides


class Panels(NamedTuple):
    """Signal b is Σ_k series[k, b, i] T_k(x), where x runs from −1 to 1 in step i of ``t``.

    ``errors[b, i]`` estimates the error of that, and ``initial[b]`` is the value at ``t[0]``.
    """

    t: Array
    series: Array
    errors: Array
    initial: Array

    def derivative(self) -> Panels:
        """Return the derivative within each panel."""
        scale = 2 / np.diff(self.t)
        series = np.pad(chebyshev.chebder(self.series), ((0, 1), (0, 0), (0, 0))) * scale
        errors = self.errors * scale * _LOWER_DEGREE**2  # by Markov's inequality
        return Panels(self.t, series, errors, np.asarray(chebyshev.chebval(-1, series[..., 0])))

    def joined(self, first: Array | None, last: bool, bend: int) -> Panels:
        """Make each panel begin where the one before it ends, and the whole at ``first``.

        A mismatch fades over its panel like (1 − x)^bend. If this is the ``last`` join, one that
        is too large for an error is a real jump, and gets a steep ramp on a panel of its own.
        """
        t, series, initial = self.t.copy(), self.series.copy(), self.initial
        initial = initial if first is None else first
        ends = np.column_stack([initial, series.sum(axis=0)[:, :-1]])
        gaps = ends - chebyshev.chebval(-1, series)
        errors = self.errors + np.pad(self.errors[:, :-1], ((0, 0), (1, 0)))
        ramps = np.maximum(_FINEST_PANEL * np.diff(t), 2 * EPS * np.abs(t[:-1]))
        real = (np.abs(gaps) > _REAL_JUMP * errors) & (ramps < np.diff(t) / 2) & last
        jumps, at = gaps * real, np.flatnonzero(real.any(axis=0))
        fading = chebyshev.chebpow([0.5, -0.5], bend)
        series[: bend + 1] += np.multiply.outer(fading, gaps - jumps)
        steep = np.zeros_like(series[..., at])
        steep[0], steep[1] = (ends - jumps / 2)[:, at], -jumps[:, at] / 2
        t[at] += ramps[at]
        return Panels(
            np.insert(t, at, self.t[at]),
            np.insert(series, at, steep, axis=2),
            np.insert(self.errors, at, 0.0, axis=1),
            initial,
        )

    def pieces(self, times: Array) -> Pieces:
        """Cut the panels at ``times``, and into steps that are short enough for a low degree."""
        widths, curved = np.diff(self.t), self.series[_PIECE_DEGREE + 1 :].any(axis=(0, 1))
        cuts = self.t[:-1] + np.outer(np.arange(_PIECES_IN_A_PANEL) / _PIECES_IN_A_PANEL, widths)
        t = np.unique(np.concatenate([self.t, times, cuts[:, curved].ravel()]))
        owners = np.searchsorted(self.t, t[:-1], "right") - 1
        # Interpolation at Gauss points keeps the integral, and so the height of a jump.
        places = t[:-1] - self.t[owners] + np.outer((1 + _GAUSS_POINTS) / 2, np.diff(t))
        values = _values(self.series, owners, 2 * places[:, None] / widths[owners] - 1)
        series = np.tensordot(_TO_LEGENDRE, values - values[0], 1)
        series[0] += values[0]
        return Pieces(t, np.tensordot(_POWERS.T, series, 1))


def close_to(function: Function, t: Array, order: float, rtol: float) -> tuple[Panels, Panels]:
    """Return panels for derivatives up to this ``order`` at the times ``t``, and a rougher set."""
    edges = _edges(function, t, order, rtol)
    fits = [_Fit.of(function, edges[:-1], edges[1:], n) for n in (_HIGHER_DEGREE, _LOWER_DEGREE)]
    better, rougher = map(_chopped, fits)
    # If the derivative is lost in rounding, both sets drop it. They must not agree for that reason.
    rougher.series[math.ceil(order)] += EPS / 4 * fits[1].peaks * (fits[1].blur > 0)
    return better, rougher


class _Fit(NamedTuple):
    """Interpolants from ``left`` to ``right``. The last axis of each array runs over the panels."""

    left: Array
    right: Array
    series: Array
    ends: Array
    peaks: Array
    blur: Array  # the rounding of the times changes the values by EPS times this
    errors: Array

    @classmethod
    def of(cls, function: Function, left: Array, right: Array, degree: int) -> _Fit:
        places = (1 - chebyshev.chebpts2(degree + 1)[:, None]) / 2  # from right to left
        times = np.minimum(left + places * (right - left), right)
        times[0] = right
        values = function(times.ravel()).reshape(-1, *times.shape).swapaxes(0, 1)
        series = dct(values - values[-1], type=1, axis=0) / degree
        series[[0, -1]] /= 2
        series[0] += values[-1]
        peaks = np.abs(values).max(axis=0)
        blur = np.ptp(values, axis=0) * (np.maximum(np.abs(left), np.abs(right)) / (right - left))
        errors = np.maximum(np.abs(series[-_TAIL:]).max(axis=0), EPS / 4 * peaks)
        return cls(left, right, series, values[[-1, 0]], peaks, blur, errors)

    def only(self, chosen: Array) -> _Fit:
        return _Fit(*(each[..., chosen] for each in self))

    def misses(self, times: Array, values: Array) -> Array:
        """Return each panel's error, or more if it misses ``values`` at the ``times`` in it."""
        first, last = np.searchsorted(times, [self.left, self.right])
        owners = np.repeat(np.arange(len(first)), last - first)
        inside = np.arange(len(owners)) + (last - np.cumsum(last - first))[owners]
        places = (times[inside] - self.left[owners]) / (self.right - self.left)[owners]
        misses = np.abs(_values(self.series, owners, 2 * places - 1) - values[:, inside])
        np.maximum.at((result := self.errors.copy()).T, owners, misses.T)
        return result


def _edges(function: Function, t: Array, order: float, rtol: float) -> Array:
    """Split panels until they are within ``rtol``, and then while that helps the derivative.

    An error counts against the largest size of its signal up to the next of the times ``t``.
    """
    probes = np.union1d(t, np.linspace(t[0], t[-1], _PROBES))
    probed = function(probes)
    sizes = np.maximum.accumulate(np.abs(probed), axis=1)[:, np.searchsorted(probes, t)]
    fit, largest = _Fit.of(function, t[:1], t[-1:], _LOWER_DEGREE), sizes[:, -1:]
    edges = [t[[0, -1]]]
    while len(fit.left):
        due, widths = np.searchsorted(t, fit.left, "right"), fit.right - fit.left
        shares, first = widths / (t[due] - t[due - 1]), fit.left == t[0]
        largest = np.maximum(largest, fit.peaks.max(axis=1, keepdims=True))
        allowed = rtol * sizes[:, due] + _ROUNDING * (largest + fit.blur)
        rough = (fit.misses(probes, probed) > allowed).any(axis=0)
        # Every result feels the derivatives at the start, which the first panel gives.
        needed = np.where(first, np.minimum(shares, 1) ** (order // 1), 1) * sizes[:, due]
        unsettled = fit.errors > EPS * (needed + fit.blur * (t[due] >= fit.right))
        tried = rough | unsettled.any(axis=0)
        tried &= shares > np.where(first & ~rough, _FINEST_FIRST_PANEL, _FINEST_PANEL)
        tried &= widths > _ROUNDING * np.maximum(np.abs(fit.left), np.abs(fit.right))
        if not tried.any():
            break
        fit, rough, first = fit.only(tried), rough[tried], first[tried]
        if rough.sum() > _MOST_SPLITS + len(t):
            raise ValueError(
                f"y(t) is too rough to follow to rtol = {rtol:g} near t = {fit.left[rough][0]:g}, "
                "as if it held noise. Raise rtol, or pass its samples."
            )
        cuts = _cuts(fit.left, fit.right, t)
        sides = np.array([[fit.left, cuts], [cuts, fit.right]]).swapaxes(1, 2).reshape(2, -1)
        halves = _Fit.of(function, sides[0], sides[1], _LOWER_DEGREE)
        # A half must gain more than noise does by chance and, once the series converges, more
        # than its derivative loses.
        demand = 4 * np.where(fit.errors < _CONVERGING * fit.peaks, 2**order, 1)
        narrowing, errors = (fit.right - fit.left) / (cuts - fit.left), halves.errors
        gains = np.minimum(errors[:, ::2], errors[:, 1::2]) * demand < fit.errors
        gains |= first & (errors[:, ::2] * 1.03 * narrowing ** (order // 1) < fit.errors)
        split = rough | (gains & unsettled[:, tried]).any(axis=0)
        edges.append(cuts[split])
        fit = halves.only(np.repeat(split, 2))
    return np.sort(np.concatenate(edges))


def _cuts(left: Array, right: Array, t: Array) -> Array:
    """Return the middles, or one of the times ``t`` near each, as kinks often lie on those."""
    middles = (left + right) / 2
    after = np.searchsorted(t, middles)
    nearest = np.where(t[after] - middles < middles - t[after - 1], t[after], t[after - 1])
    return np.where(np.abs(nearest - middles) < (right - left) / 4, nearest, middles)


def _chopped(fit: _Fit) -> Panels:
    """Drop the coefficients that are only noise. The ends keep their values."""
    real = np.abs(fit.series) > fit.errors
    series = fit.series * np.logical_or.accumulate(real[::-1])[::-1]
    before, after = fit.ends - np.moveaxis(chebyshev.chebval([-1, 1], series), -1, 0)
    series[0] += (after + before) / 2
    series[1] += (after - before) / 2
    return Panels(
        np.append(fit.left, fit.right[-1]), series[:-_TAIL], fit.errors, fit.ends[0, :, 0]
    )


def _values(series: Array, owners: Array, x: Array) -> Array:
    """Sum the series of the panels ``owners`` at ``x``, by Clenshaw's recurrence."""
    latest = previous = np.zeros(1)
    for row in series[:0:-1]:
        latest, previous = row[:, owners] + 2 * x * latest - previous, latest
    return series[0][:, owners] + x * latest - previous


_GAUSS_POINTS = legendre.leggauss(_PIECE_DEGREE + 1)[0]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_GAUSS_POINTS, _PIECE_DEGREE))
# Row k holds the powers of σ in the k-th Legendre polynomial on [0, 1].
_POWERS = np.array(
    [
        np.pad(Legendre.basis(k, [0, 1]).convert(kind=Polynomial).coef, (0, _PIECE_DEGREE - k))
        for k in range(_PIECE_DEGREE + 1)
    ]
)
