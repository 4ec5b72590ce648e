"""Reading through meshio's public readers, as for VTU and Medit."""

from __future__ import annotations

import io
import re
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Refusal
from epde_pde.fem.meshes.formats.vtk import in_present_order

_SHAPES = {
    "vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral",
    "tetra": "tetrahedron", "wedge": "prism",
}  # fmt: skip


def format_of(path: Path) -> str | None:
    """Return the name of the module of meshio that reads files with this ending, if one does."""
    import meshio

    endings = ("".join(path.suffixes[-count:]).lower() for count in (2, 1))
    names = [name for each in endings for name in meshio.extension_to_filetypes.get(each, ())]
    modules = (name.partition("-")[0] for name in names)
    return next((name for name in modules if hasattr(getattr(meshio, name, None), "read")), None)


def read_or_refuse(path: Path, module: str) -> Content:
    """Return what this ``module`` of meshio finds, or say that it has failed."""
    try:
        return content_of(mesh_of(path, module))
    except (Refusal, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise Refusal(
            f"is in the {module} format, but meshio cannot read it ({error!r}). It may be cut "
            "short, or use more of that format than meshio knows, such as curved cells. "
            "Export it as .msh, .xdmf, .inp or .med."
        ) from None


def mesh_of(path: Path, module: str) -> Any:
    """Return the mesh that a ``module`` of meshio finds. `meshio.read` would exit on an error."""
    import meshio

    try:
        # It remarks on data that we do not use.
        with redirect_stderr(io.StringIO()) as remarks, np.errstate(all="ignore"):
            mesh = getattr(meshio, module).read(str(path))
    except ImportError as error:
        raise Refusal(
            f"is in the {module} format, whose reader needs `pip install {error.name}`."
        ) from None
    if "cannot handle" in " ".join(remarks.getvalue().split()):
        raise ValueError("it has cells of a type that meshio leaves out")
    return mesh


def content_of(mesh: Any) -> Content:
    """Return what a mesh of meshio's holds."""
    blocks = [_cells(block, mesh.points) for block in mesh.cells]
    content = Content(np.asarray(mesh.points, float), blocks)
    for name, values in mesh.cell_data.items():
        content.add_attribute(name, blocks, [np.asarray(each) for each in values])
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu" and 0 <= value[1] <= 3:
            content.names[name, int(value[1])] = int(value[0])
    for name, rows in mesh.cell_sets.items():
        pairs = zip(blocks, rows, strict=False)
        content.cell_sets[name] = [c.chosen(np.array(r, int)) for c, r in pairs if r is not None]
    content.node_sets = {name: np.array(rows, int) for name, rows in mesh.point_sets.items()}
    return content


def _cells(block: Any, points: Array) -> Cells:
    name = re.sub(r"vtk_lagrange_|\d+$", "", block.type.lower())
    nodes = np.zeros((len(block), 0), int) if name == "polyhedron" else np.array(block.data, int)
    cells = Cells.from_vtk(_SHAPES.get(name, name), nodes)
    return in_present_order(cells, points) if block.type == "VTK_LAGRANGE_HEXAHEDRON" else cells
