"""The parts of a Jacobian that involve quadrature points, as products with vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from epde_pde.fem.forms.blocks import VectorForm
from epde_pde.fem.forms.residual import Residual, derivative_along, linear_part

_NUDGE = 1e-9  # far above rounding, and yet so small that an expression answers it linearly


class Tangents:
    """Derivatives of a ``residual``, taken at a `point` and along some `directions`.

    Attributes
    ----------
    point, directions
        Functions like u, d₁, d₂, ...
    of_operands
        For each operand x, what returns ∂x/∂u times the first direction.
    of_roundings
        For each operand, what returns a sample of its rounding error, in units of the last digit.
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
        self.of_roundings = [
            x.sampler(ufl.replace(_gain_of_rounding(x.expression), there))
            for x in residual.operands
        ]
        self.of_derivatives = compiled(ufl.replace(derivative_along(residual.form, along), there))


def _gain_of_rounding(expression: Any) -> Any:
    """Return how an ``expression`` moves if each term of each sum errs by its own size.

    That is far more than its value where terms cancel, as in ln(1 + u) or I − C⁻¹ at rest.
    """
    nudged = map_expr_dag(_Nudged(), expression)
    return 0 * expression if nudged is expression else (nudged - expression) / _NUDGE


class _Nudged(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self) -> None:
        super().__init__()
        self._generator = np.random.default_rng(0)

    def sum(self, node: Any, one: Any, other: Any) -> Any:
        up, down = _NUDGE * self._generator.uniform(0.5, 1.5, 2)
        return float(1 + up) * one + float(1 - down) * other
