"""The initial value and the initial velocity."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from epde_pde.checks import Array
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.forms.changes import data_in
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.points import PointOperand
from epde_pde.fem.forms.residual import Residual, linear_part
from epde_pde.fem.forms.unknowns import is_list
from epde_pde.fem.forms.values import interpolator
from epde_pde.lift.algebra import Operator
from epde_pde.stepping.grids import EPS


class InitialData:
    """Reads ``u`` and ``du0`` when a run starts, and what they make of the operands at points.

    Attributes
    ----------
    velocity
        The functions that hold ``du0``, once an operator has needed it.
    """

    def __init__(self, residual: Residual, du0: Any, data: MovingData) -> None:
        self._residual, self._u, self._comm = residual, residual.u, residual.comm
        self._du0, self._data = du0, data
        self.velocity: ProductFunction | None = None
        self._interpolators: list[Callable[[float], None]] = []
        self._rates: dict[PointOperand, Callable[[], Array]] = {}

    def prepare_for(self, operators: Sequence[Operator]) -> None:
        """Check ``du0``, if one of these ``operators`` needs it."""
        residual, highest = self._residual, max(operators, key=lambda each: each.order)
        if highest.order > 1 and self.velocity is None:
            if self._du0 is None:
                raise ValueError(
                    f"{highest} needs the initial velocity: pass du0, or du0=0 for rest."
                )
            functions = map(self._velocity_of, *self._given(), residual.space.spaces)
            self.velocity = ProductFunction(residual.space, list(functions))
        for operand in residual.operands:
            if operand not in self._rates and any(operators[n].order > 1 for n in operand.terms):
                self._rates[operand] = operand.sampler(self._rate_of(operand.expression))

    def take(self, start: float, span: float, evolving: Array) -> tuple[Array, Array]:
        """Return a copy of the initial value, and of the velocity as one row or none.

        Only the dofs that are ``evolving`` need a value within the bounds.
        """
        bounds, ties, initial = self._data.bounds, self._data.ties, self._u.values()
        velocity: Array = np.zeros((0, len(initial)))
        with self._comm.together():
            for interpolate in self._interpolators:
                interpolate(start)
            if self.velocity is not None:
                velocity = self.velocity.values()[None]
            for name, values in (("The initial value in u", initial), ("du0", velocity)):
                if not np.isfinite(values).all():
                    raise ValueError(f"{name} holds NaN or infinity; give finite values.")
            if bounds:
                bounds.evaluate(start)
        initial = ties.merged(initial)
        if bounds:
            bounds.join_images()
            values = ties.expanded(initial)
            with self._comm.together():
                bounds.check("The initial value", values[evolving], evolving)
        rows = np.zeros((1 + len(velocity), self._residual.length))
        rows[:, : len(initial)] = [initial, *map(ties.merged, velocity)]
        if self._residual.operands:
            self._add_operands(rows, start, span)
        return rows[0], rows[1:]

    def velocity_values(self) -> list[Any]:
        """Return ``du0`` for each unknown, if it is needed."""
        return self._given()[1] if self.velocity else []

    def sources(self) -> list[Any]:
        """Return the constants and functions in ``du0``."""
        values = (each for each in self.velocity_values() if isinstance(each, ufl.core.expr.Expr))
        found = (each for value in values for each in data_in(value, self._u.functions))
        return [each for each in found if each is not self._data.t]

    def of_operands(self) -> list[dict[PointOperand, Any]]:
        """Return each operand at points as an expression, and then each velocity of one."""
        values = {operand: operand.expression for operand in self._residual.operands}
        return [values, {operand: self._rate_of(values[operand]) for operand in self._rates}]

    def _add_operands(self, rows: Array, start: float, span: float) -> None:
        """Complete the ``rows`` of the value and the velocity."""
        data, given = self._data, self._u.snapshot()
        try:
            self._u.set(data.ties.expanded(rows[0, : self._u.space.owned]))
            self._read_data(start, start)
            for operand in self._residual.operands:
                rows[0, operand.entries] = operand.values()
            for operand, rate in self._rates.items():
                rows[1, operand.entries] = rate()
            if self._rates and data.is_updated:  # a one-sided difference shows what update adds
                h = EPS ** (1 / 3) * span
                for time, weight in ((start + 2 * h, -0.5 / h), (start + h, 2 / h)):
                    self._read_data(time, start)
                    for own, values in ((x.entries, x.values()) for x in self._rates):
                        rows[1, own] += weight * (values - rows[0, own])
                self._read_data(start, start)
        finally:
            self._u.restore(given)
        for operand in self._residual.operands:
            for row, what in zip(rows, ("value", "velocity"), strict=False):
                if self._comm.any(not np.isfinite(row[operand.entries]).all()):
                    raise ValueError(
                        f"There is no finite {what} at the start for {operand.name}. Give u an "
                        "initial value, and the data a start, at which it has one."
                    )

    def _read_data(self, now: float, clock: float) -> None:
        """A source like t^(−α) may stop ``update`` at the start, before it has set all data."""
        if not self._data.update_if_defined(now):
            self._data.update_if_defined(math.nextafter(now, math.inf))
        self._data.set_clock(clock)

    def _rate_of(self, operand: Any) -> Any:
        """Return the derivative in time of an ``operand``, through u and through t."""
        assert self.velocity is not None
        rate = linear_part(operand, self._u, self.velocity.functions)
        if (t := self._data.t) is not None:
            clock = ufl.variable(t)
            rate += expand_derivatives(ufl.diff(ufl.replace(operand, {t: clock}), clock))
        return rate

    def _given(self) -> tuple[list[str], list[Any]]:
        """Return the name and the value of ``du0`` for each unknown."""
        du0, count = self._du0, len(self._u.functions)
        if count == 1 or _is_zero(du0):
            return ["du0"] * count, [du0] * count
        if not is_list(du0) or len(du0) != count:
            raise ValueError(f"du0 must list a velocity for each of the {count} unknowns, or be 0.")
        return [f"du0[{n}]" for n in range(count)], [0 if each is None else each for each in du0]

    def _velocity_of(self, name: str, value: Any, V: fem.FunctionSpace) -> fem.Function:
        if isinstance(value, fem.Function) and value.function_space == V:
            return value
        function = fem.Function(V)
        if not _is_zero(value):
            self._interpolators.append(interpolator(name, value, function))
        return function


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0
