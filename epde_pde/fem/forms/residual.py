"""`Dt`, and the residual that is left when a field stands in for each operator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from epde_pde.fem.forms.dependence import NONLINEAR, components_used, degree
from epde_pde.lift.operators import Operator, as_operator

HIGHEST_ORDER = 2


class Dt(ufl.Coefficient):
    """The fractional time derivative of ``expression``, for use in a UFL residual.

    For 0 < α < 1 it is Caputo's,  D^α u(t) = ∫₀ᵗ (t − s)^(−α) u'(s) ds / Γ(1 − α).

    Parameters
    ----------
    expression
        The unknown ``u``, a part of it from `ufl.split`, or anything linear in it such as
        ``grad(u)``.
    alpha
        An order in (0, 2], or an operator such as ``Caputo(0.3) + Tempered(0.8, 1)``.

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

    def __init__(self, expression: Any, alpha: float | Operator) -> None:
        self.operand, self.operator = _checked_operand(expression), as_operator(alpha)
        if self.operator.order > HIGHEST_ORDER:
            raise ValueError(
                f"alpha must be at most {HIGHEST_ORDER} in Dt, but is {self.operator}."
            )
        domain = extract_coefficients(expression)[0].ufl_function_space().ufl_domain()
        cell = domain.ufl_coordinate_element().cell_type
        # The degree is never used, but UFL would drop the gradient of a piecewise constant.
        element = basix.ufl.element("Lagrange", cell, 1, shape=expression.ufl_shape or None)
        if isinstance(expression, ufl.Coefficient) and expression.ufl_element().is_mixed:
            element = _with_same_parts(expression.ufl_function_space())  # for ufl.split
        super().__init__(ufl.FunctionSpace(domain, element))

    def __str__(self) -> str:
        return f"Dt({self.operand}, {self.operator})"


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


class Residual:
    """F(u, d₁, d₂, ...; v), where the field d_i stands for the i-th operator applied to u.

    Attributes
    ----------
    operators, derivatives, components
        For each distinct operator: itself, its field d_i, and the components of u that it acts on.
    frozen
        The coefficients and constants inside a `Dt`, which must not change.
    """

    def __init__(self, F: Any, u: fem.Function, t: fem.Constant | None) -> None:
        nodes = _checked_nodes(F, u)
        self.u = u
        self.operators = sorted({node.operator for node in nodes}, key=lambda each: each.powers)
        self.derivatives = [fem.Function(u.function_space) for _ in self.operators]
        self.components = [frozenset[int]() for _ in self.operators]
        self.frozen: list[Any] = []
        replacements = {}
        for node in nodes:
            number, operand = self.operators.index(node.operator), node.operand
            _check_dependence(node, u, t)
            self.components[number] |= components_used(operand, u)
            self.frozen += [c for c in extract_coefficients(operand) if c is not u]
            self.frozen += extract_constants(operand)
            replacements[node] = _linear_part(operand, u, self.derivatives[number])
        self.form = expand_derivatives(ufl.replace(F, replacements))
        self.unknowns = [u, *self.derivatives]
        self.is_linear = all(
            degree(integral.integrand(), self.unknowns) < NONLINEAR
            for integral in self.form.integrals()
        )

    def jacobians(self) -> list[ufl.Form]:
        """Return ∂F/∂u, and ∂F/∂d_i for each operator. Any of them may be empty."""
        trial = ufl.TrialFunction(self.u.function_space)
        return [expand_derivatives(ufl.derivative(self.form, w, trial)) for w in self.unknowns]

    def load(self) -> ufl.Form:
        """Return F where all unknowns are zero. It may be empty."""
        return ufl.replace(self.form, dict.fromkeys(self.unknowns, ufl.zero(*self.u.ufl_shape)))


def weighted_sum(forms: Sequence[ufl.Form], weights: fem.Constant) -> ufl.Form:
    """Return Σ weights_i · forms_i, so that one compiled form and one sparsity serve them all."""
    return ufl.Form(
        [
            integral.reconstruct(weights[number] * integral.integrand())
            for number, form in enumerate(forms)
            for integral in form.integrals()
        ]
    )


def _linear_part(operand: Any, u: fem.Function, derivative: fem.Function) -> Any:
    if operand is u:
        return derivative
    return expand_derivatives(ufl.derivative(operand, u, derivative))


def _checked_nodes(F: Any, u: Any) -> list[Dt]:
    if not isinstance(u, fem.Function) or len(u.function_space.component()):
        raise TypeError("u must be the whole fem.Function that holds the initial value.")
    if u.x.array.dtype != np.float64:
        raise TypeError(f"u holds {u.x.array.dtype}, but TimeStepper needs a real float64 DOLFINx.")
    if not isinstance(F, ufl.Form):
        raise TypeError(f"F must be a UFL form, such as Dt(u, 0.5) * v * dx + ..., not {F!r:.60}.")
    arguments = extract_arguments(F)
    if len(arguments) != 1 or arguments[0].ufl_function_space() != u.function_space:
        raise ValueError(
            "F must be a residual with one test function, from the space of u, and no trial "
            "function. Write u where the trial function would stand."
        )
    nodes = [c for c in F.coefficients() if isinstance(c, Dt)]
    if not nodes:
        raise ValueError("F has no Dt. Write the time derivative as in Dt(u, 0.5) * v * dx.")
    inside = [c for node in nodes for c in extract_coefficients(node.operand)]
    for other in (*F.coefficients(), *inside):
        if isinstance(other, fem.Function) and other is not u and _shares_values(other, u):
            raise ValueError(
                "F uses u.sub() or u.split(), which UFL takes for known functions. "
                "Get the parts of u with ufl.split(u)."
            )
    return nodes


def _shares_values(one: fem.Function, other: fem.Function) -> bool:
    return np.may_share_memory(one.x.array, other.x.array)


def _check_dependence(node: Dt, u: fem.Function, t: fem.Constant | None) -> None:
    operand_degree = degree(node.operand, [u])
    if operand_degree == 0:
        raise ValueError(f"{node} does not act on the u that was given to TimeStepper.")
    if operand_degree == NONLINEAR:
        raise ValueError(
            f"{node} is not linear in u, and a Caputo derivative has no chain rule. Make that "
            "expression a field w of a mixed space, with its own equation, and write Dt(w, alpha)."
        )
    if any(constant is t for constant in extract_constants(node.operand)):
        raise ValueError(
            f"{node} holds t, and a Caputo derivative has no product rule. Move t out of Dt, or "
            "make that expression a field of a mixed space."
        )
