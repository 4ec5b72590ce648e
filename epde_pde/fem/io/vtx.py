"""A series in ADIOS2's .bp format, through DOLFINx's VTX writer."""

from __future__ import annotations

import itertools
import shutil
from pathlib import Path
from typing import Any

import dolfinx
from dolfinx import io

from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.io.picture import Contents, Picture

_RESERVED = {
    "step", "geometry", "connectivity", "types", "NumberOfNodes", "NumberOfEntities",
    "NumberOfCells", "vtkOriginalPointIds", "vtkGhostType", "TIME", "vtk.xml",
}  # fmt: skip


class VtxWriter:
    """The folder ``name.bp``, which holds the mesh once. A closed one cannot be continued."""

    def __init__(self, path: Path, contents: Contents, comm: MpiCommunicator) -> None:
        if not dolfinx.has_adios2:
            raise ValueError(f"path must end in .pvd, not {path}: this DOLFINx has no ADIOS2.")
        self._path, self._comm = path, comm
        self._picture = Picture(contents, cell_data=False)
        if taken := [field.name for field in self._picture.fields if field.name in _RESERVED]:
            raise ValueError(f"names must not hold {taken[0]!r}, which a .bp file needs itself.")
        comm.on_root(lambda: path.parent.mkdir(parents=True, exist_ok=True))
        self._file: _OpenFile | None = None
        self._continues = False

    def open(self, until: float | None) -> float | None:
        """Begin anew; or, if earlier frames are to be kept, in a further folder."""
        self.finish()
        self._continues = until is not None
        return None

    def write(self, t: float) -> None:
        """Add a frame."""
        self._picture.update()
        if self._file is None:
            path = self._comm.broadcast(self._comm.on_root(self._make_room))
            mesh_comm, fields = self._picture.nodes.mesh.comm, self._picture.fields
            writer = io.VTXWriter(mesh_comm, path, fields, "BP4", io.VTXMeshPolicy.reuse)
            self._file, self._continues = self._comm.own(_OpenFile(writer)), True
            if path != self._path:
                self._comm.warn(
                    f"{self._path} cannot be continued, so the frames from t = {t:g} on go to "
                    f"{path}. A .pvd series can be.",
                    UserWarning,
                )
        self._file.writer.write(t)

    def finish(self) -> None:
        """Close the folder, so that readers do not wait for more."""
        if file := self._file:
            self._file = None
            self._comm.disown(file)

    def _make_room(self) -> Path:
        """Return the path to write to. A new run removes what an old one left."""
        for number in itertools.count():
            path = self._path.with_suffix(f".{number}.bp") if number else self._path
            if not path.exists():
                break
            if not self._continues and (path / "md.idx").exists():
                shutil.rmtree(path)
        path = path if self._continues else self._path
        path.mkdir(exist_ok=True)  # raises on all ranks where ADIOS2 would on one
        return path


class _OpenFile:
    """Closing is collective, so the communicator must own it, like a PETSc object."""

    def __init__(self, writer: Any) -> None:
        self.writer = writer

    def destroy(self) -> None:
        self.writer.close()
