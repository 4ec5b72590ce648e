"""What the equations leave free, such as the constant in the pressure of an enclosed flow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.forms.assembly import Assembler


class FreeMode(NamedTuple):
    """A null ``vector`` of the step's matrix, which is 1 at the dof ``pinned`` on one rank."""

    vector: Array
    pinned: Array
    weights: Array  # whose product with a function is its L² product with the vector


class FreeModes:
    """The null vectors found so far. One dof of each is held, and its equation is set aside.

    The solution is then moved along them until it has the same part in them as ``initial``, in the
    sense of L². So a free constant keeps the mean that its field had at the start.
    """

    def __init__(self, space: ProductSpace, comm: MpiCommunicator, assembler: Assembler) -> None:
        self._assembler = assembler
        self._space, self._comm, self._owned = space, comm, space.owned
        self.modes: list[FreeMode] = []
        self.initial: Array = np.zeros(self._owned)

    def constants(self) -> Iterator[Array]:
        """Yield the likeliest null vectors: 1 in all dofs of one component."""
        for part in self._space.parts:
            for component in part.components[: part.element.block_size]:
                vector = np.zeros(self._owned)
                vector[self._space.dofs([component])] = 1
                yield self._assembler.unknowns_of(vector)

    def add(self, vector: Array, prominence: Array) -> FreeMode:
        """Note a null vector, and pin the dof in which it has the most ``prominence``."""
        tops = self._comm.mpi.allgather(prominence.max(initial=0.0))
        pinned = np.array([prominence.argmax()] if np.argmax(tops) == self._comm.rank else [], int)
        vector = vector / self._comm.sum(np.array([vector[pinned].sum()]))[0]
        self.modes = [*self.modes, FreeMode(vector, pinned, self._assembler.mass_times(vector))]
        return self.modes[-1]

    def removed_from(self, change: Array) -> Array:
        """Return ``change`` without its part in the free modes."""
        return change - self._part_of(change) if self.modes else change

    def anchored(self, change: Array, base: Array) -> Array:
        """Return the ``change`` that gives ``base`` + change the initial part in the free modes.

        To keep only that of ``base`` would carry on the rounding of a field that once was huge.
        """
        part = self._part_of((base + change)[: self._owned] - self.initial)
        return change - np.pad(part, (0, len(change) - self._owned))

    def share_of(self, loads: Array) -> Array:
        """Return the transpose of the projection on the free modes, applied to some ``loads``."""
        if not self.modes:
            return np.zeros(len(loads))
        vectors, _, weights = zip(*self.modes, strict=True)
        return self._projected(loads, weights, vectors)

    def _part_of(self, values: Array) -> Array:
        vectors, _, weights = zip(*self.modes, strict=True)
        return self._projected(values, vectors, weights)

    def _projected(self, values: Array, basis: Sequence[Array], tests: Sequence[Array]) -> Array:
        """Return the vector in the ``basis`` that the ``tests`` cannot tell from ``values``."""
        local = [[test @ other for other in (*basis, values)] for test in tests]
        products = self._comm.sum(np.array(local))
        return np.linalg.solve(products[:, :-1], products[:, -1]) @ np.array(basis)
