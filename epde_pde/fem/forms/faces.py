"""The parts of the boundary that a translation carries onto each other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import mesh
from scipy.spatial import KDTree

from epde_pde.checks import Array
from epde_pde.fem.backend.locating import locate
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import geometry_nodes

_SLACK = 1e-4  # of the thinnest cell at the boundary: mesh files round their coordinates


class Faces(NamedTuple):
    """This rank's facets that a translation carries onto others, and those others."""

    sources: Array
    images: Array


class OuterFacets:
    """The boundary of a mesh, which every rank knows whole. Points within `slack` are the same."""

    def __init__(self, domain: mesh.Mesh, comm: MpiCommunicator) -> None:
        self._domain, self._comm, dim = domain, comm, domain.topology.dim
        domain.topology.create_connectivity(dim - 1, dim)
        self._facets = mesh.exterior_facet_indices(domain.topology)
        gathered = comm.mpi.allgather(_centres_and_normals(domain, self._facets))
        self._ranks = np.repeat(np.arange(comm.size), [len(centres) for centres, _ in gathered])
        self._centres, self._normals = map(np.concatenate, zip(*gathered, strict=True))
        if not len(self._centres):
            raise ValueError("periodic needs a mesh with a boundary, but this one is closed.")
        self.slack = _SLACK * np.linalg.norm(self._normals, axis=1).min()
        self.slack += 1e-14 * np.abs(self._centres).max()
        self._tree = KDTree(self._centres)

    def faces(self, translation: Array, name: str) -> Faces:
        """Return the faces of this ``translation``, or refuse them if they do not match."""
        sources, images = self._paired(translation, name), self._paired(-translation, name)
        if not sources.any():
            extent = np.ptp(self._centres, axis=0)
            raise ValueError(
                f"{name} carries no part of the boundary onto another: "
                f"{self.text(self._centres[(self._centres @ translation).argmin()])}, for one, "
                f"has no partner. The mesh measures {self.text(extent)}; give whole periods."
            )
        own = self._ranks == self._comm.rank
        return Faces(self._facets[sources[own]], self._facets[images[own]])

    def mismatch(self, point: Array, translation: Array, name: str) -> ValueError:
        """Return the error for a ``point`` of a face, whose image is not one of the other face."""
        return ValueError(
            f"{name} joins faces that do not match: {self.text(point)} has no partner at "
            f"{self.text(point + translation)}. Check the translation, and mesh both faces alike; "
            "in Gmsh, declare them Periodic."
        )

    def text(self, point: Array) -> str:
        """Return a ``point`` as a user would write it."""
        cleaned = np.where(np.abs(point) < 1e-6 * self.slack, 0.0, point)
        return f"({', '.join(f'{x:.8g}' for x in cleaned[: self._domain.geometry.dim])})"

    def _paired(self, translation: Array, name: str) -> Array:
        """Say for each facet whether its image is a facet that faces the other way."""
        images, normals = self._centres + translation, self._normals
        gaps, nearest = self._tree.query(images)
        paired = (gaps <= self.slack) & ((normals * normals[nearest]).sum(axis=1) < 0)
        # Any other image must not lie on a face: with the mesh before it, and none behind it.
        rest = np.flatnonzero(~paired)
        rest = rest[self._inside(images[rest] + normals[rest] / 2)]
        rest = rest[~self._inside(images[rest] - normals[rest] / 2)]
        if len(rest):
            raise self.mismatch(self._centres[rest[gaps[rest].argmax()]], translation, name)
        return paired

    def _inside(self, points: Array) -> Array:
        if not len(points):
            return np.zeros(0, bool)
        return self._comm.maximum(locate(self._domain, points).gaps < np.inf) > 0


def _centres_and_normals(domain: mesh.Mesh, facets: Array) -> tuple[Array, Array]:
    """Each normal points outward, and is as long as the way from the centre of the cell."""
    dim, x = domain.topology.dim, domain.geometry.x
    nodes = x[mesh.entities_to_geometry(domain, dim - 1, facets)]
    if not len(facets):
        return np.zeros((0, 3)), np.zeros((0, 3))
    links, centres = domain.topology.connectivity(dim - 1, dim), nodes.mean(axis=1)
    outward = centres - x[geometry_nodes(domain)[links.array[links.offsets[facets]]]].mean(axis=1)
    tangents = np.linalg.svd(nodes - centres[:, None])[2][:, : dim - 1]
    return centres, outward - np.einsum("fti,ftj,fj->fi", tangents, tangents, outward)
