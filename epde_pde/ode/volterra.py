"""`solve_volterra`: the same lift, with g(t) in place of the initial value."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from epde_pde.checks import time_span
from epde_pde.lift.algebra import Operator
from epde_pde.ode.forcing import Forcing
from epde_pde.ode.result import Solution
from epde_pde.ode.solve import solve_fde


def solve_volterra(
    fun: Callable[..., ArrayLike],
    t_span: tuple[float, float],
    g: Callable[[float], ArrayLike] | ArrayLike,
    a: float | Operator | Sequence[float | Operator],
    **options: Any,
) -> Solution:
    """Solve y(t) = g(t) + ∫₀ᵗ s^(a−1) fun(t − s, y(t − s)) ds / Γ(a), from ``t_span[0]`` on.

    Parameters
    ----------
    fun, t_span, **options
        As in `solve_fde`, whose result this returns. There is no ``mass`` and no ``dy0``.
    g
        A finite function g(t), or a constant: a number or a 1-D array, real or complex.
    a
        The order of the integral, or an operator whose inverse it is; or one for each component.

    Examples
    --------
    Abel's equation y = 2 √t − ∫₀ᵗ y(s) ds / √(t − s) has the solution 1 − exp(πt) erfc(√(πt)):

    >>> from math import pi, sqrt
    >>> sol = solve_volterra(lambda t, y: -sqrt(pi) * y, (0, 1), lambda t: 2 * sqrt(t), 0.5)
    >>> print(f"{sol.y[0, -1]:.5f}")
    0.71794
    """
    for name in sorted({"mass", "dy0"} & options.keys()):
        raise TypeError(f"solve_volterra takes no {name}: g and fun say all about the equation.")
    return solve_fde(fun, t_span, Forcing(g, *time_span(t_span)), a, **options)
