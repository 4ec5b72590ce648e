"""The error norm: each field against its own tolerance, in its own units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.constants import DEPTH
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.problem import Communicator, Index, Problem, State

TINY = 1e-290  # smaller numbers are about to lose their digits


class Fields(NamedTuple):
    """The parts of the unknown that each have a unit of their own."""

    entries: Sequence[Index] | None  # None makes each entry a field
    differential: Array  # whether a time derivative acts on it
    name: Callable[[int], str]

    def names(self, chosen: Array) -> str:
        """Return the names of the first few fields that are ``chosen``."""
        numbers = np.flatnonzero(chosen)
        names = ", ".join(self.name(int(number)) for number in numbers[:4])
        return names + (f" and {len(numbers) - 4} more" if len(numbers) > 4 else "")


class ErrorNorm:
    """Knows the size of each field, and so its tolerance atol + rtol · size.

    Without ``atol``, rtol · ``depth`` times the field's usual size stands in. That is its mean so
    far or its initial size; its peak would be useless if the field is unbounded at a jump.

    Attributes
    ----------
    noise
        The error that rounding leaves in each field, judged by the size of the equations' terms.
    formula_noise, coming
        What trial steps have shown, or zero: any error that rounding leaves beyond that, as in
        (1 + u) − 1, and the size that each field is heading for.
    """

    def __init__(
        self,
        rtol: float,
        atol: float | Array | None,
        comm: Communicator,
        fields: Fields,
        depth: float = DEPTH,
    ) -> None:
        self.rtol, self.atol, self.comm, self.fields, self._depth = rtol, atol, comm, fields, depth
        nothing: Array = np.zeros(len(fields.differential))
        self.noise = self.formula_noise = self.coming = nothing

    def start(self, values: Array) -> None:
        """Begin at ``values``. Those of a field with no time derivative are only a guess."""
        self.last_values = values
        self.last = self.peak = self._initial = self.sizes(values) * self.fields.differential
        self._area, self._duration = 0 * self.last, 0.0
        self._floor: float | Array | None = None

    def accept(self, values: Array, h: float) -> None:
        """Note the ``values`` at the end of a step of size ``h``."""
        self.last_values, self.last = values, self.sizes(values)
        self.peak = np.maximum(self.peak, self.last)
        self._area, self._duration = self._area + h * self.last, self._duration + h
        self._floor = None

    def sample_noise(self, problem: Problem, sizes: Array) -> Array:
        """Return a sample of the error that rounding leaves in fields of these ``sizes``."""
        sample = problem.rounding(self.spread(self._magnitudes(sizes)))
        return np.where(np.isfinite(sample), sample, 0.0)

    def sizes(self, values: Array) -> Array:
        """Return the largest magnitude in each field, over all stages."""
        if self.fields.entries is None:
            return np.abs(values) if values.ndim == 1 else np.abs(values).max(axis=0)
        parts = (values[..., field] for field in self.fields.entries)
        local = [max(part.max(initial=0.0), -part.min(initial=0.0)) for part in parts]
        return self.comm.maximum(np.fmin(local, np.inf))  # MPI's maximum could lose a NaN

    def sizes_by_row(self, rows: Array) -> Array:
        """Return the `sizes` of each row."""
        if self.fields.entries is None:
            return np.abs(rows)
        return np.array([self.sizes(row) for row in rows])

    def spread(self, per_field: Array) -> Array:
        """Return a vector in which each entry has the number of its field."""
        if self.fields.entries is None:
            return per_field
        result = np.empty(len(self.last_values), per_field.dtype)
        for field, number in zip(self.fields.entries, per_field, strict=True):
            result[field] = number
        return result

    def tolerance(self, sizes: Array) -> Array:
        """Return the error allowed in a step that brings the fields to these ``sizes``."""
        if self._floor is None:
            self._floor = self._absolute_tolerance(self.usual)
        return self._floor + self.rtol * np.maximum(sizes, self.last)

    def later_tolerance(self, sizes: Array) -> Array:
        """Return the least error that will be allowed, much later, at these ``sizes``."""
        return self._absolute_tolerance(self._initial) + self.rtol * sizes

    def resolution(self, sizes: Array) -> Array:
        """Return the smallest change that floating point can show in fields of these ``sizes``."""
        return self.noise + self.coming_noise + EPS * self._magnitudes(sizes)

    @property
    def coming_noise(self) -> Array:
        """The error that rounding will leave in each field later on, as far as that is known."""
        return self.formula_noise + EPS * self.coming

    @property
    def from_rest(self) -> Array:
        """Whether each field has a memory, and began at zero."""
        return self.fields.differential & (self._initial == 0)

    @property
    def usual(self) -> Array:
        """The usual size of each field."""
        return np.maximum(self._initial, self._area / (self._duration or 1.0))

    def state(self) -> State:
        return {
            "last": self.last,
            "peak": self.peak,
            "initial": self._initial,
            "area": self._area,
            "duration": self._duration,
            "noise": self.noise,
            "formula_noise": self.formula_noise,
            "coming": self.coming,
        }

    def restore(self, state: State, last_values: Array) -> None:
        self.last_values, self.last, self.peak = last_values, state["last"], state["peak"]
        self._initial, self._area = state["initial"], state["area"]
        self._duration, self.noise, self._floor = state["duration"], state["noise"], None
        self.formula_noise, self.coming = state["formula_noise"], state["coming"]

    def _magnitudes(self, sizes: Array) -> Array:
        # A field with a memory is its initial value plus its modes, and rounds like those.
        return np.maximum(sizes, self.peak * self.fields.differential)

    def _absolute_tolerance(self, usual: Array) -> float | Array:
        return (self.rtol * self._depth * usual if self.atol is None else self.atol) + TINY
