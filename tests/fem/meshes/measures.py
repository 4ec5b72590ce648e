"""What the tests of meshes measure, on any number of ranks."""

import warnings
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import WORLD

from epde_pde.fem import read_mesh

DATA = Path(__file__).with_name("data")


def size(measure):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(1 * measure)))


def rim_size(data, tag=7):
    return size(ufl.Measure("ds", data.mesh, tag, subdomain_data=data.facet_tags))


def read(path, **options):
    """Return the mesh, and the text of all warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = read_mesh(path, **options)
    return data, WORLD.bcast(" ".join(str(warning.message) for warning in caught))


def written(path, content):
    """Write text, bytes or a mesh of meshio's on rank 0."""
    if WORLD.rank == 0:
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            content.write(path)
    return path


def extent(data):
    """Return the measure of the mesh and that of its boundary."""
    return size(ufl.dx(data.mesh)), size(ufl.ds(data.mesh))


def midpoints(data, dim, entities):
    """Return the sorted midpoints of the entities of all ranks."""
    owned = entities[entities < data.mesh.topology.index_map(dim).size_local]
    points = np.concatenate(WORLD.allgather(mesh.compute_midpoints(data.mesh, dim, owned)))
    return sorted(map(tuple, points.round(9).tolist()))


def census(data):
    """Return the number of cells, and that of the entities in each region and each boundary."""
    topology = data.mesh.topology
    dim = topology.dim
    return (
        topology.index_map(dim).size_global,
        {key: len(midpoints(data, dim, data.region(key))) for key in data.regions},
        {key: len(midpoints(data, dim - 1, data.boundary(key))) for key in data.boundaries},
    )
