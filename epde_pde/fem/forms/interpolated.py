"""What stands in a form for a derivative whose order varies in space."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import interpolation_points
from epde_pde.fem.forms.order_field import OrderField
from epde_pde.fem.forms.other_meshes import check_expression_on
from epde_pde.fem.forms.quadrature import estimated_degree, sampling_degree, with_degree
from epde_pde.fem.forms.values import compiled_expression


def placeholders(order: OrderField, domain: Any) -> dict[ufl.Coefficient, Any]:
    """Return a coefficient of a low degree for each L_m of the ``order``, and that L_m."""
    element = basix.ufl.element("DG", domain.basix_cell(), order.degree)
    space = ufl.FunctionSpace(domain.ufl_domain(), element)
    return {ufl.Coefficient(space): share for share in order.shares()}


def filled_in(form: ufl.Form, shares: Mapping[ufl.Coefficient, Any]) -> ufl.Form:
    """Put in the ``shares``, but keep the quadrature rules that their placeholders call for.

    UFL would take a rule for the full degree of the L_m, though their sum is smooth.
    """
    if not shares or form.empty():
        return form
    integrals = []
    for integral in form.integrals():
        if not shares.keys().isdisjoint(extract_coefficients(integral.integrand())):
            integral = with_degree(integral, estimated_degree(integral))
        integrals.append(integral)
    return expand_derivatives(ufl.replace(ufl.Form(integrals), dict(shares)))


class Interpolated:
    """A discontinuous `function` that holds Σ L_m(order) · ``expression``, for `TimeStepper.bind`.

    ``expression`` is linear in a field that holds the derivative of each node's order in turn.
    """

    def __init__(self, expression: Any, order: OrderField, domain: Any) -> None:
        check_expression_on(domain, "The operand of Dt", expression)
        degree = sampling_degree(expression) + order.degree
        cell, shape = domain.basix_cell(), expression.ufl_shape or None
        V = fem.functionspace(domain, basix.ufl.element("DG", cell, degree, shape=shape))
        self.function, self._domain = fem.Function(V, name="Dt"), domain
        self._expression = compiled_expression(expression, V)
        self._order = order.expression_at(interpolation_points(V))
        self._dofs, self._size = V.dofmap.list, V.dofmap.bs

    def orders(self) -> Array:
        """Return the order at the dofs of each cell."""
        return self._evaluated(self._order, 1)

    def add(self, shares: Array) -> None:
        """Add these ``shares`` of the expression, as it is now."""
        values = self.function.x.array.reshape(-1, self._size)
        values[self._dofs] += shares * self._evaluated(self._expression, self._size)

    def _evaluated(self, expression: fem.Expression, size: int) -> Array:
        cells = np.arange(len(self._dofs), dtype=np.int32)
        return expression.eval(self._domain, cells).reshape(*self._dofs.shape, size)
