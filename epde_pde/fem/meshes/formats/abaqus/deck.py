"""What each keyword of an input file means for the mesh."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Refusal
from epde_pde.fem.meshes.formats.abaqus.parts import ELEMENTS, FREE_FACES, NODES, THEIR_NODES, Part
from epde_pde.fem.meshes.formats.abaqus.syntax import keywords, rows_of
from epde_pde.fem.meshes.formats.records import parsed

_SOLID = re.compile(r"(?:\w*C3D|SC|CSS|COH3D)(\d+)")
_FLAT = re.compile(r"(?:\w*C2D|CP[SE]G?|\w*CG?AX|[MR]3D|SFM3D|COH2D|STRI|D?S)(3|4|6|8|9)")
_LINE = re.compile(r"T[23]D|B[23]|PIPE|FRAME|\w*C1D|R2D|RB[23]D|D?SAX|MAX|RAX")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron",
           5: "pyramid", 6: "prism", 15: "prism"}  # fmt: skip
_HEXAHEDRON_27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]  # Abaqus's place for each of VTK's nodes
_GMSH_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")


def read(path: Path) -> Content:
    """Return the mesh of an input file, with its element sets, node sets and surfaces."""
    deck = _Deck()
    for keyword, options, body in keywords(path):
        deck.take(keyword, options, body)
    return deck.content()


class _Deck:
    """Collects the keywords of a file."""

    def __init__(self) -> None:
        self._parts: dict[str, Part] = {}
        self._instances = {"": Part()}
        self._scope = self._instances[""]
        self._spelling: dict[str, str] = {}  # names are blind to case
        self._helpers: set[str] = set()  # sets of elements whose faces make a surface
        self._materials: set[str] = set()
        self._doubts: list[str] = []

    def take(self, keyword: str, options: dict[str, str], body: str) -> None:
        if keyword == "PART":
            self._scope = self._parts[options["NAME"].upper()] = Part()
        elif keyword == "INSTANCE":
            self._scope = Part(self._parts[options["PART"].upper()])
            self._instances[self._name(options["NAME"])] = self._scope
            self._place(self._scope, rows_of(body))
        elif keyword in ("END PART", "END INSTANCE"):
            self._scope = self._instances[""]
        elif keyword == "NODE" and options.get("SYSTEM", "R").upper() == "R":
            self._read_nodes(options, body)
        elif keyword == "ELEMENT":
            self._read_elements(options, body)
        elif keyword in (NODES, ELEMENTS):
            self._read_set(keyword, options, body)
        elif keyword == "SURFACE":
            self._read_surface(options, body)
        elif keyword.endswith(" SECTION") and "ELSET" in options:
            self._materials.add(self._name(options["ELSET"]))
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
            part.join(content)
        if not len(content.points):
            raise ValueError("it has no *NODE, or no *INSTANCE of a part")
        # Gmsh makes a set of each geometric entity, beside those of the physical groups.
        sets = content.cell_sets
        sets = {name: sets[name] for name in sets if not _GMSH_ENTITY.fullmatch(name)} or sets
        unnamed = {name for name in self._helpers - self._materials if name.startswith("_")}
        content.cell_sets = {name: sets[name] for name in sets if name not in unnamed}
        content.minor_sets = {*sets} - self._materials if self._materials else self._helpers
        return content

    def _name(self, text: str) -> str:
        return self._spelling.setdefault(text.upper(), text)

    @staticmethod
    def _place(instance: Part, rows: list[list[str]]) -> None:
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
            self._scope.add(NODES, self._name(options["NSET"]), labels)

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
            shape, count = "interval", len(rows_of(body.strip().partition("\n")[0])[0]) - 1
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
            self._scope.add(ELEMENTS, self._name(options["ELSET"]), rows[:, 0])

    def _read_set(self, kind: str, options: dict[str, str], body: str) -> None:
        name, scope = self._name(options[kind]), self._scope
        if "INSTANCE" in options:
            scope = self._instances[self._name(options["INSTANCE"])]
        if "GENERATE" in options:
            for first, last, *step in (map(int, row) for row in rows_of(body)):
                scope.add(kind, name, np.arange(first, last + 1, step[0] if step else 1))
            return
        words = [word for row in rows_of(body) for word in row]
        if kind == NODES and "ELSET" in options:
            for word in filter(None, [options["ELSET"], *words]):
                for part, numbers in self._members(ELEMENTS, word, scope):
                    part.add(THEIR_NODES, name, numbers)
            return
        scope.add(kind, name, np.array([word for word in words if word.isdigit()], int))
        for word in (word for word in words if not word.isdigit()):
            for part, numbers in self._members(kind, word, scope):
                part.add(kind, name, numbers)

    def _read_surface(self, options: dict[str, str], body: str) -> None:
        name, made_of = self._name(options["NAME"]), options.get("TYPE", "ELEMENT").upper()
        found: dict[tuple[Part, str], list[Array]] = {}
        if options.get("COMBINE", "").upper() == "UNION":
            names = {self._name(word) for row in rows_of(body) for word in row}
            for part in {self._scope, *self._instances.values()}:
                for (kind, own), numbers in part.sets.items():
                    if own in names:
                        found.setdefault((part, kind), []).append(numbers)
        elif made_of in ("ELEMENT", "NODE") and not {"COMBINE", "CROP"} & {*options}:
            for word, *rest in rows_of(body):
                face = re.sub(r"^E(ND)?", "S", rest[0].upper()) if rest else FREE_FACES
                listed = NODES if made_of == "NODE" else ELEMENTS
                kind = listed if listed == NODES or face in ("SPOS", "SNEG") else face
                self._helpers |= {self._name(word.rpartition(".")[2])} if rest else set()
                for part, numbers in self._members(listed, word, self._scope):
                    found.setdefault((part, kind), []).append(numbers)
        else:
            self._doubts.append(f"makes the surface {name!r} by a rule, so it is left out.")
        for (part, kind), pieces in found.items():
            part.add(kind, name, np.concatenate(pieces))

    def _members(self, kind: str, word: str, scope: Part) -> list[tuple[Part, Array]]:
        """Return what a number or a set's name stands for, perhaps after an instance and a dot."""
        instance, _, rest = word.rpartition(".")
        if instance and self._name(instance) in self._instances:
            scope, word = self._instances[self._name(instance)], rest
        if word.isdigit():
            return [(scope, np.array([int(word)]))]
        key = kind, self._name(word)
        parts = self._instances.values() if scope is self._instances[""] else [scope]
        if not (found := [(part, part.sets[key]) for part in parts if key in part.sets]):
            self._doubts.append(f"refers to the {kind} {word!r}, which it has not defined.")
        return found
