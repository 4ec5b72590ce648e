"""Checking the tags of measures, which DOLFINx takes on trust."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import mesh

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.submeshes import mesh_of

# For each type of integral: its measure, what that runs over, and their codimension.
_MEASURES = {
    "cell": ("dx", "cell", 0),
    "exterior_facet": ("ds", "boundary facet", 1),
    "interior_facet": ("dS", "interior facet", 1),
}


def check_measures(form: ufl.Form, comm: MpiCommunicator) -> None:
    """Refuse tags that do not fit their mesh, and warn of a term that covers nothing.

    This is collective.
    """
    tagged = {
        (each.ufl_domain(), each.integral_type(), each.subdomain_id(), id(data)): data
        for each in form.integrals()
        for data in [each.subdomain_data()]
        if each.integral_type() in _MEASURES
    }
    for (own, kind, tag, _), data in tagged.items():
        domain = mesh_of(own)
        if isinstance(tag, str):  # "everywhere", which reads no tags
            continue
        measure, entity, codimension = _MEASURES[kind]
        name, dim = f"{measure}({tag})", domain.topology.dim - codimension
        if data is None:
            comm.warn(
                f"{name} has no subdomain_data, so DOLFINx may leave its term out. Take it from "
                f'ufl.Measure("{measure}", mesh, subdomain_data=tags).',
                UserWarning,
            )
            continue
        if isinstance(data, list):  # the entities of each tag, packed by the user
            found = any(number == tag and len(entities) for number, entities in data)
        else:
            if comm.any(not _has_same_cells(data.topology, domain.topology)):
                raise ValueError(
                    f"The subdomain_data of {name} are tags of another mesh than its own. Make "
                    "them on that of u, with meshtags or read_mesh."
                )
            if data.dim != dim:
                raise ValueError(
                    f"The subdomain_data of {name} tag entities of dimension {data.dim}. Give "
                    f"it the tags of the {entity}s, which have dimension {dim}."
                )
            found = len(entities_of(domain, kind, data, tag)) > 0
        if not comm.any(found):
            comm.warn(
                f"{name} covers nothing, so its term is left out: no {entity} has the tag {tag} "
                "in its subdomain_data. Correct the tag or the measure, or remove the term.",
                UserWarning,
            )


def _has_same_cells(one: Any, other: Any) -> bool:
    """Say whether two topologies number their cells alike, as for a mesh that was read twice."""
    return one.dim == other.dim and np.array_equal(
        *(each.connectivity(each.dim, 0).array for each in (one, other))
    )


def entities_of(domain: mesh.Mesh, kind: str, tags: Any, tag: int | str) -> Array:
    """Return the owned cells or facets that have the ``tag``, and suit this ``kind``."""
    topology, dim = domain.topology, domain.topology.dim - _MEASURES[kind][2]
    topology.create_entities(dim)
    owned = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    owned = owned if isinstance(tag, str) else np.intersect1d(owned, tags.find(tag))
    if kind == "cell":
        return owned
    topology.create_connectivity(dim, topology.dim)
    return owned[
        np.isin(owned, mesh.exterior_facet_indices(topology)) == (kind == "exterior_facet")
    ]
