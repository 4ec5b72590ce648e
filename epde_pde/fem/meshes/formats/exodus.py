"""Exodus II, through VTK. meshio drops the groups, and misplaces the nodes of hexahedra."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Marks, check_count
from epde_pde.fem.meshes.formats import vtk

SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")


def read(path: Path) -> Content:
    """Return the undisplaced mesh, with its element blocks, side sets and node sets."""
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    _check_length(path)
    reader: Any = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.SetSqueezePoints(False)  # so that all groups number the nodes alike
    reader.SetApplyDisplacements(False)
    reader.SetGenerateObjectIdCellArray(False)
    # Each kind of group, and its place in the output. Side sets have the first claim to a tag.
    kinds = {
        "side set": (reader.SIDE_SET, 4),
        "block": (reader.ELEM_BLOCK, 0),
        "node set": (reader.NODE_SET, 7),
    }
    with vtk.strictly():
        reader.UpdateInformation()
        for kind, _ in kinds.values():
            for index in range(reader.GetNumberOfObjects(kind)):
                reader.SetObjectStatus(kind, index, 1)
        reader.SetAllArrayStatus(reader.ELEM_BLOCK, 1)
        reader.Update()
    content, taken = Content(np.zeros((0, 3))), set[tuple[int, int]]()
    attributes: dict[str, list[tuple[Cells, Array]]] = {}
    for word, (kind, place) in kinds.items():
        for index in range(reader.GetNumberOfObjects(kind)):
            grid = reader.GetOutput().GetBlock(place).GetBlock(index)
            if grid is None or not grid.GetNumberOfCells():
                continue
            tag, name = reader.GetObjectId(kind, index), reader.GetObjectName(kind, index)
            name = "" if name.startswith("Unnamed ") else name
            blocks, values = vtk.cells_of(grid)
            if word == "node set":
                content.node_sets[name or f"{word} {tag}"] = blocks[0].nodes.ravel()
                continue
            if word == "block":
                content.points = content.points if len(content.points) else vtk.points_of(grid)
                content.cells += blocks
                for label, pieces in values.items():
                    attributes.setdefault(label, []).extend(zip(blocks, pieces, strict=True))
            dims = {cells.dim for cells in blocks}
            if any((dim, tag) in taken for dim in dims):
                content.cell_sets[name or f"{word} {tag}"] = blocks
                continue
            taken |= {(dim, tag) for dim in dims}
            content.marks += [Marks(cells, np.full(len(cells.nodes), tag)) for cells in blocks]
            content.names |= {(name, dim): tag for dim in dims if name}
    for label, pairs in attributes.items():
        content.add_attribute(label, [cells for cells, _ in pairs], [each for _, each in pairs])
    content.model_dim = max((cells.dim for cells in content.cells), default=0)
    found = sum(len(cells.nodes) for cells in content.cells)
    check_count("elements", reader.GetNumberOfElementsInFile(), found)
    return content


def _check_length(path: Path) -> None:
    """Raise if a file in netCDF's classic formats is cut short. VTK would read zeros there."""
    with path.open("rb") as file:
        is_classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    if is_classic:
        netcdf_file(path, mmap=True).close()
