"""What may stand in a `Dt` or an `It`, and which operands commute with it."""

from __future__ import annotations

from collections.abc import Collection
from itertools import chain
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.forms.changes import data_in
from epde_pde.fem.forms.dependence import degree, has_free_term
from epde_pde.fem.forms.derivative import Placeholder, TimeOperator
from epde_pde.fem.forms.laplacian import laplacians_in
from epde_pde.fem.forms.unknowns import shares_values
from epde_pde.memories.kinds import MEMORIES


def nodes_in(F: ufl.Form, u: ProductFunction) -> list[TimeOperator]:
    """Return each `Dt` and `It` of a residual, which must hold all unknowns."""
    coefficients = extract_coefficients(F)
    inner = (extract_coefficients(node.operand) for node in laplacians_in(F, u))
    coefficients = list(dict.fromkeys(chain(coefficients, *inner)))
    nodes = [c for c in coefficients if isinstance(c, TimeOperator)]
    if not nodes:
        raise ValueError(
            "F has no Dt. Write the time derivative as in Dt(u, 0.5) * v * dx. For a steady "
            "problem, give that term a fem.Constant of 0 as its factor."
        )
    coefficients = [*coefficients, *(c for n in nodes for c in extract_coefficients(n.operand))]
    if any(shares_values(other, u) and other not in u.functions for other in coefficients):
        raise ValueError(
            "F uses u.sub() or u.split(), which UFL takes for known functions. "
            "Get the parts of u with ufl.split(u)."
        )
    for number, function in enumerate(u):
        if function not in coefficients:
            raise ValueError(
                f"F does not act on the {u.name_of(number)} that was given to TimeStepper. Write "
                "the equations in that very fem.Function."
            )
    return nodes


def check_node(
    node: TimeOperator, u: ProductFunction, t: fem.Constant | None, updated: bool
) -> None:
    """Refuse a ``node`` that has no meaning, or that can only be a mistake."""
    fields = [each.order for each in node.actions if each.is_field(t)]
    if node.is_integral and fields:
        raise ValueError(
            f"{node} has an order that varies, which only Dt takes. For its inverse, give a mixed "
            "space a field w with the equation Dt(w, alpha) = expression."
        )
    for other in (each for order in fields for each in extract_coefficients(order)):
        if isinstance(other, Placeholder) or shares_values(other, u):
            raise ValueError(
                f"The order in {node} depends on u, but may only depend on x and t. Give a "
                "function or an expression that is known beforehand."
            )
    is_still = not (updated or degree(node.operand, u.functions) or _holds(node, [t]))
    if is_still and not _sees_constants(node, t):
        raise ValueError(
            f"{node} does not act on the u that was given to TimeStepper, and nothing moves its "
            "expression, so it is zero. Pass the t that it holds as t=, or set its data in update=."
        )


def commutes(
    node: TimeOperator, u: ProductFunction, t: fem.Constant | None, moving: Collection[Any]
) -> bool:
    """Say whether ``node`` is a fixed linear map of the operator on u, with data ``moving``."""
    if degree(node.operand, u.functions) != 1 or _holds(node, moving):
        return False
    return not (_sees_constants(node, t) and has_free_term(node.operand, *u.functions))


def _holds(node: TimeOperator, data: Collection[Any]) -> bool:
    return any(each is other for each in data_in(node.operand) for other in data)


def _sees_constants(node: TimeOperator, t: fem.Constant | None) -> bool:
    kinds = [MEMORIES[each.operator.kind] for each in node.actions if not each.is_field(t)]
    return node.is_integral or not all(kind.keeps_initial_value for kind in kinds)
