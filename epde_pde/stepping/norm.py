"""Errors measured against the tolerance, in the solution's own units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.problem import Communicator, Index, State

_NOISE = 100 * EPS
_TINY = 1e-290


class ErrorNorm:
    """The norm max |error| / (atol + rtol · |value|).

    It takes each component by itself or, given ``fields``, the largest entry of each field.
    Without ``atol``, a component is followed down to ``depth`` times its largest size so far.
    """

    _at_rest: bool
    _noise: Array
    _floor: float | Array

    def __init__(
        self,
        rtol: float,
        atol: float | Array | None,
        comm: Communicator,
        fields: Sequence[Index] | None = None,
        depth: float = 1e-3,
    ) -> None:
        self.rtol, self.comm, self.fields = rtol, comm, fields
        self._atol, self._depth = atol, depth
        self.controlled: Index = slice(None)  # the components or fields that decide the step size
        self.allowance = 0.0  # a further absolute tolerance

    def start(self, values: Array) -> None:
        """Forget the past, and begin at ``values``."""
        self.last_values = values
        self._last = self._peak = self._sizes(values)
        self._set_floor(self._peak)

    def accept(self, values: Array) -> None:
        """Note the values of an accepted step."""
        self.last_values, self._last = values, self._sizes(values)
        if (self._last > self._peak).any():
            self._peak = np.maximum(self._peak, self._last)
            self._set_floor(self._peak)

    def scale(self, values: Array, sharpness: float = 1.0) -> Array:
        """Return the errors allowed at ``values``, over ``sharpness`` but not below rounding."""
        sizes = np.maximum(self._sizes(values), self._last)
        if self._at_rest:
            self._set_floor(sizes if sizes.ndim == 1 else sizes.max(axis=0))
            self._at_rest = True
        floor = (self._floor + self.allowance) / sharpness + self._noise
        return floor + sizes * (self.rtol / sharpness + _NOISE)

    def norm(self, error: Array, scale: Array) -> float:
        """Return the largest ratio of ``error`` to ``scale``."""
        return float((self._sizes(error) / scale).max())

    def step_error(self, error: Array, scale: Array) -> float:
        """Return `norm` over the components that decide the step size."""
        return float((self._sizes(error) / scale)[self.controlled].max())

    @property
    def relative(self) -> bool:
        """Whether the tolerance has no absolute part."""
        return self._atol is None or not np.any(self._atol)

    @property
    def never_moved(self) -> bool:
        """Whether all that decides the step size has been zero so far."""
        return not self._peak[self.controlled].any()

    @property
    def size(self) -> float:
        """The largest entry of the last accepted values."""
        return float(self._last.max())

    @property
    def typical(self) -> Array:
        """A size for each component that is small, but well above its rounding noise."""
        return 1e-3 * self._peak + 1e-6 * self._last.max() * (self._peak == 0)

    @property
    def finest(self) -> float:
        """The smallest error allowed at the largest values so far."""
        return float((self._floor + self.rtol * self._peak).min())

    def state(self) -> State:
        return {"last": self._last, "peak": self._peak}

    def restore(self, state: State, last_values: Array) -> None:
        self.last_values, self._last, self._peak = last_values, state["last"], state["peak"]
        self._set_floor(self._peak)

    def _sizes(self, values: Array) -> Array:
        if self.fields is None:
            return np.abs(values)
        parts = (values[..., field] for field in self.fields)
        local = [max(part.max(initial=0.0), -part.min(initial=0.0)) for part in parts]
        return self.comm.maximum(np.fmin(local, np.inf))  # MPI's maximum could lose a NaN

    def _set_floor(self, peak: Array) -> None:
        largest = peak.max()
        self._at_rest = largest == 0
        self._noise = _NOISE * peak + _TINY
        if self._atol is not None:
            self._floor = self._atol
        else:
            # The second term keeps a component that is only rounding noise from being chased.
            self._floor = self._depth * self.rtol * peak + max(1e-6 * self.rtol, _NOISE) * largest
