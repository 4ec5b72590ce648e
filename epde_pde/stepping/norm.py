"""The error norm: each field against its own tolerance, in its own units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.constants import DEPTH
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.terms import Index
from epde_pde.stepping.tree import TRANSIENT, Node

TINY = 1e-290  # smaller numbers are about to lose their digits


class Fields(NamedTuple):
    """The parts of an unknown of this ``length`` that each have a unit of their own."""

    entries: Sequence[Index] | None  # None makes each entry a field
    differential: Array  # whether a time derivative acts on it
    name: Callable[[int], str]
    length: int
    inside: Array | bool = False  # whether a time derivative acts on a function of it
    seen: Array | bool = True  # whether it is a result, and not only an operand

    def names(self, chosen: Array) -> str:
        """Return the names of the first few fields that are ``chosen``."""
        numbers = np.flatnonzero(chosen)
        names = ", ".join(self.name(int(number)) for number in numbers[:4])
        return names + (f" and {len(numbers) - 4} more" if len(numbers) > 4 else "")


class ErrorNorm:
    """The user's tolerances, and the maximum norm of each of ``count`` fields."""

    def __init__(
        self, rtol: float, atol: float | Array | None, comm: Communicator, fields: Fields
    ) -> None:
        self.rtol, self.atol, self.comm, self.fields = rtol, atol, comm, fields
        self.count = len(fields.differential)

    def sizes(self, values: Array) -> Array:
        """Return the largest magnitude in each field, over all stages."""
        if self.fields.entries is None:
            return np.abs(values) if values.ndim == 1 else np.maximum.reduce(np.abs(values))
        parts = (values[..., field] for field in self.fields.entries)
        local = [max(part.max(initial=0.0), -part.min(initial=0.0)) for part in parts]
        return self.comm.maximum(np.fmin(local, np.inf))  # MPI's maximum could lose a NaN

    def of_first(self, count: int, length: int) -> ErrorNorm:
        """Return the norm of the first ``count`` fields, which fill a vector of this ``length``."""
        entries, differential, name = self.fields[:3]
        fields = Fields(entries and entries[:count], differential[:count], name, length)
        return ErrorNorm(self.rtol, None, self.comm, fields)

    def sizes_by_row(self, rows: Array) -> Array:
        """Return the `sizes` of each row."""
        if self.fields.entries is None:
            return np.abs(rows)
        return np.array([self.sizes(row) for row in rows])

    def spread(self, per_field: Array) -> Array:
        """Return a vector in which each entry has the number of its field."""
        if self.fields.entries is None:
            return per_field
        result = np.empty(self.fields.length, per_field.dtype)
        for entries, number in zip(self.fields.entries, per_field, strict=True):
            result[entries] = number
        return result


@dataclass(frozen=True, kw_only=True, eq=False)
class Scale(Node):
    """The size of each field so far, and with it the tolerance atol + rtol · size.

    Where ``atol`` is None or NaN, rtol · ``depth`` times the field's usual size stands in. That is
    its mean so far or its initial size; its peak would be useless if it is unbounded at a jump.

    Attributes
    ----------
    last, peak, initial
        The size after the last step, the largest so far, and that at the start.
    area, duration
        The integral of the size over time, and that time.
    noise, noise_step
        The error that rounding leaves in each field, judged by the size of the equations' terms;
        and the step size for which that was sampled.
    formula_noise, coming
        What trial steps have shown, or zero: any error that rounding leaves beyond that, as in
        (1 + u) − 1, and the size that each field is heading for.
    """

    norm: ErrorNorm = field(metadata=TRANSIENT)
    atol: float | Array | None = field(metadata=TRANSIENT)
    depth: float = field(metadata=TRANSIENT)
    last: Array
    peak: Array
    initial: Array
    area: Array
    duration: float
    noise: Array
    noise_step: float
    formula_noise: Array
    coming: Array

    @classmethod
    def starting(
        cls, norm: ErrorNorm, values: Array, atol: float | Array | None, depth: float = DEPTH
    ) -> Scale:
        """Begin at ``values``. Those of a field with no time derivative are only a guess."""
        sizes, zero = norm.sizes(values) * norm.fields.differential, np.zeros(norm.count)
        return cls(
            norm=norm, atol=atol, depth=depth, last=sizes, peak=sizes, initial=sizes, area=zero,
            duration=0.0, noise=zero, noise_step=0.0, formula_noise=zero, coming=zero,
        )  # fmt: skip

    def after(self, values: Array, h: float) -> Scale:
        """Return the scale after a step of size ``h`` that ends at ``values``."""
        last = self.norm.sizes(values)
        peak, area = np.maximum(self.peak, last), self.area + h * last
        return replace(self, last=last, peak=peak, area=area, duration=self.duration + h)

    def tolerance(self, sizes: Array) -> Array:
        """Return the error allowed in a step that brings the fields to these ``sizes``."""
        return self._floor + self.norm.rtol * np.maximum(sizes, self.last)

    def later_tolerance(self, sizes: Array) -> Array:
        """Return the least error that will be allowed, much later, at these ``sizes``."""
        return self._absolute_tolerance(self.initial) + self.norm.rtol * sizes

    def resolution(self, sizes: Array) -> Array:
        """Return the smallest change that floating point can show in fields of these ``sizes``."""
        return self.noise + self.coming_noise + EPS * self.magnitudes(sizes)

    def magnitudes(self, sizes: Array) -> Array:
        """Return what the fields round like. One with a memory is a sum of its start and modes."""
        return np.maximum(sizes, self.peak * self.norm.fields.differential)

    @property
    def coming_noise(self) -> Array:
        """The error that rounding will leave in each field later on, as far as that is known."""
        return self.formula_noise + EPS * self.coming

    @property
    def from_rest(self) -> Array:
        """Whether each field has a memory, and began at zero."""
        return self.norm.fields.differential & (self.initial == 0)

    @property
    def usual(self) -> Array:
        """The usual size of each field."""
        return np.maximum(self.initial, self.area / (self.duration or 1.0))

    @cached_property
    def _floor(self) -> float | Array:
        return self._absolute_tolerance(self.usual)

    def _absolute_tolerance(self, usual: Array) -> float | Array:
        own = self.norm.rtol * self.depth * usual
        return (own if self.atol is None else np.where(np.isnan(self.atol), own, self.atol)) + TINY
