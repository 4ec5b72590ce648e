"""The arguments of `solve_fde`, checked and brought into one form."""

from __future__ import annotations

from typing import Any

import numpy as np

from epde_pde.checks import Array, finite_array, increasing_times
from epde_pde.errors import warn
from epde_pde.lift.algebra import Operator
from epde_pde.lift.operators import Caputo, as_operator
from epde_pde.memories.by_entry import OrdersByEntry
from epde_pde.stepping.grids import rounding
from epde_pde.stepping.terms import Index

_FEWEST_MERGED = 5  # orders; with fewer, a term for each is as quick, and takes fewer modes


def initial_value(y0: Any) -> Array:
    """Return ``y0`` as a vector."""
    values = np.atleast_1d(finite_array("y0", y0, allow_complex=True))
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"y0 must be a number or a 1-D array with entries, not of shape {values.shape}. "
            "Flatten it with numpy.ravel; initial derivatives go in dy0."
        )
    return values


def components_by_operator(alpha: Any, size: int, may_merge: bool) -> dict[Operator, Index]:
    """Return each distinct operator in ``alpha``, with the components that it acts on.

    If they ``may_merge``, many plain orders up to 1 become one operator.
    """
    if isinstance(alpha, Operator) or np.ndim(alpha) == 0:
        return {as_operator(alpha): slice(None)}
    if len(alpha) not in (1, size):
        raise ValueError(
            f"alpha has {len(alpha)} entries, but y0 has {size}. Give one order, or one for each "
            "component; write a sum of orders as Caputo(a) + Caputo(b)."
        )
    by_entry: dict[Any, list[int]] = {}
    for component, entry in enumerate(alpha):
        by_entry.setdefault(entry if np.isscalar(entry) else as_operator(entry), []).append(
            component
        )
    groups: dict[Operator, list[int]] = {}
    for entry, components in by_entry.items():
        groups.setdefault(as_operator(entry), []).extend(components)
    plain = [each for each in groups if type(each) is Caputo and each.order <= 1]
    if may_merge and len(plain) >= _FEWEST_MERGED:
        pairs = sorted((number, each.order) for each in plain for number in groups.pop(each))
        groups[OrdersByEntry(np.array([order for _, order in pairs]))] = [n for n, _ in pairs]
    if len(groups) == 1:
        return dict.fromkeys(groups, slice(None))
    return {operator: np.sort(components) for operator, components in groups.items()}


def initial_derivatives(dy0: Any, operators: list[Operator], size: int) -> Array:
    """Return ``dy0`` with one row for each derivative that the operators need."""
    highest = max(operators, key=lambda operator: operator.order)
    needed = highest.initial_derivatives
    if not needed:
        if dy0 is not None and finite_array("dy0", dy0, allow_complex=True).any():
            warn("dy0 is only for orders above 1, and is not used.", UserWarning)
        return np.zeros((0, size))
    shape = f"({size},)" if needed == 1 else f"({needed}, {size})"
    demand = f"alpha = {highest} needs {needed} initial derivative(s) in dy0, of shape {shape}"
    if dy0 is None:
        raise ValueError(f"{demand}. Pass zeros for a start from rest.")
    rows = finite_array("dy0", dy0, allow_complex=True)
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if size == 1 else (1, -1))
    if rows.shape != (needed, size):
        raise ValueError(f"{demand}, but it has shape {np.shape(dy0)}.")
    return rows


def absolute_tolerance(atol: Any, size: int) -> Array | None:
    """Return ``atol`` as one value, or one for each component."""
    if atol is None:
        return None
    values = finite_array("atol", atol)
    if values.shape not in ((), (size,)) or (values < 0).any():
        raise ValueError(f"atol must be a number ≥ 0, or {size} of them; got {atol!r}.")
    return values


def evaluation_times(t_eval: Any, start: float, end: float) -> Array | None:
    """Return ``t_eval`` as an array inside the span."""
    if t_eval is None:
        return None
    times, slack = increasing_times("t_eval", t_eval), 4 * rounding(start, end)
    if times.size and (times[0] < start - slack or times[-1] > end + slack):
        raise ValueError(f"t_eval must lie within t_span, from {start:g} to {end:g}.")
    return times.clip(start, end)


def extra_arguments(args: Any) -> tuple[Any, ...]:
    """Return ``args`` as a tuple."""
    try:
        return () if args is None else tuple(args)
    except TypeError:
        raise TypeError(f"args must be a tuple; write args=({args!r},).") from None
