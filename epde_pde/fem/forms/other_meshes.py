"""Refusing data that belong to another mesh than the unknown."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from ufl.algorithms.analysis import extract_type

from epde_pde.fem.backend.spaces import geometry_nodes

_MEND = "Bring a function over with interpolate_nonmatching, or with interpolate for a submesh."


def check_expression_on(domain: mesh.Mesh, name: str, expression: Any) -> None:
    """Refuse an ``expression`` that DOLFINx would read in the wrong cells. This is collective.

    It takes a function's values by the number of the cell, whichever mesh that belongs to.
    """
    own = domain.ufl_domain()
    foreign = [each for each in _fields(expression, own) if _domain_of(each) != own]
    if foreign and domain.comm.allreduce(not all(_is_twin(f, domain) for f in foreign), MPI.LOR):
        raise ValueError(f"{name} holds a function or a quantity of another mesh. {_MEND}")


def check_form_on(domain: mesh.Mesh, form: ufl.Form, inside: Iterable[Any]) -> None:
    """Refuse a residual that leaves the mesh of u, itself or in the expressions ``inside`` a Dt."""
    own = domain.ufl_domain()
    if any(integral.ufl_domain() != own for integral in form.integrals()):
        raise ValueError("F integrates over another mesh than that of u; take dx and ds from that.")
    if any(_domain_of(each) != own for x in (form, *inside) for each in _fields(x, own)):
        raise ValueError(f"F or an order in it holds a function of another mesh than u's. {_MEND}")


def _fields(x: Any, own: ufl.Mesh) -> list[Any]:
    """Return what varies in space, but for x itself, which is the same on any mesh of one kind."""
    return [
        each
        for each in extract_type(x, (ufl.Coefficient, ufl.classes.GeometricQuantity))
        if not isinstance(each, ufl.SpatialCoordinate)
        or _domain_of(each).ufl_coordinate_element() != own.ufl_coordinate_element()
    ]


def _domain_of(terminal: Any) -> ufl.Mesh:
    return ufl.domain.extract_unique_domain(terminal)


def _is_twin(terminal: Any, domain: mesh.Mesh) -> bool:
    """Say whether its mesh has the same cells under the same numbers, as if it were read twice."""
    other = getattr(getattr(terminal, "function_space", None), "mesh", None)
    return other is not None and np.array_equal(
        *(each.geometry.x[geometry_nodes(each)] for each in (other, domain))
    )
