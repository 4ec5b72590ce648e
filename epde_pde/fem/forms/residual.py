"""The residual that is left when a field stands in for each operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.dependence import (
    NONLINEAR,
    components_used,
    degree,
    has_free_term,
)
from epde_pde.fem.forms.derivative import Action, TimeOperator
from epde_pde.fem.forms.interpolated import filled_in, placeholders
from epde_pde.fem.forms.measures import check_measures
from epde_pde.fem.forms.order_field import OrderField
from epde_pde.fem.forms.other_meshes import check_expression_on, check_form_on
from epde_pde.fem.forms.quadrature import with_macro_rules
from epde_pde.fem.forms.splitting import by_degree
from epde_pde.lift.algebra import Operator
from epde_pde.memories.kinds import MEMORIES


class Residual:
    """F(u, d₁, d₂, ...; v), where the field d_i stands for the i-th operator applied to u.

    Attributes
    ----------
    operators, components
        For each distinct operator, or *term*: itself as in the present run, and the components of u
        that it acts on.
    orders
        The orders that are expressions in x or t, by term.
    derivatives, terms
        The fields d_i, and the term of each. An order that varies in space has one for each node.
    evolving
        The components that a derivative acts on, and not only an integral.
    frozen
        The coefficients and constants inside a `Dt` or an `It`, which must not change.
    """

    def __init__(self, F: Any, u: fem.Function, t: fem.Constant | None, updated: bool) -> None:
        self._nodes = nodes = _checked_nodes(F, u)
        self._F, self.u, self._t, domain = F, u, t, u.function_space.mesh
        self.comm = MpiCommunicator(domain.comm)
        check_measures(domain, F, self.comm)
        for node in nodes:
            _check_dependence(node, u, t)
        distinct = {action.key: action for node in nodes for action in node.actions}
        self._actions = sorted(
            distinct.values(), key=lambda each: () if each.is_field(t) else each.operator.powers
        )
        self.orders = {
            term: OrderField(action.order, domain, t, updated, self.comm)
            for term, action in enumerate(self._actions)
            if action.is_field(t)
        }
        self.operators = self.present_operators()
        self.components = [frozenset[int]() for _ in self.operators]
        self.frozen: list[Any] = []
        self.evolving = frozenset[int]()
        for node in nodes:
            components = components_used(node.operand, u)
            for number in map(self.term_of, node.actions):
                self.components[number] |= components
            self.evolving |= frozenset() if node.is_integral else components
            self.frozen += [c for c in extract_coefficients(node.operand) if c is not u]
            self.frozen += extract_constants(node.operand)
        self._equations: Sequence[int] = ()
        self.lay_out()
        for order in (each for each in self.orders.values() if each.in_space):
            forms = self.form, *self.jacobians()
            order.sample_in((i for form in forms for i in form.integrals()), u.ufl_element())
        self.is_linear = all(
            degree(integral.integrand(), self.unknowns) < NONLINEAR
            for integral in self.form.integrals()
        )

    def lay_out(self) -> None:
        """Make `form`, with as many fields as the layouts of the `orders` ask for."""
        V = self.u.function_space
        self._shares: dict[ufl.Coefficient, Any] = {}
        factors: list[list[Any]] = [[1] for _ in self.operators]
        for term, order in self.orders.items():
            if order.in_space:
                self._shares |= (own := placeholders(order, V.mesh))
                factors[term] = list(own)
        fields = [[fem.Function(V) for _ in each] for each in factors]
        self.terms = [term for term, each in enumerate(fields) for _ in each]
        self.derivatives = [field for each in fields for field in each]
        self.unknowns = [self.u, *self.derivatives]

        def value(operand: Any, term: int) -> Any:
            pairs = zip(factors[term], fields[term], strict=True)
            return reduce(add, (share * linear_part(operand, self.u, d) for share, d in pairs))

        form = self._replaced(self._F, self._nodes, value)
        if self._equations:
            (test,) = form.arguments()
            form = ufl.replace(form, {test: ufl.as_vector([test[n] for n in self._equations])})
        self._outline = with_macro_rules(expand_derivatives(form))
        self.form = filled_in(self._outline, self._shares)

    def present_operators(self) -> list[Operator]:
        """Return the operators, with the orders that their constants hold now."""
        return [self.orders.get(n, action).operator for n, action in enumerate(self._actions)]

    def check_orders(self) -> None:
        """Refuse an order that has changed within a run."""
        for term, (action, operator) in enumerate(zip(self._actions, self.operators, strict=True)):
            fixed = term in self.orders or isinstance(action.order, Operator)
            if not fixed and action.operator != operator:
                raise ValueError(
                    f"The order in Dt has changed from {abs(operator.order):g} to "
                    f"{abs(action.operator.order):g} within a run. Put it back, or call "
                    "stepper.reset() to start anew. Write an order that moves as an expression in "
                    "t, and pass that t to TimeStepper."
                )

    def fingerprint(self, term: int, now: float) -> Array:
        """Return numbers by which to know a ``term``'s varying order at this time, or none."""
        if term in self.orders:
            return self.orders[term].fingerprint(now)
        return self.operators[term].fingerprint(now)

    def term_of(self, action: Action) -> int:
        """Return the number of the operator that ``action`` is now."""
        keys = [each.key for each in self._actions]
        if action.key in keys:
            return keys.index(action.key)
        operator = action.order if action.is_field(self._t) else action.operator
        if isinstance(operator, Operator) and operator in (present := self.present_operators()):
            return present.index(operator)
        raise ValueError(
            f"alpha must name one of the operators of F, {self.present_operators()}: no memory is "
            f"kept for {operator}. To have one, add it to F with a fem.Constant of 0 as its factor."
        )

    def bound(self, x: Any, value: Callable[[Any, int], Any]) -> Any:
        """Return ``x`` with ``value(operand, term)`` in place of each term of each `Dt`."""
        nodes = [each for each in extract_coefficients(x) if isinstance(each, TimeOperator)]
        domain, is_form = self.u.function_space.mesh, isinstance(x, ufl.Form)
        for part in (x, *(node.operand for node in nodes)):
            check_expression_on(domain, "The form" if is_form else "The expression", part)
        if is_form:
            check_measures(domain, x, self.comm)
        for node in nodes:
            _check_dependence(node, self.u, self._t)
            for action in node.actions:
                number = self.term_of(action)
                if action.key != self._actions[number].key:
                    raise ValueError(
                        f"The order in {node} equals one in F only for now. Give the very constant "
                        "or number that F has."
                    )
                if not components_used(node.operand, self.u) <= self.components[number]:
                    raise ValueError(
                        f"{node} acts on a part of u that this operator does not act on in F, so "
                        "no memory is kept for it. Add it to F with a fem.Constant of 0 as its "
                        "factor."
                    )
        return self._replaced(x, nodes, value) if nodes else x

    def permute_equations(self, places: Sequence[int]) -> None:
        """Test equation i with the component ``places[i]`` of the test function."""
        self._equations = places
        self.lay_out()

    def parts(self) -> tuple[ufl.Form, list[ufl.Form], ufl.Form]:
        """Return b, the L_i and N, where F = b + L₀ u + Σ L_i d_i + N(u, d₁, ...).

        Any of these forms may be empty.
        """
        outline, nothing = self._outline, ufl.Form([])
        if self.is_linear:
            zeros = dict.fromkeys(self.unknowns, ufl.zero(*self.u.ufl_shape))
            load, linear, rest = ufl.replace(outline, zeros), outline, nothing
        else:
            load, linear, rest = by_degree(outline, self.unknowns)
        load, filled = (filled_in(each, self._shares) for each in (load, rest))
        return load, self._jacobians_of(linear), filled

    def jacobians(self) -> list[ufl.Form]:
        """Return ∂F/∂u, and ∂F/∂d_i for each operator. Any of them may be empty."""
        return self._jacobians_of(self._outline)

    def _jacobians_of(self, outline: ufl.Form) -> list[ufl.Form]:
        if outline.empty():
            return [outline] * len(self.unknowns)
        trial = ufl.TrialFunction(self.u.function_space)
        forms = (expand_derivatives(ufl.derivative(outline, w, trial)) for w in self.unknowns)
        return [filled_in(form, self._shares) for form in forms]

    def _replaced(
        self, x: Any, nodes: Sequence[TimeOperator], value: Callable[[Any, int], Any]
    ) -> Any:
        def total(node: TimeOperator) -> Any:
            return reduce(add, (value(node.operand, self.term_of(each)) for each in node.actions))

        return ufl.replace(x, {node: total(node) for node in nodes})


def weighted_sum(forms: Sequence[ufl.Form], weights: fem.Constant) -> ufl.Form:
    """Return Σ weights_i · forms_i, so that one compiled form and one sparsity serve them all."""
    return ufl.Form(
        [
            integral.reconstruct(weights[number] * integral.integrand())
            for number, form in enumerate(forms)
            for integral in form.integrals()
        ]
    )


def linear_part(operand: Any, u: fem.Function, derivative: fem.Function) -> Any:
    """Return the part of ``operand`` that is linear in ``u``, with ``derivative`` for ``u``."""
    if operand is u:
        return derivative
    return expand_derivatives(ufl.derivative(operand, u, derivative))


def _checked_nodes(F: Any, u: Any) -> list[TimeOperator]:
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
    nodes = [c for c in F.coefficients() if isinstance(c, TimeOperator)]
    if not nodes:
        raise ValueError("F has no Dt. Write the time derivative as in Dt(u, 0.5) * v * dx.")
    hidden = [x for node in nodes for x in (node.operand, node.order)]
    check_form_on(
        u.function_space.mesh, F, [x for x in hidden if isinstance(x, ufl.core.expr.Expr)]
    )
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


def _check_dependence(node: TimeOperator, u: fem.Function, t: fem.Constant | None) -> None:
    operand_degree = degree(node.operand, [u])
    if operand_degree == 0:
        raise ValueError(f"{node} does not act on the u that was given to TimeStepper.")
    if operand_degree == NONLINEAR:
        raise ValueError(
            f"{node} is not linear in u, and a fractional operator has no chain rule. Make that "
            f"expression a field w of a mixed space, with its own equation, and give {node.name} w."
        )
    if any(constant is t for constant in extract_constants(node.operand)):
        raise ValueError(
            f"{node} holds t, and a fractional operator has no product rule. Move t out of "
            f"{node.name}, or make that expression a field of a mixed space."
        )
    fields = [each.order for each in node.actions if each.is_field(t)]
    operators = [each.operator for each in node.actions if not each.is_field(t)]
    if node.is_integral and fields:
        raise ValueError(
            f"{node} has an order that varies, which only Dt takes. For its inverse, give a mixed "
            "space a field w with the equation Dt(w, alpha) = expression."
        )
    for other in (each for order in fields for each in extract_coefficients(order)):
        if other is u or isinstance(other, TimeOperator) or _shares_values(other, u):
            raise ValueError(
                f"The order in {node} depends on u, but may only depend on x and t. Give a "
                "function or an expression that is known beforehand."
            )
    kinds = [MEMORIES[each.kind] for each in operators]
    sees_constants = node.is_integral or not all(kind.keeps_initial_value for kind in kinds)
    if sees_constants and has_free_term(node.operand, u):
        raise ValueError(
            f"{node} has a term without u, which this operator does not take to zero. Write what "
            "it makes of that term as a source, or make the expression a field of a mixed space."
        )
