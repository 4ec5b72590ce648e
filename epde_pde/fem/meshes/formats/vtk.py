"""VTK's formats, through VTK itself. It is large, so it is needed only where meshio fails."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Refusal, check_count
from epde_pde.fem.meshes.formats.records import parsed

SUFFIXES = (".vtk", ".vtu", ".pvtu", ".vtp", ".vts", ".vtr", ".vti")
_TYPES = {
    "point": (1,), "interval": (3, 21, 35, 68), "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70), "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72), "prism": (13, 26, 32, 73), "pyramid": (14, 27),
    "polygon": (7,), "polyhedron": (42,),
}  # fmt: skip
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_IN_OUR_ORDER = (8, 11)  # pixels and voxels
_LAGRANGE_HEXAHEDRON = 72


def is_installed() -> bool:
    """Say whether VTK can be imported."""
    return find_spec("vtkmodules") is not None


def read(path: Path) -> Content:
    """Return what a VTK file holds. Its pieces are joined where their points coincide."""
    if not is_installed():
        raise Refusal(
            "is a VTK file that meshio cannot read whole. After `pip install vtk`, read_mesh uses "
            "VTK's own reader."
        )
    grid = _unstructured_grid(path)
    points, (blocks, attributes) = points_of(grid), cells_of(grid)
    if path.suffix.lower() == ".pvtu" or has_pieces(path):
        points, merged = np.unique(points, axis=0, return_inverse=True)
        blocks = [Cells(shape, merged.ravel()[nodes]) for shape, nodes in blocks]
    content = Content(points, blocks)
    for name, values in attributes.items():
        content.add_attribute(name, blocks, values)
    return content


def points_of(grid: Any) -> Array:
    """Return the points of an unstructured grid."""
    return _array(grid.GetPoints().GetData()).astype(float)


def cells_of(grid: Any) -> tuple[list[Cells], dict[str, list[Array]]]:
    """Return a grid's cells of each type, and the values of each attribute on those."""
    cells, data = grid.GetCells(), grid.GetCellData()
    nodes, offsets = (
        _array(each).astype(int) for each in (cells.GetConnectivityArray(), cells.GetOffsetsArray())
    )
    types = np.fromiter(map(grid.GetCellType, range(len(offsets) - 1)), int)
    kinds = np.stack([types, np.diff(offsets)], axis=1)
    blocks, chosen = [], []
    for kind, count in np.unique(kinds, axis=0).tolist():
        if kind not in _SHAPES:
            raise Refusal(f"has cells of VTK's type {kind}, of which DOLFINx makes no mesh.")
        chosen.append(rows := np.flatnonzero((kinds == (kind, count)).all(axis=1)))
        made = Cells if kind in _IN_OUR_ORDER else Cells.from_vtk
        blocks.append(made(_SHAPES[kind], nodes[offsets[rows, None] + np.arange(count)]))
        if kind == _LAGRANGE_HEXAHEDRON:
            blocks[-1] = in_present_order(blocks[-1], points_of(grid))
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return blocks, {each.GetName(): [_array(each)[rows] for rows in chosen] for each in arrays}


def in_present_order(cells: Cells, points: Array) -> Cells:
    """Return Lagrange hexahedra with the nodes of two edges swapped, if they predate VTK 9.

    The file's version does not tell, since meshio writes 0.1 for both orders. The places of the
    nodes do: in the wrong order, each of these edges leads through the other, and is longer.
    """
    if (inner := cells.degree - 1) < 1:
        return cells
    one, other = (slice(8 + edge * inner, 8 + (edge + 1) * inner) for edge in (6, 7))
    swapped = cells.nodes.copy()
    swapped[:, one], swapped[:, other] = cells.nodes[:, other], cells.nodes[:, one]

    def length(nodes: Array) -> float:
        paths = points[nodes[:, [np.r_[2, one, 6], np.r_[3, other, 7]]]]
        return np.linalg.norm(np.diff(paths, axis=2), axis=3).sum()

    return Cells(cells.shape, min(cells.nodes, swapped, key=length))


@contextmanager
def strictly() -> Iterator[None]:
    """Raise what VTK complains of. It raises nothing, and returns the part that it could read."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    usual, complaints = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(complaints)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
    if complaints.GetOutput():
        raise ValueError(" ".join(complaints.GetOutput().split()[:40]))


def check_legacy_counts(path: Path) -> None:
    """Compare the counts of a .vtk file's cells. VTK crashes on a wrong one."""
    data = path.read_bytes()
    cells = re.search(rb"\nCELLS +(\d+) +(\d+)[ \r]*\n", data)
    types = re.search(rb"CELL_TYPES +(\d+)", data)
    if cells is None or types is None:
        return
    body = data[cells.end() : types.start()]
    has_offsets = body.lstrip().startswith(b"OFFSETS")  # from version 5 on, with one for the end
    check_count("cells", int(types[1]), int(cells[1]) - has_offsets)
    if not has_offsets:
        is_binary = re.match(rb"(?i).*\n.*\n\s*BINARY", data)
        found = len(body) // 4 if is_binary else len(parsed(body, int))
        check_count("numbers under CELLS", int(cells[2]), found)


def has_pieces(path: Path) -> bool:
    """Say whether an XML file has several pieces, of which meshio would keep only one."""
    return path.read_bytes().partition(b"<AppendedData")[0].count(b"<Piece ") > 1


def _unstructured_grid(path: Path) -> Any:
    from vtkmodules import vtkFiltersCore, vtkIOLegacy, vtkIOXML

    reader: Any = vtkIOXML.vtkXMLGenericDataObjectReader()
    if path.suffix.lower() == ".vtk":
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
    reader.SetFileName(str(path))
    converter = vtkFiltersCore.vtkAppendFilter()
    with strictly():
        reader.Update()
    with strictly():  # only now, as it would crash on half a grid
        converter.SetInputData(reader.GetOutput())
        converter.Update()
    if not converter.GetOutput().GetNumberOfCells():
        raise ValueError("VTK finds no cells")
    return converter.GetOutput()


def _array(array: Any) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(array)
