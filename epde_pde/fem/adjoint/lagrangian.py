"""The equations of one stage, weighted with their multipliers: λ · F(u, d) + ν · x(u)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from epde_pde.checks import Array
from epde_pde.fem.adjoint.derivatives import Derivatives, Gathering
from epde_pde.fem.adjoint.rules import Block, pinned_blocks
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.forms.assembly import MatrixForm
from epde_pde.fem.forms.blocks import arguments_of
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.system import System


class Parts(NamedTuple):
    """λ · F as scalar forms: λ · b, each λ · L_i times its field, and λ · N."""

    load: ufl.Form
    linear: list[ufl.Form]
    rest: ufl.Form


class Lagrangian:
    """The forms that the adjoint of a ``system`` needs, whatever the controls.

    Attributes
    ----------
    parts, pairing
        λ · F, and ν · x for the operands at quadrature points.
    transposed
        The transposes of ∂F/∂u and of each ∂F/∂d_i.
    by_unknown, by_values
        The derivative of λ · N + ν · x by u, and that of λ · N by each d_i.
    """

    def __init__(self, system: System) -> None:
        residual, self.assembler = system.residual, system.single.setup.assembler
        self._multipliers = ProductFunction.zero(system.space)
        self._weights = {operand: operand.new_function() for operand in residual.operands}
        self.parts = self.parts_of(residual)
        pairs = (x.paired(x.expression, weights) for x, weights in self._weights.items())
        self.pairing = sum(pairs, ufl.Form([]))
        self.by_unknown = _VectorDerivative(self.parts.rest + self.pairing, system.u, system)
        self.by_values = [
            _VectorDerivative(self.parts.rest, d, system) for d in residual.derivatives
        ]
        tests, trials = (arguments_of(system.space, number) for number in (0, 1))
        swapped = dict(zip([*tests, *trials], [*trials, *tests], strict=True))
        forms = self.assembler.jacobian.forms
        self.transposed: MatrixForm = self.assembler.matrix_form(
            [form if form.empty() else ufl.replace(form, swapped) for form in forms]
        )

    def parts_of(self, residual: Residual) -> Parts:
        """Return them for the system's ``residual``, or for one that differs only in its data."""
        load, linear, rest = residual.parts()
        pairs = zip(pinned_blocks(linear), residual.unknowns, strict=True)
        return Parts(
            self._scalar(pinned_blocks([load])[0]),
            [self._scalar(blocks, field) for blocks, field in pairs],
            self._scalar(pinned_blocks([rest])[0]),
        )

    def set_multipliers(self, values: Array) -> None:
        """Give λ these ``values``."""
        self.assembler.fill(self._multipliers, values)

    def set_operand_multipliers(self, vector: Array) -> None:
        """Take ν from the entries of the operands in a ``vector``."""
        for operand, function in self._weights.items():
            operand.set_weights(function, vector[operand.entries])

    def _scalar(self, blocks: Sequence[Block], *field: ProductFunction) -> ufl.Form:
        total = ufl.Form([])
        for place, block in blocks:
            functions = zip((self._multipliers, *field), place, strict=True)
            values = [each.functions[number] for each, number in functions]
            total += ufl.replace(block, dict(zip(block.arguments(), values, strict=True)))
        return total


class _VectorDerivative:
    """The derivative of a scalar ``form`` by a ``field``, as a vector of the steps."""

    def __init__(self, form: ufl.Form, field: ProductFunction, system: System) -> None:
        self._derivatives = Derivatives(form, field, system.residual.operands.compiler)
        self._gathered = Gathering(field, system.data.ties, system.length) if self else None
        self._length = system.length

    def __bool__(self) -> bool:
        return bool(self._derivatives)

    def __call__(self) -> Array:
        return self._gathered(self._derivatives()) if self._gathered else np.zeros(self._length)
