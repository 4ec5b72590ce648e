"""Checking the tags of measures, which DOLFINx takes on trust."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import mesh

from epde_pde.fem.backend.parallel import MpiCommunicator

# For each type of integral: its measure, what that runs over, and their codimension.
_MEASURES = {
    "cell": ("dx", "cell", 0),
    "exterior_facet": ("ds", "boundary facet", 1),
    "interior_facet": ("dS", "interior facet", 1),
}


def check_measures(domain: mesh.Mesh, form: ufl.Form, comm: MpiCommunicator) -> None:
    """Refuse tags that do not fit ``domain``, and warn of a term that covers nothing.

    This is collective.
    """
    tagged = {
        (each.integral_type(), each.subdomain_id(), id(data := each.subdomain_data())): data
        for each in form.integrals()
        if each.integral_type() in _MEASURES and each.ufl_domain() == domain.ufl_domain()
    }
    for (kind, tag, _), data in tagged.items():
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
                    f"The subdomain_data of {name} are tags of another mesh than u's. Make them "
                    "on that of u, with meshtags or read_mesh."
                )
            if data.dim != dim:
                raise ValueError(
                    f"The subdomain_data of {name} tag entities of dimension {data.dim}. Give "
                    f"it the tags of the {entity}s, which have dimension {dim}."
                )
            found = _covers_any(domain, kind, data, tag)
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


def _covers_any(domain: mesh.Mesh, kind: str, tags: Any, tag: int) -> bool:
    """Say whether an entity that this rank owns has the ``tag``, and suits this ``kind``."""
    topology, entities = domain.topology, tags.find(tag)
    if kind == "cell":
        return len(entities) > 0
    topology.create_entities(tags.dim)
    topology.create_connectivity(tags.dim, topology.dim)
    owned = entities[entities < topology.index_map(tags.dim).size_local]
    outside = np.isin(owned, mesh.exterior_facet_indices(topology))
    return bool((outside == (kind == "exterior_facet")).any())
