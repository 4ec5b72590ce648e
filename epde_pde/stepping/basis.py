"""Where the history's long vectors live.

Every mode, at every past step, is a combination of the past derivatives, and all those
combinations span only a few dozen directions. So a long unknown keeps that many vectors, and the
modes' recurrence runs on their coefficients.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, qr, solve_triangular

from epde_pde.checks import Array
from epde_pde.stepping.problem import Index, State, Team, Vectors

BLOCK = 12  # steps between two compressions
_ROUNDING = 1e-14
_ROWS_AT_ONCE = 12  # BLAS is twice as slow when it writes to many more distant rows at a time
_SHORTEST_WITH_FORECAST = 5000


class PlainBasis:
    """The trivial basis: a vector's coefficients are its entries."""

    full = False  # whether it is time to compress
    gains_by_forecast = False

    def __init__(self, length: int, dtype: type) -> None:
        self.columns, self.dtype = length, dtype

    def add(self, vector: Array, factor: float) -> Array:
        """Return the coefficients of ``factor * vector``."""
        return factor * vector

    def expand(self, coefficients: Array) -> Array:
        """Return the vectors with these coefficients, one row each."""
        return coefficients

    def compress(self, coefficients: Array) -> Array:
        """Shrink the basis, and return these (steps, modes, columns) coefficients in it."""
        return coefficients

    def forecast(self, coefficients: Array) -> None:
        """Learn the coefficients that `expand` should get in the next steps, one row each."""

    def state(self, index: Index) -> State:
        return {}

    def restore(self, state: State) -> None:
        pass


class CompressedBasis(PlainBasis):
    """The derivatives of a few past steps, into which those of all other steps are folded.

    It spans each mode to round-off if ``budget`` vectors can, and else to within ``cutoff``.
    """

    def __init__(self, length: int, dtype: type, budget: int, cutoff: float, team: Team) -> None:
        self.columns, self.dtype = budget + BLOCK, float
        self.gains_by_forecast = length >= _SHORTEST_WITH_FORECAST
        self._vectors: Array = np.empty((self.columns, length), dtype)
        self._used = self._compressed = 0
        self._cutoff, self._team = max(cutoff, _ROUNDING / 10), team
        self._forecasts = np.zeros((0, 0))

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
            return np.append(coefficients[0, old:used], 1.0)[None] @ self._vectors[old : used + 1]
        return coefficients[..., :used] @ self._vectors[:used]

    def forecast(self, coefficients: Array) -> None:
        # One pass over the old vectors serves all these steps. Each result waits in the free row
        # that its step's own derivative will take.
        old = self._compressed
        self._forecasts = coefficients[: self.columns - old, :old]
        rows = self._vectors.view(float)
        np.matmul(self._forecasts, rows[:old], out=rows[old : old + len(self._forecasts)])

    def compress(self, coefficients: Array) -> Array:
        rows = self._vectors[: self._used].view(float)
        magnitudes = self._team.maximum(np.array([_magnitude(row) for row in rows]))
        magnitudes[magnitudes < 1e-290] = 0.0
        scaled = coefficients[..., : self._used] * magnitudes
        order, shares = self._team.broadcast(self._skeleton(scaled))
        kept, dropped = np.split(order, [len(shares)])
        folding = np.zeros((len(order), len(order)))
        divisors = np.where(magnitudes > 0, magnitudes, np.inf)
        folding[np.ix_(kept, dropped)] = magnitudes[kept, None] * shares / divisors[dropped]

        places = _move_forward(rows, kept, dropped)
        kept, dropped = np.split(places, [rank := len(kept)])
        _add_product(rows[:rank], folding[np.ix_(kept, dropped)], rows[rank:])
        self._used = self._compressed = rank
        self.full, self._forecasts = False, np.zeros((0, 0))
        if rank + BLOCK // 2 > self.columns:
            self._resize(rank + BLOCK, self._vectors[:rank])
        result = np.zeros((*coefficients.shape[:-1], self.columns))
        result[..., :rank] = coefficients[..., kept]
        return result

    def state(self, index: Index) -> State:
        vectors = Vectors(self._vectors[: self._used], index)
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

    def _resize(self, columns: int, vectors: Array) -> None:
        self.columns = columns
        self._vectors = np.empty((columns, vectors.shape[1]), self._vectors.dtype)
        self._vectors[: len(vectors)] = vectors


def _magnitude(row: Array) -> float:
    return abs(row[blas.idamax(row)]) if len(row) else 0.0


def _add_product(target: Array, mixing: Array, rows: Array) -> None:
    """Do ``target += mixing @ rows`` in place."""
    for first in range(0, len(target) if rows.size else 0, _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        blas.dgemm(1.0, rows.T, mixing[some].T, 1.0, target[some].T, overwrite_c=True)


def _move_forward(rows: Array, kept: Array, dropped: Array) -> Array:
    """Swap the ``kept`` rows to the front, and return where each row came from."""
    places = np.arange(len(rows))
    for late, early in zip(kept[kept >= len(kept)], dropped[dropped < len(kept)], strict=True):
        places[[late, early]] = early, late
        if rows.size:
            blas.dswap(rows[late], rows[early])
    return places
