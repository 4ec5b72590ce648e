"""How the equations, their boundary values and their initial data depend on the controls."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from epde_pde.checks import Array
from epde_pde.fem.adjoint.data_log import kept
from epde_pde.fem.adjoint.derivatives import Derivatives, Share, Target
from epde_pde.fem.adjoint.interpolation import Interpolation
from epde_pde.fem.adjoint.lagrangian import Lagrangian
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.forms.boundary import MovingCondition, arrays_of
from epde_pde.fem.forms.changes import data_in, values_of
from epde_pde.fem.forms.dependence import NONLINEAR, degree
from epde_pde.fem.forms.derivative import number_of, varies_in_space
from epde_pde.fem.forms.initial import InitialData
from epde_pde.fem.forms.splitting import by_uniform_factors
from epde_pde.fem.system import System
from epde_pde.stepping.terms import is_whole

Pullback = Callable[[Array], Iterator[Share]]  # from the derivative by some dofs to the controls


class EquationControls:
    """The derivatives of a ``lagrangian`` by the ``controls``, apart from those through an order.

    Attributes
    ----------
    still, loads
        Those of each L_i whose data stay as they are, and of each such g in a load Σ f(t) g(x), by
        its f. These are linear in λ and in their field, so they need not be assembled in each step.
    others
        Those of all other parts.
    ignore_jumps
        Whether a single term above order 1 acts on all of u, through a matrix that stays. A jump of
        the boundary values then moves u only in a direction that this matrix does not see.
    """

    def __init__(
        self,
        system: System,
        lagrangian: Lagrangian,
        controls: Sequence[Target],
        moving: set[Target],
    ) -> None:
        residual, compiler, parts = (
            system.residual,
            system.residual.operands.compiler,
            lagrangian.parts,
        )
        self.orders = OrderControls(system, lagrangian, controls)
        if self.orders.twins:
            frozen = residual.with_shares(
                lambda order, share: ufl.replace(share, self.orders.twins)
            )
            parts = lagrangian.parts_of(frozen)
        self.still: dict[int, Derivatives] = {}
        self.loads: dict[Any, Derivatives] = {}
        others = parts.rest + lagrangian.pairing
        for factor, form in by_uniform_factors(parts.load).items():
            if {*controls} & {*data_in(factor)} or moving & {*data_in(form)}:
                others += ufl.Form(
                    [x.reconstruct(factor * x.integrand()) for x in form.integrals()]
                )
            elif derivatives := Derivatives(form, controls, compiler):
                self.loads[factor] = derivatives
        for number, form in enumerate(parts.linear):
            has_many_rows = number > 0 and residual.terms[number - 1] in residual.orders
            if has_many_rows or moving & {*data_in(form)}:
                others += form
            elif derivatives := Derivatives(form, controls, compiler):
                self.still[number] = derivatives
        self.others = Derivatives(others, controls, compiler)
        rows = [n for n, term in enumerate(residual.terms) if residual.operators[term].order > 1]
        self.ignore_jumps = (
            len(rows) == 1
            and not residual.operands
            and all(
                is_whole(system.indices[residual.terms[row]])
                and not lagrangian.by_values[row]
                and moving.isdisjoint(data_in(parts.linear[row + 1]))
                for row in rows
            )
        )


class OrderControls:
    """The ``controls`` in the orders.

    Attributes
    ----------
    terms
        Those whose order holds one.
    twins
        For each control in an order that varies in space, a copy that stands for it there.
    """

    def __init__(self, system: System, lagrangian: Lagrangian, controls: Sequence[Target]) -> None:
        residual = system.residual
        self.terms, self.twins = list[int](), dict[Target, Target]()
        self._slopes: dict[int, dict[Target, list[Any]]] = {}
        for term, order in enumerate(residual.order_expressions()):
            if own := [
                each for each in controls if order is not None and each in {*data_in(order)}
            ]:
                self.terms.append(term)
                if varies_in_space(order):
                    self.twins |= {each: _twin(each) for each in own}
                else:
                    self._slopes[term] = {each: _slopes(order, each) for each in own}
        self._in_space = None
        if self.twins:
            # If a twin moves, each node's derivative counts so much more as the order rises.
            varied = residual.with_shares(
                lambda order, share: share * (1 + ufl.replace(order, self.twins) - order)
            )
            _, linear, rest = lagrangian.parts_of(varied)
            values = [f for each in residual.derivatives for f in each]
            if any(degree(each.integrand(), values) == NONLINEAR for each in rest.integrals()):
                raise NotImplementedError(
                    "gradient takes an order that varies in space only where F is linear in its "
                    "Dt. Make that Dt an unknown of its own."
                )
            form = sum(linear[1:], rest)
            self._in_space = Derivatives(form, self.twins.values(), residual.operands.compiler)

    def refresh(self) -> None:
        """Give the `twins` the present values."""
        for control, twin in self.twins.items():
            values_of(twin)[...] = values_of(control)

    def in_space(self) -> Iterator[Share]:
        """Yield the derivatives of λ · F, once each d_i holds its derivative by the order."""
        controls = {twin: control for control, twin in self.twins.items()}
        return ((controls[twin], array) for twin, array in (self._in_space or tuple)())

    def uniform(self, term: int) -> list[Share]:
        """Return the present derivatives of a ``term``'s order, unless that varies in space."""
        slopes = self._slopes.get(term, {})
        return [(each, np.array([*map(number_of, own)])) for each, own in slopes.items()]


def _twin(control: Target) -> Target:
    if isinstance(control, fem.Function):
        return control.copy()
    return fem.Constant(control.ufl_domain(), np.array(control.value))


def _slopes(order: Any, constant: fem.Constant) -> list[Any]:
    variable = ufl.variable(constant)
    slopes = ufl.diff(ufl.replace(order, {constant: variable}), variable)
    return [expand_derivatives(slopes[index]) for index in np.ndindex(constant.ufl_shape)]


class BoundaryControls:
    """The ``controls`` in the Dirichlet conditions."""

    def __init__(self, system: System, controls: Sequence[Target]) -> None:
        self._boundary, self._pullbacks = system.data.boundary, list[tuple[Array, Pullback]]()
        for bc, dofs, entries in self._boundary.in_effect():
            for control in controls:
                own = values_of(control)
                if system.comm.any(any(np.may_share_memory(own, x) for x in arrays_of(bc))):
                    if isinstance(bc, MovingCondition):
                        where = bc.function.function_space, bc.places_of(dofs)
                        pullback = _interpolated("a boundary value", bc.value, *where, controls)
                        self._pullbacks.append((entries, pullback))
                        break
                    self._pullbacks.append((entries, _copied(bc, dofs, control)))

    def __bool__(self) -> bool:
        return bool(self._pullbacks)

    def shares(self, reactions: Array) -> Iterator[Share]:
        """Yield the derivatives, given the ``reactions``: those by the value of each held dof."""
        given = self._boundary.spread_to_images(reactions)
        for entries, pullback in self._pullbacks:
            yield from pullback(given[entries])


def _copied(bc: fem.DirichletBC, dofs: Array, control: Target) -> Pullback:
    """One of DOLFINx's conditions copies entries of the ``control``. Their numbers show which."""
    array = values_of(control)
    written = np.zeros(bc.dof_indices()[0].max(initial=-1) + 1)
    with kept([array]):
        array[...] = np.arange(array.size).reshape(array.shape)
        bc.set(written)
    sources = written[dofs].astype(int)
    return lambda weights: iter([(control, np.bincount(sources, weights, array.size))])


def _interpolated(
    name: str, value: Any, V: fem.FunctionSpace, dofs: Array, targets: Sequence[Target]
) -> Pullback:
    interpolation = Interpolation(name, value, V, dofs)
    derivatives = Derivatives(interpolation.form, targets, fem.form)

    def pullback(weights: Array) -> Iterator[Share]:
        interpolation.weigh(weights)
        return derivatives()

    return pullback


class InitialControls:
    """The ``controls`` in the initial value and velocity, and in what they make of the operands."""

    def __init__(self, system: System, initial: InitialData, controls: Sequence[Target]) -> None:
        self._system, self._velocity = system, initial.velocity
        velocities = self._velocity.functions if self._velocity else []
        self._weights = [
            (row, operand, operand.new_function(), expression)
            for row, expressions in enumerate(initial.of_operands())
            for operand, expression in expressions.items()
        ]
        if system.data.is_updated and any(row for row, *_ in self._weights):
            raise NotImplementedError(
                "gradient does not take update= together with an order above 1 of an expression "
                "that is nonlinear or moves. Write the data in terms of t."
            )
        form = sum((x.paired(value, w) for _, x, w, value in self._weights), ufl.Form([]))
        targets = dict.fromkeys([*controls, *velocities])
        self._of_operands = Derivatives(form, targets, system.residual.operands.compiler)
        self._pullbacks: dict[Target, Pullback] = {}
        for function, value in zip(velocities, initial.velocity_values(), strict=False):
            is_expression = isinstance(value, ufl.core.expr.Expr) and value is not function
            if is_expression and not {*controls}.isdisjoint(data_in(value)):
                dofs, V = np.arange(len(function.x.array)), function.function_space
                self._pullbacks[function] = _interpolated("du0", value, V, dofs, controls)

    def shares(self, start: float, initial: Array, derivatives: Array) -> Iterator[Share]:
        """Yield the derivatives, given those by the ``initial`` vector and by its velocity."""
        system = self._system
        system.fill(system.u, initial)
        system.data.update_if_defined(start)
        for row, operand, function, _ in self._weights:
            operand.set_weights(function, derivatives[row, operand.entries])
        shares = [*self._of_operands()]
        fields = filter(None, (system.u, self._velocity))
        for row, field in zip(derivatives, fields, strict=False):
            shares += _of_dofs(field, system.data.ties.unmerged(row[: system.space.owned]))
        for target, array in shares:
            yield target, array
            yield from self._pullbacks.get(target, _nothing)(array)


def _nothing(weights: Array) -> Iterator[Share]:
    return iter(())


def _of_dofs(field: ProductFunction, owned: Array) -> Iterator[Share]:
    for function, entries in zip(field.functions, field.space.ranges, strict=True):
        yield function, np.pad(own := owned[entries], (0, len(function.x.array) - len(own)))
