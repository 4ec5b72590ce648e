"""All formats that meshio's public readers serve, such as VTU and Medit."""

from __future__ import annotations

import io
import re
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Refusal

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


def read(path: Path, module: str) -> Content:
    """Return what this ``module`` of meshio finds. `meshio.read` would exit on an error."""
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
    blocks = [_cells(block) for block in mesh.cells]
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


def _cells(block: Any) -> Cells:
    name = re.sub(r"vtk_lagrange_|\d+$", "", block.type.lower())
    nodes = np.zeros((len(block), 0), int) if name == "polyhedron" else np.array(block.data, int)
    return Cells.from_vtk(_SHAPES.get(name, name), nodes)
