"""Where the history's long vectors live.

Every mode, at every past step, is a combination of the past derivatives, and all those
combinations span only a few dozen directions. So a long unknown keeps that many vectors, and the
modes' recurrence runs on their coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import qr, solve_triangular

from epde_pde.checks import Array
from epde_pde.stepping.history.strips import Strips
from epde_pde.stepping.problem import Communicator, Index, State, Vectors

BLOCK = 12  # steps between two compressions
_ROUNDING = 1e-14
_SHORTEST_WITH_FORECAST = 5000


class PlainBasis:
    """The trivial basis: a vector's coefficients are its entries."""

    full = False  # whether it is time to compress

    def __init__(self, length: int, dtype: type) -> None:
        self.columns, self.dtype = length, dtype

    def add(self, vector: Array, factor: float) -> Array:
        """Return the coefficients of ``factor * vector``."""
        return factor * vector

    def expand(self, coefficients: Array) -> Array:
        """Return the vectors with these coefficients, one row each."""
        return coefficients

    def compress(self, coefficients: Array, coming: Callable[[Array], Array] | None) -> Array:
        """Shrink the basis, and return these (steps, modes, columns) coefficients in it.

        Given those, ``coming`` returns what `expand` should get in the next steps, one row each.
        """
        return coefficients

    def state(self, index: Index) -> State:
        return {}

    def restore(self, state: State) -> None:
        pass


class CompressedBasis(PlainBasis):
    """The derivatives of a few past steps, into which those of all other steps are folded.

    It spans each mode to round-off if ``budget`` vectors can, and else to within ``cutoff``.
    """

    def __init__(
        self, length: int, dtype: type, budget: int, cutoff: float, comm: Communicator
    ) -> None:
        self.columns, self.dtype = budget + BLOCK, float
        self._vectors = Strips(self.columns, length, dtype)
        self._used = self._compressed = 0
        self._cutoff, self._comm = max(cutoff, _ROUNDING / 10), comm
        self._forecasts: Array = np.zeros((0, 0))

    def add(self, vector: Array, factor: float) -> Array:
        self._vectors[self._used] = vector
        coefficients = np.zeros(self.columns)
        coefficients[self._used] = factor
        self._used += 1
        self.full = self._used >= min(self._compressed + BLOCK, self.columns)
        return coefficients

    def expand(self, coefficients: Array) -> Array:
        old, used = self._compressed, self._used
        forecast = self._forecasts[used - old : used - old + 1]
        if forecast.size and np.array_equal(forecast, coefficients[..., :old]):
            return self._vectors.combine(np.append(coefficients[0, old:used], 1.0)[None], old)
        return self._vectors.combine(coefficients[..., :used])

    def compress(self, coefficients: Array, coming: Callable[[Array], Array] | None) -> Array:
        magnitudes = self._comm.maximum(self._vectors.magnitudes[: self._used])
        magnitudes = np.where(magnitudes < 1e-290, 0.0, magnitudes)
        scaled = coefficients[..., : self._used] * magnitudes
        order, shares = self._comm.broadcast(self._skeleton(scaled))
        kept, dropped = np.split(order, [rank := len(shares)])
        folding = np.zeros((len(order), len(order)))
        divisors = np.where(magnitudes > 0, magnitudes, np.inf)
        folding[np.ix_(kept, dropped)] = magnitudes[kept, None] * shares / divisors[dropped]
        swaps, places = _swaps_to_front(kept, dropped)
        kept, dropped = np.split(places, [rank])

        crowded = rank + BLOCK // 2 > self.columns
        columns = rank + BLOCK if crowded else self.columns
        result = np.zeros((*coefficients.shape[:-1], columns))
        result[..., :rank] = coefficients[..., kept]
        # The pass that folds also forecasts the next steps. Each result waits in the free row that
        # its step's own derivative will take.
        self._forecasts = np.zeros((0, rank))
        if coming and not crowded and self._vectors.length >= _SHORTEST_WITH_FORECAST:
            self._forecasts = coming(result)[: self.columns - rank, :rank]
        self._vectors.fold(swaps, folding[np.ix_(kept, dropped)], self._forecasts)
        self._used, self._compressed, self.full = rank, rank, False
        if crowded:
            self._resize(columns, self._vectors.first(rank))
        return result

    def state(self, index: Index) -> State:
        vectors = Vectors(self._vectors.first(self._used), index)
        return {"vectors": vectors, "compressed": self._compressed, "columns": self.columns}

    def restore(self, state: State) -> None:
        vectors = state["vectors"]
        self._used, self._compressed = len(vectors), state["compressed"]
        self._resize(state["columns"], vectors)

    def _skeleton(self, scaled: Array) -> tuple[Array, Array]:
        """Return the columns by importance, and how the first ones make up the others."""
        # Each mode counts alike, whatever its weight and unit.
        sizes = np.abs(scaled).max(axis=(0, 2), keepdims=True)
        relative = (scaled / np.where(sizes > 0, sizes, 1)).reshape(-1, self._used)
        triangle, order = qr(relative, mode="r", pivoting=True, check_finite=False)
        importance = np.abs(triangle.diagonal())
        exact, needed = (int((importance > level).sum()) for level in (_ROUNDING, self._cutoff))
        rank = max(min(exact, self.columns - BLOCK), needed)
        if not rank:
            return order, np.zeros((0, self._used))
        return order, solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])

    def _resize(self, columns: int, vectors: Iterable[Array]) -> None:
        self.columns = columns
        self._vectors = Strips(columns, self._vectors.length, self._vectors.dtype)
        for row, vector in enumerate(vectors):
            self._vectors[row] = vector


def _swaps_to_front(kept: Array, dropped: Array) -> tuple[list[tuple[int, int]], Array]:
    """Return the swaps that bring the ``kept`` rows first, and where each row then came from."""
    swaps = list(zip(kept[kept >= len(kept)], dropped[dropped < len(kept)], strict=True))
    places = np.arange(len(kept) + len(dropped))
    for late, early in swaps:
        places[[late, early]] = early, late
    return swaps, places
