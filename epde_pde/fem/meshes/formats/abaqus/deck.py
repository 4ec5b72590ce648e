"""What each keyword of an input file means for the mesh."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from epde_pde.checks import Array
from epde_pde.fem.meshes.content import Content, Refusal
from epde_pde.fem.meshes.formats.abaqus.parts import (
    ELEMENTS,
    FREE_FACES,
    NODES,
    THEIR_NODES,
    Name,
    Part,
)
from epde_pde.fem.meshes.formats.abaqus.syntax import (
    RULES,
    BadLine,
    fields_of,
    keywords,
    rows_of,
    spelt_out,
)
from epde_pde.fem.meshes.formats.abaqus.tables import (
    check_longer_nodes,
    elements_of,
    nodes_of,
    ranges_of,
)
from epde_pde.fem.meshes.formats.text import decoded

_GMSH_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")


def read(path: Path) -> Content:
    """Return the mesh of an input file, with its element sets, node sets and surfaces."""
    doubts: list[str] = []
    try:
        found = keywords(path, doubts)
        names = [keyword.name for keyword in found]
        if "INSTANCE" not in names and names.count("PART") == 1:  # as good as a file with no parts
            found = [keyword for keyword in found if keyword.name != "PART"]
        deck = _Deck(doubts, has_assembly="INSTANCE" in names)
        for keyword in found:
            deck.take(*keyword)
        return deck.content()
    except BadLine as error:
        line, fault = error.args[0].strip(), error.args[1]
        lines = [each.strip() for each in decoded(path.read_bytes()).split("\n")]
        where = f"line {lines.index(line) + 1}," if line in lines else "the line"
        raise Refusal(f"cannot be read: {where} {line[:200]!r} {fault}.") from None


def _of_part(name: str) -> bool:
    return name.endswith(" (part)")


class _Deck:
    """Collects the keywords of a file."""

    def __init__(self, doubts: list[str], has_assembly: bool) -> None:
        self._doubts, self._has_assembly = doubts, has_assembly
        self._parts: dict[str, Part] = {}
        self._instances = {"": Part()}
        self._scope = self._instances[""]
        self._spelling: dict[str, str] = {}  # names are blind to case
        self._helpers: set[str] = set()  # sets of elements whose faces make a surface
        self._materials: dict[Name, set[str]] = {}  # those that sections give to each set
        self._types: set[str] = set()
        self._longer_nodes: list[str] = []

    def take(self, keyword: str, options: dict[str, str], body: str) -> None:
        if keyword == "PART":
            self._scope = self._parts[options["NAME"].upper()] = Part()
            if not self._has_assembly:
                self._instances[self._name(options["NAME"])] = self._scope
        elif keyword == "INSTANCE":
            self._scope = Part(self._parts[options["PART"].upper()])
            self._instances[self._name(options["NAME"])] = self._scope
            self._place(self._scope, body)
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            self._scope = self._instances[""]
        elif keyword == "NODE" and options.get("SYSTEM", "R").upper().startswith("R"):
            labels, points, longer = nodes_of(body)
            self._scope.nodes.append((labels, points))
            self._longer_nodes += longer
            if "NSET" in options:
                self._scope.add(NODES, self._own(options["NSET"]), labels)
        elif keyword == "ELEMENT" and body.strip():
            self._read_elements(options, body)
        elif keyword in (NODES, ELEMENTS):
            self._read_set(keyword, options, body)
        elif keyword == "SURFACE":
            self._read_surface(options, body)
        elif keyword == "SECTION" and "ELSET" in options:
            materials = self._materials.setdefault(self._own(options["ELSET"]), set())
            materials.add(options.get("MATERIAL", "").upper())
        elif keyword in ("NODE", *RULES) and (keyword != "SYSTEM" or body.strip()):
            raise Refusal(
                f"makes or moves nodes or elements by a rule (*{keyword}). Export it with each "
                "of them listed, in Cartesian coordinates."
            )

    def content(self) -> Content:
        check_longer_nodes(self._longer_nodes, self._types)
        if self._parts and not self._has_assembly:
            self._doubts.append("has no *INSTANCE, so each part lies at its own coordinates.")
        self._tell_materials_apart()
        content = Content(np.zeros((0, 3)), doubts=self._doubts)
        names = {name for part in self._instances.values() for _, name in part.sets}

        def called(name: Name) -> str:
            is_shared = Name(name.text, not name.of_assembly) in names
            return name.text + (" (assembly)" if name.of_assembly else " (part)") * is_shared

        for part in self._instances.values():
            part.join(content, called)
        if not len(content.points):
            raise ValueError("it has no *NODE, or no *INSTANCE of a part")
        # Gmsh makes a set of each geometric entity, beside those of the physical groups.
        sets = content.cell_sets
        sets = {name: sets[name] for name in sets if not _GMSH_ENTITY.fullmatch(name)} or sets
        materials = set(map(called, self._materials))
        helpers = {called(name) for name in names if name.text in self._helpers}
        unnamed = {name for name in helpers - materials if name.startswith("_")}
        content.minor_sets = {*sets} - materials if materials else helpers
        content.short_names = {called(name): name.text for name in names}
        # The assembly's come first, and so take a shared name. Only a material goes before them.
        content.cell_sets = {n: sets[n] for n in sorted(sets, key=_of_part) if n not in unnamed}
        content.node_sets = {
            n: content.node_sets[n] for n in sorted(content.node_sets, key=_of_part)
        }
        return content

    def _tell_materials_apart(self) -> None:
        """Where instances give one name to different materials, add a set for each instance."""
        for name in [name for name, materials in self._materials.items() if len(materials) > 1]:
            owners = {n: p for n, p in self._instances.items() if (ELEMENTS, name) in p.sets}
            if len(owners) > 1:
                for instance, part in owners.items():
                    part.add(ELEMENTS, Name(f"{instance}.{name.text}"), part.sets[ELEMENTS, name])
                self._doubts.append(
                    f"has sets called {name.text!r} of different materials, which share one tag. "
                    f"region('{next(iter(owners))}.{name.text}') gives that of one instance."
                )

    def _own(self, text: str) -> Name:
        """Return the name of a set that is defined at this point of the file."""
        return Name(self._name(text), self._has_assembly and self._scope is self._instances[""])

    def _name(self, text: str) -> str:
        return self._spelling.setdefault(text.upper(), text)

    @staticmethod
    def _place(instance: Part, body: str) -> None:
        for line in filter(str.strip, body.split("\n")):
            row = np.array(fields_of(line, 3))
            if len(row) == 3:
                instance.shift = row
            elif len(row) != 7:
                raise BadLine(line, "must give a shift by 3 numbers, or a turn by 7")
            else:  # about the axis from one point to another, by degrees
                axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
                instance.turn = Rotation.from_rotvec(row[6] * axis, degrees=True).as_matrix()
                instance.shift = instance.turn @ (instance.shift - row[:3]) + row[:3]

    def _read_elements(self, options: dict[str, str], body: str) -> None:
        kind = options["TYPE"].upper()
        if (found := elements_of(kind, body)) is None:
            self._doubts.append(f"has elements of the type {kind}, which are left out.")
            return
        self._types.add(kind)
        self._scope.elements.append(found)
        if "ELSET" in options:
            self._scope.add(ELEMENTS, self._own(options["ELSET"]), found[0])

    def _read_set(self, kind: str, options: dict[str, str], body: str) -> None:
        name, scope = self._own(options[kind]), self._scope
        if "INSTANCE" in options:
            scope = self._instances[self._name(options["INSTANCE"])]
        if "GENERATE" in options:
            blocks = scope.nodes if kind == NODES else scope.elements
            scope.add(kind, name, ranges_of(body, sum(len(labels) for labels, _ in blocks)))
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
        name = self._own(options["NAME"])
        made_of = spelt_out(options.get("TYPE", "ELEMENT"), ("ELEMENT", "NODE"))
        found: dict[tuple[Part, str], list[Array]] = {}
        if spelt_out(options.get("COMBINE", ""), ["UNION"]) == "UNION":
            for word in (word for row in rows_of(body) for word in row):
                for part, kind, numbers in self._sets(None, word, self._scope):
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
            self._doubts.append(f"makes the surface {name.text!r} by a rule, so it is left out.")
        for (part, kind), pieces in found.items():
            part.add(kind, name, np.concatenate(pieces))

    def _members(self, kind: str, word: str, scope: Part) -> list[tuple[Part, Array]]:
        return [(part, numbers) for part, _, numbers in self._sets(kind, word, scope)]

    def _sets(self, kind: str | None, word: str, scope: Part) -> list[tuple[Part, str, Array]]:
        """Return what a number or a name stands for, perhaps after an instance and a dot.

        A ``kind`` of None stands for all kinds.
        """
        instance, _, rest = word.rpartition(".")
        if instance and self._name(instance) in self._instances:
            scope, word = self._instances[self._name(instance)], rest
        if kind and word.isdigit():
            return [(scope, kind, np.array([int(word)]))]
        is_outside = scope is self._instances[""]
        for name in (Name(self._name(word), own) for own in (is_outside, not is_outside)):
            if found := [
                (part, each, part.sets[each, name])
                for part in (self._instances.values() if is_outside else [scope])
                for each in ([kind] if kind else dict.fromkeys(k for k, _ in part.sets))
                if (each, name) in part.sets
            ]:
                return found
        self._doubts.append(
            f"refers to the {kind or 'surface'} {word!r}, which it has not defined."
        )
        return []
