"""Abaqus's .inp. meshio's reader knows few element types, and no parts or surfaces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Numbering, Refusal
from epde_pde.fem.meshes.formats.records import parsed

_SOLID = re.compile(r"(?:\w*C3D|SC|CSS|COH3D)(\d+)")
_FLAT = re.compile(r"(?:\w*C2D|CP[SE]G?|\w*CG?AX|[MR]3D|SFM3D|COH2D|STRI|D?S)(3|4|6|8|9)")
_LINE = re.compile(r"T[23]D|B[23]|PIPE|FRAME|\w*C1D|R2D|RB[23]D|D?SAX|MAX|RAX")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron",
           5: "pyramid", 6: "prism", 15: "prism"}  # fmt: skip
_HEXAHEDRON_27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]  # Abaqus's place for each of VTK's nodes
# The shape of the faces S1, S2, ..., and their vertices in DOLFINx's numbering.
_FACES = {
    "triangle": ("interval", "01 12 20"),
    "quadrilateral": ("interval", "01 13 32 20"),
    "tetrahedron": ("triangle", "012 013 123 023"),
    "hexahedron": ("quadrilateral", "0123 4567 0145 1357 2367 0246"),
}
_GMSH_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")


def read(path: Path) -> Content:
    """Return the mesh of an input file, with its element sets, node sets and surfaces."""
    deck = _Deck()
    for keyword, options, body in _keywords(path):
        deck.take(keyword, options, body)
    return deck.content()


def _keywords(path: Path) -> Iterator[tuple[str, dict[str, str], str]]:
    for heading, body in re.findall(
        r"(?m)^\*(.*(?:,[ \t]*\n[ \t]*\w+[ \t]*=.*)*)([^*]*)", _text(path)
    ):
        keyword, *pairs = (word.partition("=") for word in heading.split(","))
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        if "INPUT" in options:
            body = _text(path.parent / options["INPUT"])
        yield " ".join(keyword[0].upper().split()), options, body


def _text(path: Path) -> str:
    text = re.sub(r"(?m)^\*\*.*\n?", "", path.read_text("utf-8-sig", errors="replace"))
    include = r'(?im)^\*INCLUDE\s*,\s*INPUT\s*=\s*"?([^"\n]*)"?'
    return re.sub(include, lambda found: _text(path.parent / found[1].strip()), text)


def _rows(body: str) -> list[list[str]]:
    rows = ([word.strip().strip('"') for word in line.split(",")] for line in body.splitlines())
    return [words for row in rows if (words := list(filter(None, row)))]


class _Part:
    """Nodes and elements that have a numbering of their own: a part, or an instance of one."""

    def __init__(self, model: _Part | None = None) -> None:
        self.nodes: list[tuple[Array, Array]] = list(model.nodes) if model else []
        self.elements: list[tuple[Array, Cells]] = list(model.elements) if model else []
        # For each ("NSET" or "ELSET" or a face like "S2", name): the numbers that are in it.
        self.sets: dict[tuple[str, str], Array] = dict(model.sets) if model else {}
        self.shift, self.turn = np.zeros(3), np.eye(3)

    def add(self, kind: str, name: str, numbers: Array) -> None:
        self.sets[kind, name] = np.append(self.sets.get((kind, name), numbers[:0]), numbers)


class _Deck:
    """Collects the keywords of a file."""

    def __init__(self) -> None:
        self._parts: dict[str, _Part] = {}
        self._instances = {"": _Part()}
        self._scope = self._instances[""]
        self._spelling: dict[str, str] = {}  # names are blind to case
        self._helpers: set[str] = set()  # sets that only serve to define others
        self._doubts: list[str] = []

    def take(self, keyword: str, options: dict[str, str], body: str) -> None:
        if keyword == "PART":
            self._scope = self._parts[options["NAME"].upper()] = _Part()
        elif keyword == "INSTANCE":
            self._scope = _Part(self._parts[options["PART"].upper()])
            self._instances[self._name(options["NAME"])] = self._scope
            self._place(self._scope, _rows(body))
        elif keyword in ("END PART", "END INSTANCE"):
            self._scope = self._instances[""]
        elif keyword == "NODE" and options.get("SYSTEM", "R").upper() == "R":
            self._read_nodes(options, body)
        elif keyword == "ELEMENT":
            self._read_elements(options, body)
        elif keyword in ("NSET", "ELSET"):
            self._read_set(keyword, options, body)
        elif keyword == "SURFACE":
            self._read_surface(options, body)
        elif keyword in ("NODE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY") or (
            keyword == "SYSTEM" and body.strip()
        ):
            raise Refusal(
                f"makes or moves nodes or elements by a rule (*{keyword}). Export it with each "
                "of them listed, in Cartesian coordinates."
            )

    def content(self) -> Content:
        content = Content(np.zeros((0, 3)), doubts=self._doubts)
        for part in self._instances.values():
            self._join(part, content)
        if not len(content.points):
            raise ValueError("it has no *NODE, or no *INSTANCE of a part")
        # Gmsh makes a set of each geometric entity, beside those of the physical groups.
        if physical := {
            n: c for n, c in content.cell_sets.items() if not _GMSH_ENTITY.fullmatch(n)
        }:
            content.cell_sets = physical
        return content

    def _name(self, text: str) -> str:
        return self._spelling.setdefault(text.upper(), text)

    @staticmethod
    def _place(instance: _Part, rows: list[list[str]]) -> None:
        for row in (np.array(row, float) for row in rows):
            if len(row) < 7:
                instance.shift = np.pad(row, (0, 3 - len(row)))
            else:  # about the axis from one point to another, by degrees
                axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
                instance.turn = Rotation.from_rotvec(row[6] * axis, degrees=True).as_matrix()
                instance.shift = instance.turn @ (instance.shift - row[:3]) + row[:3]

    def _read_nodes(self, options: dict[str, str], body: str) -> None:
        lines = [line for line in body.upper().replace("D", "E").splitlines() if line.strip()]
        numbers = parsed(" ".join(lines).replace(",", " "))
        commas = {line.count(",") for line in lines}
        if len(commas) == 1 and len(numbers) == len(lines) * (commas.pop() + 1):
            rows = np.pad(numbers.reshape(len(lines), -1), ((0, 0), (0, 3)))
        else:  # what is left out is zero
            padded = ([*line.split(","), "", "", ""][:4] for line in lines)
            rows = np.array([[word.strip() or 0 for word in row] for row in padded], float)
        rows = rows.reshape(len(lines), -1 if lines else 4)
        self._scope.nodes.append((labels := rows[:, 0].astype(int), rows[:, 1:4]))
        if "NSET" in options:
            self._scope.add("NSET", self._name(options["NSET"]), labels)

    def _read_elements(self, options: dict[str, str], body: str) -> None:
        kind = options["TYPE"].upper()
        if not body.strip():
            return
        if found := _SOLID.match(kind):
            count = int(found[1])
            shape = _SOLIDS.get(count, kind)
        elif found := _FLAT.match(kind):
            count = int(found[1])
            shape = "quadrilateral" if count in (4, 8, 9) else "triangle"
        elif _LINE.match(kind):
            shape, count = "interval", len(_rows(body.strip().partition("\n")[0])[0]) - 1
        else:
            self._doubts.append(f"has elements of the type {kind}, which are left out.")
            return
        rows = parsed(body.replace(",", " "), np.int64).reshape(-1, 1 + count)
        nodes = rows[:, 1:]
        if shape == "interval" and kind != "B33H":  # which is meshio's name for its own order
            quadratic = count > 2 and not re.match(r"B[23][13]|PIPE[23]1|FRAME", kind)
            nodes = nodes[:, [0, 2, 1] if quadratic else [0, 1]]  # a further node orients a beam
        nodes = nodes[:, _HEXAHEDRON_27] if count == 27 else nodes
        self._scope.elements.append((rows[:, 0], Cells.from_vtk(shape, nodes)))
        if "ELSET" in options:
            self._scope.add("ELSET", self._name(options["ELSET"]), rows[:, 0])

    def _read_set(self, kind: str, options: dict[str, str], body: str) -> None:
        name, scope = self._name(options[kind]), self._scope
        if "INSTANCE" in options:
            scope = self._instances[self._name(options["INSTANCE"])]
        if "INTERNAL" in options and re.fullmatch(r"_.*_(S|E)(\d|POS|NEG)", name):
            self._helpers.add(name)
        if "GENERATE" in options:
            for first, last, *step in (map(int, row) for row in _rows(body)):
                scope.add(kind, name, np.arange(first, last + 1, *step))
            return
        words = [word for row in _rows(body) for word in row]
        scope.add(kind, name, np.array([word for word in words if word.isdigit()], int))
        for word in (word for word in words if not word.isdigit()):
            for part, numbers in self._members(kind, word, scope):
                part.add(kind, name, numbers)
        if kind == "NSET" and "ELSET" in options:
            for part, numbers in self._members("ELSET", options["ELSET"], scope):
                part.add("free faces", name, numbers)

    def _read_surface(self, options: dict[str, str], body: str) -> None:
        name, of_nodes = self._name(options["NAME"]), options.get("TYPE", "").upper() == "NODE"
        if not of_nodes and options.get("TYPE", "ELEMENT").upper() != "ELEMENT":
            return
        found: dict[tuple[_Part, str], list[Array]] = {}
        for word, *rest in _rows(body):
            face = rest[0].upper().replace("E", "S", rest[0][0] in "eE") if rest else "free faces"
            kind = "NSET" if of_nodes else "ELSET" if face in ("SPOS", "SNEG") else face
            for part, numbers in self._members("NSET" if of_nodes else "ELSET", word, self._scope):
                found.setdefault((part, kind), []).append(numbers)
        for (part, kind), pieces in found.items():
            part.add(kind, name, np.concatenate(pieces))

    def _members(self, kind: str, word: str, scope: _Part) -> list[tuple[_Part, Array]]:
        """Return what a number or a set's name stands for, perhaps after an instance and a dot."""
        instance, _, rest = word.rpartition(".")
        if instance and self._name(instance) in self._instances:
            scope, word = self._instances[self._name(instance)], rest
        if word.isdigit():
            return [(scope, np.array([int(word)]))]
        key = kind, self._name(word)
        parts = self._instances.values() if scope is self._instances[""] else [scope]
        return [(part, part.sets[key]) for part in parts if key in part.sets]

    def _join(self, part: _Part, content: Content) -> None:
        """Add an instance. Sets of the same name in several instances become one."""
        if not part.nodes:
            return
        labels, points = (np.concatenate(column) for column in zip(*part.nodes, strict=True))
        numbering, first = Numbering(labels), len(content.points)
        content.points = np.concatenate([content.points, points @ part.turn.T + part.shift])

        def places(numbers: Array) -> Array:
            return np.where((rows := numbering(numbers)) < 0, -1, first + rows)

        alike: dict[tuple[str, int], list[tuple[Array, Array]]] = {}
        for numbers, (shape, nodes) in part.elements:
            alike.setdefault((shape, nodes.shape[1]), []).append((numbers, nodes))
        blocks = []
        for (shape, _), pieces in alike.items():
            numbers, nodes = (np.concatenate(column) for column in zip(*pieces, strict=True))
            blocks.append((Numbering(numbers), Cells(shape, places(nodes))))
        content.cells += [cells for _, cells in blocks]

        for (kind, name), numbers in part.sets.items():
            if name in self._helpers:
                continue
            found = [cells.chosen((rows := find(numbers))[rows >= 0]) for find, cells in blocks]
            if kind in ("NSET", "free faces"):
                listed = [places(numbers)] if kind == "NSET" else [c.nodes.ravel() for c in found]
                earlier = content.node_sets.get(name, numbers[:0])
                content.node_sets[name] = np.concatenate([earlier, *listed])
            else:
                found = [c if kind == "ELSET" else _faces(c, kind) for c in found if len(c.nodes)]
                content.cell_sets.setdefault(name, []).extend(found)


def _faces(cells: Cells, face: str) -> Cells:
    if cells.shape not in _FACES or not face[1:].isdigit():
        return cells
    shape, faces = _FACES[cells.shape]
    return Cells(shape, cells.nodes[:, list(map(int, faces.split()[int(face[1:]) - 1]))])
