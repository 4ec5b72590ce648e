"""A few long vectors, in whose span a solution is known by its coordinates."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.stepping.norm import TINY, ErrorNorm
from epde_pde.stepping.terms import Index

MOST_VECTORS = 128
ROUNDING = 1e-13  # a vector is in the span if no more than this share of it lies outside
_SAMPLES = 400  # random dofs of each group, beside those at which its vectors peak


class Full(Exception):
    """A subspace has no room for another vector."""

    def __init__(self) -> None:
        super().__init__("it has no room for the vectors that are needed")


class _Group:
    """Orthonormal vectors on some ``dofs``. Their inner product is the mean over all ranks.

    Their coordinates begin at the place ``first``, and there is ``room`` for so many.
    """

    def __init__(self, dofs: Array, first: int, room: int, comm: MpiCommunicator) -> None:
        self.dofs, self.first, self.room, self._comm = dofs, first, room, comm
        self.total = float(comm.sum(np.array([len(dofs)]))[0])
        self._store = np.empty((room, len(dofs)))  # a row takes memory once it is written
        chosen = np.random.default_rng(0).permutation(len(dofs))[:_SAMPLES]
        self._sampled: tuple[Array, Array] = chosen, self._store[:0, chosen]

    @property
    def vectors(self) -> Array:
        return self._store[: len(self._sampled[1])]

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + len(self._sampled[1]))

    def project(self, values: Array) -> Array:
        return self._comm.sum(self.vectors @ values) / self.total

    def largest(self, coordinates: Array) -> float:
        if not (samples := self._sampled[1]).size:
            return 0.0
        values = (coordinates[..., self.first : self.first + len(samples)] @ samples).ravel()
        return abs(values[blas.idamax(values)]) if np.isfinite(values[0]) else np.inf

    def absorb(self, values: Array) -> Array:
        """Make the span hold ``values``, and return their coordinates."""
        peak = self._comm.maximum(np.array([np.fmin(np.abs(values).max(initial=0.0), np.inf)]))[0]
        if not peak < np.inf:
            raise StepFailure("the data hold NaN or infinity")
        coordinates = np.zeros(count := len(self.vectors))
        if peak <= TINY:
            return coordinates
        rest = values / peak
        length = whole = self._length(rest)
        while True:  # Gram–Schmidt, again if much has cancelled
            coordinates += (shares := self.project(rest))
            rest -= shares @ self.vectors
            before, length = length, self._length(rest)
            if length <= ROUNDING * whole:
                return peak * coordinates
            if length > before / 4:
                break
        if count == self.room:
            raise Full
        np.divide(rest, length, out=self._store[count])
        self._sample(count + 1, self._sampled[0], rest[None])
        return peak * np.append(coordinates, length)

    def narrowed(self, rotation: Array) -> _Group:
        narrow = copy.copy(self)
        narrow._store = np.empty_like(self._store)
        vectors = np.matmul(rotation, self.vectors, out=narrow._store[: len(rotation)])
        narrow._sample(len(vectors), self._sampled[0][:_SAMPLES], vectors)
        return narrow

    def _sample(self, count: int, places: Array, new: Array) -> None:
        if len(self.dofs):
            places = np.concatenate([places, new.argmax(axis=1), new.argmin(axis=1)])
        self._sampled = places, self._store[:count, places]

    def _length(self, values: Array) -> float:
        return float(np.sqrt(self._comm.sum(np.array([values @ values]))[0] / self.total))


class Subspace:
    """Each vector lives on one group of dofs, and so each of the given ``sets`` has its own.

    Coordinates have a fixed length and are the same on all ranks. A new vector takes up a place
    that was zero so far, so all earlier coordinates keep their meaning. A group has room for
    ``most``, or for ``few`` if it lies in the last set.
    """

    def __init__(
        self,
        sets: Sequence[Index],
        owned: int,
        few: int,
        comm: MpiCommunicator,
        most: int = MOST_VECTORS,
    ) -> None:
        self.owned, self._comm = owned, comm
        labels, membership = _partition(sets, owned, comm)
        rooms = np.where(membership[:, -1], few, most).tolist()
        self._groups = [
            _Group(np.flatnonzero(labels == number), sum(rooms[:number]), room, comm)
            for number, room in enumerate(rooms)
        ]
        self._membership = np.repeat(membership, rooms, axis=0)
        self.length = sum(rooms)

    def places(self, number: int) -> Array:
        """Return the places of the coordinates that belong to one of the ``sets``."""
        return np.flatnonzero(self._membership[:, number])

    @property
    def used(self) -> Array:
        """Whether each place has a vector yet."""
        used = np.zeros(self.length, bool)
        for group in self._groups:
            used[group.slots] = True
        return used

    @property
    def fill(self) -> float:
        """The share of its room that the fullest group has taken."""
        return max(len(group.vectors) / group.room for group in self._groups)

    def project(self, values: Array) -> Array:
        """Return the coordinates of the nearest member of the span."""
        coordinates = np.zeros(self.length)
        for group in self._groups:
            if len(group.vectors):
                coordinates[group.slots] = group.project(values.take(group.dofs))
        return coordinates

    def weights(self) -> Array:
        """Return w, such that the dot product with a place's vector is w times its `project`."""
        return np.concatenate([np.full(group.room, group.total) for group in self._groups])

    def expand(self, coordinates: Array) -> Array:
        """Return the vector that has these coordinates."""
        values = np.zeros(self.owned)
        for group in self._groups:
            if len(places := np.flatnonzero(own := coordinates[group.slots])):
                rows = slice(places[0], places[-1] + 1)
                values[group.dofs] = own[rows] @ group.vectors[rows]
        return values

    def absorb(self, values: Array) -> Array:
        """Make the span hold ``values``, and return their coordinates; or raise `Full`."""
        coordinates = np.zeros(self.length)
        for group in self._groups:
            own = group.absorb(values.take(group.dofs))
            coordinates[group.slots] = own
        return coordinates

    def groups_in(self, places: Array) -> list[_Group]:
        """Return the groups whose coordinates have these ``places``."""
        return [group for group in self._groups if group.first in places]

    def narrowed(self, coordinates: Array, negligible: Array) -> tuple[Subspace, Array]:
        """Return a subspace that spans these rows but for what is ``negligible`` in each place.

        The matrix that comes with it takes old coordinates to new ones.
        """
        narrow, transfer = copy.copy(self), np.zeros((self.length, self.length))
        narrow._groups = []
        for group in self._groups:
            _, sizes, directions = np.linalg.svd(coordinates[:, group.slots], full_matrices=False)
            rotation = self._comm.broadcast(directions[sizes > negligible[group.first]])
            narrow._groups.append(group.narrowed(rotation))
            transfer[narrow._groups[-1].slots, group.slots] = rotation
        return narrow, transfer


def _partition(sets: Sequence[Index], owned: int, comm: MpiCommunicator) -> tuple[Array, Array]:
    """Group the dofs that lie in the same ``sets``.

    Return the group of each dof, and for each group whether it lies in each set.
    """
    labels: Array = np.zeros(owned, int)
    membership: Array = np.zeros((1, 0), bool)
    for dofs in sets:  # each splits every group in two, and the empty halves are dropped
        labels *= 2
        labels[dofs] += 1
        halves = np.flatnonzero(comm.sum(1.0 * np.bincount(labels, minlength=2 * len(membership))))
        membership = np.column_stack([membership[halves // 2], halves % 2 == 1])
        labels = np.searchsorted(halves, labels)
    return labels, membership


class SampledNorm(ErrorNorm):
    """The ``norm`` for coordinates in a subspace, whose first sets are that norm's fields."""

    def __init__(self, norm: ErrorNorm, subspace: Subspace) -> None:
        places = [subspace.places(field) for field in range(norm.count)]
        self._groups = [subspace.groups_in(each) for each in places]
        fields = norm.fields._replace(entries=places, length=subspace.length)
        super().__init__(norm.rtol, norm.atol, norm.comm, fields)

    def sizes(self, values: Array) -> Array:
        local = [max([group.largest(values) for group in groups]) for groups in self._groups]
        return self.comm.maximum(np.array(local))
