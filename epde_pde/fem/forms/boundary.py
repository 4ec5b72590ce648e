"""Dirichlet conditions whose values may move."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import cell_dofs, owned_count, standalone, unrolled
from epde_pde.fem.forms.values import interpolator


class MovingCondition:
    """What `dirichletbc` returns. ``dofs`` are places in the array of the unknown."""

    def __init__(self, value: Any, dofs: Any, V: fem.FunctionSpace) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be the space of u, or a part of it like W.sub(0), not {V!r}.")
        self.space, self.value = V, value
        own, places = standalone(V)
        self.dofs = _checked_dofs(dofs, V, places)
        ranking = np.argsort(places)
        self._sources = ranking[np.searchsorted(places, self.dofs, sorter=ranking)]
        self._function = fem.Function(own)
        cells = np.flatnonzero(np.isin(cell_dofs(V), self.dofs).any(axis=1)).astype(np.int32)
        self._interpolate = interpolator("The boundary value", value, self._function, cells)
        self._stale = True

    def write(self, array: Array, t: float) -> None:
        """Put the values at the time ``t`` into ``array``."""
        if self._stale:
            self._interpolate(t)
            self._stale = not isinstance(self.value, int | float | tuple)
        array[self.dofs] = self._function.x.array[self._sources]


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
    """All Dirichlet conditions on ``u``. Where two meet, the later one holds, as in DOLFINx."""

    def __init__(self, bcs: Any, u: fem.Function) -> None:
        single = isinstance(bcs, fem.DirichletBC | MovingCondition)
        self._bcs = [bcs] if single else list(bcs or ())
        dofs = [_constrained(f"bcs[{number}]", bc, u) for number, bc in enumerate(self._bcs)]
        joined = np.unique(np.concatenate([np.zeros(0, np.int32), *dofs]))
        self.dofs = joined[joined < owned_count(u.function_space)]
        self.values = np.zeros(len(self.dofs))
        self._scratch = np.empty_like(u.x.array)
        given = [bc.value for bc in self._bcs if isinstance(bc, MovingCondition)]
        self.calls_user = any(callable(g) and not isinstance(g, ufl.core.expr.Expr) for g in given)

    def evaluate(self, t: float) -> None:
        """Bring `values` to the time ``t``."""
        for bc in self._bcs:
            if isinstance(bc, MovingCondition):
                bc.write(self._scratch, t)
            else:
                bc.set(self._scratch)
        self.values = self._scratch[self.dofs]


def _constrained(name: str, bc: Any, u: fem.Function) -> Array:
    """Return the dofs of a condition, which DOLFINx would ignore if it were on another space."""
    if isinstance(bc, MovingCondition):
        space, dofs = bc.space, bc.dofs
        if _involves(bc.value, u):
            raise ValueError(f"{name} depends on u; write that condition into the form.")
    elif isinstance(bc, fem.DirichletBC):
        space, dofs = bc.function_space, bc.dof_indices()[0]
    else:
        raise TypeError(f"{name} must be made by dirichletbc, but is {bc!r}.")
    if not u.function_space._cpp_object.contains(getattr(space, "_cpp_object", space)):
        raise ValueError(
            f"{name} belongs to another space than u. Make it with u.function_space, or with a "
            "part of that such as u.function_space.sub(0)."
        )
    return dofs


def _involves(value: Any, u: fem.Function) -> bool:
    return isinstance(value, ufl.core.expr.Expr) and u in ufl.algorithms.extract_coefficients(value)
