"""A series in ADIOS2's .bp format, through DOLFINx's VTX writer."""

from __future__ import annotations

import atexit
import ctypes
import errno
import itertools
import resource
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from dolfinx import io

from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.io.picture import Contents, Picture

_RESERVED = {
    "step", "geometry", "connectivity", "types", "NumberOfNodes", "NumberOfEntities",
    "NumberOfCells", "vtkOriginalPointIds", "vtkGhostType", "TIME", "vtk.xml",
}  # fmt: skip
_METADATA = 2048  # bytes that ADIOS2 may add for an array on each rank
_WRITER_IS_ACTIVE = 38  # the byte of BP4's md.idx that makes readers wait for more frames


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
        """Add a frame, or raise OSError.

        ADIOS2 cannot go on after a failed write, so we first see that the frame has room.
        """
        self._picture.update()
        size = int(self._comm.sum(np.array([self._frame_size()]))[0])
        if file := self._file:
            self._comm.on_root(partial(_check_room, file.path, size))
        else:
            path = self._comm.broadcast(self._comm.on_root(lambda: self._new_folder(size)))
            mesh_comm, fields = self._picture.nodes.mesh.comm, self._picture.fields
            with self._comm.together(), _as_os_error(path):
                writer = io.VTXWriter(mesh_comm, path, fields, "BP4", io.VTXMeshPolicy.reuse)
            self._file = file = self._comm.own(_OpenFile(writer, path))
            self._continues = True
            if path != self._path:
                self._comm.warn(
                    f"{self._path} cannot be continued, so the frames from t = {t:g} on go to "
                    f"{path}. A .pvd series can be.",
                    UserWarning,
                )
        try:
            with self._comm.together(), _as_os_error(file.path):
                file.writer.write(t)
        except OSError:
            file.abandon()
            self.finish()
            raise

    def finish(self) -> None:
        """Close the folder, so that readers do not wait for more."""
        if file := self._file:
            self._file = None
            self._comm.disown(file)

    def _frame_size(self) -> int:
        """Return a bound on the bytes that this rank adds. VTK's vectors have 3 components."""
        nodes = self._picture.nodes
        count = nodes.dofmap.index_map.size_local + nodes.dofmap.index_map.num_ghosts
        widths = [field.function_space.dofmap.index_map_bs for field in self._picture.fields]
        widths = [width + (width == 2) for width in widths] + [1, 1]  # the points' ids and owners
        numbers = count * sum(widths)
        if self._file is None:
            numbers += 3 * count + nodes.dofmap.list.size + len(nodes.dofmap.list)
        return 8 * numbers + _METADATA * len(widths)

    def _new_folder(self, size: int) -> Path:
        """Return the path to write to. A new run removes what an old one left."""
        for number in itertools.count():
            path = self._path.with_suffix(f".{number}.bp") if number else self._path
            if not path.exists():
                break
            if not self._continues and (path / "md.idx").exists():
                shutil.rmtree(path)
        path = path if self._continues else self._path
        _check_room(path, size)
        path.mkdir(exist_ok=True)  # raises on all ranks where ADIOS2 would on one
        return path


class _OpenFile:
    """Closing is collective, so the communicator must own it, like a PETSc object."""

    def __init__(self, writer: Any, path: Path) -> None:
        self.writer, self.path = writer, path
        atexit.register(self.destroy)  # left to itself, the writer would abort on a full disk

    def destroy(self) -> None:
        atexit.unregister(self.destroy)
        if self.writer is not None:
            try:
                self.writer.close()
            except RuntimeError:  # all frames are written, and only ADIOS2's own timings are lost
                self.abandon()

    def abandon(self) -> None:
        """End the series at its last whole frame, with no further call of ADIOS2.

        The writer must never be freed: it would add a frame of garbage, or abort the process.
        """
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self.writer))
        self.writer = None
        with suppress(OSError), (self.path / "md.idx").open("r+b") as index:
            if len(index.read(_WRITER_IS_ACTIVE)) == _WRITER_IS_ACTIVE:
                index.write(b"\0")


def _check_room(folder: Path, size: int) -> None:
    disk = shutil.disk_usage(folder if folder.exists() else folder.parent)
    if disk.total and disk.free < size:  # some file systems report no sizes
        raise OSError(
            errno.ENOSPC, f"The disk has no room for a frame of {size} bytes", str(folder)
        )
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY:
        longest = max((file.stat().st_size for file in folder.glob("*")), default=0)
        if longest + size > limit:
            raise OSError(errno.EFBIG, "A frame would pass the limit on a file's size", str(folder))


@contextmanager
def _as_os_error(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"ADIOS2 could not write to {path}: {error}") from None
