"""Gmsh's .msh, in the formats 2, 4.0 and 4.1, as text or binary.

meshio fails on parametric nodes and on entities with no group or several, and it reads format 2
cell by cell.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import NODE_COUNTS, Cells
from epde_pde.fem.meshes.content import Content, Marks, Numbering, Refusal, check_count
from epde_pde.fem.meshes.formats.records import Stream, like_records, parsed
from epde_pde.fem.meshes.formats.text import decoded

_LAGRANGE_TYPES = {
    "point": (15,),
    "interval": (1, 8, 26, 27, 28),
    "triangle": (2, 9, 21, 23, 25),
    "quadrilateral": (3, 10, 36, 37, 38),
    "tetrahedron": (4, 11, 29, 30, 31),
    "hexahedron": (5, 12, 92, 93, 94),
}
# The shape and the number of nodes of each type of element.
_TYPES = {
    number: (shape, count)
    for shape, numbers in _LAGRANGE_TYPES.items()
    for number, count in zip(numbers, NODE_COUNTS[shape], strict=True)
} | {
    16: ("quadrilateral", 8), 17: ("hexahedron", 20), 6: ("prism", 6), 13: ("prism", 18),
    18: ("prism", 15), 7: ("pyramid", 5), 14: ("pyramid", 14), 19: ("pyramid", 13),
}  # fmt: skip
_BINARY = re.compile(rb"\$MeshFormat\s+[\d.]+\s+1\s")
_HEADING = re.compile(rb"\$(\w+)[ \t]*\r?\n")


def read(path: Path) -> Content:
    """Return what a .msh file holds."""
    file, data = _File(), path.read_bytes()
    if not _BINARY.search(data, 0, 1024):
        data = decoded(data).encode()
    for name, body in _sections(data):
        file.take(name, body)
    return file.content()


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    place = 0
    while heading := _HEADING.search(data, place):
        name = heading[1].decode()
        if name in ("NOD", "NOE"):
            raise Refusal(
                "has Gmsh's format 1. Convert it with `gmsh old.msh -save -format msh4 -o new.msh`."
            )
        end = data.find(b"$End" + heading[1], heading.end())
        if end < 0:
            raise ValueError(f"it has no $End{name}")
        yield name, data[heading.end() : end]
        place = end + 1


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise Refusal(
            f"has elements of Gmsh's type {number}. Use intervals, triangles, quadrilaterals, "
            "tetrahedra or hexahedra, of a complete order up to 5."
        )
    return _TYPES[number]


class _File:
    """Collects the sections of a file."""

    def __init__(self) -> None:
        self._version, self._size = 0.0, "u8"
        self._order: str | None = None  # of the bytes, if it is binary
        self._names: dict[tuple[str, int], int] = {}
        self._groups: dict[tuple[int, int], Array] = {}  # of each (dimension, entity)
        self._nodes: list[tuple[Array, Array]] = []
        # Each has its shape and nodes, and in each row of tags one for each element, or for all.
        self._elements: list[tuple[str, Array, Array]] | None = None

    def take(self, name: str, body: bytes) -> None:
        if name == "MeshFormat":
            self._read_format(body)
        elif name == "PhysicalNames":
            lines = re.findall(r'(\d+)\s+(-?\d+)\s+"(.*)"', decoded(body))
            check_count("physical names", int(body.split()[0]), len(lines))
            self._names |= {(text, int(dim)): abs(int(tag)) for dim, tag, text in lines}
        elif name in ("Entities", "PartitionedEntities"):
            self._read_entities(Stream(body, self._order), partitioned=name != "Entities")
        elif name in ("Nodes", "ParametricNodes") and self._version >= 4:
            self._nodes += self._node_blocks(Stream(body, self._order))
        elif name in ("Nodes", "ParametricNodes"):
            count, _, rest = body.partition(b"\n")
            self._nodes += self._node_list(Stream(rest, self._order), int(count), name != "Nodes")
        elif name == "Elements":
            new = self._element_blocks(body) if self._version >= 4 else self._element_list(body)
            self._elements = [*(self._elements or ()), *new]

    def content(self) -> Content:
        if self._elements is None or not self._version:
            raise ValueError("it has no $Elements" if self._version else "it has no $MeshFormat")
        numbers, points = zip(*self._nodes, (np.zeros(0, int), np.zeros((0, 3))), strict=True)
        rows, content = Numbering(np.concatenate(numbers)), Content(np.concatenate(points))
        if (content.points != content.points[rows(np.concatenate(numbers))]).any():
            raise ValueError("a node has two places, or one that is not a number")
        for shape, nodes, tags in self._elements:
            content.cells.append(cells := Cells.from_gmsh(shape, rows(nodes)))
            for row in np.abs(np.broadcast_to(tags, (len(tags), len(nodes)))):
                content.marks.append(Marks(cells.chosen(row != 0), row[row != 0]))
        content.names = self._names
        content.model_dim = max((dim for dim, _ in self._groups), default=None)
        if self._names and self._version < 4 and not any(len(m.tags) for m in content.marks):
            content.names = {}
            content.doubts.append(
                f"names the groups {sorted({name for name, _ in self._names})}, but no element is "
                "in any: in format 2, Mesh.SaveAll erases them. Save it without that option, or "
                "in format 4.1."
            )
        return content

    def _read_format(self, body: bytes) -> None:
        line, _, one = body.partition(b"\n")
        self._version, binary, size = map(float, line.split())
        if not 2 <= self._version < 3 and self._version not in (4, 4.1):
            raise Refusal(f"has Gmsh's format {self._version:g}. Save it in format 4.1 or 2.2.")
        self._order = ("<" if one[0] else ">") if binary else None
        self._size = f"u{size:.0f}" if self._version > 4 else "u8"

    def _read_entities(self, stream: Stream, partitioned: bool) -> None:
        size, modern = self._size, self._version > 4
        if partitioned:
            stream.take(size if modern else "i4", 1)
            stream.take("i4", 2 * stream.one(size))  # the ghost entities
        for dim, count in enumerate(stream.take(size, 4)):
            for _ in range(count):
                entity, parent_dim = stream.one("i4"), dim
                if partitioned:
                    parent_dim, _ = stream.take("i4", 2)
                    stream.take("i4", stream.one(size))
                stream.take("f8", 3 if modern and not dim else 6)
                groups = stream.take("i4", stream.one(size))
                # A cut between partitions bears the tags of what it cuts.
                self._groups[dim, entity] = groups if parent_dim == dim else groups[:0]
                stream.take("i4", stream.one(size) if dim else 0)
        stream.finish()

    def _blocks(self, stream: Stream, things: str) -> Iterator[tuple[int, int, int, int]]:
        """Yield each block's dimension, entity, kind and length, once the last one was read."""
        modern = self._version > 4
        (blocks, stated, *_), found = stream.take(self._size, 4 if modern else 2), 0
        for _ in range(blocks):
            first, second, kind = map(int, stream.take("i4", 3))
            dim, entity = (first, second) if modern else (second, first)
            yield dim, entity, kind, (count := stream.one(self._size))
            found += count
        check_count(things, stated, found)
        stream.finish()

    def _node_blocks(self, stream: Stream) -> Iterator[tuple[Array, Array]]:
        for dim, _, parametric, count in self._blocks(stream, "nodes"):
            width = 3 + dim * bool(parametric)
            if self._version > 4:
                numbers = stream.take(self._size, count)
                points: Array = stream.take("f8", count * width).reshape(count, width)
            else:
                numbers, points = stream.numbered_rows(count, width)
            yield numbers, points[:, :3]

    def _node_list(
        self, stream: Stream, count: int, parametric: bool
    ) -> Iterator[tuple[Array, Array]]:
        for _ in range(count if parametric else 1):
            yield stream.numbered_rows(1 if parametric else count, 3)
            if parametric:
                stream.take("f8", stream.take("i4", 2)[0] % 3)  # none in a volume
        stream.finish()

    def _element_blocks(self, body: bytes) -> Iterator[tuple[str, Array, Array]]:
        stream = Stream(body, self._order, np.int64)
        for dim, entity, kind, count in self._blocks(stream, "elements"):
            shape, width = _type(kind)
            rows = stream.take(self._size if self._version > 4 else "i4", count * (1 + width))
            tags = self._groups.get((dim, entity), np.zeros(0, int))
            yield shape, rows.reshape(count, 1 + width)[:, 1:], tags[:, None]

    def _element_list(self, body: bytes) -> Iterator[tuple[str, Array, Array]]:
        count, _, rest = body.partition(b"\n")
        place = 0
        if self._order:
            stream = np.frombuffer(rest, self._order + "i4", len(rest) // 4)
        else:
            stream = parsed(rest, np.int64)
        found: dict[int, list[Array]] = {}
        while place < len(stream):
            if self._order:  # a header (type, elements, tags) precedes rows (number, tags, nodes)
                kind, group, tags = map(int, stream[place : place + 3])
                width = 1 + tags + _type(kind)[1]
                records = like_records(stream, place, 3 + group * width, (0, 1, 2))
                rows = records[:, 3:].reshape(-1, width)[:, 1:]
            else:  # a row is (number, type, how many tags, tags, nodes)
                kind, tags = map(int, stream[place + 1 : place + 3])
                records = like_records(stream, place, 3 + tags + _type(kind)[1], (1, 2))
                rows = records[:, 3:]
            physical = rows[:, :1] * bool(tags)
            found.setdefault(kind, []).append(np.hstack([physical, rows[:, tags:]], dtype=np.int64))
            place += records.size
        check_count("elements", int(count), sum(len(r) for each in found.values() for r in each))
        for kind, pieces in found.items():
            rows = np.concatenate(pieces)
            yield _type(kind)[0], rows[:, 1:], rows[:, :1].T
