"""The linear systems of all stages of a step, solved in the basis in which they decouple."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.la.linear_solver import LinearSolver
from epde_pde.stepping.problem import StageBasis


class StageSolver:
    """In the ``basis``, one system is that of the ``real`` solver. Each two others are a pair."""

    def __init__(self, real: LinearSolver, basis: StageBasis) -> None:
        self._real, (self._to_stages, self._from_stages) = real, basis.without_conjugates()
        self._pairs = [real.new_pair() for _ in self._from_stages[1:]]
        self._revision = -1  # of the real matrix, when the pairs were made from it

    @property
    def systems(self) -> int:
        """How many a solve takes."""
        return len(self._from_stages)

    def solve(
        self,
        right: Array,
        blocks: Mapping[int, PETSc.Mat],
        weights: Sequence[float] | Array,
        weights_of: Callable[[int], Sequence[complex]],
    ) -> Array:
        """Return the solution, with a row for each stage.

        The real matrix holds the mass matrices, which are the ``blocks`` from 1 on, with these
        ``weights``. The others hold them with the ``weights_of`` their row in the basis.
        """
        solver = self._real
        if not self._pairs:
            return solver.solve(right[0])[None]
        if self._revision != solver.revision:
            real = solver.matrix.getValuesCSR()[2]
            masses = {n: solver.entries_of(mass) for n, mass in blocks.items() if n}
            for row, pair in enumerate(self._pairs, 1):
                own = weights_of(row)
                shifts = ((own[n] - weights[n]) * mass for n, mass in masses.items())
                pair.changed(sum(shifts, real), own)
            self._revision = solver.revision
        first, *others = self._from_stages @ right
        solved = [solver.solve(first.real)]
        solved += [pair.solve(each) for pair, each in zip(self._pairs, others, strict=True)]
        return (self._to_stages @ np.array(solved)).real
