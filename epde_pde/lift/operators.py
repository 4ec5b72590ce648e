"""Fractional operators, each a positive combination of (tempered) Caputo derivatives."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array, real_number

HIGHEST_ORDER = 20


class Power(NamedTuple):
    """The term with symbol weight · z (z + rate)^(order − 1)."""

    order: float
    rate: float
    weight: float


class Operator:
    """A sum of fractional derivatives with positive weights.

    Build one from `Caputo`, `Tempered` and `Distributed` with ``+`` and ``*``.

    Examples
    --------
    >>> Caputo(0.3) + 2 * Caputo(0.8)
    Caputo(0.3) + 2 * Caputo(0.8)
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an operator calls __rmul__

    def __init__(self, powers: Iterable[Power], label: str) -> None:
        weights: dict[tuple[float, float], float] = {}
        for order, rate, weight in powers:
            weights[order, rate] = weights.get((order, rate), 0.0) + weight
        self.powers = tuple(sorted(Power(*key, w) for key, w in weights.items() if w > 0))
        self._label = label

    @property
    def order(self) -> float:
        """The highest order among the terms."""
        return self.powers[-1].order

    @property
    def initial_derivatives(self) -> int:
        """How many derivatives must be given at the start: ⌈order⌉ − 1."""
        return math.ceil(self.order) - 1

    def symbol(self, z: Any) -> Array:
        """Return the Laplace symbol A(z), which is z^α for ``Caputo(α)``.

        Examples
        --------
        >>> float(Caputo(0.5).symbol(9.0))
        3.0
        """
        orders, rates, weights = np.array(self.powers).T
        column = np.asarray(z)[..., None]
        return (column * (column + rates) ** (orders - 1)) @ weights

    def acting_on_derivative(self, level: int) -> Operator:
        """Return the terms with orders in (level, level + 1], lowered by ``level``."""
        powers = [p for p in self.powers if level < p.order <= level + 1]
        return Operator((p._replace(order=p.order - level) for p in powers), self._label)

    def __add__(self, other: Any) -> Operator:
        if isinstance(other, Operator):
            return Operator(self.powers + other.powers, f"{self} + {other}")
        if isinstance(other, numbers.Real) and other == 0:  # the start of sum()
            return self
        raise TypeError(
            f"Cannot add {other!r} to an operator. Write an order as Caputo(order), "
            "and put terms without a derivative in the equation itself."
        )

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Operator:
        factor = real_number("The weight of an operator", factor)
        if factor < 0:
            raise ValueError(
                f"The weight of an operator must not be negative, but is {factor:g}. "
                "Give every term a positive weight, and move a common sign to the other side."
            )
        label = f"({self})" if " + " in self._label else self._label
        powers = (p._replace(weight=factor * p.weight) for p in self.powers)
        return Operator(powers, f"{factor:g} * {label}")

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Operator:
        return self * (1 / real_number("The divisor of an operator", divisor))

    def __neg__(self) -> Operator:
        return self * -1

    def __sub__(self, other: Any) -> Operator:
        return self + -other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operator) and self.powers == other.powers

    def __hash__(self) -> int:
        return hash(self.powers)

    def __repr__(self) -> str:
        return self._label


class Caputo(Operator):
    """The Caputo derivative of order ``alpha`` > 0.

    With m = ⌈α⌉,  D^α u(t) = ∫₀ᵗ (t − s)^(m−α−1) u⁽ᵐ⁾(s) ds / Γ(m − α).
    A whole order is the ordinary derivative, exactly.

    Examples
    --------
    >>> Caputo(1.5).initial_derivatives
    1
    """

    def __init__(self, alpha: float) -> None:
        alpha = _checked_order(alpha)
        super().__init__([Power(alpha, 0.0, 1.0)], f"Caputo({alpha:.15g})")


class Tempered(Operator):
    """The Caputo derivative of order ``alpha`` in (0, 1], with a memory that fades at ``rate``.

    D u(t) = ∫₀ᵗ e^(−rate·s) s^(−α) u'(t − s) ds / Γ(1 − α), with symbol z (z + rate)^(α−1).

    Examples
    --------
    >>> float(Tempered(0.5, rate=3).symbol(1.0))
    0.5
    """

    def __init__(self, alpha: float, rate: float) -> None:
        alpha, rate = _checked_order(alpha), real_number("rate", rate)
        if alpha > 1:
            raise ValueError(f"alpha of Tempered must lie in (0, 1], not {alpha:g}.")
        if rate < 0:
            raise ValueError(f"rate must be zero or positive, not {rate:g}: memory has to fade.")
        power = Power(alpha, rate if alpha < 1 else 0.0, 1.0)
        super().__init__([power], f"Tempered({alpha:.15g}, {rate:.15g})")


class Distributed(Operator):
    """Caputo derivatives averaged over their order: D u = ∫ weight(α) D^α u dα.

    Parameters
    ----------
    weight : float or callable
        A number, or a function of one order. It must not be negative.
    orders : (low, high)
        The range of the integral, with 0 ≤ low < high.

    Examples
    --------
    >>> round(float(Distributed(1, (0, 1)).symbol(np.e)), 12)  # (z − 1) / ln z
    1.718281828459
    """

    def __init__(
        self, weight: float | Callable[[float], float], orders: tuple[float, float] = (0.0, 1.0)
    ) -> None:
        try:
            low, high = orders
        except (TypeError, ValueError):
            raise ValueError(f"orders must be a pair (low, high), not {orders!r}.") from None
        low, high = real_number("orders[0]", low), real_number("orders[1]", high)
        if not 0 <= low < high <= HIGHEST_ORDER:
            raise ValueError(
                f"The range of orders ({low:g}, {high:g}) is empty or out of bounds; it needs "
                f"0 <= low < high <= {HIGHEST_ORDER}. For a single order use Caputo."
            )

        def density(order: float) -> float:
            value = real_number("weight", weight(order) if callable(weight) else weight)
            if value < 0:
                raise ValueError(
                    f"weight is negative ({value:g}) at order {order:.4g}. "
                    "Make it zero or positive, or narrow the range of orders."
                )
            return value

        name = getattr(weight, "__name__", weight)
        super().__init__(_quadrature(density, low, high), f"Distributed({name}, {(low, high)})")
        if not self.powers:
            raise ValueError("weight is zero on the whole range of orders; make it positive.")


def as_operator(alpha: Any) -> Operator:
    """Return the operator that ``alpha`` stands for: a number means `Caputo`."""
    if not isinstance(alpha, Operator):
        return Caputo(alpha)
    if not alpha.powers:
        raise ValueError(f"alpha = {alpha} is zero; give at least one term a positive weight.")
    return alpha


def _checked_order(alpha: Any) -> float:
    if hasattr(alpha, "ufl_shape"):
        raise TypeError(
            "An operator takes a number as its order. A fem.Constant goes into Dt directly, as in "
            "Dt(u, alpha); write a sum with one Dt for each term."
        )
    order = real_number("alpha (the order)", alpha)
    if abs(order - round(order)) < 1e-14:  # 0.1 * 3 + 0.7 means 1
        order = float(round(order))
    if not 0 < order <= HIGHEST_ORDER:
        demand = "positive" if order <= 0 else f"at most {HIGHEST_ORDER}"
        raise ValueError(f"alpha (the order) must be {demand}, such as 0.5; got {alpha}.")
    return order


def _quadrature(density: Callable[[float], float], low: float, high: float) -> list[Power]:
    """Integrate density(α) z^α by Gauss panels, refined where the density is rough."""
    from scipy.integrate import quad_vec

    # Panels of 1/8 resolve z^α for every |ln z| that we meet, and none straddles a whole order.
    edges = [low, *(e / 8 for e in range(math.floor(8 * low) + 1, math.ceil(8 * high))), high]
    total, error, info = quad_vec(
        density, low, high, epsabs=1e-300, epsrel=1e-13, points=edges, limit=500, full_output=True
    )
    if error > 1e-8 * total:
        raise ValueError(
            "weight is too rough to integrate. Write a spike as a multiple of Caputo, "
            "and keep the range of orders away from a singularity."
        )
    nodes, weights = np.polynomial.legendre.leggauss(20)
    powers = []
    for left, right in pairwise(np.unique(info.intervals)):
        half = (right - left) / 2
        for order, share in zip(left + half * (1 + nodes), half * weights, strict=True):
            powers.append(Power(float(order), 0.0, float(share) * density(float(order))))
    return powers
