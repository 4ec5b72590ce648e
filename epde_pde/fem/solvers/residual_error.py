"""The matrix P that turns the residual of a subspace into an error, and into its next vector."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.projection import Unsuited
from epde_pde.memories.memory import Memory
from epde_pde.stepping.norm import TINY

# P is kept while its weights are within this ratio of the ideal ones, for a horizon or for a step.
# More would trade factorizations for vectors.
_RANGE, _RANGE_OF_A_STEP = 6.0, 2.0
_MOST_UNDERSTATEMENT = 1e3  # beyond it, rounding would hide what P⁻¹ r should show
# An iterative solver beats the tolerance by so much, as its errors would take vectors of their own.
_SOLVER_MARGIN = 100.0


class ResidualError:
    """Keeps in the solver of ``full`` the matrix of some step, in a run of this ``span``.

    Attributes
    ----------
    memories
        That of each term, as it is in the present step.
    """

    memories: Sequence[Memory]

    def __init__(self, full: LinearStep, span: float) -> None:
        self._full, self._span = full, span
        self._noise, self._revision = np.zeros(full.setup.norm.count), -1

    def weights_of(self, h: float) -> list[float]:
        """Return the weights of the blocks in an implicit Euler step of size ``h``."""
        gains = (memory.transfer(np.array([1 / h]))[:, 0] for memory in self.memories)
        return [1.0, *(1 / float(gain) for rows in gains for gain in rows)]

    def correction(self, residual: Array, sizes: Array, rtol: float) -> tuple[Array, Array]:
        """Return P⁻¹ ``residual`` and its size in each field, for fields of these ``sizes``."""
        full, norm = self._full, self._full.setup.norm
        if self._revision != full.solver.revision:
            self._noise = 10 * norm.sizes(full.rounding_beside(norm.spread(sizes), 0.0))
            self._revision = full.solver.revision
        full.setup.stats.solves += 1
        correction = full.solver.solve(residual, rtol=min(max(rtol / _SOLVER_MARGIN, 1e-13), 1e-2))
        return correction, norm.sizes(correction)

    def excess(self, error: Array, allowed: Array, horizon: float) -> float:
        """Return by how much a correction of size ``error`` says that results miss ``allowed``."""
        bound = allowed / self._understatement(horizon) + self._noise + TINY
        return float((np.minimum(error, 1e100 * bound) / bound).max())

    def serves(self, horizon: float) -> bool:
        """Say whether P can judge results that lie so far ahead."""
        return self._understatement(horizon) <= _MOST_UNDERSTATEMENT

    def serve(self, horizon: float, shorter: float) -> bool:
        """Suit P to steps so many times ``shorter`` than ``horizon``. Say if it has changed."""
        horizon = min(horizon, self._span)
        ideal = self.weights_of(horizon / shorter)
        if _near(self._full.term_weights, ideal, _RANGE) and self.serves(horizon):
            return False
        while horizon < self._span and _near(
            self.weights_of(2 * horizon / shorter), ideal, _RANGE / 2
        ):
            horizon *= 2  # so that it lasts for later results too
        return self._factorize(self.weights_of(min(horizon, self._span) / shorter))

    def follow(self, weights: list[float]) -> bool:
        """Suit P to steps with these ``weights``, and longer ones. Say whether it has changed."""
        ideal = [1.0, *(weight / _RANGE_OF_A_STEP for weight in weights[1:])]
        return not _near(self._full.term_weights, ideal, _RANGE_OF_A_STEP) and self._factorize(
            ideal
        )

    def _understatement(self, horizon: float) -> float:
        """Return how much P⁻¹ r may fall short, if P belongs to a step shorter than ``horizon``."""
        if not self._full.term_weights:
            return math.inf
        return float(
            np.divide(self._full.term_weights, self.weights_of(min(horizon, self._span))).max()
        )

    def _factorize(self, weights: list[float]) -> bool:
        self._full.factorize(weights)
        if self._full.solver.free.modes or self._full.has_constraints():
            raise Unsuited("the system is singular, or has a zero on its diagonal")
        return True


def _near(weights: Sequence[float], ideal: Sequence[float], ratio: float) -> bool:
    return bool(weights) and bool(
        np.abs(np.log(np.divide(weights, ideal))).max() <= math.log(ratio)
    )
