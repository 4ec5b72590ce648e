"""Several functions, on any meshes, as one vector."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, la

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import Part, dof_count, owned_count, parts_of, place_of
from epde_pde.stepping.terms import Index


class ProductSpace:
    """The ``spaces`` of the unknowns. A rank's vector holds its own dofs of each in turn.

    Attributes
    ----------
    ranges
        The entries of each space in that vector.
    owned, size
        The number of dofs on this rank, and on all.
    parts
        Those of all spaces, whose components are numbered through.
    largest
        The space with the most dofs.
    """

    def __init__(self, spaces: Iterable[fem.FunctionSpace]) -> None:
        self.spaces = list(spaces)
        ends = list(accumulate(map(owned_count, self.spaces), initial=0))
        self.ranges, self.owned = [slice(*pair) for pair in pairwise(ends)], ends[-1]
        self.size, self.largest = sum(map(dof_count, self.spaces)), max(self.spaces, key=dof_count)
        self.parts: list[Part] = []
        for number, V in enumerate(self.spaces):
            self.parts += parts_of(V, self.component_count, number)
        self.is_mixed = len(self.spaces) > 1 or self.largest.ufl_element().is_mixed

    @property
    def component_count(self) -> int:
        """The number of components in all spaces."""
        return self.parts[-1].components.stop if self.parts else 0

    def first_component(self, unknown: int) -> int:
        """Return the number of the first component of one space."""
        return next(part.components.start for part in self.parts if part.unknown == unknown)

    def dofs(self, components: Iterable[int]) -> Array:
        """Return the entries that these ``components`` depend on, in order."""
        chosen, found = frozenset(components), []
        for part in self.parts:
            own = self.ranges[part.unknown]
            found.append(own.start + part.dofs(own.stop - own.start, chosen))
        return np.sort(np.concatenate(found))

    def owned_parts(self, arrays: Sequence[Array]) -> list[Array]:
        """Return views of the owned entries in ``arrays``, which are like those of functions."""
        return [a[: own.stop - own.start] for a, own in zip(arrays, self.ranges, strict=True)]

    def global_numbers(self) -> list[Array]:
        """Return PETSc's number for each owned and ghost dof of each space. This is collective."""
        first, numbers = self.largest.mesh.comm.scan(self.owned) - self.owned, []
        for V, own in zip(self.spaces, self.ranges, strict=True):
            vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
            vector.array[: own.stop - own.start] = first + np.arange(own.start, own.stop)
            vector.scatter_forward()
            numbers.append(vector.array.astype(int))
        return numbers


class Piece(NamedTuple):
    """A ``function`` that keeps some ``entries`` of a vector in these ``places`` of its array."""

    function: fem.Function
    entries: slice
    places: Index


class ProductFunction:
    """The ``functions`` of a product ``space``, and ``further`` pieces of a longer vector."""

    def __init__(
        self, space: ProductSpace, functions: Sequence[fem.Function], further: Iterable[Piece] = ()
    ) -> None:
        self.space, self.functions, self.further = space, list(functions), list(further)
        pairs = zip(functions, space.ranges, strict=True)
        self._pieces = [Piece(f, own, slice(own.stop - own.start)) for f, own in pairs]
        self._pieces += self.further

    @classmethod
    def zero(
        cls, space: ProductSpace, further: Iterable[Piece] = (), name: str | None = None
    ) -> ProductFunction:
        """Return new functions."""
        return cls(space, [fem.Function(V, name=name) for V in space.spaces], further)

    def zero_like(self) -> ProductFunction:
        """Return new functions for the same entries."""
        further = (
            p._replace(function=fem.Function(p.function.function_space)) for p in self.further
        )
        return self.zero(self.space, further)

    def __iter__(self) -> Iterator[fem.Function]:
        return (piece.function for piece in self._pieces)

    def values(self, length: int | None = None) -> Array:
        """Return the owned entries, as a vector of this ``length`` or of the dofs alone."""
        vector = np.zeros(self.space.owned if length is None else length)
        for function, entries, places in self._pieces[: None if length else len(self.functions)]:
            vector[entries] = function.x.array[places]
        return vector

    def set(self, vector: Array) -> None:
        """Take the owned entries from a ``vector``, and send the dofs to their ghosts."""
        for function, entries, places in self._pieces:
            function.x.array[places] = vector[entries]
        for function in self.functions:
            function.x.scatter_forward()

    def snapshot(self) -> list[Array]:
        """Return a copy of all arrays, with their ghosts."""
        return [function.x.array.copy() for function in self]

    def restore(self, arrays: Iterable[Array | float]) -> None:
        """Put a `snapshot` back. This needs no other rank."""
        for function, array in zip(self, arrays, strict=True):
            function.x.array[:] = array

    def fill(self, value: float) -> None:
        """Give all entries one ``value``."""
        self.restore([value] * len(self._pieces))

    def as_given(self) -> Any:
        """Return the one function, or the list of several."""
        return self.functions[0] if len(self.functions) == 1 else list(self.functions)

    def name_of(self, unknown: int) -> str:
        """Return what the user calls one of the `functions`."""
        unnamed = "u" if len(self.functions) == 1 else f"u[{unknown}]"
        return unnamed if (name := self.functions[unknown].name) == "f" else name

    def place_of(self, entry: int) -> str:
        """Say, for an error message, where an owned ``entry`` lies. One rank alone may ask."""
        function, entries, _ = next(p for p in self._pieces if entry < p.entries.stop)
        return place_of(function, entry - entries.start)
