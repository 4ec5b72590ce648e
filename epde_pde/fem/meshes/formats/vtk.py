"""VTK's formats, through VTK itself. It is large, so it is needed only where meshio fails."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Refusal

SUFFIXES = (".vtk", ".vtu", ".pvtu", ".vtp", ".vts", ".vtr", ".vti")
_TYPES = {
    "point": (1,), "interval": (3, 21, 35, 68), "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70), "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72), "prism": (13, 26, 32, 73), "pyramid": (14, 27),
    "polygon": (7,), "polyhedron": (42,),
}  # fmt: skip
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_IN_OUR_ORDER = (8, 11)  # pixels and voxels


def read(path: Path) -> Content:
    """Return what a VTK file holds. Its pieces are joined where their points coincide."""
    try:
        from vtkmodules.util.numpy_support import vtk_to_numpy
    except ImportError:
        raise Refusal(
            "is a VTK file that meshio cannot read whole. After `pip install vtk`, read_mesh uses "
            "VTK's own reader."
        ) from None
    grid = _unstructured_grid(path)
    points, cells = vtk_to_numpy(grid.GetPoints().GetData()).astype(float), grid.GetCells()
    nodes, offsets = map(vtk_to_numpy, (cells.GetConnectivityArray(), cells.GetOffsetsArray()))
    if path.suffix.lower() == ".pvtu" or has_pieces(path):
        points, merged = np.unique(points, axis=0, return_inverse=True)
        nodes = merged.ravel()[nodes]
    types = np.fromiter(map(grid.GetCellType, range(len(offsets) - 1)), int)
    kinds = np.stack([types, np.diff(offsets)], axis=1)
    content, chosen = Content(points), []
    for kind, count in np.unique(kinds, axis=0).tolist():
        if kind not in _SHAPES:
            raise Refusal(f"has cells of VTK's type {kind}, of which DOLFINx makes no mesh.")
        chosen.append(rows := np.flatnonzero((kinds == (kind, count)).all(axis=1)))
        made = Cells if kind in _IN_OUR_ORDER else Cells.from_vtk
        content.cells.append(made(_SHAPES[kind], nodes[offsets[rows, None] + np.arange(count)]))
    data = grid.GetCellData()
    for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
        values = vtk_to_numpy(array)
        content.add_attribute(array.GetName(), content.cells, [values[rows] for rows in chosen])
    return content


def has_pieces(path: Path) -> bool:
    """Say whether an XML file has several pieces, of which meshio would keep only one."""
    return path.read_bytes().partition(b"<AppendedData")[0].count(b"<Piece ") > 1


def _unstructured_grid(path: Path) -> Any:
    from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML

    reader: Any = vtkIOXML.vtkXMLGenericDataObjectReader()
    if path.suffix.lower() == ".vtk":
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
    reader.SetFileName(str(path))
    converter = vtkFiltersCore.vtkAppendFilter()
    # VTK raises nothing, and would return the part that it could read.
    window, complaints = vtkCommonCore.vtkOutputWindow, vtkCommonCore.vtkStringOutputWindow()
    usual = window.GetInstance()
    window.SetInstance(complaints)
    try:
        reader.Update()
        converter.SetInputData(reader.GetOutput())
        converter.Update()
    finally:
        window.SetInstance(usual)
    if complaints.GetOutput() or not converter.GetOutput().GetNumberOfCells():
        raise ValueError(" ".join(complaints.GetOutput().split()[:40]) or "VTK finds no cells")
    return converter.GetOutput()
