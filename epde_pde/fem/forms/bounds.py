"""Lower and upper bounds on the dofs of the unknown."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import is_nodal, parts_of, standalone
from epde_pde.fem.forms.periodic import Ties
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.forms.values import check_free_of, interpolator

_ROUNDING = 1e-12  # a value may pass its bound by this share of their sizes


class Bounds:
    """What the user gives as ``bounds``. `evaluate` brings the owned `low` and `high` to a time."""

    def __init__(self, bounds: Any, residual: Residual, ties: Ties) -> None:
        self._u, self._ties, self._comm = residual.u, ties, residual.comm
        self.low, self.high = limits = np.outer([-math.inf, math.inf], np.ones(self._u.space.owned))
        self._writers: list[Callable[[float], None]] = []
        self.given: list[Any] = []
        self.spaces: list[fem.FunctionSpace] = []  # that have a bound
        for number, (label, own) in enumerate(_of_each_unknown(bounds, len(self._u.functions))):
            whole, rows = self._u.space.spaces[number], limits[:, self._u.space.ranges[number]]
            for name, pair, space in _pairs(label, own, whole):
                for side, value, row in zip(("lower", "upper"), pair, rows, strict=True):
                    if value is not None:
                        self.given.append(value)
                        self._take(f"The {side} bound in {name}", value, whole, space, row)

    def __bool__(self) -> bool:
        return bool(self.spaces)

    def evaluate(self, t: float) -> None:
        """Bring the bounds to the time ``t``. This needs no other rank."""
        for write in self._writers:
            write(t)
        if len(crossed := np.flatnonzero(~(self.low <= self.high))):
            at = crossed[0]
            raise ValueError(
                f"bounds must be (low, high) with low ≤ high, but are ({self.low[at]:g}, "
                f"{self.high[at]:g}) at {self._u.place_of(at)} and t = {t:g}."
            )

    def join_images(self) -> None:
        """Give periodic images, which share one value, the tightest of their bounds."""
        if not (self.spaces and self._ties):
            return
        low, high = self._ties.greatest(self.low), -self._ties.greatest(-self.high)
        size = np.abs(low[np.isfinite(low)]).max(initial=0.0)
        with self._comm.together():
            if len(crossed := np.flatnonzero(low > high + _ROUNDING * size)):
                at = crossed[0]
                raise ValueError(
                    f"bounds leave no value at {self._u.place_of(at)} and its periodic images: "
                    f"one needs at least {low[at]:g}, and another at most {high[at]:g}."
                )
        self.low[:], self.high[:] = low, np.maximum(low, high)

    def clipped(self, values: Array) -> Array:
        """Return the nearest owned ``values`` that keep the bounds, but for released dofs."""
        if not self.spaces:
            return values
        dofs = len(self.low)
        return np.hstack([np.clip(values[..., :dofs], self.low, self.high), values[..., dofs:]])

    def release(self, dofs: Array) -> None:
        """Take the bounds from ``dofs`` whose values are set otherwise."""
        self.low[dofs], self.high[dofs] = -math.inf, math.inf

    def check(
        self, what: str, values: Array, dofs: Array, mend: str = "Clip it, or widen bounds."
    ) -> None:
        """Refuse the ``values`` of these ``dofs`` if they lie outside the bounds."""
        low, high = self.low[dofs], self.high[dofs]
        excess = np.abs(values - np.clip(values, low, high))
        if excess.max(initial=0.0) > _ROUNDING * np.abs(values).max(initial=0.0):
            at = excess.argmax()
            raise ValueError(
                f"{what} is {values[at]:.12g} at {self._u.place_of(dofs[at])}, outside the bounds "
                f"({low[at]:.12g}, {high[at]:.12g}). {mend}"
            )

    def warn_of_impacts(self, inertial: Array) -> None:
        """Warn if any of the ``inertial`` dofs, which have a velocity, has a bound."""
        if not self.spaces:
            return
        if self._comm.any((np.isfinite(self.low) | np.isfinite(self.high))[inertial].any()):
            self._comm.warn(
                "bounds act on a field with an order above 1, but no law says how it rebounds. "
                "If it strikes one, the result depends on the steps. Put a contact force in the "
                "form instead, such as k * max_value(-u, 0)**1.5."
            )

    def _take(
        self, name: str, value: Any, whole: fem.FunctionSpace, V: fem.FunctionSpace, row: Array
    ) -> None:
        check_free_of(self._u, name, value)
        self.spaces.append(V)
        if isinstance(value, fem.Function) and value.function_space == whole and V is whole:
            self._writers.append(lambda t: np.copyto(row, value.x.array[: len(row)]))
            return
        for part in parts_of(V):
            if not is_nodal(part):
                raise ValueError(f"{name} needs dofs that are values at points, as Lagrange's are.")
            self._writers.append(_writer(name, value, part.space, row))


def _writer(name: str, value: Any, V: fem.FunctionSpace, row: Array) -> Callable[[float], None]:
    own, places = standalone(V)
    places = places[owned := places < len(row)]
    if isinstance(value, numbers.Real):  # which may be infinite
        return lambda t: row.put(places, float(value))
    interpolate = interpolator(name, value, function := fem.Function(own))

    def write(t: float) -> None:
        interpolate(t)
        row[places] = function.x.array[owned]

    return write


def has_pairs(bounds: Any) -> bool:
    """Say whether ``bounds`` lists an entry for each part, and is not one (low, high) for all."""
    return isinstance(bounds, list | tuple) and any(isinstance(b, list | tuple) for b in bounds)


def _of_each_unknown(bounds: Any, count: int) -> list[tuple[str, Any]]:
    """Return the name and the entry of ``bounds`` for each of so many unknowns."""
    if count == 1 or not has_pairs(bounds):
        return [("bounds", bounds)] * count
    if len(bounds) != count:
        raise ValueError(
            f"bounds must list a pair (low, high) or None for each of {count} unknowns."
        )
    return [(f"bounds[{number}]", own) for number, own in enumerate(bounds)]


def _pairs(name: str, bounds: Any, V: fem.FunctionSpace) -> Iterator[tuple[str, Any, Any]]:
    """Yield each (low, high) with its name, and the space that it is for."""
    if bounds is None:
        return
    subspaces = [V.sub(number) for number in range(V.num_sub_spaces)]
    if has_pairs(bounds):
        for spaces in (subspaces, [part.space for part in parts_of(V)]):
            if len(spaces) == len(bounds):
                for number, space in enumerate(spaces):
                    yield from _pairs(f"{name}[{number}]", bounds[number], space)
                return
    elif isinstance(bounds, list | tuple) and len(bounds) == 2:
        yield name, bounds, V
        return
    each = f", or one such pair or None for each of the {len(subspaces)} parts" * bool(subspaces)
    raise ValueError(f"{name} must be a pair (low, high){each}; got {bounds!r:.100}.")
