"""The operators that have a name."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from epde_pde.checks import Array, real_number
from epde_pde.lift.algebra import Operator, Power, Transform, Varying

HIGHEST_ORDER = 20
ORDER_SLACK = 1e-12  # by which rounding may carry a varying order past 1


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


class RiemannLiouville(Operator):
    """The derivative of order ``alpha`` ≥ 0 of a quantity that was zero before the start.

    For α < 1,  D^α u(t) = d/dt ∫₀ᵗ (t − s)^(−α) u(s) ds / Γ(1 − α), which is Caputo's derivative
    plus u₀ t^(−α) / Γ(1 − α). Order 0 is u itself. Orders above 1 need zero initial data.

    Examples
    --------
    y' = −D^½ y has the solution exp(t) erfc(√t):

    >>> from epde_pde import solve_fde
    >>> sol = solve_fde(lambda t, y: 0, (0, 1), 1.0, Caputo(1) + RiemannLiouville(0.5))
    >>> print(f"{sol.y[0, -1]:.5f}")
    0.42758
    """

    def __init__(self, alpha: float) -> None:
        alpha = _checked_order(alpha, may_vanish=True)
        power = Power(alpha, 0.0, 1.0, from_zero=alpha % 1 > 0 or alpha == 0)
        super().__init__([power], f"RiemannLiouville({alpha:.15g})")


class Exponential(Operator):
    """A memory that fades at ``rate``: D u(t) = ∫₀ᵗ e^(−rate·s) u'(t − s) ds.

    Its symbol is z / (z + rate). Sums of these are Prony series, and ``Exponential(0)`` is u − u₀.

    Examples
    --------
    >>> float((2 * Exponential(3) + Exponential(0)).symbol(1.0))
    1.5
    """

    def __init__(self, rate: float) -> None:
        rate = _checked_rate(rate)
        super().__init__([Power(0.0, rate, 1.0)], f"Exponential({rate:.15g})")


class Kernel(Operator):
    """Any completely monotone memory: D u(t) = ∫₀ᵗ k(s) u'(t − s) ds, with symbol z · transform(z).

    ``transform(z)`` is the Laplace transform of k, and must take a complex z. Each run fits it by
    decaying exponentials with positive weights, and refuses it if that cannot be done.

    Examples
    --------
    k(s) = (1 − e^(−s)) / s has the transform log(1 + 1 / z):

    >>> from scipy.special import log1p
    >>> round(float(Kernel(lambda z: log1p(1 / z)).symbol(1.0)), 6)
    0.693147
    """

    def __init__(self, transform: Callable[[Any], Any]) -> None:
        if not callable(transform):
            raise TypeError(
                f"transform must be a function of z, the Laplace transform of the kernel, not "
                f"{transform!r}."
            )
        name = getattr(transform, "__name__", type(transform).__name__)
        super().__init__([], f"Kernel({name})", [Transform(transform, 1.0)])


class Tempered(Operator):
    """The Caputo derivative of order ``alpha`` in (0, 1], with a memory that fades at ``rate``.

    D u(t) = ∫₀ᵗ e^(−rate·s) s^(−α) u'(t − s) ds / Γ(1 − α), with symbol z (z + rate)^(α−1).

    Examples
    --------
    >>> float(Tempered(0.5, rate=3).symbol(1.0))
    0.5
    """

    def __init__(self, alpha: float, rate: float) -> None:
        alpha, rate = _checked_order(alpha), _checked_rate(rate)
        if alpha > 1:
            raise ValueError(f"alpha of Tempered must lie in (0, 1], not {alpha:g}.")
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


class VariableOrder(Operator):
    """Caputo's derivative with an order ``a(t)`` in (0, 1], which is taken at the present time.

    D u(t) = ∫₀ᵗ s^(−a(t)) u'(t − s) ds / Γ(1 − a(t)), and u'(t) where a(t) = 1.

    Examples
    --------
    D t = t^(1−a(t)) / Γ(2 − a(t)):

    >>> from math import gamma
    >>> from epde_pde import solve_fde
    >>> def a(t):
    ...     return 1 - t / 4
    >>> sol = solve_fde(lambda t, y: t ** (1 - a(t)) / gamma(2 - a(t)), (0, 3), 0, VariableOrder(a))
    >>> print(f"{sol.y[0, -1]:.5f}")
    3.00000
    """

    def __init__(self, a: Callable[[float], float] | float) -> None:
        if hasattr(a, "ufl_shape"):
            raise TypeError("a must be a Python function of t. A UFL order goes into Dt directly.")
        orders = _OrderInTime(a if callable(a) else real_number("a (the order)", a))
        if not callable(a):
            orders(0.0)
        label = f"VariableOrder({getattr(a, '__name__', type(a).__name__) if callable(a) else a})"
        super().__init__([], label, (), [Varying(orders, 1.0, moves=callable(a))])


@dataclass(frozen=True)
class _OrderInTime:
    a: Callable[[float], Any] | float

    def __call__(self, t: float) -> Array:
        given = self.a(t) if callable(self.a) else self.a
        order = np.ravel(given)
        if order.shape != (1,) or order.dtype.kind not in "iuf":
            raise TypeError(
                f"a(t) must return one real number, not {given!r:.60}. For a system, give alpha a "
                "list with an operator for each component."
            )
        if not 0 < order[0] <= 1 + ORDER_SLACK:
            raise order_out_of_range(order[0], f" at t = {t:.6g}" * callable(self.a))
        return np.minimum(order, 1.0, dtype=float)


def order_out_of_range(order: float, where: str) -> ValueError:
    """Return the error for a varying ``order`` that has left its range."""
    mend = "Clip it, or write a higher order as a system for u and ∂u/∂t"
    return ValueError(
        f"alpha (the order) is {order:.12g}{where}, but an order that varies must lie in (0, 1]. "
        f"{mend if order > 1 else 'Give it a positive value there'}."
    )


def as_operator(alpha: Any) -> Operator:
    """Return the operator that ``alpha`` stands for: a number means `Caputo`."""
    if not isinstance(alpha, Operator):
        return Caputo(alpha)
    if not alpha:
        raise ValueError(f"alpha = {alpha} is zero; give at least one term a positive weight.")
    return alpha


def as_invertible(alpha: Any) -> Operator:
    """Return the operator whose inverse is the integral of order ``alpha``."""
    if (operator := as_operator(alpha)).varying:
        raise ValueError(
            f"An integral needs a constant order, not {operator}: the inverse of that derivative "
            "is not the integral of variable order. For the inverse, solve D w = f for w."
        )
    return operator.without_start()


def _checked_rate(rate: Any) -> float:
    if (rate := real_number("rate", rate)) < 0:
        raise ValueError(f"rate must be zero or positive, not {rate:g}: memory has to fade.")
    return rate


def _checked_order(alpha: Any, may_vanish: bool = False) -> float:
    if hasattr(alpha, "ufl_shape"):
        raise TypeError(
            "An operator takes a number as its order, so give it float(alpha), and build the form "
            "anew for another. For Caputo's derivative, a fem.Constant, a fem.Function or an "
            "expression goes into Dt directly."
        )
    if callable(alpha):
        raise TypeError(
            "alpha must be a number or an operator. An order a(t) goes into VariableOrder(...), "
            "and a transform into Kernel(...)."
        )
    order = real_number("alpha (the order)", alpha)
    if abs(order - round(order)) < 1e-14:  # 0.1 * 3 + 0.7 means 1
        order = float(round(order))
    if not (0 < order <= HIGHEST_ORDER or (may_vanish and order == 0)):
        demand = "positive" if order <= 0 else f"at most {HIGHEST_ORDER}"
        mend = " For an integral use integrate, solve_volterra or It." * (order < 0)
        raise ValueError(f"alpha (the order) must be {demand}, such as 0.5; got {alpha}.{mend}")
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
