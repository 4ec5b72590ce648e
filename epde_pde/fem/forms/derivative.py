"""`Dt`: a fractional derivative that can stand in a UFL form."""

from __future__ import annotations

from typing import Any, TypeAlias

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from epde_pde.lift.operators import Operator, as_operator

HIGHEST_ORDER = 2
Order: TypeAlias = float | Operator | ufl.core.expr.Expr


class Dt(ufl.Coefficient):
    """The fractional time derivative of ``expression``, for use in a UFL residual.

    For 0 < α < 1 it is Caputo's,  D^α u(t) = ∫₀ᵗ (t − s)^(−α) u'(s) ds / Γ(1 − α).

    Parameters
    ----------
    expression
        The unknown ``u``, a part of it from `ufl.split`, or anything linear in it such as
        ``grad(u)``.
    alpha
        An order in (0, 2], or an operator such as ``Caputo(0.3) + Tempered(0.8, 1)``. An order in a
        `fem.Constant`, or in an expression like ``1 - alpha``, is read when a run begins. So
        `TimeStepper.reset` can try another.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> F = (Dt(u, 0.5) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Dt:
        return object.__new__(cls)  # Coefficient's own would take the operand for a space

    def __init__(self, expression: Any, alpha: Order) -> None:
        self.operand, operator = _checked_operand(expression), operator_of(alpha)
        self.order = alpha if isinstance(alpha, ufl.core.expr.Expr) else operator
        domain = extract_coefficients(expression)[0].ufl_function_space().ufl_domain()
        cell = domain.ufl_coordinate_element().cell_type
        # The degree is never used, but UFL would drop the gradient of a piecewise constant.
        element = basix.ufl.element("Lagrange", cell, 1, shape=expression.ufl_shape or None)
        if isinstance(expression, ufl.Coefficient) and expression.ufl_element().is_mixed:
            element = _with_same_parts(expression.ufl_function_space())  # for ufl.split
        super().__init__(ufl.FunctionSpace(domain, element))

    @property
    def operator(self) -> Operator:
        """The operator, as it is now."""
        return operator_of(self.order)

    @property
    def _cpp_object(self) -> Any:
        """DOLFINx asks each coefficient for this, when it is about to assemble or evaluate."""
        raise TypeError(
            f"{self} has no value by itself. Pass the form or expression through stepper.bind "
            "first, as in fem.form(stepper.bind(form))."
        )

    def __str__(self) -> str:
        return f"Dt({self.operand}, {self.operator})"


def operator_of(alpha: Order) -> Operator:
    """Return the operator that ``alpha`` stands for now."""
    if isinstance(alpha, ufl.core.expr.Expr):
        values = {each: _literal(each) for each in extract_constants(alpha)}
        number = ufl.replace(alpha, values)
        if alpha.ufl_shape or ufl.domain.extract_domains(number):
            raise TypeError(
                f"alpha must be one number for the whole mesh, not {alpha}. Give a number, an "
                "operator, a fem.Constant, or an expression in constants."
            )
        alpha = float(number)
    if (operator := as_operator(alpha)).order > HIGHEST_ORDER:
        raise ValueError(f"alpha must be at most {HIGHEST_ORDER} in Dt, but is {operator}.")
    return operator


def _with_same_parts(V: ufl.FunctionSpace) -> Any:
    domain, element = V.ufl_domain(), V.ufl_element()
    if element.is_mixed:
        parts = (ufl.FunctionSpace(domain, part) for part in element.sub_elements)
        return basix.ufl.mixed_element([_with_same_parts(part) for part in parts])
    cell = domain.ufl_coordinate_element().cell_type
    return basix.ufl.element("Lagrange", cell, 1, shape=V.value_shape or None)


def _checked_operand(expression: Any) -> Any:
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(f"Dt takes the unknown u, or a UFL expression in it, not {expression!r}.")
    if extract_arguments(expression):
        raise ValueError(
            "Dt cannot act on a trial or test function. Write the residual with the fem.Function "
            "that holds the initial value, as in Dt(u, alpha) * v * dx."
        )
    coefficients = extract_coefficients(expression)
    if any(isinstance(coefficient, Dt) for coefficient in coefficients):
        raise ValueError(
            "Dt cannot be nested, because Caputo derivatives do not add their orders. Give the "
            "order in one Dt, or make the inner derivative a field of a mixed space."
        )
    if not coefficients:
        raise ValueError("Dt must act on the unknown u, but its expression holds no fem.Function.")
    if expression.ufl_free_indices:
        raise ValueError("Dt cannot act on a free index; write Dt(u, alpha)[i].")
    return expression


def _literal(constant: fem.Constant) -> Any:
    value = constant.value.tolist()
    return ufl.as_tensor(value) if constant.ufl_shape else ufl.as_ufl(value)
