"""The term g(t) of an integral equation y = g + I f, which is the same as D (y − g) = f."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np

from epde_pde.checks import Array, finite_array
from epde_pde.stepping.terms import Entries, Index


class Forcing:
    """A checked g(t), which `solve_fde` takes in place of ``y0``."""

    def __init__(self, g: Any, start: float, end: float) -> None:
        self._g = g if callable(g) else lambda t: g
        first = self._value(start)
        self.initial = first.astype(np.result_type(first, self._value((start + end) / 2)))
        self._last = np.zeros(0), self.initial

    def __call__(self, times: Array) -> Array:
        """Return a row for each of the ``times``, which all terms of a step ask for in turn."""
        if times is not self._last[0]:
            self._last = times, np.array([self._checked(t) for t in map(float, times)])
        return self._last[1]

    def _checked(self, t: float) -> Array:
        row = self._value(t)
        if row.shape != self.initial.shape or not np.can_cast(row.dtype, self.initial.dtype):
            raise ValueError(
                f"g({t:g}) is {row!r:.60}, but at the start it is {self.initial!r:.60}. Keep "
                "its shape, and make it complex from the start if it ever is."
            )
        return row

    def _value(self, t: float) -> Array:
        try:
            with np.errstate(all="ignore"):
                value = self._g(t)
        except ZeroDivisionError:
            value = np.inf
        try:
            values = np.atleast_1d(finite_array(f"g({t:g})", value, allow_complex=True))
        except ValueError as error:
            raise ValueError(f"{error} Subtract a singular part of g from the unknown.") from None
        if values.ndim != 1 or not values.size:
            raise ValueError(f"g must give a number or a 1-D array, not the shape {values.shape}.")
        return values


class ForcedEntries(Entries):
    """The operand y − g(t), in some entries."""

    def __init__(self, index: Index, forcing: Forcing) -> None:
        super().__init__(index, len(forcing.initial))
        self.is_unknown, self._forcing, self._g = False, forcing, forcing.initial[index]

    def at(self, times: Array) -> Self:
        operand = copy.copy(self)
        operand._g = self._forcing(times)[:, self.index]
        return operand

    def values(self, u: Array) -> Array:
        return super().values(u) - self._g

    def excess(self, u: Array, values: Array) -> Array:
        return super().values(u) - (values + self._g)  # exactly zero after `place`

    def place(self, values: Array, u: Array) -> None:
        super().place(values + self._g, u)
