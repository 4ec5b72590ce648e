"""How a UFL expression depends on an unknown: to what degree, and through which components."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_post_traversal

NONLINEAR = 2
# Linear in all their operands at once; every other operation counts as nonlinear.
_LINEAR = (
    classes.Sum,
    classes.IndexSum,
    classes.Indexed,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
    classes.Real,
)
_MODIFIERS = (classes.Grad, classes.Restricted)


def degree(expression: Any, unknowns: Collection[Any]) -> int:
    """Return 0 if ``expression`` is free of ``unknowns``, 1 if it is affine in them, else 2."""
    degrees: dict[Any, int] = {}
    expression = expand_derivatives(expression)
    for node in unique_post_traversal(expression):
        below = [degrees[operand] for operand in node.ufl_operands]
        if not any(below):
            degrees[node] = int(isinstance(node, ufl.Coefficient) and node in unknowns)
        elif isinstance(node, classes.Product):
            degrees[node] = min(sum(below), NONLINEAR)
        elif (
            isinstance(node, _LINEAR)
            or (isinstance(node, classes.Division) and not below[1])
            or (isinstance(node, classes.Conditional) and not below[0])
        ):
            degrees[node] = max(below)
        else:
            degrees[node] = NONLINEAR
    return degrees[expression]


def has_free_term(expression: Any, *unknowns: Any) -> bool:
    """Say whether an ``expression`` that is affine in the ``unknowns`` may not vanish with them."""
    vanishes: dict[Any, bool] = {}
    for node in unique_post_traversal(expression := expand_derivatives(expression)):
        below = [vanishes[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Sum | classes.ListTensor | classes.Conditional):
            vanishes[node] = all(below[isinstance(node, classes.Conditional) :])
        else:
            linear = isinstance(node, (*_LINEAR, classes.Product, classes.Division))
            is_zero = isinstance(node, classes.Zero) or any(node is u for u in unknowns)
            vanishes[node] = is_zero or (linear and any(below))
    return not vanishes[expression]


def is_polynomial(expression: Any) -> bool:
    """Say whether ``expression``, with its derivatives expanded, only adds and multiplies."""
    uniform: dict[Any, bool] = {}  # whether a node is the same everywhere
    for node in unique_post_traversal(expression):
        if not node.ufl_operands:
            uniform[node] = not isinstance(node, classes.FormArgument | classes.GeometricQuantity)
            continue
        uniform[node], last = all(map(uniform.get, node.ufl_operands)), node.ufl_operands[-1]
        whole = isinstance(last, classes.IntValue) and last.value() >= 0
        if not (
            uniform[node]
            or isinstance(node, (*_LINEAR, classes.Product))
            or (isinstance(node, classes.Division) and uniform[last])
            or (isinstance(node, classes.Power) and whole)
        ):
            return False
    return True


def components_used(expression: Any, u: Any) -> frozenset[int]:
    """Return the places, in the flattened value of ``u``, that ``expression`` reads."""
    return frozenset(_components(expression, u) if u.ufl_shape else [0])


def _components(expression: Any, u: Any) -> Iterator[int]:
    places = np.arange(np.prod(u.ufl_shape)).reshape(u.ufl_shape)
    # Indices are not carried through a ufl.variable, which means nothing once diff is expanded.
    expression = without_variables(expand_derivatives(expression))
    for index in np.ndindex(expression.ufl_shape):
        entry = expand_indices(expand_derivatives(expression[index] if index else expression))
        for node in unique_post_traversal(entry):
            for operand in node.ufl_operands if not isinstance(node, _MODIFIERS) else ():
                while isinstance(operand, _MODIFIERS):
                    operand = operand.ufl_operands[0]
                if operand is u and isinstance(node, classes.Indexed):
                    yield int(places[tuple(map(int, node.ufl_operands[1]))[: places.ndim]])
                elif operand is u:  # we cannot tell, and a history too many does no harm
                    yield from range(places.size)


def without_variables(expression: Any) -> Any:
    """Return ``expression`` with each `ufl.variable` replaced by what it stands for."""
    return map_expr_dag(_WithoutVariables(), expression)


class _WithoutVariables(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def variable(self, node: Any, expression: Any, label: Any) -> Any:
        return expression
