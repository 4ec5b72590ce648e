"""Which reader a file needs, and what to tell the user if none serves."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from epde_pde.fem.meshes.content import Content, Refusal
from epde_pde.fem.meshes.formats import exodus, gmsh, med, others, unchecked, vtk, xdmf
from epde_pde.fem.meshes.formats.abaqus import deck
from epde_pde.fem.meshes.formats.text import decoded

_WITH_NAMES = {".xdmf": xdmf.read, ".xmf": xdmf.read, ".med": med.read, ".rmed": med.read}
_GMSH = (".msh", ".msh2", ".msh4", ".msh22", ".msh40", ".msh41")
_FLUENT = (".cas", *_GMSH)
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
        start = decoded(file.read(1024)).lstrip()
    if suffix == ".inp" or (suffix in _GMSH and start.startswith("*")):  # CalculiX's
        return deck.read(path)
    if suffix in _GMSH and re.match(r"\d+ +\d+ +\d+ *\n", start):
        raise Refusal("is in FreeFEM's format, not Gmsh's. Export it as .vtu or .vtk.")
    if suffix in _GMSH and not start.startswith("("):  # Fluent's
        return gmsh.read(path)
    if suffix in vtk.SUFFIXES:
        if suffix == ".vtk":
            vtk.check_legacy_counts(path)
        if suffix in (".vtk", ".vtu") and not vtk.has_pieces(path):
            try:
                return others.content_of(others.mesh_of(path, suffix[1:]))
            except Exception as error:
                # VTK would read only as many cells as the file states. meshio fails without a
                # word on that, and of sound files only on those with an array of strings.
                is_mute = suffix == ".vtu" and repr(error) == "ReadError()"
                if is_mute and b"<Array " not in path.read_bytes():
                    raise ValueError("its arrays do not fit its NumberOfCells") from None
        return vtk.read(path)
    if suffix in exodus.SUFFIXES:
        if vtk.is_installed():
            return exodus.read(path)
        with suppress(Refusal):
            return unchecked.read(path, "exodus")
        raise Refusal("is an Exodus file, whose reader needs `pip install vtk`.")
    if suffix in _REMEDIES:
        raise Refusal("is " + _REMEDIES[suffix].format(name=path.name, stem=path.stem))
    if (module := "ansys" if suffix in _FLUENT else others.format_of(path)) is None:
        raise Refusal(
            "must be a Gmsh .msh, an .xdmf, an Abaqus .inp, a .med, an Exodus .exo, a .vtu or a "
            "Medit .mesh. Export it as one of these."
        )
    return (others.read_or_refuse if module == "medit" else unchecked.read)(path, module)
