"""`read_mesh` and its result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.meshes.distribution import distributed_mesh, local_rows
from epde_pde.fem.meshes.formats.choice import read_file
from epde_pde.fem.meshes.groups import Groups, Index
from epde_pde.fem.meshes.slips import slips
from epde_pde.fem.meshes.survey import Survey

_KINDS = ("cells", "facets", "ridges", "peaks")  # by how far their dimension lies below the mesh's
_GROUPS = (("region", "regions"), ("boundary", "boundaries"))  # likewise


class PhysicalGroup(NamedTuple):
    """The dimension of a named group, and its value in the tags of that dimension."""

    dim: int
    tag: int


class _Members(NamedTuple):
    """The groups of one dimension on this rank: an entity for each of the ``rows``."""

    known: Index
    entities: Array
    rows: Array

    def keys(self) -> list[str | int]:
        layers, tags, names = self.known
        present = {*tags}
        named = {name for name, tag in names.items() if tag in present}
        return [
            *sorted(named),
            *sorted(present - {*names.values()}),
            *(name for name, _ in layers if name and name not in named),
        ]

    def find(self, key: str | int) -> Array | None:
        layers, tags, names = self.known
        if (tag := names.get(key) if isinstance(key, str) else key) in tags:
            in_use = np.array([used for _, used in layers])[self.rows["layer"]]
            return np.unique(self.entities[in_use & (self.rows["tag"] == tag)])
        if key and (numbers := [n for n, (name, _) in enumerate(layers) if name == key]):
            return np.unique(self.entities[self.rows["layer"] == numbers[0]])
        return None


@dataclass(frozen=True)
class MeshData:
    """A mesh with its groups, like DOLFINx's ``MeshData``. Tags are None if the file has none.

    ``ridge_tags`` and ``peak_tags`` are two and three dimensions below the cells. If a name serves
    in several dimensions, the lower ones are in ``physical_groups`` as, say, "wall (facets)".
    """

    mesh: mesh.Mesh
    cell_tags: mesh.MeshTags | None
    facet_tags: mesh.MeshTags | None
    ridge_tags: mesh.MeshTags | None
    peak_tags: mesh.MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    _members: dict[int, _Members] = field(repr=False)
    _doubts: list[str] = field(repr=False)

    @property
    def boundaries(self) -> list[str | int]:
        """What `boundary` takes: the names, and the tags that have none."""
        return self._keys(self.mesh.topology.dim - 1)

    @property
    def regions(self) -> list[str | int]:
        """What `region` takes."""
        return self._keys(self.mesh.topology.dim)

    def boundary(self, name: str | int) -> Array:
        """Return this rank's facets in the group with this name or tag."""
        return self._find(1, name)

    def region(self, name: str | int) -> Array:
        """Return this rank's cells in the group with this name or tag."""
        return self._find(0, name)

    def _keys(self, dim: int) -> list[str | int]:
        return self._members[dim].keys() if dim in self._members else []

    def _find(self, depth: int, key: str | int) -> Array:
        tdim = self.mesh.topology.dim
        groups = {tdim - dim: members.find(key) for dim, members in self._members.items()}
        if (found := groups.get(depth)) is not None:
            return found
        (one, many), hints = _GROUPS[depth], self._doubts
        if others := [n for n, entities in groups.items() if entities is not None]:
            if (other := min(others)) < len(_GROUPS):
                kind = _GROUPS[other][0]
                hint = f"{key!r} is a {kind}: call {kind}({key!r})."
            else:
                hint = f"{key!r} is a group of {_KINDS[other]}: see {_KINDS[other][:-1]}_tags."
            # Each dimension numbers its own tags, so a number may still be one that was not read.
            hints = [hint] if isinstance(key, str) else [hint, *hints]
        known = self._keys(tdim - depth) or "none"
        raise ValueError(
            " ".join([f"The mesh has no {one} {key!r}; its {many} are: {known}.", *hints])
        )


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    name: str | None = None,
    facets: str | os.PathLike[str] | None = None,
    tags: str | Sequence[str] = (),
) -> MeshData:
    """Read a mesh with its groups, and share it out over ``comm``.

    The cells of the highest dimension form the mesh; they may be curved. If z is zero throughout,
    it is dropped, and then y likewise. So a mesh in the plane z = 0 is 2D, and one in any other
    plane is a surface in 3D.

    Parameters
    ----------
    path
        A Gmsh, XDMF, Abaqus or MED file, or any other that meshio reads.
    name
        One of several meshes in an XDMF or MED file. By default it is the first.
    facets
        A second file, from which the groups of facets are taken.
    tags
        The attributes to take the tags from, if the file has several.

    Examples
    --------
    >>> data = read_mesh("demos/plate.msh")
    >>> sorted(data.physical_groups)
    ['hole', 'left', 'plate', 'right']
    >>> facets = data.boundary("hole")
    """
    ranks = MpiCommunicator(comm)

    def read() -> tuple[Survey, Groups, list[str]]:
        content = read_file(Path(path), name)
        survey = Survey(Path(path), content)
        doubts = content.doubts + slips(content, survey)
        if facets is not None:
            survey.adopt_facets(Path(facets), read_file(Path(facets)))
        groups = Groups(content, survey, [tags] if isinstance(tags, str) else tags)
        return survey, groups, [f"{path} {doubt}" for doubt in doubts + groups.doubts]

    survey, groups, doubts = ranks.on_root(read) or (None, None, [])
    indices, names, doubts = ranks.broadcast(groups and (groups.indices, groups.names, doubts))
    for doubt in doubts:
        ranks.warn(doubt, UserWarning)
    domain = distributed_mesh(survey, comm, ranks)
    members = {
        dim: _Members(
            index, *local_rows(domain, dim, groups.tables[dim] if groups else None, ranks)
        )
        for dim, index in indices.items()
    }
    tdim = domain.topology.dim
    cell, facet, ridge, peak = (_mesh_tags(domain, tdim - n, members) for n in range(4))
    return MeshData(
        domain, cell, facet, ridge, peak, _physical_groups(names, tdim), members, doubts
    )


def _mesh_tags(domain: mesh.Mesh, dim: int, members: dict[int, _Members]) -> mesh.MeshTags | None:
    if dim not in members:
        return None
    _, entities, rows = members[dim]
    return mesh.meshtags(domain, dim, entities[rows["shown"]], rows["tag"][rows["shown"]])


def _physical_groups(names: dict[tuple[str, int], int], tdim: int) -> dict[str, PhysicalGroup]:
    highest = {name: dim for name, dim in sorted(names) if dim <= tdim}
    return {
        name if dim >= highest.get(name, 0) else f"{name} ({_KINDS[tdim - dim]})": PhysicalGroup(
            dim, tag
        )
        for (name, dim), tag in names.items()
    }
