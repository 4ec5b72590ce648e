"""A matrix of long rows, stored so that several operations cost one pass over memory."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from epde_pde.checks import Array

_WIDTH = 8200  # a strip fits in the cache; a power of two would crowd its rows into few cache sets


class Strips:
    """Rows cut into strips, each of which holds its part of every row.

    ``magnitudes`` has the largest entry, real or imaginary, of each row that was set or folded.
    """

    def __init__(self, count: int, length: int, dtype: type) -> None:
        self.length, self.dtype = length, dtype
        self.magnitudes: Array = np.zeros(count)
        self._strips: list[tuple[slice, Array]] = [
            (slice(first, first + _WIDTH), np.empty((count, min(_WIDTH, length - first)), dtype))
            for first in range(0, length, _WIDTH)
        ]

    def __setitem__(self, row: int, vector: Array) -> None:
        vector = np.ascontiguousarray(vector, self.dtype)
        self.magnitudes[row] = _magnitude(vector.view(float)) if self.length else 0.0
        for cut, strip in self._strips:
            strip[row] = vector[cut]

    def __iter__(self) -> Iterator[Array]:
        return (self.combine(np.ones(1), row) for row in range(len(self.magnitudes)))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows, and their length."""
        return len(self.magnitudes), self.length

    def first(self, count: int) -> Strips:
        """Return a view of the first rows."""
        view = copy.copy(self)
        view.magnitudes = self.magnitudes[:count]
        return view

    def combine(self, weights: Array, first: int = 0) -> Array:
        """Return ``weights`` times the rows from ``first`` on."""
        result: Array = np.empty((*weights.shape[:-1], self.length), self.dtype)
        rows = slice(first, first + weights.shape[-1])
        for cut, strip in self._strips:
            np.matmul(weights, strip[rows], out=result[..., cut])
        return result

    def fold(self, swaps: list[tuple[int, int]], mixing: Array, wanted: Array) -> None:
        """Swap pairs of rows, and add to the first ones ``mixing`` times those that follow.

        Then write ``wanted`` times the first rows into those that follow.
        """
        kept, dropped = mixing.shape
        self.magnitudes[:] = 0
        if not kept:
            return
        for _, strip in self._strips:
            rows = strip.view(float)
            front, back = rows[:kept], rows[kept:]
            for one, other in swaps:
                blas.dswap(rows[one], rows[other])
            if dropped:
                blas.dgemm(1.0, back[:dropped].T, mixing.T, 1.0, front.T, overwrite_c=True)
            self.magnitudes[:kept] = np.maximum(self.magnitudes[:kept], [*map(_magnitude, front)])
            np.matmul(wanted, front, out=back[: len(wanted)])


def _magnitude(row: Array) -> float:
    return abs(row[blas.idamax(row)])
