"""Refusing data that belong to a mesh in which DOLFINx could not find them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from ufl.algorithms.analysis import extract_type

from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.backend.spaces import geometry_nodes
from epde_pde.fem.backend.submeshes import covers, map_between, mesh_of
from epde_pde.fem.forms.derivative import TimeOperator
from epde_pde.fem.forms.measures import entities_of
from epde_pde.fem.forms.points import PointOperand

_MEND = "Bring a function over with interpolate_nonmatching, or with interpolate for a submesh."


def check_expression_on(domain: mesh.Mesh, name: str, expression: Any) -> None:
    """Refuse an ``expression`` that DOLFINx would read in the wrong cells. This is collective.

    It takes a function's values by the number of the cell, whichever mesh that belongs to.
    """
    own = domain.ufl_domain()
    foreign = [each for each in _fields(expression, own) if _domain_of(each) != own]
    if foreign and domain.comm.allreduce(not all(_is_twin(f, domain) for f in foreign), MPI.LOR):
        raise ValueError(f"{name} holds a function or a quantity of another mesh. {_MEND}")


def check_form_on(
    u: ProductFunction, form: ufl.Form, maps: Sequence[Any], comm: MpiCommunicator
) -> None:
    """Refuse a residual with a term whose meshes none of the ``maps`` joins."""
    for integral in form.integrals():
        own, integrand = integral.ufl_domain(), integral.integrand()
        nodes = extract_type(integrand, TimeOperator)
        inside = [
            x for n in nodes for x in (n.operand, n.order) if isinstance(x, ufl.core.expr.Expr)
        ]
        tests = extract_type(integrand, ufl.Argument)
        unknowns = {test: f"the test function of {u.name_of(test.part() or 0)}" for test in tests}
        unknowns |= {function: u.name_of(number) for number, function in enumerate(u)}
        fields = {each for x in (integrand, *inside) for each in _fields(x, own)} - nodes
        # Sorted, so that all ranks take their turns alike.
        for each in sorted(fields | tests, key=lambda each: unknowns.get(each, "~")):
            if _domain_of(each) != own:
                _check_foreign(integral, each, unknowns.get(each), maps, comm)


def check_gradients(form: ufl.Form, operands: Iterable[PointOperand]) -> None:
    """Refuse the gradient of a function on facets in another mesh's ds, which FFCx gets wrong."""
    terms = [(each.ufl_domain(), each.integrand()) for each in form.integrals()]
    terms += [(each.points.domain.ufl_domain(), each.expression) for each in operands]
    for own, x in terms:
        for gradient in extract_type(x, ufl.classes.Grad):
            if _dimension(_domain_of(gradient)) != _dimension(own):
                raise ValueError(
                    "F takes a gradient on a submesh of facets, in an integral over the whole "
                    'mesh. Give that term the submesh\'s own measure, ufl.Measure("dx", submesh).'
                )


def _check_foreign(
    integral: ufl.Integral, field: Any, name: str | None, maps: Sequence[Any], comm: MpiCommunicator
) -> None:
    """``name`` is that of an unknown or a test function, and None for data."""
    own, other, kind = integral.ufl_domain(), _domain_of(field), integral.integral_type()
    if isinstance(field, ufl.classes.GeometricQuantity):
        raise ValueError(
            f"F or an order in it holds {field} of another mesh than that of its integral. Take "
            "it from the mesh of the measure."
        )
    if (entity_map := map_between(own, other, maps)) is None:
        if name is None:
            raise ValueError(
                f"F or an order in it holds a function of another mesh than its integral's. {_MEND}"
            )
        raise ValueError(
            f"F integrates over another mesh than that of {name}, and entity_maps has no map "
            "between them. Take dx and ds from that mesh, or pass the second result of "
            "mesh.create_submesh in entity_maps=[...]."
        )
    dim = _dimension(own) - (kind != "cell")
    if not dim <= _dimension(other) <= _dimension(own):
        raise ValueError(
            f"F holds {name or field} in an integral whose mesh has another dimension. Where a "
            "mesh and its facets meet in one term, take ds or dS from the whole mesh. A global "
            "unknown may instead have its space on the submesh."
        )
    tags, tag = integral.subdomain_data(), integral.subdomain_id()
    is_known = isinstance(tag, str) or hasattr(tags, "find")
    if not (name and is_known) or (kind == "interior_facet" and dim < _dimension(other)):
        return  # data count as zero beyond their mesh, and dS may use one side alone
    if comm.any(not covers(entity_map, other, entities_of(mesh_of(own), kind, tags, tag), dim)):
        raise ValueError(
            f"F holds {name} in an integral that reaches beyond its submesh. Tag the cells or "
            "facets of that submesh, and integrate over those alone, as with ds(1)."
        )


def _dimension(domain: ufl.Mesh) -> int:
    return domain.ufl_cargo().topology.dim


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
