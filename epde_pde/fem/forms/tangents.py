"""The parts of a Jacobian that involve quadrature points, as products with vectors."""

from __future__ import annotations

from collections.abc import Callable

import ufl

from epde_pde.fem.forms.blocks import VectorForm
from epde_pde.fem.forms.residual import Residual, derivative_along, linear_part


class Tangents:
    """Derivatives of a ``residual``, taken at a `point` and along some `directions`.

    Attributes
    ----------
    point, directions
        Functions like u, d₁, d₂, ...
    of_operands
        For each operand x, what returns ∂x/∂u times the first direction.
    of_derivatives
        Returns Σ ∂F/∂d_i times the others.
    """

    def __init__(self, residual: Residual, compiled: Callable[[ufl.Form], VectorForm]) -> None:
        self.point = [each.zero_like() for each in residual.unknowns]
        self.directions = [each.zero_like() for each in residual.unknowns]
        there, along = (
            dict(zip(residual.functions, (f for each in copies for f in each), strict=True))
            for copies in (self.point, self.directions)
        )
        u, change = residual.u, [along.pop(function) for function in residual.u]
        self.of_operands = [
            x.sampler(ufl.replace(linear_part(x.expression, u, change), there))
            for x in residual.operands
        ]
        self.of_derivatives = compiled(ufl.replace(derivative_along(residual.form, along), there))
