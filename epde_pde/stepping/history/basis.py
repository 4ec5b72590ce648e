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
from epde_pde.stepping.history.strips import Fold, Strips
from epde_pde.stepping.problem import Communicator, Index, State, Vectors

BLOCK = 12  # steps between two compressions
_ROUNDING = 1e-14
_SHORTEST_WITH_FORECAST = 5000


class PlainBasis:
    """The trivial basis: a vector's coefficients are its entries."""

    full = False  # whether it is time to compress

    def __init__(self, length: int, dtype: type) -> None:
        self.columns, self.dtype = length, dtype

    def make_room(self) -> None:
        """Get ready for a step, which may add to the ``columns``."""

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

    def state(self, coefficients: Array, index: Index) -> State:
        """Return these ``coefficients`` with their vectors, in a form that any basis takes up."""
        used = np.flatnonzero(coefficients.any(axis=(0, 1)))
        return {
            "coefficients": np.pad(coefficients[..., used], ((0, 0), (0, 0), (0, BLOCK))),
            "vectors": Vectors(np.eye(self.columns)[used], len(used), index),
            "compressed": len(used),
            "columns": len(used) + BLOCK,
        }

    def restore(self, state: State) -> Array:
        """Take up a `state`, and return its coefficients in this basis."""
        return state["coefficients"][..., : len(state["vectors"])] @ state["vectors"]


class CompressedBasis(PlainBasis):
    """The derivatives of a few past steps, into which those of all other steps are folded.

    It spans each mode to round-off if ``budget`` vectors can, and else to within ``cutoff``.
    ``weights()`` brings the fields of a vector to one unit, and is None if there is only one.

    `compress` only plans a fold, and the next use of the vectors carries it out. So a step
    overwrites nothing that is needed to undo it.
    """

    def __init__(
        self,
        length: int,
        dtype: type,
        *,
        budget: int,
        cutoff: float,
        weights: Callable[[], Array | None],
        comm: Communicator,
    ) -> None:
        self.columns, self.dtype = budget + BLOCK, float
        self._strips = Strips(self.columns, length, dtype)
        self._used = self._compressed = 0
        self._cutoff, self._weights, self._comm = max(cutoff, _ROUNDING / 10), weights, comm
        self._fold: Fold | None = None

    def make_room(self) -> None:
        self.columns = max(self.columns, self._used + 1)
        if self.columns > len(self._vectors.magnitudes):
            self._refill(self._vectors.rows(self._used))

    def add(self, vector: Array, factor: float) -> Array:
        self._vectors.write(self._used, vector)
        coefficients = np.zeros(self.columns)
        coefficients[self._used] = factor
        self._used += 1
        self.full = self._used >= min(self._compressed + BLOCK, self.columns)
        return coefficients

    def expand(self, coefficients: Array) -> Array:
        vectors, old, used = self._vectors, self._compressed, self._used
        if self._fold and used in vectors.wanted_rows:
            forecast = self._fold.wanted[used - old : used - old + 1]
            if np.array_equal(forecast, coefficients[..., :old]):
                return vectors.combine(np.append(coefficients[0, old:used], 1.0)[None], old)
        return vectors.combine(coefficients[..., :used])

    def compress(self, coefficients: Array, coming: Callable[[Array], Array] | None) -> Array:
        magnitudes = self._vectors.magnitudes[: self._used]
        if (weights := self._weights()) is not None:
            magnitudes = self._vectors.weighted_magnitudes(self._used, weights)
        magnitudes = self._comm.maximum(magnitudes)
        magnitudes = np.where(magnitudes < 1e-290, 0.0, magnitudes)
        scaled = coefficients[..., : self._used] * magnitudes
        order, shares = self._comm.broadcast(self._skeleton(scaled))
        kept, dropped = np.split(order, [rank := len(shares)])
        folding = np.zeros((len(order), len(order)))
        divisors = np.where(magnitudes > 0, magnitudes, np.inf)
        folding[np.ix_(kept, dropped)] = magnitudes[kept, None] * shares / divisors[dropped]
        swaps, places = _swaps_to_front(kept, dropped)
        kept, dropped = np.split(places, [rank])

        if crowded := rank + BLOCK // 2 > self.columns:
            self.columns = rank + BLOCK
        result = np.zeros((*coefficients.shape[:-1], self.columns))
        result[..., :rank] = coefficients[..., kept]
        # The pass that folds also forecasts the next steps. Each result waits in the free row that
        # its step's own derivative will take.
        forecasts: Array = np.zeros((0, rank))
        if coming and not crowded and self._strips.length >= _SHORTEST_WITH_FORECAST:
            forecasts = coming(result)[: self.columns - rank, :rank]
        self._fold = Fold(swaps, folding[np.ix_(kept, dropped)], forecasts)
        self._used, self._compressed, self.full = rank, rank, False
        return result

    def state(self, coefficients: Array, index: Index) -> State:
        return {
            "coefficients": coefficients,
            "vectors": Vectors(self._vectors.rows(self._used), self._used, index),
            "compressed": self._compressed,
            "columns": self.columns,
        }

    def restore(self, state: State) -> Array:
        vectors, self.columns = state["vectors"], max(state["columns"], self.columns)
        self._used, self._compressed, self._fold = len(vectors), state["compressed"], None
        self._refill(vectors)
        return state["coefficients"]

    @property
    def _vectors(self) -> Strips:
        if self._fold and not self._fold.done:
            self._strips.carry_out(self._fold)
        return self._strips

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

    def _refill(self, vectors: Iterable[Array]) -> None:
        strips = Strips(self.columns, self._strips.length, self._strips.dtype)
        for row, vector in enumerate(vectors):
            strips.write(row, vector)
        self._strips = strips


def _swaps_to_front(kept: Array, dropped: Array) -> tuple[list[tuple[int, int]], Array]:
    """Return the swaps that bring the ``kept`` rows first, and where each row then came from."""
    swaps = list(zip(kept[kept >= len(kept)], dropped[dropped < len(kept)], strict=True))
    places = np.arange(len(kept) + len(dropped))
    for late, early in swaps:
        places[[late, early]] = early, late
    return swaps, places
