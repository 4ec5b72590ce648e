"""Where the history's long vectors live.

Every mode, at every past step, is a combination of the past derivatives, and all those
combinations span only a few dozen directions. So a long unknown keeps that many vectors, and the
modes' recurrence runs on their coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr, solve_triangular

from epde_pde.checks import Array
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.history.strips import Fold, Strips
from epde_pde.stepping.tree import Data

BLOCK = 12  # steps between two compressions
_ROUNDING = 1e-14
_SHORTEST_WITH_FORECAST = 5000


@dataclass(frozen=True)
class PlainBasis:
    """The trivial basis: a vector's coefficients are its entries, of which it has ``columns``."""

    columns: int
    dtype: type  # of the coefficients

    @property
    def is_full(self) -> bool:
        """Whether it is time to `compress`."""
        return False

    def with_room(self) -> PlainBasis:
        """Return the basis for one more step, which may have more ``columns``."""
        return self

    def add(self, vector: Array, factor: float) -> tuple[PlainBasis, Array]:
        """Return a basis that also spans ``vector``, and the coefficients of factor · vector."""
        return self, factor * vector

    def expand(self, coefficients: Array) -> Array:
        """Return the vectors with these coefficients, one row each."""
        return coefficients

    def compress(
        self, coefficients: Array, weights: Array | None, coming: Callable[[Array], Array] | None
    ) -> tuple[PlainBasis, Array]:
        """Return a smaller basis, and these (steps, modes, columns) coefficients in it.

        The ``weights`` bring the fields of a vector to one unit. Given the new coefficients,
        ``coming`` returns what `expand` should get in the next steps, one row each.
        """
        return self, coefficients

    def listed(self, coefficients: Array) -> tuple[Iterable[Array], int, Data]:
        """Return its vectors, their number, and the other data that any basis is `filled` from."""
        used = np.flatnonzero(coefficients.any(axis=(0, 1)))
        padded = np.pad(coefficients[..., used], ((0, 0), (0, 0), (0, BLOCK)))
        data = {"coefficients": padded, "compressed": len(used)}
        return np.eye(self.columns)[used], len(used), data

    def filled(self, vectors: Iterable[Array], count: int, data: Data) -> tuple[PlainBasis, Array]:
        """Return a basis like this one that spans what is `listed`, and the coefficients in it."""
        rows = np.reshape(list(vectors), (count, self.columns))
        return self, data["coefficients"][..., :count] @ rows


@dataclass(frozen=True)
class CompressedBasis(PlainBasis):
    """The drives of a few past steps, into which those of all other steps are folded.

    It spans each mode to round-off if ``columns`` − `BLOCK` vectors can, and else to ``cutoff``. Of
    the ``used`` vectors, the first ``compressed`` are those that the last ``fold`` has left.

    All bases of a run share their ``strips``. A step only writes behind the used rows, and
    `compress` only plans a fold, which the next use of the vectors carries out. So the bases before
    a step stay valid until then.
    """

    strips: Strips
    cutoff: float
    comm: Communicator
    used: int = 0
    compressed: int = 0
    fold: Fold | None = None

    @classmethod
    def empty(
        cls, plain: PlainBasis, columns: int, cutoff: float, comm: Communicator
    ) -> CompressedBasis:
        """Return a basis for the same vectors as a ``plain`` one."""
        strips = Strips(columns, plain.columns, plain.dtype)
        return cls(columns, float, strips, max(cutoff, _ROUNDING / 10), comm)

    @property
    def is_full(self) -> bool:
        return self.used >= min(self.compressed + BLOCK, self.columns)

    def with_room(self) -> CompressedBasis:
        columns = max(self.columns, self.used + 1)
        if columns > len(self._vectors.magnitudes):
            return self._refilled(self._vectors.rows(self.used), columns)
        return self if columns == self.columns else replace(self, columns=columns)

    def add(self, vector: Array, factor: float) -> tuple[CompressedBasis, Array]:
        self._vectors.write(self.used, vector)
        coefficients = np.zeros(self.columns)
        coefficients[self.used] = factor
        return replace(self, used=self.used + 1), coefficients

    def expand(self, coefficients: Array) -> Array:
        vectors, old, used = self._vectors, self.compressed, self.used
        if self.fold and used in vectors.wanted_rows:
            forecast = self.fold.wanted[used - old : used - old + 1]
            if np.array_equal(forecast, coefficients[..., :old]):
                return vectors.combine(np.append(coefficients[0, old:used], 1.0)[None], old)
        return vectors.combine(coefficients[..., :used])

    def compress(
        self, coefficients: Array, weights: Array | None, coming: Callable[[Array], Array] | None
    ) -> tuple[CompressedBasis, Array]:
        magnitudes = self._vectors.magnitudes[: self.used]
        if weights is not None:
            magnitudes = self._vectors.weighted_magnitudes(self.used, weights)
        magnitudes = self.comm.maximum(magnitudes)
        magnitudes = np.where(magnitudes < 1e-290, 0.0, magnitudes)
        scaled = coefficients[..., : self.used] * magnitudes
        order, shares = self.comm.broadcast(self._skeleton(scaled))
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
        # its step's own drive will take.
        forecasts: Array = np.zeros((0, rank))
        if coming and not crowded and self.strips.length >= _SHORTEST_WITH_FORECAST:
            forecasts = coming(result)[: columns - rank, :rank]
        fold = Fold(swaps, folding[np.ix_(kept, dropped)], forecasts)
        return replace(self, columns=columns, used=rank, compressed=rank, fold=fold), result

    def listed(self, coefficients: Array) -> tuple[Iterable[Array], int, Data]:
        data = {"coefficients": coefficients, "compressed": self.compressed}
        return self._vectors.rows(self.used), self.used, data

    def filled(
        self, vectors: Iterable[Array], count: int, data: Data
    ) -> tuple[CompressedBasis, Array]:
        basis = self._refilled(vectors, max(data["coefficients"].shape[-1], self.columns))
        return replace(basis, used=count, compressed=data["compressed"]), data["coefficients"]

    @property
    def _vectors(self) -> Strips:
        if self.fold and not self.fold.done:
            self.strips.carry_out(self.fold)
        return self.strips

    def _skeleton(self, scaled: Array) -> tuple[Array, Array]:
        """Return the columns by importance, and how the first ones make up the others."""
        # Each mode counts alike, whatever its weight and unit.
        sizes = np.abs(scaled).max(axis=(0, 2), keepdims=True)
        relative = (scaled / np.where(sizes > 0, sizes, 1)).reshape(-1, self.used)
        triangle, order = qr(relative, mode="r", pivoting=True, check_finite=False)
        importance = np.abs(triangle.diagonal())
        exact, needed = (int((importance > level).sum()) for level in (_ROUNDING, self.cutoff))
        rank = max(min(exact, self.columns - BLOCK), needed)
        if not rank:
            return order, np.zeros((0, self.used))
        return order, solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])

    def _refilled(self, vectors: Iterable[Array], columns: int) -> CompressedBasis:
        strips = Strips(columns, self.strips.length, self.strips.dtype)
        for row, vector in enumerate(vectors):
            strips.write(row, vector)
        return replace(self, columns=columns, strips=strips, fold=None)


def _swaps_to_front(kept: Array, dropped: Array) -> tuple[list[tuple[int, int]], Array]:
    """Return the swaps that bring the ``kept`` rows first, and where each row then came from."""
    swaps = list(zip(kept[kept >= len(kept)], dropped[dropped < len(kept)], strict=True))
    places = np.arange(len(kept) + len(dropped))
    for late, early in swaps:
        places[[late, early]] = early, late
    return swaps, places
