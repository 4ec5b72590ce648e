"""Dirichlet conditions whose values may move."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.backend.spaces import cell_dofs, standalone, unrolled
from epde_pde.fem.forms.changes import arrays_in
from epde_pde.fem.forms.periodic import Ties
from epde_pde.fem.forms.values import check_free_of, interpolator


class MovingCondition:
    """What `dirichletbc` returns. ``dofs`` are places in the array of the unknown.

    ``value`` is interpolated into a `function` of its own.
    """

    def __init__(self, value: Any, dofs: Any, V: fem.FunctionSpace) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be the space of u, or a part of it like W.sub(0), not {V!r}.")
        self.space, self.value = V, value
        own, places = standalone(V)
        self.dofs = _checked_dofs(dofs, V, places)
        ranking = np.argsort(places)
        self._sources = ranking[np.searchsorted(places, self.dofs, sorter=ranking)]
        self.function = fem.Function(own)
        cells = np.flatnonzero(np.isin(cell_dofs(V), self.dofs).any(axis=1)).astype(np.int32)
        self._interpolate = interpolator("The boundary value", value, self.function, cells)
        self._stale = True

    def write(self, array: Array, t: float) -> None:
        """Put the values at the time ``t`` into ``array``."""
        if self._stale:
            self._interpolate(t)
            self._stale = not isinstance(self.value, int | float | tuple)
        array[self.dofs] = self.function.x.array[self._sources]

    def places_of(self, dofs: Array) -> Array:
        """Return the places in `function` of some of its ``dofs``."""
        ranking = np.argsort(self.dofs)
        return self._sources[ranking[np.searchsorted(self.dofs, dofs, sorter=ranking)]]


def dirichletbc(value: Any, dofs: Any, V: fem.FunctionSpace) -> MovingCondition:
    """Return the condition u = g(x, t) on ``dofs``, which holds exactly after every step.

    Parameters
    ----------
    value
        A number or vector, a UFL expression (in the stepper's ``t``), or a function ``g(x, t)``
        whose ``x`` has shape (3, points).
    dofs
        What `dolfinx.fem.locate_dofs_topological` or ``locate_dofs_geometrical`` returns.
    V
        The space of ``u``, or a part of it such as ``W.sub(0)``.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    >>> left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    >>> bc = dirichletbc(lambda x, t: np.sin(t), left, V)
    """
    return MovingCondition(value, dofs, V)


def _checked_dofs(dofs: Any, V: fem.FunctionSpace, places: Array) -> Array:
    dofs = np.asarray(dofs)
    if dofs.size and dofs.dtype.kind not in "iu":
        raise TypeError("dofs must be integers, as fem.locate_dofs_topological returns them.")
    dofs = dofs.astype(np.int32)
    dofs = dofs[0] if dofs.ndim == 2 and len(dofs) == 2 else unrolled(dofs.ravel(), V.dofmap.bs)
    if not np.isin(dofs, places).all():
        raise ValueError("dofs do not belong to V; locate them in the same space or subspace.")
    return dofs


class Boundary:
    """All Dirichlet conditions on ``u``. Where two meet, the later one holds, as in DOLFINx.

    Attributes
    ----------
    given
        The owned dofs that a condition names.
    dofs, values
        What the steps hold: those dofs or their masters, and each tied dof at zero.
    """

    def __init__(self, bcs: Any, u: ProductFunction, ties: Ties) -> None:
        single = isinstance(bcs, fem.DirichletBC | MovingCondition)
        self._bcs = [bcs] if single else list(bcs or ())
        self._u, self._ties, self._owned = u, ties, u.space.owned
        arrays, self._places = u.snapshot(), []
        for number, bc in enumerate(self._bcs):
            unknown, dofs = _constrained(f"bcs[{number}]", bc, u)
            own = u.space.ranges[unknown]
            dofs = dofs[dofs < own.stop - own.start]
            self._places.append((arrays[unknown], dofs, own.start + dofs))
        entries = [np.zeros(0, np.int32), *(each[-1] for each in self._places)]
        self.dofs = self.given = np.unique(np.concatenate(entries))
        if ties:
            self._counts = ties.folded(1.0 * np.isin(np.arange(self._owned), self.given))
            self.dofs = np.union1d(np.flatnonzero(self._counts), ties.dofs)
        self.values = np.zeros(len(self.dofs))
        self._scratch = np.zeros(self._owned)
        self.calls_user = any(map(_calls_user, self._bcs))

    def data(self) -> Iterator[Array]:
        """Yield the values of the constants and functions in the conditions."""
        return (array for bc in self._bcs for array in arrays_of(bc))

    def called(self) -> list[Array]:
        """Return what each Python function among them has last given."""
        return [bc.function.x.array for bc in self._bcs if _calls_user(bc)]

    def in_effect(self) -> Iterator[tuple[Any, Array, Array]]:
        """Yield each condition with the owned dofs in which it holds, and their entries."""
        taken = np.zeros(self._owned, bool)
        for bc, (_, dofs, entries) in reversed(list(zip(self._bcs, self._places, strict=True))):
            own, first = np.unique(entries, return_index=True)
            is_free, taken[own] = ~taken[own], True
            yield bc, dofs[first[is_free]], own[is_free]

    def spread_to_images(self, loads: Array) -> Array:
        """Apply the transpose of `pass_to_masters`, which takes the mean over the given images."""
        return self._ties.expanded(loads / np.maximum(self._counts, 1)) if self._ties else loads

    def evaluate(self, t: float) -> None:
        """Read the conditions at the time ``t``. This needs no other rank."""
        for bc, (array, dofs, entries) in zip(self._bcs, self._places, strict=True):
            if isinstance(bc, MovingCondition):
                bc.write(array, t)
            else:
                bc.set(array)
            self._scratch[entries] = array[dofs]
        self.values = self._scratch[self.dofs]

    def pass_to_masters(self) -> Array:
        """Make `values` follow the ties, and return what each `given` dof will then hold."""
        if not self._ties:
            return self.values
        means = self._ties.folded(self._scratch) / np.maximum(self._counts, 1)
        self.values = means[self.dofs]
        return self._ties.expanded(means)[self.given]

    def check_periodic(self, held: Array, size: float) -> None:
        """Refuse values that differ from those ``held``, in fields of this ``size``."""
        gaps = np.abs(held - self._scratch[self.given])
        if gaps.max(initial=0.0) > 1e-6 * size:
            dof = self.given[gaps.argmax()]
            raise ValueError(
                f"bcs give {self._scratch[dof]:.6g} at {self._u.place_of(dof)}, but another value "
                "at its periodic image. Make the boundary values periodic."
            )


def arrays_of(bc: Any) -> list[Array]:
    """Return the values of the constants and functions in one condition."""
    if isinstance(bc, MovingCondition):
        return arrays_in(bc.value)
    return [bc.g.x.array if hasattr(bc.g, "x") else np.asarray(bc.g.value)]


def _calls_user(bc: Any) -> bool:
    value = bc.value if isinstance(bc, MovingCondition) else None
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def _constrained(name: str, bc: Any, u: ProductFunction) -> tuple[int, Array]:
    """Return the unknown and the dofs of a condition. DOLFINx would ignore one on another space."""
    if isinstance(bc, MovingCondition):
        space, dofs = bc.space, bc.dofs
        check_free_of(u, name, bc.value)
    elif isinstance(bc, fem.DirichletBC):
        space, dofs = bc.function_space, bc.dof_indices()[0]
    else:
        raise TypeError(f"{name} must be made by dirichletbc, but is {bc!r}.")
    own = getattr(space, "_cpp_object", space)
    unknowns = [n for n, V in enumerate(u.space.spaces) if V._cpp_object.contains(own)]
    if len(unknowns) > 1:
        raise ValueError(
            f"{name} could be for {' or '.join(map(u.name_of, unknowns))}, which share a space. "
            "Give each a space of its own, as with V.clone()."
        )
    if not unknowns:
        raise ValueError(
            f"{name} belongs to another space than u. Make it with u.function_space, or with a "
            "part of that such as u.function_space.sub(0)."
        )
    return unknowns[0], dofs
