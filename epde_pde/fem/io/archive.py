"""A nested dict of numbers, arrays and distributed vectors, to and from HDF5 on rank 0.

Whatever has a row for each dof travels in windows of a fixed length, so neither rank 0's memory nor
any message grows with the problem.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.hdf5 import opened
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.stepping.terms import Index
from epde_pde.stepping.tree import Data, Vectors

_ALL_DOFS = -1
WINDOW = 2**17  # numbers; a longer one would save little time, as this is already a megabyte


class Rows(NamedTuple):
    """This rank's share of a table, which has a row for each dof."""

    values: Array


def windows(length: int, width: int = 1) -> list[slice]:
    """Cut a range into nearly equal windows, for rows of this ``width``."""
    size = -(-length // max(-(-length * width // WINDOW), 1)) or 1
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def own_range(count: int, comm: MpiCommunicator) -> tuple[int, int]:
    """Return where our ``count`` rows begin among those of all ranks, and how many those are."""
    counts = comm.mpi.allgather(count)
    return sum(counts[: comm.rank]), sum(counts)


def _gathered(values: Array, first: int, window: slice, comm: MpiCommunicator) -> Array:
    """Return on rank 0 a ``window`` of all ranks' rows. Our ``values`` begin at row ``first``."""
    ours = values[max(window.start - first, 0) : max(window.stop - first, 0)]
    return np.concatenate(comm.mpi.gather(ours) or [ours]) if comm.size > 1 else ours


def write(
    path: Path, state: Data, indices: Sequence[Index], owned: int, comm: MpiCommunicator
) -> None:
    """Write ``state`` beside ``path``, and only then move it there."""
    target = path.resolve()
    draft = _Draft(target.with_name(f"{target.name}.partial"), path)
    try:
        comm.on_root(draft.open)
        for name, value in flattened(state):
            if isinstance(value, Vectors):
                term = _ALL_DOFS if value.term is None else value.term
                dofs = np.arange(owned)[slice(None) if value.term is None else indices[term]]
                first, length = own_range(len(dofs), comm)
                cuts = windows(length)
                chunk = (1, cuts[0].stop if cuts else 0)
                comm.on_root(partial(draft.reserve, name, (value.height, length), chunk, term=term))
                for row, vector in enumerate(value.rows):
                    for window in cuts:
                        piece = _gathered(vector, first, window, comm)
                        comm.on_root(partial(draft.put_piece, name, (row, window), piece))
            elif isinstance(value, Rows):
                (first, length), width = own_range(len(value.values), comm), value.values.shape[1]
                cuts = windows(length, width)
                comm.on_root(partial(draft.reserve, name, (length, width), (cuts[0].stop, width)))
                for window in cuts:
                    piece = _gathered(value.values, first, window, comm)
                    comm.on_root(partial(draft.put_piece, name, window, piece))
            else:
                comm.on_root(partial(draft.put, name, value))
        comm.on_root(partial(draft.publish, target))
    finally:
        draft.discard()


def flattened(state: Data, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path and the value of each entry."""
    for key, value in state.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}/")
        else:
            yield prefix + key, value


class _Draft:
    """An HDF5 file that is not yet whole. It is its own file object for h5py.

    HDF5 cannot close a file after a failed write, so it is not told; the error is raised here.
    """

    def __init__(self, path: Path, final: Path) -> None:
        self._path, self._final = path, final
        self._file: Any = None
        self._error: OSError | None = None

    def open(self) -> None:
        import h5py

        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._raw = raw = self._path.open("w+b", buffering=0)
        self.read, self.readinto, self.seek, self.tell = raw.read, raw.readinto, raw.seek, raw.tell
        self._file = h5py.File(self, "w", libver=("v110", "v110"))  # with checksums on metadata

    def write(self, data: Any) -> None:
        rest = memoryview(data)
        with self._noting_errors():
            while rest and not self._error:
                rest = rest[self._raw.write(rest) :]

    def truncate(self, size: int) -> None:
        with self._noting_errors():
            self._raw.truncate(size)

    def flush(self) -> None:
        pass

    def put(self, name: str, value: Any) -> None:
        group, _, key = name.rpartition("/")
        if isinstance(value, np.ndarray):
            self._file.create_dataset(name, data=value, fletcher32=value.size > 0)
        else:  # text of a fixed length lies under the metadata's checksum
            stored = np.bytes_(value.encode()) if isinstance(value, str) else value
            self._file.require_group(group or "/").attrs[key] = stored

    def reserve(
        self, name: str, shape: tuple[int, int], chunk: tuple[int, int], **attributes: int
    ) -> None:
        layout = {"chunks": chunk, "fletcher32": True} if all(shape) else {}
        self._file.create_dataset(name, shape, float, **layout).attrs.update(attributes)

    def put_piece(self, name: str, place: Any, values: Array) -> None:
        self._file[name][place] = values
        self._raise_noted_error()

    def publish(self, target: Path) -> None:
        self._file.close()
        with self._noting_errors():
            os.fsync(self._raw.fileno())
        self._raise_noted_error()
        self._path.replace(target)

    def discard(self) -> None:
        if self._file is not None:
            with suppress(Exception):
                self._file.close()
            self._raw.close()
            self._path.unlink(missing_ok=True)
            self._file = None

    @contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error

    def _raise_noted_error(self) -> None:
        if self._error:
            text = f"{self._error.strerror}; any earlier checkpoint is unharmed"
            raise OSError(self._error.errno, text, str(self._final))


class Reader:
    """An open archive. ``guard`` wraps each access to the file, to explain its errors."""

    def __init__(self, path: Path, comm: MpiCommunicator, guard: Callable[[], Any]) -> None:
        self._comm, self._guard, self._open = comm, guard, ExitStack()
        self._file: Any = self.on_root(lambda: self._open.enter_context(opened(path)))
        self._places: dict[int, tuple[Array, Array]] = {}

    def close(self) -> None:
        """Close the file."""
        self._open.close()

    def on_root(self, action: Callable[[], Any]) -> Any:
        """Run an access to the file on rank 0."""
        return self._comm.on_root(self._guard()(action))

    def attributes(self, name: str = "/") -> Data:
        """Return the numbers and strings of one group."""
        return self._comm.broadcast(self.on_root(lambda: _attributes(self._file[name])))

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a dataset."""
        return self._comm.broadcast(self.on_root(lambda: self._file[name].shape))

    def piece(self, name: str, place: Any = ()) -> Array:
        """Return a part of a dataset, or all of it, on every rank."""
        return self._comm.broadcast(self.on_root(lambda: self._file[name][place]))

    def state(self, name: str, sources: Array | None = None, indices: Sequence[Index] = ()) -> Data:
        """Return a group. ``sources`` holds the place in the file of each dof that we own."""
        state = self.attributes(name)
        for key, (shape, term) in self._comm.broadcast(self.on_root(partial(self._list, name))):
            child = f"{name}/{key}"
            if shape is None:
                state[key] = self.state(child, sources, indices)
            elif term is None:
                state[key] = self.piece(child)
            elif sources is not None:
                if term not in self._places:
                    wanted = sources if term == _ALL_DOFS else sources[indices[term]]
                    order = np.argsort(wanted)
                    self._places[term] = order, self._columns(wanted[order])
                state[key] = self._vectors(child, shape, *self._places[term])
        return state

    def _list(self, name: str) -> list[tuple[str, tuple[Any, Any]]]:
        group = self._file[name]
        return [
            (key, (getattr(group[key], "shape", None), group[key].attrs.get("term")))
            for key in group
        ]

    def _columns(self, dofs: Array) -> Array:
        """Return the place of our sorted ``dofs`` among those of all ranks.

        A term's vectors skip the dofs that it does not act on.
        """
        columns, earlier = np.empty_like(dofs), 0
        for window in windows(self.shape("dofs")[0]):
            ours = slice(*np.searchsorted(dofs, [window.start, window.stop]))
            wanted = np.zeros(window.stop - window.start)
            wanted[dofs[ours] - window.start] = 1
            counts = np.cumsum(self._comm.maximum(wanted), dtype=int)
            columns[ours] = earlier + counts[dofs[ours] - window.start] - 1
            earlier += counts[-1]
        return columns

    def _vectors(self, name: str, shape: tuple[int, int], order: Array, columns: Array) -> Array:
        if own_range(len(columns), self._comm)[1] != shape[1]:
            self.on_root(partial(_refuse, name))
        vectors = np.empty((shape[0], len(columns)))
        for window in windows(shape[1]):
            ours = slice(*np.searchsorted(columns, [window.start, window.stop]))
            places = columns[ours] - window.start
            for row, vector in enumerate(vectors):
                vector[order[ours]] = self.piece(name, (row, window))[places]
        return vectors


def _refuse(name: str) -> None:
    raise ValueError(f"{name} has the wrong length")


def _attributes(node: Any) -> Data:
    plain = {key: np.asarray(value).item() for key, value in node.attrs.items()}
    return {
        key: value.decode() if isinstance(value, bytes) else value for key, value in plain.items()
    }
