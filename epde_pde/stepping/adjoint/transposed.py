"""The history of a term, run backward."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.blas import dgemm

from epde_pde.checks import Array

_CUTOFF = 1e-14  # of what each past step has left in the modes
_WAITING = 16  # vectors, which one matrix product then adds


class Skeleton(NamedTuple):
    """The ``dropped`` columns of a matrix are its ``kept`` columns times these ``shares``."""

    kept: Array
    dropped: Array
    shares: Array

    @classmethod
    def of(cls, matrix: Array) -> Skeleton:
        """Return one in which all rows and all columns count alike, whatever their units."""
        units = _largest(matrix, 0)
        balanced = matrix / units
        balanced /= _largest(balanced, 1)[:, None]
        units = units * (again := _largest(balanced, 0))
        triangle, order = qr(balanced / again, mode="r", pivoting=True, check_finite=False)
        rank = max(int((np.abs(triangle.diagonal()) > _CUTOFF).sum()), 1)
        kept, dropped = np.split(order, [rank])
        shares = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        return cls(kept, dropped, shares * units[dropped] / units[kept, None])


class OuterSum:
    """A matrix with long rows, to which products of weights and vectors are added."""

    def __init__(self, count: int, length: int) -> None:
        self._rows = np.zeros((count, length))
        self._weights, self._vectors = np.empty((_WAITING, count)), np.empty((_WAITING, length))
        self._waiting = 0

    def add(self, weights: Array, vectors: Array) -> None:
        """Add ``weights``ᵀ @ ``vectors``."""
        for own, vector in zip(weights, vectors, strict=True):
            if self._waiting == _WAITING:
                self.whole()
            self._weights[self._waiting], self._vectors[self._waiting] = own, vector
            self._waiting += 1

    def rows(self, chosen: slice) -> Array:
        """Return some rows of the sum."""
        waiting = slice(self._waiting)
        return self._rows[chosen] + self._weights[waiting, chosen].T @ self._vectors[waiting]

    def whole(self) -> Array:
        """Return the sum."""
        if self._waiting and self._rows.size:
            vectors, weights = self._vectors[: self._waiting], self._weights[: self._waiting]
            dgemm(1.0, vectors.T, weights, 1.0, self._rows.T, overwrite_c=True)
        self._waiting = 0
        return self._rows

    def unfold(self, skeleton: Skeleton) -> None:
        """Let the first rows, which stand for the kept columns, pass their shares to all others."""
        kept, dropped, shares = skeleton
        old = self.whole()[: len(kept)]
        self._rows = np.empty((count := len(kept) + len(dropped), old.shape[1]))
        self._rows[kept], self._rows[dropped] = old, shares.T @ old
        self._weights = np.empty((_WAITING, count))


def _largest(matrix: Array, axis: int) -> Array:
    sizes = np.abs(matrix).max(axis=axis)
    return np.where(sizes > 0, sizes, 1.0)
