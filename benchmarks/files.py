"""The cost of reading a mesh, and of writing a frame."""

import tempfile
from importlib import import_module
from importlib.util import find_spec
from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from harness import Heat, seconds, side_by_side

from epde_pde.fem import read_mesh


def frames(quick):
    """A run that writes at every step takes turns with one that does not."""
    heat, turns = (Heat(20), 5) if quick else (Heat(499), 60)
    for suffix in (".pvd", ".bp"):
        with tempfile.TemporaryDirectory() as folder:
            plain, recording = (heat.stepper(dt=1 / turns) for _ in range(2))
            recording.record(Path(folder) / f"u{suffix}")
            runs = iter(plain), iter(recording)
            side_by_side(runs, 1)  # the factorizations
            step, both = side_by_side(runs, turns - 1)
            size = sum(path.stat().st_size for path in Path(folder).rglob("*")) / (turns + 1)
        yield (
            f"a `{suffix}` frame over a BDF2 step, {heat.dofs:,} dofs",
            f"{both / step - 1:.2f} ({1e3 * (both - step):.0f} ms, {size / 1e6:.1f} MB)",
        )


def reading(quick):
    """Gmsh writes the files, and DOLFINx's reader needs it too."""
    try:
        import gmsh
    except (ImportError, OSError):
        yield "`read_mesh` over DOLFINx's reader", "not measured: `pip install gmsh`"
        return
    module = "gmsh" if find_spec("dolfinx.io.gmsh") else "gmshio"  # its name in DOLFINx 0.9
    reader = import_module(f"dolfinx.io.{module}").read_from_msh
    square = mesh.create_unit_square(MPI.COMM_SELF, *[6 if quick else 240] * 2)
    cube = mesh.create_unit_cube(MPI.COMM_SELF, *[3 if quick else 55] * 3)
    for domain, groups in ((square, 9 if quick else 900), (cube, 2)):
        dim, ratios = domain.topology.dim, []
        for version, binary in ((4.1, 0), (4.1, 1), (2.2, 0), (2.2, 1)):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "mesh.msh"
                _write(gmsh, domain, groups, path, MshFileVersion=version, Binary=binary)
                ours = seconds(lambda path=path: read_mesh(path))
                theirs = seconds(lambda p=path, d=dim: _quietly(gmsh, reader, p, d))
                ratios.append(ours / theirs)
        cells = domain.topology.index_map(dim).size_global
        yield (
            f"`read_mesh` over DOLFINx's reader, {cells:,} cells in {groups} groups",
            f"{min(ratios):.2f} to {max(ratios):.2f} (binary 2.2: {ours:.1f} and {theirs:.1f} s)",
        )


def _quietly(gmsh, reader, path, dim):
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 0)
    reader(path, MPI.COMM_WORLD, gdim=dim)


def _write(gmsh, domain, groups, path, **options):
    """Write the cells in so many groups, and the boundary in one."""
    dim, tags = domain.topology.dim, count(1)
    domain.topology.create_connectivity(dim - 1, dim)
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    pieces = [(dim, some) for some in np.array_split(cells, groups)]
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 0)
    for own, entities in [*pieces, (dim - 1, mesh.exterior_facet_indices(domain.topology))]:
        gmsh.model.addDiscreteEntity(own, tag := next(tags))
        if tag == 1:
            x = domain.geometry.x
            gmsh.model.mesh.addNodes(own, tag, 1 + np.arange(len(x)), x.ravel())
        nodes = 1 + mesh.entities_to_geometry(domain, own, entities)
        gmsh.model.mesh.addElementsByType(tag, {1: 1, 2: 2, 3: 4}[own], [], nodes.ravel())
        gmsh.model.addPhysicalGroup(own, [tag], tag, f"group {tag}")
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.write(str(path))
    gmsh.finalize()
