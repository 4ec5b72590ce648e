"""A nested dict of numbers, arrays and distributed vectors, to and from HDF5 on rank 0.

Vectors travel one at a time, so rank 0 never holds more than a few whole ones.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.stepping.problem import Index, State, Vectors

_ALL_DOFS = -1
_CHUNK = 2**17


def gathered(values: Array, comm: MpiCommunicator) -> Array:
    """Return on rank 0 the ``values`` of all ranks, joined along their first axis."""
    return np.concatenate(comm.mpi.gather(values) or [values]) if comm.size > 1 else values


def write(
    path: Path, state: State, indices: Sequence[Index], owned: int, comm: MpiCommunicator
) -> None:
    """Write ``state`` beside ``path``, and only then move it there."""
    target = path.resolve()
    draft = _Draft(target.with_name(f"{target.name}.partial"), path)
    try:
        comm.on_root(draft.open)
        for name, value in flattened(state):
            if not isinstance(value, Vectors):
                comm.on_root(partial(draft.put, name, value))
                continue
            term = next((n for n, index in enumerate(indices) if index is value.entries), _ALL_DOFS)
            shape = (value.height, comm.mpi.allreduce(len(np.arange(owned)[value.entries])))
            comm.on_root(partial(draft.reserve, name, shape, term))
            for row, vector in enumerate(value.rows):
                comm.on_root(partial(draft.put_row, name, row, gathered(vector, comm)))
        comm.on_root(partial(draft.publish, target))
    finally:
        draft.discard()


def flattened(state: State, prefix: str = "") -> Iterator[tuple[str, Any]]:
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

    def reserve(self, name: str, shape: tuple[int, int], term: int) -> None:
        pieces = max(-(-shape[1] // _CHUNK), 1)
        layout = {"chunks": (1, -(-shape[1] // pieces)), "fletcher32": True} if all(shape) else {}
        self._file.create_dataset(name, shape, float, **layout).attrs["term"] = term

    def put_row(self, name: str, row: int, vector: Array) -> None:
        self._file[name][row] = vector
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
        import h5py

        self._comm, self._guard = comm, guard
        self._file: Any = self.on_root(lambda: h5py.File(path, "r", locking=False))

    def close(self) -> None:
        """Close the file."""
        if self._file is not None:
            self._file.close()

    def on_root(self, action: Callable[[], Any]) -> Any:
        """Run an access to the file on rank 0."""
        return self._comm.on_root(self._guard()(action))

    def attributes(self, name: str = "/") -> State:
        """Return the numbers and strings of one group."""
        return self._comm.broadcast(self.on_root(lambda: _attributes(self._file[name])))

    def whole(self, name: str) -> Array:
        """Return a dataset on rank 0."""
        return self.on_root(lambda: self._file[name][()])

    def state(
        self, name: str, sources: Array | None = None, indices: Sequence[Index] = ()
    ) -> State:
        """Return a group. ``sources`` holds the place in the file of each dof that we own."""
        state = self.attributes(name)
        for key, (shape, term) in self._comm.broadcast(self.on_root(partial(self._list, name))):
            child = f"{name}/{key}"
            if shape is None:
                state[key] = self.state(child, sources, indices)
            elif term is None:
                state[key] = self._comm.broadcast(self.whole(child))
            elif sources is not None:
                wanted = sources if term == _ALL_DOFS else sources[indices[term]]
                state[key] = self._vectors(child, shape[0], wanted)
        return state

    def _list(self, name: str) -> list[tuple[str, tuple[Any, Any]]]:
        group = self._file[name]
        return [
            (key, (getattr(group[key], "shape", None), group[key].attrs.get("term")))
            for key in group
        ]

    def _vectors(self, name: str, count: int, wanted: Array) -> Array:
        mpi, vectors = self._comm.mpi, np.empty((count, len(wanted)))
        ends = np.cumsum(mpi.allgather(len(wanted)))[:-1]
        # A term's vectors skip the dofs that it does not act on.
        places = np.unique(gathered(wanted, self._comm), return_inverse=True)[1]

        def shares(row: int) -> list[Array]:
            return np.split(self._file[name][row][places], ends)

        for row, vector in enumerate(vectors):
            vector[:] = mpi.scatter(self.on_root(partial(shares, row)))
        return vectors


def _attributes(node: Any) -> State:
    plain = {key: np.asarray(value).item() for key, value in node.attrs.items()}
    return {
        key: value.decode() if isinstance(value, bytes) else value for key, value in plain.items()
    }
