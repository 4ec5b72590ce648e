"""Where the history's long vectors live.

Every mode, at every past step, is a combination of the past derivatives, and all those
combinations span only a few dozen directions. So a long unknown keeps that many vectors, and the
modes' recurrence runs on their coefficients.
"""

from __future__ import annotations

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.problem import Index, State, Team, Vectors

BLOCK = 16  # steps between two compressions
_STRIP_BYTES = 2**18  # the piece of all vectors that is rewritten at once, inside the cache


class PlainBasis:
    """The trivial basis: a vector's coefficients are its entries."""

    def __init__(self, length: int, dtype: type) -> None:
        self.columns, self.dtype = length, dtype

    @property
    def full(self) -> bool:
        """Whether it is time to `compress`."""
        return False

    def add(self, vector: Array, factor: float) -> Array:
        """Return the coefficients of ``factor * vector``."""
        return factor * vector

    def expand(self, coefficients: Array) -> Array:
        """Return the vectors with these coefficients, one row each."""
        return coefficients

    def compress(self, coefficients: Array) -> Array:
        """Shrink the basis, and return these (steps, modes, columns) coefficients in it."""
        return coefficients

    def state(self, index: Index) -> State:
        return {}

    def restore(self, state: State) -> None:
        pass


class CompressedBasis(PlainBasis):
    """A few stored vectors, which span every state of the modes to within ``cutoff``."""

    def __init__(self, length: int, dtype: type, rank: int, cutoff: float, team: Team) -> None:
        self.columns, self.dtype = rank + BLOCK, float
        self._vectors: Array = np.empty((self.columns, length), dtype)
        self._used = self._compressed = 0
        self._cutoff, self._team = cutoff, team

    @property
    def full(self) -> bool:
        return self._used >= min(self._compressed + BLOCK, self.columns)

    def add(self, vector: Array, factor: float) -> Array:
        self._vectors[self._used] = vector
        coefficients = np.zeros(self.columns)
        coefficients[self._used] = factor
        self._used += 1
        return coefficients

    def expand(self, coefficients: Array) -> Array:
        return coefficients[..., : self._used] @ self._vectors[: self._used]

    def compress(self, coefficients: Array) -> Array:
        used = self._used
        magnitudes = np.ones(used)  # compressed vectors are of size 1 already
        fresh = [_magnitude(vector) for vector in self._vectors[self._compressed : used]]
        magnitudes[self._compressed :] = self._team.maximum(np.array(fresh))
        magnitudes[magnitudes < 1e-290] = 0.0
        scaled = coefficients[..., :used] * magnitudes

        # Keep each mode to the same relative accuracy, whatever its weight and unit.
        sizes = np.abs(scaled).max(axis=(0, 2), keepdims=True)
        relative = (scaled / np.where(sizes > 0, sizes, 1)).reshape(-1, used)
        _, singular_values, directions = np.linalg.svd(relative, full_matrices=False)
        kept = self._team.broadcast(directions[singular_values > self._cutoff * singular_values[0]])

        self._combine(kept / np.where(magnitudes > 0, magnitudes, np.inf))
        result = np.zeros((*coefficients.shape[:-1], self.columns))
        result[..., : len(kept)] = scaled @ kept.T
        return result

    def state(self, index: Index) -> State:
        vectors = Vectors(self._vectors[: self._used], index)
        return {"vectors": vectors, "compressed": self._compressed, "columns": self.columns}

    def restore(self, state: State) -> None:
        vectors = state["vectors"]
        self._used, self._compressed = len(vectors), state["compressed"]
        self._resize(state["columns"], vectors)

    def _combine(self, mixing: Array) -> None:
        """Replace the vectors by ``mixing @ vectors``, in place."""
        rank, used = mixing.shape
        width = _STRIP_BYTES // (8 * used)
        for left in range(0, self._vectors.shape[1], width):
            strip = self._vectors[:, left : left + width]
            strip[:rank] = mixing @ strip[:used]
        self._used = self._compressed = rank
        if rank + BLOCK // 2 > self.columns:
            self._resize(rank + 2 * BLOCK, self._vectors[:rank])

    def _resize(self, columns: int, vectors: Array) -> None:
        self.columns = columns
        self._vectors = np.empty((columns, vectors.shape[1]), self._vectors.dtype)
        self._vectors[: len(vectors)] = vectors


def _magnitude(vector: Array) -> float:
    parts = vector.view(float)
    return max(parts.max(initial=0.0), -parts.min(initial=0.0))
