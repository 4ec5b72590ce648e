"""Many long vectors in little memory. The solutions of a run span only a few dozen directions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.terms import Index

BATCH = 16  # vectors are compressed so many at a time, by matrix products
_ROUNDING = 1e-13  # of a vector; what a projection leaves below this share is noise


class CompressedVectors:
    """Vectors of this ``length``, in an orthonormal basis for each of their ``fields``.

    All processes of ``comm`` get the same coordinates, so `add` and `coordinates` are collective.
    """

    def __init__(self, fields: Sequence[Index], length: int, comm: Communicator) -> None:
        self._fields, self._length, self.comm = fields, length, comm
        self._bases = [_Basis(len(np.empty(length, bool)[field]), comm) for field in fields]
        self._waiting: list[tuple[Array, Array]] = []
        self._count = 0

    @property
    def entries(self) -> int:
        """How many numbers it holds, apart from the coordinates."""
        return sum(basis.vectors.size for basis in self._bases) + len(self._waiting) * self._length

    def add(self, vector: Array, tolerances: Array) -> int:
        """Keep a ``vector`` to within the ``tolerances`` of its fields, and return its number."""
        self._waiting.append((vector, tolerances))
        self._count += 1
        if len(self._waiting) == BATCH:
            self._compress()
        return self._count - 1

    def coordinates(self) -> Array:
        """Return those of all vectors so far, one in each row."""
        self._compress()
        return np.hstack([basis.coordinates() for basis in self._bases])

    def expanded(self, coordinates: Array) -> Array:
        """Return the vectors that have these rows of ``coordinates``."""
        result, first = np.empty((len(coordinates), self._length)), 0
        for field, basis in zip(self._fields, self._bases, strict=True):
            own = coordinates[:, first : (first := first + len(basis.vectors))]
            result[:, field] = own @ basis.vectors
        return result

    def _compress(self) -> None:
        for number, basis in enumerate(self._bases if self._waiting else ()):
            rows = np.array([vector[self._fields[number]] for vector, _ in self._waiting])
            basis.absorb(rows, np.array([tolerances[number] for _, tolerances in self._waiting]))
        self._waiting = []


class _Basis:
    def __init__(self, length: int, comm: Communicator) -> None:
        self.vectors, self._comm = np.zeros((0, length)), comm
        self._dimension = comm.sum(np.array([length]))[0]
        self._batches: list[Array] = [np.zeros((0, 0))]

    def coordinates(self) -> Array:
        count = len(self.vectors)
        return np.vstack([np.pad(b, ((0, 0), (0, count - b.shape[1]))) for b in self._batches])

    def absorb(self, rows: Array, tolerances: Array) -> None:
        """Add the direction of the worst miss until none is left. This overwrites the ``rows``."""
        total, (count, length) = self._comm.sum, self.vectors.shape
        tolerances = np.maximum(tolerances, _ROUNDING * self._sizes(rows))
        columns = [known := total(rows @ self.vectors.T)]
        rows -= known @ self.vectors
        while count < self._dimension and ((misses := self._sizes(rows)) > tolerances).any():
            worst = (misses / tolerances).argmax()
            new = rows[worst] / misses[worst]
            new -= total(self.vectors @ new) @ self.vectors
            new /= np.sqrt(total(np.array([new @ new])))
            self.vectors.resize((count := count + 1, length), refcheck=False)  # with no second copy
            self.vectors[-1] = new
            columns.append((shares := total(rows @ new))[:, None])
            for row, share in zip(rows, shares, strict=True):
                row -= share * new
        self._batches.append(np.hstack(columns))

    def _sizes(self, rows: Array) -> Array:
        own = np.maximum(rows.max(axis=1, initial=0.0), -rows.min(axis=1, initial=0.0))
        return self._comm.maximum(own)
