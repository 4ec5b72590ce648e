"""Nodes and elements that have a numbering of their own: a part, or an instance of one."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import SIDE_SHAPES, Cells, hashed
from epde_pde.fem.meshes.content import Content, Numbering, Refusal

# The vertices of the faces S1, S2, ..., in the order that `Cells` has.
_FACES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 13 32 20",
    "tetrahedron": "012 013 123 023",
    "hexahedron": "0123 4567 0145 1357 2367 0246",
    "prism": "012 345 0134 1245 0235",
    "pyramid": "0132 014 124 234 034",
}
# The kinds of sets, beside a face like "S2". The last holds the nodes of some elements.
NODES, ELEMENTS, FREE_FACES, THEIR_NODES = "NSET", "ELSET", "free faces", "their nodes"


class Name(NamedTuple):
    """The name of a set. An assembly and a part may each have a set of the same ``text``."""

    text: str
    of_assembly: bool = False


class Part:
    """``sets`` has the numbers in each (kind, name). Points are turned, and then shifted."""

    def __init__(self, model: Part | None = None) -> None:
        self.nodes: list[tuple[Array, Array]] = list(model.nodes) if model else []
        self.elements: list[tuple[Array, Cells]] = list(model.elements) if model else []
        self.sets: dict[tuple[str, Name], Array] = dict(model.sets) if model else {}
        self.shift: Array = np.zeros(3)
        self.turn: Array = np.eye(3)

    def add(self, kind: str, name: Name, numbers: Array) -> None:
        """Put more members into a set."""
        self.sets[kind, name] = np.append(self.sets.get((kind, name), numbers[:0]), numbers)

    def join(self, content: Content, called: Callable[[Name], str]) -> None:
        """Add this instance. Sets that are ``called`` alike in several instances become one."""
        listed = [(np.zeros(0, int), np.zeros((0, 3))), *self.nodes]
        labels, points = (np.concatenate(column) for column in zip(*listed, strict=True))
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

        @cache
        def free(dim: int) -> Array:
            """Return the keys of the faces that only one element has, of whatever type."""
            faces = [face for b in blocks if b.cells.dim == dim for face in b.faces().values()]
            keys, counts = np.unique(np.concatenate(list(map(_keys, faces))), return_counts=True)
            return keys[counts == 1]

        for (kind, own), numbers in self.sets.items():
            name = called(own)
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
                found = content.cell_sets.setdefault(name, [])
                for block, some in zip(blocks, rows, strict=True):
                    found += block.sides(some, kind, name, free) if len(some) else []


class _Block:
    """The elements of one type."""

    def __init__(self, numbers: Array, cells: Cells) -> None:
        self.rows_of, self.cells = Numbering(numbers), cells

    def faces(self, rows: Array | slice = slice(None)) -> dict[str, Cells]:
        """Return the faces S1, S2, ... of some elements."""
        nodes = self.cells.nodes[rows]
        return {
            f"S{number}": Cells(SIDE_SHAPES.get(len(face), "point"), nodes[:, [*map(int, face)]])
            for number, face in enumerate(_FACES.get(self.cells.shape, "").split(), 1)
        }

    def sides(self, rows: Array, kind: str, name: str, free: Callable[[int], Array]) -> list[Cells]:
        """Return some elements, or their faces of this ``kind``."""
        if kind == ELEMENTS or not (faces := self.faces(rows)):
            return [self.cells.chosen(rows)]
        if kind == FREE_FACES:
            return [f.chosen(np.isin(_keys(f), free(self.cells.dim))) for f in faces.values()]
        if kind not in faces:
            shape = self.cells.shape
            raise Refusal(f"has the face {kind} in {name!r}, but a {shape} has {[*faces]}.")
        return [faces[kind]]


def _keys(faces: Cells) -> Array:
    """Return keys in which a vertex counts once, as a collapsed face may meet a triangle."""
    nodes = np.sort(faces.nodes, axis=1)
    return (hashed(nodes) * (np.diff(nodes, axis=1, prepend=-2) != 0)).sum(axis=1)


def _check_unique(thing: str, numbers: Array) -> None:
    numbers = np.sort(numbers)
    if len(repeated := numbers[1:][np.diff(numbers) == 0]):
        raise Refusal(f"has the {thing} {repeated[0]} twice. Give each {thing} its own number.")
