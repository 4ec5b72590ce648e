"""Noticing when what a form depends on has changed."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator

_WEIGHTS = np.random.default_rng(0).uniform(1, 2, 96)


class ChangeDetector:
    """Compares functions, constants and meshes with their values at the last look."""

    def __init__(self, groups: Sequence[Collection[Any]], comm: MpiCommunicator) -> None:
        self._groups = [[id(source) for source in group] for group in groups]
        self._sources = {id(source): source for group in groups for source in group}
        self._comm = comm
        self._seen: dict[int, Array] = {}
        self._user_turns = -1

    def forget(self) -> None:
        """Take everything for changed at the next look."""
        self._seen, self._user_turns = {}, -1

    def changed(self, user_turns: int, remember: bool = True) -> list[bool]:
        """Say, for each group, whether it has changed on any rank. At first, all have.

        Unless the user's code has had another turn, only the clock, a constant, can have moved.
        """
        moved, unattended = set(), user_turns == self._user_turns
        if remember:
            self._user_turns = user_turns
        for key, source in self._sources.items():
            if unattended and not isinstance(source, fem.Constant):
                continue
            values = values_of(source)
            if key not in self._seen or not np.array_equal(values, self._seen[key]):
                moved.add(key)
                if remember:
                    self._seen[key] = values.copy()
        flags = np.array([not moved.isdisjoint(group) for group in self._groups])
        return [bool(flag) for flag in self._comm.maximum(flags)]


def inputs(form: ufl.Form, unknowns: Collection[Any] = ()) -> list[Any]:
    """Return all that the assembled ``form`` depends on, apart from ``unknowns``."""
    domains = dict.fromkeys(integral.ufl_domain() for integral in form.integrals())
    return [*domains, *data_in(form, unknowns)]


def data_in(x: Any, unknowns: Collection[Any] = ()) -> list[Any]:
    """Return the constants and functions in a form or an expression, apart from ``unknowns``."""
    return [*extract_constants(x), *(c for c in extract_coefficients(x) if c not in unknowns)]


def values_of(source: Any) -> Array:
    """Return numbers that change when a function, a mesh or a constant does."""
    if isinstance(source, fem.Function):
        return source.x.array
    if isinstance(source, ufl.Mesh):
        # Coordinates are all of one size, so weighted sums show a move, at a quarter of the cost.
        flat = source.ufl_cargo().geometry.x.ravel()
        whole = len(flat) - len(flat) % len(_WEIGHTS)
        return np.append(flat[:whole].reshape(-1, len(_WEIGHTS)) @ _WEIGHTS, flat[whole:])
    return np.asarray(source.value)


def arrays_in(value: Any) -> list[Array]:
    """Return the values of the constants and functions in a ``value``, if that is UFL."""
    if not isinstance(value, ufl.core.expr.Expr):
        return []
    return [values_of(each) for each in data_in(value)]
