"""The residual that is left when a field stands in for each operator."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.backend.submeshes import checked_maps
from epde_pde.fem.forms.blocks import arguments_of
from epde_pde.fem.forms.changes import data_in
from epde_pde.fem.forms.dependence import NONLINEAR, components_used, degree
from epde_pde.fem.forms.derivative import Action, TimeOperator
from epde_pde.fem.forms.interpolated import filled_in, placeholders
from epde_pde.fem.forms.laplacian import FractionalLaplacian, Laplacian, laplacians_in
from epde_pde.fem.forms.measures import check_measures
from epde_pde.fem.forms.nodes import check_node, commutes, nodes_in
from epde_pde.fem.forms.operands import PointOperands, Use, placeholder_for, substituted
from epde_pde.fem.forms.order_field import OrderField
from epde_pde.fem.forms.other_meshes import check_form_on, check_gradients
from epde_pde.fem.forms.points import PointOperand, Points
from epde_pde.fem.forms.quadrature import with_macro_rules
from epde_pde.fem.forms.splitting import by_degree
from epde_pde.fem.forms.unknowns import checked_equations, checked_unknowns
from epde_pde.lift.algebra import Operator


class Residual:
    """F(u, d₁, d₂, ...; v), where the field d_i stands for the i-th operator.

    An operator commutes with an operand that is linear in u, and acts on the dofs. Any other
    operand has its values at quadrature points, which follow the dofs in the vectors of the steps.

    Attributes
    ----------
    operators, components
        For each distinct operator, or *term*: itself as in the present run, and the components
        that it acts on. Each of the ``operands`` counts as one more, after those of u.
    orders
        The orders that are expressions in x or t, by term.
    derivatives, terms
        The fields d_i, and the term of each. An order that varies in space has one for each node.
    laplacians
        Each distinct fractional Laplacian. Its value w is a field too.
    unknowns
        u, each d_i and each w.
    differential
        The components that a derivative acts on, and not only an integral.
    evolving
        The components of u under a derivative, be it within an operand.
    frozen
        The coefficients and constants of the linear operands, which must not change.
    length
        That of the vectors of the steps.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        t: fem.Constant | None,
        updated: bool,
        entity_maps: Any,
        compiler_options: dict[str, Any],
    ) -> None:
        self.u = u = checked_unknowns(u)
        self.space, self._t, self._updated = u.space, t, updated
        self._F, self.entity_maps = checked_equations(F, u), checked_maps(entity_maps)
        self._nodes = nodes = nodes_in(self._F, u)
        self.comm = MpiCommunicator(u.space.largest.mesh.comm)
        check_form_on(u, self._F, self.entity_maps, self.comm)
        check_measures(self._F, self.comm)
        for node in nodes:
            check_node(node, u, t, updated)
        distinct = {action.key: action for node in nodes for action in node.actions}
        self._actions = sorted(
            distinct.values(), key=lambda each: () if each.is_field(t) else each.operator.powers
        )
        self.orders = {
            term: OrderField(action.order, self._mesh_of(action.order), t, updated, self.comm)
            for term, action in enumerate(self._actions)
            if action.is_field(t)
        }
        self.operators = self.present_operators()
        fixed = (x for n, x in enumerate(self.order_expressions()) if n not in self.orders)
        self._order_constants = [c for x in fixed if x is not None for c in data_in(x)]
        self._checked_orders: list[Any] = []
        self._equations: Sequence[int] = ()
        self._compiler_options = compiler_options
        self.classify(moving=())

    def classify(self, moving: Collection[Any]) -> None:
        """Decide which operands act on the dofs, if t and these data are ``moving``."""
        self._moving = [self._t, *moving]
        self.operands = PointOperands(self.entity_maps, self._compiler_options)
        self.lay_out()
        self.components = [frozenset[int]() for _ in self.operators]
        self.frozen: list[Any] = []
        self._read = list(self.components)
        for node in self._nodes:
            read, is_on_dofs = self.components_in(node.operand), self.is_on_dofs(node)
            self.frozen += data_in(node.operand, self.u.functions) if is_on_dofs else []
            for term in map(self.term_of, node.actions):
                self._read[term] |= read
                self.components[term] |= read if is_on_dofs else frozenset()
        for component, operand in enumerate(self.operands, self.space.component_count):
            for term in operand.terms:
                self.components[term] |= {component}
        derivatives = [n for n, action in enumerate(self._actions) if not action.is_integral]
        self.differential = frozenset[int]().union(*(self.components[n] for n in derivatives))
        self.evolving = self.under(derivatives)
        check_gradients(self.form, self.operands)
        for order in (each for each in self.orders.values() if each.in_space):
            V = next(V for V in self.space.spaces if V.mesh is order.domain)
            integrals = (i for form in (self.form, *self.jacobians()) for i in form.integrals())
            own = (each for each in integrals if each.ufl_domain() == V.ufl_domain())
            order.sample_in(own, V.ufl_element())
        self.is_linear = not self.operands and all(
            degree(integral.integrand(), self.functions) < NONLINEAR
            for integral in self.form.integrals()
        )

    def lay_out(self) -> None:
        """Make `form`, with as many fields as the layouts of the `orders` ask for."""
        self._shares: dict[ufl.Coefficient, Any] = {}
        self._orders_of_shares: dict[ufl.Coefficient, Any] = {}
        factors: list[list[Any]] = [[1] for _ in self.operators]
        for term, order in self.orders.items():
            if order.in_space:
                self._shares |= (own := placeholders(order, order.domain))
                self._orders_of_shares |= dict.fromkeys(own, order.alpha)
                factors[term] = list(own)
        self.terms = [term for term, each in enumerate(factors) for _ in each]
        on_dofs = [ProductFunction.zero(self.space) for _ in self.terms]
        uses: dict[ufl.Coefficient, Use] = {}

        def stand_in(node: TimeOperator, row: int) -> Any:
            if self.is_on_dofs(node):
                return linear_part(node.operand, self.u, on_dofs[row].functions)
            uses[placeholder := placeholder_for(node)] = Use(node, row)
            return placeholder

        def value(node: TimeOperator, term: int) -> Any:
            pairs = enumerate(factors[term], self.terms.index(term))
            return reduce(add, (share * stand_in(node, row) for row, share in pairs))

        form, images = self._with_laplacians(self.replaced(self._F, self._nodes, value))
        if self._equations:
            (test,) = form.arguments()
            form = ufl.replace(form, {test: ufl.as_vector([test[n] for n in self._equations])})
        self._at_points: dict[tuple[int, PointOperand], fem.Function] = {}
        self._outline = with_macro_rules(self._with_operands(expand_derivatives(form), uses))
        self.length = self.operands.arrange(self.space.owned)
        self.derivatives = []
        for row, field in enumerate(on_dofs):
            pieces = [x.piece(f) for (r, x), f in self._at_points.items() if r == row]
            self.derivatives.append(ProductFunction(self.space, field.functions, pieces))
        self.unknowns = [self.u, *self.derivatives, *images]
        self.functions = [function for each in self.unknowns for function in each]
        self.form = self._finished(self._outline)

    def with_shares(self, altered: Callable[[Any, Any], Any]) -> Residual:
        """Return a copy whose `parts` have ``altered(order, L_m)`` for each L_m of an order."""
        other, orders = copy.copy(self), self._orders_of_shares
        other._shares = {p: altered(orders[p], ufl.as_ufl(x)) for p, x in self._shares.items()}
        return other

    def order_expressions(self) -> list[Any]:
        """Return the order of each term if it was given in UFL, and else None."""
        orders = (action.order for action in self._actions)
        return [each if isinstance(each, ufl.core.expr.Expr) else None for each in orders]

    def is_on_dofs(self, node: TimeOperator) -> bool:
        """Say whether the history of u serves for the operand of ``node``."""
        return commutes(node, self.u, self._t, self._moving)

    def under(self, terms: Iterable[int]) -> frozenset[int]:
        """Return the components of u that the operands of these ``terms`` read."""
        return frozenset[int]().union(*(self._read[term] for term in terms))

    def components_in(self, expression: Any) -> frozenset[int]:
        """Return the components of u that an ``expression`` reads."""
        present = extract_coefficients(expression)
        return frozenset(
            self.space.first_component(number) + component
            for number, function in enumerate(self.u)
            if function in present
            for component in components_used(expression, function)
        )

    def present_operators(self) -> list[Operator]:
        """Return the operators, with the orders that their constants hold now."""
        return [self.orders.get(n, action).operator for n, action in enumerate(self._actions)]

    def check_orders(self) -> None:
        """Refuse an order that has changed within a run."""
        present = [*self.operators, *(each.value.tobytes() for each in self._order_constants)]
        if present != self._checked_orders:  # evaluating them takes as long as a small step
            self._compare_orders()
        self._checked_orders = present

    def _compare_orders(self) -> None:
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

    def check_has_operators(self, node: TimeOperator) -> None:
        """Refuse a ``node`` from outside F, unless F has its very operators."""
        check_node(node, self.u, self._t, self._updated)
        for action in node.actions:
            if action.key != self._actions[self.term_of(action)].key:
                raise ValueError(
                    f"The order in {node} equals one in F only for now. Give the very constant "
                    "or number that F has."
                )

    def replaced(
        self, x: Any, nodes: Sequence[TimeOperator], value: Callable[[TimeOperator, int], Any]
    ) -> Any:
        """Return ``x`` with ``value(node, term)`` in place of each term of these ``nodes``."""

        def total(node: TimeOperator) -> Any:
            return reduce(add, (value(node, self.term_of(each)) for each in node.actions))

        return ufl.replace(x, {node: total(node) for node in nodes})

    def permute_equations(self, places: Sequence[int]) -> None:
        """Test equation i with the component ``places[i]`` of the test function."""
        self._equations = places
        self.lay_out()

    def parts(self) -> tuple[ufl.Form, list[ufl.Form], ufl.Form]:
        """Return b, the L_i and N, where F = b + L₀ u + Σ L_i d_i + N(u, d₁, ...).

        Any of these forms may be empty. N holds all terms with values at points.
        """
        if self.is_linear:
            zeros = {function: ufl.zero(*function.ufl_shape) for function in self.functions}
            load, linear, rest = ufl.replace(self._outline, zeros), self._outline, ufl.Form([])
        else:
            at_points, integrals = {*self._at_points.values()}, self._outline.integrals()
            plain = [each for each in integrals if at_points.isdisjoint(extract_coefficients(each))]
            load, linear, rest = by_degree(ufl.Form(plain), self.functions)
            rest += ufl.Form([each for each in integrals if not any(each is p for p in plain)])
        return self._finished(load), self._jacobians_of(linear), self._finished(rest)

    def jacobians(self) -> list[ufl.Form]:
        """Return ∂F/∂u, and ∂F/∂d_i for each operator. Any of them may be empty.

        Where d_i acts on an operand x at points, its form is ∂F/∂d_i ∂x/∂u.
        """
        return self._jacobians_of(self._outline)

    def _jacobians_of(self, outline: ufl.Form) -> list[ufl.Form]:
        if outline.empty():
            return [outline] * len(self.unknowns)
        trials = arguments_of(self.space, 1)
        directions = [dict(zip(each.functions, trials, strict=True)) for each in self.unknowns]
        for (row, operand), function in self._at_points.items():
            directions[row + 1][function] = linear_part(operand.expression, self.u, trials)
        return [self._finished(derivative_along(outline, each)) for each in directions]

    def _with_laplacians(self, form: ufl.Form) -> tuple[ufl.Form, list[ProductFunction]]:
        """Find the `laplacians`. Return ``form`` with a field for each, and those fields."""
        self.laplacians: dict[Any, Laplacian] = {}
        images: dict[Any, ProductFunction] = {}
        values = {}
        for node in laplacians_in(form, self.u):
            values[node] = ufl.zero(*node.ufl_shape)
            for source in self._sources_of(node):
                if (key := (node.key, source)) not in images:
                    images[key] = ProductFunction.zero(self.space)
                    self.laplacians[key] = Laplacian(node.power, node.coefficient, source, set())
                self.laplacians[key].components.update(self.components_in(node.field))
                values[node] += linear_part(node.field, self.u, images[key].functions)
        return ufl.replace(form, values) if values else form, list(images.values())

    def _sources_of(self, node: FractionalLaplacian) -> list[int]:
        """Return the places in `unknowns` of the fields that add up to the operand of ``node``."""
        terms = (
            [self.term_of(each) for each in node.in_time.actions]
            if node.in_time is not None
            else []
        )
        if any(term in self.orders and self.orders[term].in_space for term in terms):
            raise ValueError(
                f"The order in {node} varies in space. Make that Dt an unknown of its own."
            )
        return [self.terms.index(term) + 1 for term in terms] or [0]

    def _with_operands(self, form: ufl.Form, uses: dict[ufl.Coefficient, Use]) -> ufl.Form:
        """Return ``form`` with functions at quadrature points in place of its placeholders."""

        def at(points: Points, use: Use, gradients: int, side: str | None) -> fem.Function:
            operand = self.operands.find(use.node, gradients, side, points)
            operand.terms.add(self.terms[use.row])
            if (use.row, operand) not in self._at_points:
                self._at_points[use.row, operand] = operand.new_function()
            return self._at_points[use.row, operand]

        integrals = []
        for term, points in self.operands.parted(form, uses):
            if points is not None:
                term = term.reconstruct(substituted(term.integrand(), uses, partial(at, points)))
            integrals.append(term)
        return ufl.Form(integrals) if uses else form

    def _finished(self, form: ufl.Form) -> ufl.Form:
        """Put in what would have been in the way of UFL's derivatives and estimates."""
        free = [(x.points, f) for (_, x), f in self._at_points.items() if not x.side]
        sided = {function: points.on_one_side(function) for points, function in free}
        form = ufl.replace(form, sided) if sided and not form.empty() else form
        return filled_in(form, self._shares)

    def _mesh_of(self, order: Any) -> Any:
        """Return the mesh of an unknown on which an ``order`` is given, or else the first."""
        domains, meshes = ufl.domain.extract_domains(order), [V.mesh for V in self.space.spaces]
        return next((each for each in meshes if each.ufl_domain() in domains), meshes[0])


def weighted_sum(forms: Sequence[ufl.Form], weights: fem.Constant) -> ufl.Form:
    """Return Σ weights_i · forms_i, so that one compiled form and one sparsity serve them all."""
    return ufl.Form(
        [
            integral.reconstruct(weights[number] * integral.integrand())
            for number, form in enumerate(forms)
            for integral in form.integrals()
        ]
    )


def derivative_along(x: Any, directions: dict[fem.Function, Any]) -> Any:
    """Return the derivative of a form or an expression, if each function moves in its direction."""
    return expand_derivatives(ufl.derivative(x, (*directions,), (*directions.values(),)))


def linear_part(operand: Any, u: ProductFunction, directions: Sequence[Any]) -> Any:
    """Return the derivative of ``operand``, if the unknowns move in these ``directions``."""
    along = dict(zip(u.functions, directions, strict=True))
    return along[operand] if operand in along else derivative_along(operand, along)
