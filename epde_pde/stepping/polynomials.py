"""Interpolation in time, and the BDF formulas that come from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array

# The end weights of the trapezoid rule, to order k − 1 (Jin, Li and Zhou, arXiv 1703.08808).
START_CORRECTIONS = {
    1: (),
    2: (1 / 2,),
    3: (11 / 12, -5 / 12),
    4: (31 / 24, -7 / 6, 3 / 8),
    5: (1181 / 720, -177 / 80, 341 / 240, -251 / 720),
}


def lagrange_weights(nodes: Sequence[float], x: Any) -> list[Any]:
    """Return the Lagrange polynomials of ``nodes`` at ``x``, a number or an array."""
    weights = []
    for j, node in enumerate(nodes):
        weight = x * 0 + 1.0
        for m, other in enumerate(nodes):
            if m != j:
                weight = weight * ((x - other) / (node - other))
        weights.append(weight)
    return weights


def lagrange_matrix(nodes: Sequence[float], x: Any) -> Array:
    """Return the `lagrange_weights` along a last axis. It is the quicker for many ``nodes``."""
    places, own = np.array(nodes), np.eye(len(nodes), dtype=bool)
    factors = (np.asarray(x)[..., None, None] - places) / (places[:, None] - places + own)
    return factors.prod(axis=-1, where=~own)


def lagrange_slopes(nodes: Sequence[float], x: float) -> list[float]:
    """Return the derivatives of the Lagrange polynomials of ``nodes`` at ``x``."""
    slopes = [0.0] * len(nodes)
    for left_out, node in enumerate(nodes):
        others = [j for j in range(len(nodes)) if j != left_out]
        for j, weight in zip(others, lagrange_weights([nodes[j] for j in others], x), strict=True):
            slopes[j] += weight / (nodes[j] - node)
    return slopes


class Interpolant(NamedTuple):
    """The polynomial through ``values`` (one row each) at the elapsed times ``end + nodes``."""

    end: float
    nodes: Sequence[float]
    values: Array

    def __call__(self, elapsed: Any) -> Array:
        # A step may be shorter than the rounding of the time, which must not lead outside it.
        offset = np.minimum(np.maximum(elapsed - self.end, min(self.nodes)), 0.0)
        return (lagrange_matrix(self.nodes, offset) @ self.values).T


class Formula(NamedTuple):
    """h y'(t_new) ≈ leading · (y_new − y_0) − Σ carry_j (y_j − y_{j+1}), with y_0 the latest."""

    leading: float
    carry: Array


def _distances(ratios: Sequence[float]) -> list[float]:
    return list(accumulate(ratios, initial=1.0))


@lru_cache(maxsize=256)
def extrapolation(ratios: tuple[float, ...]) -> Array:
    """Return the weights of y_0, y_1, ... that predict y_new; ``ratios`` are past steps over h."""
    return np.array(lagrange_weights(list(accumulate(ratios, initial=0.0)), -1.0))


@lru_cache(maxsize=256)
def variable_bdf(ratios: tuple[float, ...]) -> Formula:
    """Return BDF of order ``len(ratios) + 1`` on an uneven grid."""
    distances = np.array(_distances(ratios))
    leading = float((1 / distances).sum())
    weights = -extrapolation(ratios) / distances
    return Formula(leading, -(leading + np.cumsum(weights))[:-1])


@lru_cache(maxsize=256)
def fixed_leading_bdf(ratios: tuple[float, ...]) -> Formula:
    """Return BDF of order ``len(ratios)`` whose leading coefficient is that of uniform steps.

    A change of step then needs one factorization, where `variable_bdf` needs k of them.
    """
    inverse = 1 / np.array(_distances(ratios))
    leading = math.fsum(1 / j for j in range(1, len(ratios) + 1))
    weights = extrapolation(ratios) * (inverse.sum() - inverse - leading)
    return Formula(leading, -(leading + np.cumsum(weights))[:-1])


@lru_cache(maxsize=256)
def error_constant(ratios: tuple[float, ...]) -> float:
    """Return the factor from y_new − its prediction to the local error of `fixed_leading_bdf`.

    It is that of DASSL (Brenan, Campbell and Petzold), and 1 / (k + 1) on equal steps.
    """
    *inner, last = (1 / distance for distance in _distances(ratios))
    uneven = sum(share - 1 / j for j, share in enumerate(inner, 1))
    return max(abs(last + uneven), last)
