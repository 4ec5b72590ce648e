"""Forms that join a mesh to its submeshes, in the ways of each release of DOLFINx."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_constants

from epde_pde.checks import Array

_HAS_ENTITY_MAPS = hasattr(mesh, "EntityMap")  # from DOLFINx 0.10 on


def check_version(feature: str) -> None:
    """Refuse a ``feature`` that needs DOLFINx's entity maps and blocks, if it has none."""
    if not _HAS_ENTITY_MAPS:
        raise NotImplementedError(
            f"{feature} needs DOLFINx 0.10 or later, but this is {dolfinx.__version__}. Upgrade "
            "it, or put fields that share a mesh into one mixed element."
        )


def checked_maps(entity_maps: Any) -> list[Any]:
    """Return the user's ``entity_maps`` as a list."""
    if entity_maps is None or (isinstance(entity_maps, list | tuple) and not entity_maps):
        return []
    check_version("entity_maps")
    maps = list(entity_maps) if isinstance(entity_maps, list | tuple) else [entity_maps]
    if not all(isinstance(each, mesh.EntityMap) for each in maps):
        raise TypeError(
            "entity_maps must list the second result of mesh.create_submesh for each submesh, "
            f"not {entity_maps!r:.80}."
        )
    return maps


def mesh_of(domain: ufl.Mesh) -> mesh.Mesh:
    """Return the mesh that UFL knows as this ``domain``."""
    return mesh.Mesh(domain.ufl_cargo(), domain)


def map_between(one: ufl.Mesh, other: ufl.Mesh, maps: Sequence[Any]) -> Any:
    """Return that one of the user's ``maps`` which joins two meshes, or None."""
    topologies = [each.ufl_cargo().topology for each in (one, other)]
    for each in maps:
        ends = each._cpp_object.topology, each._cpp_object.sub_topology
        if {*map(id, ends)} == {*map(id, topologies)}:
            return each
    return None


def covers(entity_map: Any, submesh: ufl.Mesh, entities: Array, dim: int) -> bool:
    """Say whether a ``submesh`` has these ``entities`` of dimension ``dim``, or their cells."""
    if entity_map._cpp_object.sub_topology is not submesh.ufl_cargo().topology:
        return True  # it is the parent
    if dim < entity_map.dim:
        entities = mesh.compute_incident_entities(entity_map.topology, entities, dim, dim + 1)
    return bool((entity_map.sub_topology_to_topology(entities, True) >= 0).all())


def facet_mesh(domain: mesh.Mesh, facets: Array) -> tuple[mesh.Mesh, Any]:
    """Return the mesh of some owned ``facets``, and its map for `compiled`."""
    dim = domain.topology.dim - 1
    submesh, entity_map = mesh.create_submesh(domain, dim, facets)[:2]
    if _HAS_ENTITY_MAPS:
        return submesh, entity_map
    everywhere = domain.topology.index_map(dim)
    inverse = np.full(everywhere.size_local + everywhere.num_ghosts, -1, np.int32)
    inverse[entity_map] = np.arange(len(entity_map))
    return submesh, (submesh, inverse)


def compiled(form: ufl.Form, maps: Sequence[Any], options: dict[str, Any]) -> fem.Form:
    """Return a ``form`` on one mesh, ready to be assembled. ``options`` are for `fem.form`."""
    domain = form.integrals()[0].ufl_domain()
    foreign = [each for each in extract_constants(form) if each.ufl_domain() != domain]
    if maps and foreign:
        form = ufl.replace(form, {each: _SharedConstant(each, domain) for each in foreign})
    joined = {"entity_maps": list(maps) if _HAS_ENTITY_MAPS else dict(maps)} if maps else {}
    return fem.form(form, **options, **joined)


class _SharedConstant(ufl.Constant):
    """A ``constant`` on another ``domain``. FFCx fails on a parent's in a submesh's dx."""

    def __init__(self, constant: fem.Constant, domain: ufl.Mesh) -> None:
        super().__init__(domain, constant.ufl_shape)
        self._cpp_object = constant._cpp_object
