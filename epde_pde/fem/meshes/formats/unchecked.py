"""Formats that meshio reads and no test of ours holds. What it is known to misread is refused."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from epde_pde.fem.meshes.content import Content, Refusal
from epde_pde.fem.meshes.formats import others
from epde_pde.fem.meshes.formats.text import decoded

_NASTRAN_CELL = re.compile(r"(?im)^[ \t]*C(?:TRIA|TRAX|QUAD|SHEAR|TETRA|PYRA|PENTA|HEXA)")
_NASTRAN_DEFAULT_SYSTEM = re.compile(r"(?im)^GRDSET(?: *, *, *| {10,17}|\* {17,32}|\t\t)0*[1-9]")
_BASIC_SYSTEM = (
    "It has coordinate systems (CORD2C or the like), which both meshio and Gmsh ignore, so "
    "export it with all nodes in the basic system, CP = 0."
)


def read(path: Path, module: str) -> Content:
    """Return what this ``module`` of meshio finds, with a warning."""
    if module == "ansys":
        _refuse_fluents_faces(path.read_bytes())
    content = _nastran(path) if module == "nastran" else others.read_or_refuse(path, module)
    content.doubts.append(
        f"is in the {module} format, whose groups and node order are unchecked. Compare the "
        "mesh's volume and groups with what you expect, or export it as .msh, .xdmf, .inp or .med."
    )
    return content


def _refuse_fluents_faces(data: bytes) -> None:
    """meshio would return the faces as the mesh. It is right where the cells list their nodes."""
    has_cells = re.search(rb"\(\s*12\s*\(\s*0\s+1\s+0*[1-9a-fA-F]", data)
    if has_cells and re.search(rb"(?m)^\s*\(\s*(?:[23]0)?13\s*\(\s*0*[1-9a-fA-F]", data):
        raise Refusal(
            "is a Fluent mesh, which stores its cells through their faces. VTK's vtkFLUENTReader "
            "converts the cells to a .vtu file, without the boundary zones; docs/meshes.md shows "
            "how. To keep those, export it from the mesher as Abaqus .inp or Exodus."
        )


def _nastran(path: Path) -> Content:
    text = decoded(path.read_bytes())
    if re.search(r"(?im)^[ \t]*INCLUDE\b", text.rpartition("BEGIN BULK")[2]):
        raise Refusal(
            "is a Nastran file with an INCLUDE, which meshio would skip. Put the text of that "
            "file in its place."
        )
    content, systems = None, ()
    with suppress(Exception):
        # With no card after BEGIN BULK, meshio would search for one for ever.
        if re.search(r"(?m)^[A-Z].{3}", text.partition("BEGIN BULK")[2].partition("\n")[2]):
            mesh = others.mesh_of(path, "nastran")
            content, systems = others.content_of(mesh), mesh.point_data.get("nastran:ref", ())
    if any(systems) or _NASTRAN_DEFAULT_SYSTEM.search(text):
        raise Refusal(f"is a Nastran file whose nodes are not all x, y and z. {_BASIC_SYSTEM}")
    found = [cells for cells in content.cells if cells.dim > 1] if content else []
    if (
        content is None
        or sum(len(cells.nodes) for cells in found) != len(_NASTRAN_CELL.findall(text))
        or not all(cells.degree or cells.shape in ("prism", "pyramid") for cells in found)
    ):
        if re.search(r"(?m)^(?:grid|c(?:tria|quad|tetra|hexa|penta|pyra))", text):
            raise Refusal("is a Nastran file with cards in small letters. Write them in capitals.")
        lacks = [card for card in ("BEGIN BULK", "ENDDATA") if card not in text]
        if lacks:
            cause = f"with no {' and no '.join(lacks)}"
        elif re.search(r"(?m)^C.*\n(?: {8}|\t|,).*\d", text):
            cause = "with a continuation line that does not start with +"
        else:
            cause = "that is damaged, or has elements in long fields or with further fields"
        raise Refusal(
            f"is a Nastran file {cause}, which meshio cannot read. `gmsh {path.name} -save -o "
            f"{path.stem}.msh` converts it, without its groups."
            + f" {_BASIC_SYSTEM}"
            * bool(re.search(r"(?im)^[ \t]*CORD[12]", text))
        )
    return content
