"""Interpolation from one mesh to another, on any number of ranks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.locating import locate
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import (
    Part,
    geometry_nodes,
    interpolation_points,
    is_global,
    owned_count,
    parts_of,
)
from epde_pde.fem.io.cell_means import CellMeans

# A point may lie outside the old mesh by this share of a cell, as one on a curved boundary does.
_OUTSIDE = 0.1
_INWARD = 1e-6  # of the way to its cell's centre; there a point sees one side of a jump


def transfer_for(
    source: fem.Function, target: fem.Function, comm: MpiCommunicator
) -> Callable[[], None]:
    """Return what sets ``target`` from the present values of ``source``."""
    if not is_global(source.function_space):
        return Transfer(source, target, comm)

    def copy() -> None:
        owned = source.x.array[: owned_count(source.function_space)]
        target.x.array[:] = np.concatenate(comm.mpi.allgather(owned))[: len(target.x.array)]

    return copy


class Transfer:
    """Interpolates functions like ``source`` into ``target``, whose parts have the same shapes."""

    def __init__(self, source: fem.Function, target: fem.Function, comm: MpiCommunicator) -> None:
        self.source, self.target = source, target
        pairs = zip(parts_of(source.function_space), parts_of(target.function_space), strict=True)
        self._parts, known = [], dict[tuple[bytes, bool], _Points]()
        for old, new in pairs:
            reference, is_continuous = interpolation_points(new.space), old.element in ufl.H1
            if (key := (reference.tobytes(), is_continuous)) not in known:
                known[key] = _Points(old, new, is_continuous, comm)
            means = CellMeans(source, old) if old.element.is_quadrature else None
            self._parts.append((_part_of(source, old), means, _part_of(target, new), known[key]))

    def __call__(self) -> None:
        """Set ``target`` from the present values of ``source``."""
        for old, means, new, points in self._parts:
            values = points.values_of(means() if means else old)
            if values.size:
                new.interpolate(lambda x, values=values: values.T)
        self.target.x.scatter_forward()


class _Points:
    """The points at which the ``new`` part interpolates, and their cells in the ``old`` mesh."""

    def __init__(self, old: Part, new: Part, is_continuous: bool, comm: MpiCommunicator) -> None:
        domain, source, self._mpi = new.space.mesh, old.space.mesh, comm.mpi
        nodes = domain.geometry.x[geometry_nodes(domain)]
        shape = domain.ufl_domain().ufl_coordinate_element().basix_element
        points = shape.tabulate(0, interpolation_points(new.space))[0, :, :, 0] @ nodes
        inward = _INWARD * (not is_continuous) * (nodes.mean(axis=1, keepdims=True) - points)
        both = np.concatenate([points + inward, points], axis=-1).reshape(-1, 6)
        both, self._places = np.unique(both, axis=0, return_inverse=True)

        # Each rank is asked for the points in the box around its cells.
        corners = source.geometry.x[geometry_nodes(source)]
        margin = np.ptp(corners, axis=1).max(initial=0.0)
        box = (
            corners.min((0, 1), initial=np.inf) - margin,
            corners.max((0, 1), initial=-np.inf) + margin,
        )
        asked = [
            np.flatnonzero(((low <= both[:, :3]) & (both[:, :3] <= high)).all(axis=1))
            for low, high in comm.mpi.allgather(box)
        ]
        questions = comm.mpi.alltoall([both[own] for own in asked])
        edges, given = np.cumsum([len(each) for each in questions])[:-1], np.concatenate(questions)
        cells, _, gaps = locate(source, given[:, :3].copy())
        lost = gaps == np.inf
        cells[lost], _, gaps[lost] = locate(source, given[lost, :3], _OUTSIDE)

        # The rank with the nearest cell answers.
        least, owners = np.full(len(both), np.inf), np.full(len(both), -1)
        for rank, own in enumerate(comm.mpi.alltoall(np.split(gaps, edges))):
            nearer = own < least[asked[rank]]
            least[asked[rank][nearer]], owners[asked[rank][nearer]] = own[nearer], rank
        for outside in comm.mpi.allgather(both[owners < 0, 3 : 3 + domain.geometry.dim][:1]):
            if len(outside):
                raise ValueError(
                    f"The mesh of other does not cover the point {outside[0].tolist()} of this "
                    "one, so the past is unknown there. Give both the same domain, in one unit."
                )
        chosen = [owners[own] == rank for rank, own in enumerate(asked)]
        self._order = np.argsort(
            np.concatenate([own[c] for own, c in zip(asked, chosen, strict=True)])
        )
        answered = comm.mpi.alltoall(chosen)
        self._edges = np.cumsum([each.sum() for each in answered])[:-1]
        ours = np.concatenate(answered)
        self._points, self._cells = given[ours, 3:].copy(), cells[ours]

    def values_of(self, function: fem.Function) -> Array:
        """Return a row of values for each point of each local cell of the new mesh."""
        found = np.zeros((0, int(np.prod(function.ufl_shape))))
        if len(self._cells):
            found = function.eval(self._points, self._cells).reshape(len(self._cells), -1)
        answers = np.concatenate(self._mpi.alltoall(np.split(found, self._edges)))
        return answers[self._order][self._places.ravel()]


def _part_of(function: fem.Function, part: Part) -> fem.Function:
    for number in part.path:
        function = function.sub(number)
    return function
