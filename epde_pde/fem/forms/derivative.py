"""`Dt` and `It`: a fractional derivative and integral that can stand in a UFL form."""

from __future__ import annotations

from typing import Any, NamedTuple, Self, TypeAlias

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type

from epde_pde.lift.algebra import Integral, Operator
from epde_pde.lift.operators import as_invertible, as_operator

HIGHEST_ORDER = 2
Order: TypeAlias = float | Operator | ufl.core.expr.Expr


class Placeholder(ufl.Coefficient):
    """An operator that UFL lacks, on an ``expression``. A field takes its place in a run."""

    name: str  # what the user calls it

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return object.__new__(cls)  # Coefficient's own would take the operand for a space

    def __init__(self, expression: Any) -> None:
        self.operand, domain = expression, _domains(expression)[0]
        cell = domain.ufl_coordinate_element().cell_type
        # The degree is never used, but UFL would drop the gradient of a piecewise constant.
        element = basix.ufl.element("Lagrange", cell, 1, shape=expression.ufl_shape or None)
        if isinstance(expression, ufl.Coefficient) and expression.ufl_element().is_mixed:
            element = _with_same_parts(expression.ufl_function_space())  # for ufl.split
        super().__init__(ufl.FunctionSpace(domain, element))

    @property
    def _cpp_object(self) -> Any:
        """DOLFINx asks each coefficient for this, when it is about to assemble or evaluate."""
        raise TypeError(
            f"{self} has no value by itself. Pass the form or expression through stepper.bind "
            "first, as in fem.form(stepper.bind(form))."
        )


class TimeOperator(Placeholder):
    """An operator in time."""

    name, is_integral = "Dt", False

    def __init__(self, expression: Any, alpha: Order = 1) -> None:
        super().__init__(_checked_operand(self.name, expression))
        self.order = _checked_order(alpha) if _is_expression(alpha) else operator_of(alpha)

    @property
    def actions(self) -> list[Action]:
        """The parts of its operator that each need a memory of their own."""
        return actions_of(self.order, self.is_integral)

    def __str__(self) -> str:
        return f"{self.name}({self.operand}, {self.order})"


class Dt(TimeOperator):
    """The fractional or ordinary time derivative of ``expression``, for use in a UFL residual.

    For 0 < α < 1 it is Caputo's,  D^α u(t) = ∫₀ᵗ (t − s)^(−α) u'(s) ds / Γ(1 − α).

    Parameters
    ----------
    expression
        Any scalar or tensor in the unknowns, their gradients, x, t and data. Unless it is linear
        in the unknowns with fixed factors, its own history is kept at the quadrature points.
    alpha
        An order in (0, 2], by default 1, or an operator such as ``Caputo(0.3) + Tempered(0.8, 1)``.
        An order in a `fem.Constant`, or in an expression like ``1 - alpha``, is read when a run
        begins. So `TimeStepper.reset` can try another. An order in (0, 1] may also be a
        `fem.Function`, or a UFL expression in x and t. The formula then holds at each point, with α
        as it is at time t.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> F = (Dt(u, 0.5) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    >>> F = (Dt(ufl.exp(u)) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    """

    @property
    def operator(self) -> Operator:
        """The operator, as it is now."""
        return operator_of(self.order)


class It(TimeOperator):
    """The fractional integral of ``expression``: ∫₀ᵗ s^(a−1) expression(t − s) ds / Γ(a).

    ``expression`` is anything that `Dt` takes. ``a`` is an order in (0, 2], a
    `fem.Constant`, or an operator; the integral is then its inverse.

    Examples
    --------
    u + I^½ u = 1 has the solution exp(t) erfc(√t):

    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> from epde_pde.fem import TimeStepper
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> stepper = TimeStepper((u + It(u, 0.5) - 1) * v * ufl.dx, u, (0, 1))
    >>> print(f"{stepper.solve().x.array[0]:.5f}")
    0.42758
    """

    name, is_integral = "It", True

    def __init__(self, expression: Any, a: Order) -> None:
        super().__init__(expression, a)


class Action(NamedTuple):
    """What one memory is kept for: the derivative of some ``order``, or its inverse."""

    order: Order
    is_integral: bool

    @property
    def key(self) -> Any:
        """What tells it from others, whatever its constants may come to hold."""
        return repr(self.order) if _is_expression(self.order) else self.order, self.is_integral

    def is_field(self, t: fem.Constant | None) -> bool:
        """Say whether its order is an expression in x, or in the time ``t``."""
        return _is_expression(self.order) and (
            varies_in_space(self.order) or any(c is t for c in extract_constants(self.order))
        )

    @property
    def operator(self) -> Operator:
        """The operator, as it is now."""
        operator = operator_of(self.order)
        return Integral(operator) if self.is_integral else operator


def actions_of(alpha: Order, is_integral: bool = False) -> list[Action]:
    """Return the memories that the derivative or the integral of order ``alpha`` adds up."""
    if _is_expression(alpha):
        return [Action(alpha, is_integral)]
    operator = as_invertible(alpha) if is_integral else as_operator(alpha)
    return [Action(part, is_integral) for part in operator.parts()]


def operator_of(alpha: Order) -> Operator:
    """Return the operator that ``alpha`` stands for now."""
    if _is_expression(alpha):
        if varies_in_space(alpha):
            raise TypeError(f"This needs one order for the whole mesh, but alpha is {alpha}.")
        alpha = number_of(alpha)
    elif callable(alpha) or np.iterable(alpha):
        raise TypeError(
            "alpha must be a number, an operator or a UFL expression. Interpolate an order that "
            "varies in x into a fem.Function, and put one that varies in t into VariableOrder(...)."
        )
    if (operator := as_operator(alpha)).order > HIGHEST_ORDER:
        raise ValueError(f"alpha must be at most {HIGHEST_ORDER} in Dt and It, but is {operator}.")
    return operator


def varies_in_space(alpha: Any) -> bool:
    """Say whether an expression holds anything but constants."""
    return bool(extract_coefficients(alpha) or extract_type(alpha, ufl.geometry.GeometricQuantity))


def number_of(alpha: Any) -> float:
    """Return the present value of an expression in constants."""
    return float(ufl.replace(alpha, {each: _literal(each) for each in extract_constants(alpha)}))


def _is_expression(alpha: Any) -> bool:
    return isinstance(alpha, ufl.core.expr.Expr)


def _checked_order(alpha: Any) -> Any:
    if alpha.ufl_shape or alpha.ufl_free_indices or extract_arguments(alpha):
        raise TypeError(
            f"alpha must be one number at each point, not {alpha}. For several orders, give each "
            "component a Dt of its own."
        )
    return alpha


def _with_same_parts(V: ufl.FunctionSpace) -> Any:
    domain, element = V.ufl_domain(), V.ufl_element()
    if element.is_mixed:
        parts = (ufl.FunctionSpace(domain, part) for part in element.sub_elements)
        return basix.ufl.mixed_element([_with_same_parts(part) for part in parts])
    cell = domain.ufl_coordinate_element().cell_type
    return basix.ufl.element("Lagrange", cell, 1, shape=V.value_shape or None)


def _checked_operand(name: str, expression: Any) -> Any:
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} takes the unknown u, or a UFL expression in it, not {expression!r}."
        )
    if extract_arguments(expression):
        raise ValueError(
            f"{name} cannot act on a trial or test function. Write the residual with the "
            f"fem.Function that holds the initial value, as in {name}(u, alpha) * v * dx."
        )
    coefficients = extract_coefficients(expression)
    if any(isinstance(coefficient, TimeOperator) for coefficient in coefficients):
        raise ValueError(
            f"{name} cannot be nested, because Caputo derivatives do not add their orders. Give "
            f"the order in one {name}, or make the inner term a field of a mixed space."
        )
    if any(isinstance(coefficient, Placeholder) for coefficient in coefficients):
        raise ValueError(
            f"{name} cannot act on fractional_laplacian. Exchange the two, as in "
            f"fractional_laplacian({name}(u, alpha), s), or make the inner one an unknown."
        )
    if not _domains(expression):
        raise ValueError(
            f"{name} must act on the unknown u or on data, but its expression holds only numbers."
        )
    if expression.ufl_free_indices:
        raise ValueError(f"{name} cannot act on a free index; write {name}(u, alpha)[i].")
    return expression


def _domains(expression: Any) -> list[ufl.Mesh]:
    fields = *extract_coefficients(expression), *extract_type(expression, ufl.SpatialCoordinate)
    constants = extract_constants(expression)
    return [*map(ufl.domain.extract_unique_domain, fields), *(c.ufl_domain() for c in constants)]


def _literal(constant: fem.Constant) -> Any:
    value = constant.value.tolist()
    return ufl.as_tensor(value) if constant.ufl_shape else ufl.as_ufl(value)
