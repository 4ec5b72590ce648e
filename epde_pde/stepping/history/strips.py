"""A matrix of long rows, stored so that several operations cost one pass over memory."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import blas

from epde_pde.checks import Array

_WIDTH = 8200  # a strip fits in the cache; a power of two would crowd its rows into few cache sets


@dataclass
class Fold:
    """An order to swap pairs of rows, and add to the first ``mixing`` times those that follow.

    Then ``wanted`` times the first rows is written into those that follow. A fold cannot be undone,
    so it notes how far it has come, and goes on from there after an interrupt.
    """

    swaps: list[tuple[int, int]]
    mixing: Array
    wanted: Array
    mixed_strips: list[int] = field(default_factory=list)
    done: bool = False


class Strips:
    """Rows cut into strips, each of which holds its part of every row.

    Attributes
    ----------
    magnitudes
        The largest entry, real or imaginary, of each row that was set or folded.
    wanted_rows
        The rows that still hold what the last fold wrote into them.
    """

    def __init__(self, count: int, length: int, dtype: type) -> None:
        self.length, self.dtype = length, dtype
        self.magnitudes: Array = np.zeros(count)
        self.wanted_rows: set[int] = set()
        self._strips: list[tuple[slice, Array]] = [
            (slice(first, first + _WIDTH), np.empty((count, min(_WIDTH, length - first)), dtype))
            for first in range(0, length, _WIDTH)
        ]

    def write(self, row: int, vector: Array) -> None:
        """Set one row."""
        self.wanted_rows.discard(row)
        vector = np.ascontiguousarray(vector, self.dtype)
        self.magnitudes[row] = _magnitude(vector) if self.length else 0.0
        for cut, strip in self._strips:
            strip[row] = vector[cut]

    def rows(self, count: int) -> Iterator[Array]:
        """Yield copies of the first rows."""
        return (self.combine(np.ones(1), row) for row in range(count))

    def combine(self, weights: Array, first: int = 0) -> Array:
        """Return ``weights`` times the rows from ``first`` on."""
        result: Array = np.empty((*weights.shape[:-1], self.length), self.dtype)
        rows = slice(first, first + weights.shape[-1])
        for cut, strip in self._strips:
            np.matmul(weights, strip[rows], out=result[..., cut])
        return result

    def weighted_magnitudes(self, count: int, weights: Array) -> Array:
        """Return the `magnitudes` that the first rows have after multiplication by ``weights``."""
        largest: Array = np.zeros(count)
        for cut, strip in self._strips:
            largest = np.maximum(largest, [_magnitude(row * weights[cut]) for row in strip[:count]])
        return largest

    def carry_out(self, fold: Fold) -> None:
        """Do what is left of ``fold``."""
        kept, dropped = fold.mixing.shape
        magnitudes = np.zeros(len(self.magnitudes))
        for number, (_, strip) in enumerate(self._strips if kept else ()):
            rows = strip.view(float)
            front, back = rows[:kept], rows[kept:]
            if number not in fold.mixed_strips:
                calls = [partial(blas.dswap, rows[one], rows[other]) for one, other in fold.swaps]
                if dropped:
                    product = (1.0, back[:dropped].T, fold.mixing.T, 1.0, front.T)
                    calls.append(partial(blas.dgemm, *product, overwrite_c=True))
                _all_or_none([*calls, partial(fold.mixed_strips.append, number)])
            magnitudes[:kept] = np.maximum(magnitudes[:kept], [_magnitude(row) for row in front])
            np.matmul(fold.wanted, front, out=back[: len(fold.wanted)])
        self.magnitudes = magnitudes
        self.wanted_rows = set(range(kept, kept + len(fold.wanted))) if kept else set()
        fold.done = True


def _all_or_none(calls: Iterable[Callable[[], Any]]) -> None:
    """Call compiled functions from a loop in C, between whose turns Python raises nothing."""
    deque(map(operator.call, calls), maxlen=0)


def _magnitude(row: Array) -> float:
    row = row.view(float)
    return abs(row[blas.idamax(row)])
