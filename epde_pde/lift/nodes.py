"""The few orders from which one that varies in space is interpolated."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.power_kernels import PowerKernels

MOST_NODES = 64
_LOSS = 10.0  # of the rule's accuracy, at the very ends of its band
_BEYOND_THE_BAND = 0.03  # steps that are shorter still only need a positive mass matrix
_ROUNDING = 1e-14


class Spread(NamedTuple):
    """The range of an order over the mesh, and its ``distinct`` values if those are few."""

    low: float
    high: float
    distinct: Array | None = None


class Layout(NamedTuple):
    """How many nodes there are, and whether they are the order's own values, each in its places."""

    size: int = 1
    piecewise: bool = False


class Nodes(NamedTuple):
    """D^α = Σ L_m(α) D^(orders_m), to the accuracy of the θ-rule.

    If ``piecewise``, L_m is 1 between two neighbouring ``numbers`` and 0 elsewhere. Otherwise the
    orders are Chebyshev points, and z^α / z₀^α is interpolated, for the z₀ amid the rule's band.
    ``numbers`` then hold the middle of the range, its inverse half width, and half width · ln z₀.
    """

    orders: Array
    numbers: Array
    piecewise: bool

    @classmethod
    def over(cls, spread: Spread, layout: Layout, kernels: PowerKernels) -> Nodes:
        """Return the nodes of this ``layout``."""
        low, high, distinct = spread
        if layout.piecewise:
            assert distinct is not None
            idle = layout.size - len(distinct)
            edges = [-1.0, *(distinct[1:] + distinct[:-1]) / 2, *[2.0] * (idle + 1)]
            return cls(np.pad(distinct, (0, idle), "edge"), np.array(edges), True)
        middle, half = (low + high) / 2, (high - low) / 2
        orders = np.clip(middle + half * _points(layout.size), low, high)
        numbers = middle, 1 / half if half > 1e-15 else 0.0, half * np.log(kernels.band).mean()
        return cls(orders, np.array(numbers), False)

    def shares(self, alpha: Array) -> list[Array]:
        """Return each L_m(``alpha``)."""
        layout = Layout(len(self.orders), self.piecewise)
        return shares(alpha, layout, self.numbers, np.exp, np.less, np.where)


def shares(
    alpha: Any,
    layout: Layout,
    numbers: Any,
    exp: Callable[[Any], Any],
    less: Callable[[Any, Any], Any],
    where: Callable[[Any, Any, Any], Any],
) -> list[Any]:
    """Return the L_m of `Nodes` with these ``numbers``, by NumPy's functions or by UFL's."""
    if layout.size == 1:
        return [1.0]
    if layout.piecewise:
        below = [where(less(alpha, numbers[m]), 1.0, 0.0) for m in range(layout.size + 1)]
        return [below[m + 1] - below[m] for m in range(layout.size)]
    points, x = _points(layout.size), (alpha - numbers[0]) * numbers[1]
    x = where(less(x, -1.0), -1.0, where(less(x, 1.0), x, 1.0))
    gaps = [x - point for point in points.tolist()]
    before = accumulate(gaps[:-1], mul, initial=exp(numbers[2] * x))
    after = list(accumulate(gaps[:0:-1], mul, initial=1.0))[::-1]
    scales = 1 / (points[:, None] - points + np.eye(layout.size)).prod(axis=1)
    return [
        scale * exp(-point * numbers[2]) * left * right
        for point, scale, left, right in zip(
            points.tolist(), scales.tolist(), before, after, strict=True
        )
    ]


def serves(layout: Layout, spread: Spread, kernels: PowerKernels) -> bool:
    """Say whether nodes of this ``layout`` are accurate over the ``spread``."""
    if spread.low == spread.high:
        return spread.distinct is not None or not layout.piecewise
    if layout.piecewise:
        return spread.distinct is not None and len(spread.distinct) <= layout.size
    nodes = Nodes.over(spread, layout, kernels)
    angles = np.linspace(0, math.pi, 4 * layout.size + 1)
    alpha = spread.low + (spread.high - spread.low) * np.sin(angles / 2) ** 2
    weights = np.array([each + 0 * alpha for each in nodes.shares(alpha)])
    checks = [(1j * z, _LOSS * kernels.tolerance) for z in kernels.band]
    for z, tolerance in (*checks, (1e3 * kernels.rates[-1], _BEYOND_THE_BAND)):
        at_nodes, exact = kernels.symbols(nodes.orders, z), kernels.symbols(alpha, z)
        allowed = tolerance * np.abs(exact) + _ROUNDING * np.abs(at_nodes) @ np.abs(weights)
        if (np.abs(at_nodes @ weights - exact) > allowed).any():
            return False
    return True


def leanest(spread: Spread, kernels: PowerKernels) -> Layout:
    """Return the layout with the fewest nodes that `serves`."""
    for count in range(1, MOST_NODES + 1):
        for layout in (Layout(count, piecewise=count > 1), Layout(count)):
            if serves(layout, spread, kernels):
                return layout
    raise ValueError(
        f"An order from {spread.low:g} to {spread.high:g} cannot be followed over so many decades "
        "of time. Ask for the first result later, or raise rtol."
    )


def _points(count: int) -> Array:
    return np.sin(np.linspace(-1, 1, count) * math.pi / 2) * (count > 1)
