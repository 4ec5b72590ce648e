"""Which reader a file needs, and what to tell the user if none serves."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from epde_pde.fem.meshes.content import Content, Refusal
from epde_pde.fem.meshes.formats import gmsh, med, others, vtk, xdmf
from epde_pde.fem.meshes.formats.abaqus import deck

_WITH_NAMES = {".xdmf": xdmf.read, ".xmf": xdmf.read, ".med": med.read, ".rmed": med.read}
_GMSH = (".msh", ".msh2", ".msh4", ".msh22", ".msh40", ".msh41")
_MESH_IT = "a geometry, not a mesh. Mesh it: `gmsh -3 {name} -o {stem}.msh`, or -2 for a surface."
_REMEDIES = {
    ".geo": "a Gmsh script: " + _MESH_IT,
    ".brep": "an OpenCASCADE file: " + _MESH_IT,
    **dict.fromkeys((".step", ".stp"), "a STEP file: " + _MESH_IT),
    **dict.fromkeys((".iges", ".igs"), "an IGES file: " + _MESH_IT + " A solid needs STEP."),
    ".unv": "an I-DEAS universal file. `gmsh {name} -save -o {stem}.msh` keeps its groups.",
    ".h5": "an HDF5 file. Give the .xdmf file that belongs to it.",
    ".pvd": "a series of VTK files. Give the .pvtu or .vtu file of one frame.",
}


def read_file(path: Path, name: str | None = None) -> Content:
    """Return what ``path`` holds, or raise an error that names it."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file at {path}.")
    try:
        return _read(path, name)
    except Refusal as refusal:
        raise ValueError(f"{path} {refusal}") from None
    except (PermissionError, FileNotFoundError, BlockingIOError, MemoryError):
        raise
    except Exception as error:  # a parser has no one kind of error
        raise ValueError(
            f"{path} is truncated, damaged or not a mesh ({type(error).__name__}: {error}). "
            "Export it again."
        ) from None


def _read(path: Path, name: str | None) -> Content:
    suffix = path.suffix.lower()
    if suffix in _WITH_NAMES:
        return _WITH_NAMES[suffix](path, name)
    if name is not None:
        raise Refusal("holds a single mesh, so leave out name=. It is for XDMF and MED files.")
    with path.open("rb") as file:
        start = file.read(200).lstrip()
    if suffix == ".inp" or (suffix in _GMSH and start.startswith(b"*")):  # CalculiX's
        return deck.read(path)
    if suffix in _GMSH and re.match(rb"\d+ +\d+ +\d+ *\r?\n", start):
        raise Refusal("is in FreeFEM's format, not Gmsh's. Export it as .vtu or .vtk.")
    if suffix in _GMSH and not start.startswith(b"("):  # Fluent's
        return gmsh.read(path)
    if suffix in vtk.SUFFIXES:
        if suffix in (".vtk", ".vtu") and not vtk.has_pieces(path):
            with suppress(Exception):
                return others.read(path, suffix[1:])
        return vtk.read(path)
    if suffix in _REMEDIES:
        raise Refusal("is " + _REMEDIES[suffix].format(name=path.name, stem=path.stem))
    if (module := others.format_of(path)) is None:
        raise Refusal(
            "must be a Gmsh .msh, an .xdmf, an Abaqus .inp, a .med, or a file that meshio reads, "
            "such as .vtu or .mesh. Export it as one of these."
        )
    try:
        return others.read(path, module)
    except (Refusal, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise Refusal(
            f"is in the {module} format, but meshio cannot read it ({error!r}). It may be cut "
            "short, or use more of that format than meshio knows, such as curved cells. "
            "Export it as .msh, .xdmf, .inp or .med."
        ) from None
