"""Nodes and elements that have a numbering of their own: a part, or an instance of one."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Numbering, Refusal

# The shape of the faces S1, S2, ..., and their vertices in DOLFINx's numbering.
_FACES = {
    "interval": ("point", "0 1"),
    "triangle": ("interval", "01 12 20"),
    "quadrilateral": ("interval", "01 13 32 20"),
    "tetrahedron": ("triangle", "012 013 123 023"),
    "hexahedron": ("quadrilateral", "0123 4567 0145 1357 2367 0246"),
}
# The kinds of sets, beside a face like "S2". The last holds the nodes of some elements.
NODES, ELEMENTS, FREE_FACES, THEIR_NODES = "NSET", "ELSET", "free faces", "their nodes"


class Part:
    """``sets`` has the numbers in each (kind, name). Points are turned, and then shifted."""

    def __init__(self, model: Part | None = None) -> None:
        self.nodes: list[tuple[Array, Array]] = list(model.nodes) if model else []
        self.elements: list[tuple[Array, Cells]] = list(model.elements) if model else []
        self.sets: dict[tuple[str, str], Array] = dict(model.sets) if model else {}
        self.shift: Array = np.zeros(3)
        self.turn: Array = np.eye(3)

    def add(self, kind: str, name: str, numbers: Array) -> None:
        """Put more members into a set."""
        self.sets[kind, name] = np.append(self.sets.get((kind, name), numbers[:0]), numbers)

    def join(self, content: Content) -> None:
        """Add this instance. Sets of the same name in several instances become one."""
        if not self.nodes:
            return
        labels, points = (np.concatenate(column) for column in zip(*self.nodes, strict=True))
        _check_unique("node", labels)
        _check_unique("element", np.concatenate([labels[:0], *(n for n, _ in self.elements)]))
        numbering, first = Numbering(labels), len(content.points)
        content.points = np.concatenate([content.points, points @ self.turn.T + self.shift])

        def places(numbers: Array) -> Array:
            return np.where((rows := numbering(numbers)) < 0, -1, first + rows)

        alike: dict[tuple[str, int], list[tuple[Array, Array]]] = {}
        for numbers, (shape, nodes) in self.elements:
            alike.setdefault((shape, nodes.shape[1]), []).append((numbers, nodes))
        blocks = []
        for (shape, _), pieces in alike.items():
            numbers, nodes = (np.concatenate(column) for column in zip(*pieces, strict=True))
            blocks.append(_Block(numbers, Cells(shape, places(nodes))))
        content.cells += [block.cells for block in blocks]

        for (kind, name), numbers in self.sets.items():
            rows = [places(numbers)] if kind == NODES else [b.rows_of(numbers) for b in blocks]
            if len(missing := numbers[np.max([np.full(len(numbers), -1), *rows], axis=0) < 0]):
                things = "nodes" if kind == NODES else "elements"
                content.doubts.append(
                    f"lacks {things} that {name!r} lists: {missing[:9].tolist()}."
                )
            rows = [each[each >= 0] for each in rows]
            if kind == THEIR_NODES:
                rows = [b.cells.nodes[r].ravel() for b, r in zip(blocks, rows, strict=True)]
            if kind in (NODES, THEIR_NODES):
                earlier = content.node_sets.get(name, numbers[:0])
                content.node_sets[name] = np.concatenate([earlier, *rows])
            else:
                found = [b.side(r, kind, name) for b, r in zip(blocks, rows, strict=True) if len(r)]
                content.cell_sets.setdefault(name, []).extend(found)


class _Block:
    """The elements of one type."""

    def __init__(self, numbers: Array, cells: Cells) -> None:
        self.rows_of, self.cells = Numbering(numbers), cells

    def side(self, rows: Array, kind: str, name: str) -> Cells:
        """Return some elements, or their faces of this ``kind``."""
        cells = self.cells.chosen(rows)
        if kind == ELEMENTS or cells.shape not in _FACES:
            return cells
        if kind == FREE_FACES:
            return cells.sides(self._free[rows])
        shape, faces = _FACES[cells.shape]
        known = {f"S{number}": face for number, face in enumerate(faces.split(), 1)}
        if kind not in known:
            raise Refusal(f"has the face {kind} in {name!r}, but a {cells.shape} has {[*known]}.")
        return Cells(shape, cells.nodes[:, list(map(int, known[kind]))])

    @cached_property
    def _free(self) -> Array:
        keys = self.cells.keys(self.cells.dim - 1)
        _, facets, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return counts[facets.reshape(keys.shape)] == 1


def _check_unique(thing: str, numbers: Array) -> None:
    numbers = np.sort(numbers)
    if len(repeated := numbers[1:][np.diff(numbers) == 0]):
        raise Refusal(f"has the {thing} {repeated[0]} twice. Give each {thing} its own number.")
