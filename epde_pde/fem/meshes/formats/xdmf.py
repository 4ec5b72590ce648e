"""XDMF, as DOLFINx, legacy FEniCS and meshio write it. meshio itself reads only a single grid."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.hdf5 import opened
from epde_pde.fem.meshes.cells import NODE_COUNTS, Cells
from epde_pde.fem.meshes.content import Content, Refusal, check_count
from epde_pde.fem.meshes.formats.records import like_records, parsed

_SHAPES = {
    "polyvertex": "point", "polyline": "interval", "edge": "interval", "tri": "triangle",
    "triangle": "triangle", "quad": "quadrilateral", "quadrilateral": "quadrilateral",
    "tet": "tetrahedron", "tetrahedron": "tetrahedron", "hex": "hexahedron",
    "hexahedron": "hexahedron", "wedge": "prism", "pyramid": "pyramid",
}  # fmt: skip
# The codes in a mixed topology. Where there is no number of nodes, each cell states its own.
_CODES = {
    1: ("point", None), 2: ("interval", None), 3: ("polygon", None), 4: ("triangle", 3),
    5: ("quadrilateral", 4), 6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6),
    9: ("hexahedron", 8), 34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6),
    37: ("quadrilateral", 8), 38: ("tetrahedron", 10), 39: ("pyramid", 13), 40: ("prism", 15),
    41: ("prism", 18), 48: ("hexahedron", 20), 50: ("hexahedron", 27),
}  # fmt: skip


def read(path: Path, name: str | None = None) -> Content:
    """Return the first mesh of an XDMF file or the one of this ``name``, with its tags."""
    file = _File(path)
    meshes = file.meshes()
    if name is not None and name not in (names := [mesh.get("Name") for mesh in meshes]):
        raise Refusal(f"has no mesh called {name!r}. Choose name= from {[*dict.fromkeys(names)]}.")
    chosen = next((mesh for mesh in meshes if name in (None, mesh.get("Name"))), None)
    content = Content(np.zeros((0, 3)) if chosen is None else file.points(chosen))
    for grid in file.grids:
        if file.mesh_of(grid, meshes) is chosen:
            file.add(grid, content)
    parts = (grid for grid in file.root.iter("Grid") if grid.get("CollectionType") == "Spatial")
    if name is None and any(len({*grid} & {*meshes}) > 1 for grid in parts):
        content.doubts.append("is made of several meshes. This is the first; name= gives another.")
    return content


class _File:
    """The tree of a file. Its ``grids`` are those that have cells."""

    def __init__(self, path: Path) -> None:
        self._folder, self.root = path.parent, ElementTree.parse(path).getroot()
        self.grids = [grid for grid in self.root.iter("Grid") if self._children(grid, "Topology")]
        self._topologies: dict[Element, list[Cells]] = {}

    def meshes(self) -> list[Element]:
        """Return the first grid that holds each geometry."""
        first: dict[str, Element] = {}
        for grid in self.grids:
            for geometry in self._children(grid, "Geometry"):
                if geometry in grid:
                    first.setdefault(self._identity(geometry), grid)
        return list(first.values())

    def mesh_of(self, grid: Element, meshes: list[Element]) -> Element | None:
        """Return the mesh on which a grid lies."""
        own = set(map(self._identity, self._children(grid, "Geometry")))
        possible = [m for m in meshes if not own or self._identity(m.findall("Geometry")[0]) in own]
        if len(possible) > 1:
            # DOLFINx's default reference fits every mesh. Tags follow theirs, and must lie on it.
            place = self.grids.index
            possible.sort(key=lambda mesh: (place(grid) - place(mesh)) % len(self.grids))
            return next((mesh for mesh in possible if self._lies_on(grid, mesh)), possible[0])
        return next(iter(possible), None)

    def points(self, mesh: Element) -> Array:
        geometry = mesh.findall("Geometry")[0]
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise Refusal(f"has a structured geometry, {kind}. Export it as an unstructured grid.")
        items = [self._data(item) for item in geometry.findall("DataItem")]
        width = len(kind.replace("_", ""))
        if len(items) == 1 and items[0].squeeze().ndim == 2:
            check_count("coordinates of a point", width, items[0].squeeze().shape[1])
        return np.stack(items, axis=-1).reshape(-1, width).astype(float)

    def add(self, grid: Element, content: Content) -> None:
        """Put a grid's cells, tags and names of tags into ``content``."""
        blocks = self._cells(grid)
        ends = np.cumsum([len(cells.nodes) for cells in blocks])
        if any(geometry in grid for geometry in self._children(grid, "Geometry")):
            content.cells += blocks
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center") == "Cell":
                values = self._data(attribute.findall("DataItem")[0])
                if ends.any() and values.size % ends[-1]:
                    check_count(f"values of {attribute.get('Name')!r}", ends[-1], values.size)
                if len(ends) and values.size == ends[-1]:
                    pieces = np.split(values.ravel(), ends[:-1])
                    content.add_attribute(attribute.get("Name", ""), blocks, pieces)
        for information in grid.findall("Information"):  # where meshio keeps the names of groups
            if (text := (information.text or "").strip()).startswith("<main"):
                for entry in ElementTree.fromstring(text):
                    key = entry.attrib["key"], int(entry.attrib["dim"])
                    content.names[key] = int(entry.text or "")

    def _lies_on(self, grid: Element, mesh: Element) -> bool:
        whole = max(self._cells(mesh), key=lambda cells: cells.dim)
        return all(
            cells.dim <= whole.dim and np.isin(cells.keys(), whole.keys(cells.dim)).all()
            for cells in self._cells(grid)
        )

    def _cells(self, grid: Element) -> list[Cells]:
        topology = self._children(grid, "Topology")[0]
        if topology not in self._topologies:
            blocks = self._read_topology(topology)
            if stated := topology.get("NumberOfElements", topology.get("Dimensions")):
                check_count("cells", int(stated.split()[0]), sum(len(c.nodes) for c in blocks))
            base = int(topology.get("BaseOffset", topology.get("Offset", "0")))
            self._topologies[topology] = [Cells(shape, nodes - base) for shape, nodes in blocks]
        return self._topologies[topology]

    def _read_topology(self, topology: Element) -> list[Cells]:
        kind = topology.get("TopologyType", topology.get("Type", ""))
        base, _, count = kind.lower().partition("_")
        if base != "mixed" and base not in _SHAPES:
            raise Refusal(f"has a topology of the type {kind}. Export it as an unstructured grid.")
        if "Order" in topology.attrib:
            raise Refusal("gives its nodes an Order of its own. List them in XDMF's usual order.")
        nodes = self._data(topology.findall("DataItem")[0]).astype(np.int64)
        if base == "mixed":
            return _unmixed(nodes.ravel())
        shape = _SHAPES[base]
        stated = count or topology.get("NodesPerElement") or NODE_COUNTS.get(shape, (1,))[0]
        width = nodes.shape[1] if nodes.ndim == 2 else int(stated)
        return [Cells.from_vtk(shape, nodes.reshape(-1, width))]

    def _children(self, parent: Element, tag: str) -> list[Element]:
        """Return the children with this tag, or what they refer to."""
        return [found for child in parent for found in self._resolved(child) if found.tag == tag]

    def _resolved(self, element: Element) -> list[Element]:
        path = element.get("Reference") or element.get("xpointer")
        if path is None:
            return [element]
        path = ((element.text or "") if path == "XML" else path).strip()
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", path)
        path = re.sub(r"\*\[self::Topology or self::Geometry\]", "Geometry", path)
        if not re.fullmatch(r"(/+[\w*]+(\[(\d+|@\w+=(['\"]).*?\4)\])*)+", path):
            return []
        found = self.root.findall("." + path.removeprefix("/Xdmf"))
        return [each for each in found if "Reference" not in each.attrib]

    def _identity(self, geometry: Element) -> str:
        items = (self._resolved(item)[0] for item in geometry.findall("DataItem"))
        return " ".join((item.text or "").strip() for item in items)

    def _data(self, item: Element) -> Array:
        item = self._resolved(item)[0]
        if (kind := item.get("ItemType", item.get("Type", "Uniform"))).lower() != "uniform":
            raise Refusal(f"has a DataItem of the type {kind}. Write its numbers out in full.")
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        shape = [int(length) for length in item.attrib["Dimensions"].split()]
        if storage == "XML":
            return parsed(text).reshape(shape)
        name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
        if not (path := self._folder / name).is_file():
            raise FileNotFoundError(f"There is no {path}, where this XDMF file keeps its numbers.")
        if storage == "HDF":
            with opened(path) as file:
                return file[dataset][()].reshape(shape)
        kind = item.get("DataType", item.get("NumberType", "Float"))[0].lower()
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype, start = order + kind + item.get("Precision", "4"), int(item.get("Seek", "0"))
        return np.fromfile(path, dtype, np.prod(shape), offset=start).reshape(shape)


def _unmixed(stream: Array) -> list[Cells]:
    blocks, place = [], 0
    while place < len(stream):
        if (code := int(stream[place])) not in _CODES:
            raise Refusal(f"has cells of XDMF's type {code}, of which DOLFINx makes no mesh.")
        shape, count = _CODES[code]
        header = 1 if count else 2
        rows = like_records(stream, place, header + (count or stream[place + 1]), range(header))
        blocks.append(Cells.from_vtk(shape, rows[:, header:]))
        place += rows.size
    return blocks
