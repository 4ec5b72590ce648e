"""What `TimeStepper.bind` puts in place of each `Dt`: functions that follow the run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.map_integrands import map_integrands

from epde_pde.checks import Array
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.forms.derivative import TimeOperator
from epde_pde.fem.forms.fitted import Fitted
from epde_pde.fem.forms.interpolated import Interpolated
from epde_pde.fem.forms.laplacian import FractionalLaplacian, laplacians_in
from epde_pde.fem.forms.measures import check_measures
from epde_pde.fem.forms.operands import Use, placeholder_for, substituted
from epde_pde.fem.forms.other_meshes import check_expression_on
from epde_pde.fem.forms.points import PointOperand
from epde_pde.fem.forms.residual import Residual, linear_part
from epde_pde.fem.forms.values import check_has_values_in_cells
from epde_pde.lift.nodes import Nodes

_MEND = "so no memory is kept for it. Add it to F with a fem.Constant of 0 as its factor."


class Shown:
    """The terms of a ``residual`` that the user looks at.

    Attributes
    ----------
    fields
        The value of each such term on the dofs.
    interpolated
        Where the order varies in space, those are only the nodes' turns, and these add them up.
    fitted
        What stands for each term's values at quadrature points.
    laplacians
        The value of each fractional Laplacian that is looked at, by its number.
    """

    def __init__(self, residual: Residual) -> None:
        self._residual = residual
        self.fields: dict[int, ProductFunction] = {}
        self.interpolated: dict[int, dict[Any, Interpolated]] = {}
        self.fitted: dict[int, dict[tuple[PointOperand, ...], Fitted]] = {}
        self.laplacians: dict[int, ProductFunction] = {}

    def bound(self, x: Any) -> Any:
        """Return the form or expression ``x``, with functions in place of each `Dt`."""
        residual, is_form = self._residual, isinstance(x, ufl.Form)
        if laplacians := laplacians_in(x, residual.u):
            x = ufl.replace(x, {node: self._laplacian(node) for node in laplacians})
        nodes = [each for each in extract_coefficients(x) if isinstance(each, TimeOperator)]
        if len(residual.space.spaces) == 1 and not residual.entity_maps:
            for part in (x, *(node.operand for node in nodes)):
                name = "The form" if is_form else "The expression"
                check_expression_on(residual.space.largest.mesh, name, part)
        if is_form:
            check_measures(x, residual.comm)
        for node in nodes:
            residual.check_has_operators(node)
            self._check_is_kept(node)
        uses: dict[ufl.Coefficient, Use] = {}

        def value(node: TimeOperator, term: int) -> Any:
            if residual.is_on_dofs(node):
                return self._on_dofs(node.operand, term)
            uses[placeholder := placeholder_for(node)] = Use(node, term)
            return placeholder

        x = residual.replaced(x, nodes, value) if nodes else x
        if not uses:
            return x
        x = map_integrands(lambda f: substituted(f, uses, self._fit), expand_derivatives(x))
        for integral in x.integrals_by_type("cell") if is_form else ():
            check_has_values_in_cells(integral.integrand())
        return x

    def take(
        self,
        term: int,
        rows: Array,
        nodes: Nodes | None,
        fill: Callable[[ProductFunction, Array], None],
    ) -> None:
        """Show the value of a ``term``. An order in space has one of the ``rows`` for each node."""
        sums = self.interpolated.get(term, {}).values()
        shares = {each: nodes.shares(each.orders()) for each in sums} if nodes else {}
        for each in sums:
            each.function.x.array[:] = 0
        for number, row in enumerate(rows):
            fill(self.fields[term], row)
            for each in sums:
                each.add(shares[each][number])
        for fit in self.fitted.get(term, {}).values():
            weights = nodes.shares(fit.orders()) if nodes else [1.0]
            pairs = zip(weights, rows, strict=True)
            fit.fit(np.sum([weight * fit.values(row) for weight, row in pairs], axis=0))

    def functions(self) -> Iterator[fem.Function]:
        """Yield all that hold the value of a term."""
        for field in (*self.fields.values(), *self.laplacians.values()):
            yield from field
        for kind in (self.interpolated, self.fitted):
            yield from (each.function for known in kind.values() for each in known.values())

    def _check_is_kept(self, node: TimeOperator) -> None:
        residual = self._residual
        used = residual.components_in(node.operand) if residual.is_on_dofs(node) else frozenset()
        if not all(used <= residual.components[residual.term_of(a)] for a in node.actions):
            raise ValueError(
                f"{node} acts on a part of u that this operator does not act on in F, {_MEND}"
            )

    def _laplacian(self, node: FractionalLaplacian) -> Any:
        residual, key = self._residual, (node.key, 0)
        if node.in_time is not None:
            raise ValueError(f"bind cannot show {node}. Make it an unknown of its own.")
        known = residual.laplacians.get(key)
        if not (known and residual.components_in(node.field) <= known.components):
            raise ValueError(
                f"F does not hold {node} with this very s and coefficient. Add it to F with a "
                "fem.Constant of 0 as its factor."
            )
        number = list(residual.laplacians).index(key)
        if number not in self.laplacians:
            self.laplacians[number] = ProductFunction.zero(residual.space, name=node.name)
        return linear_part(node.field, residual.u, self.laplacians[number].functions)

    def _field(self, term: int) -> ProductFunction:
        if term not in self.fields:
            self.fields[term] = ProductFunction.zero(self._residual.space, name="Dt")
        return self.fields[term]

    def _on_dofs(self, operand: Any, term: int) -> Any:
        order = self._residual.orders.get(term)
        expression = linear_part(operand, self._residual.u, self._field(term).functions)
        if order is None or not order.in_space:
            return expression
        known = self.interpolated.setdefault(term, {})
        if repr(operand) not in known:
            known[repr(operand)] = Interpolated(expression, order, order.domain)
        return known[repr(operand)].function

    def _fit(self, use: Use, gradients: int, side: str | None) -> Any:
        node, term = use
        kept = [x for x in self._residual.operands.like(node, gradients) if term in x.terms]
        if not kept and gradients:
            return ufl.grad(self._fit(use, gradients - 1, side))
        if not kept:
            raise ValueError(f"F does not apply this operator to the expression in {node}, {_MEND}")
        for kind in ("cell", "exterior_facet"):
            if operands := tuple(x for x in kept if x.points.kind == kind):
                self._field(term)
                known, order = self.fitted.setdefault(term, {}), self._residual.orders.get(term)
                if operands not in known:
                    known[operands] = Fitted(operands, order.alpha if order else None)
                return known[operands].expression
        raise ValueError(
            f"F has {node} only on interior facets, where bind cannot show it. Make what you want "
            "to see an unknown of its own, with that integral as its equation."
        )
