"""Gmsh and XDMF files, read by meshio into plain arrays."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from epde_pde.checks import Array


class Block(NamedTuple):
    """Cells of one meshio type, with a physical tag for each of them, or None."""

    kind: str
    nodes: Array
    tags: Array | None


class Content(NamedTuple):
    """A file's points, cells and named groups {name: (dimension, tag)}. A cell may recur."""

    points: Array
    blocks: list[Block]
    names: dict[str, tuple[int, int]]


def read_file(path: Path) -> Content:
    """Return what ``path`` holds, or raise an error that names it."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file at {path}.")
    readers = {".msh": _read_gmsh, ".xdmf": _read_xdmf, ".xmf": _read_xdmf}
    if path.suffix.lower() not in readers:
        raise ValueError(
            f"{path} must be a Gmsh .msh or an .xdmf file; `meshio convert` makes one."
        )
    try:
        with redirect_stderr(io.StringIO()):  # meshio remarks on data that we do not use
            return readers[path.suffix.lower()](path)
    except PermissionError:
        raise
    except Exception as error:  # meshio has no one kind of error
        raise ValueError(
            f"{path} is truncated, damaged or not a mesh ({type(error).__name__}: {error}). "
            "Export it again as Gmsh 2.2 or 4.1, or as XDMF."
        ) from None


def _read_gmsh(path: Path) -> Content:
    import meshio

    with path.open("rb") as file:
        if b"$EndElements" not in map(bytes.strip, file):
            raise ValueError("it has no $EndElements")
        file.seek(0)
        if file.read(3) != b"\xef\xbb\xbf":  # the mark that some editors put first
            file.seek(0)
        start = file.tell()
        next(line for line in file if line.strip() == b"$MeshFormat")
        version, binary, size = file.readline().split()
        if version == b"4.1":
            return _read_gmsh_41(file, binary == b"0", int(size))
        file.seek(start)
        return _from_meshio(meshio.gmsh.main.read_buffer(file), "gmsh:physical")


def _read_gmsh_41(file: Any, is_text: bool, size: int) -> Content:
    """Use meshio's section readers: its whole reader fails unless each entity has one group."""
    from meshio.gmsh import _gmsh41, common

    names: dict[str, Any] = {}
    groups: Any = None
    for section in map(bytes.strip, iter(file.readline, b"")):
        if section == b"$PhysicalNames":
            common._read_physical_names(file, names)
        elif section == b"$PartitionedEntities":
            raise ValueError("it is partitioned; read_mesh partitions a whole mesh by itself")
        elif section == b"$Entities":
            groups, _ = _gmsh41._read_entities(file, is_text, size)
        elif section == b"$Nodes":
            points, numbers, _ = _gmsh41._read_nodes(file, is_text, size)
        elif section == b"$Elements":
            cells, data, _ = _gmsh41._read_elements(file, numbers, None, None, is_text, size, {})
            break

    def blocks() -> Iterator[Block]:
        for block, entities in zip(cells, data["gmsh:geometrical"], strict=True):
            yield Block(block.type, block.data, None)
            for tag in groups[block.dim].get(entities[0], ()) if groups else ():
                yield Block(block.type, block.data, np.full(len(block), abs(tag)))

    return Content(points, list(blocks()), _named_groups(names))


def _read_xdmf(path: Path) -> Content:
    """Read each grid alone, as meshio wants. DOLFINx writes tags as further grids."""
    from meshio.xdmf.main import XdmfReader

    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = next(root.iter("Geometry"))
    contents = []
    for grid in grids:
        if grid.find("Geometry") not in (None, geometry):
            continue  # another mesh
        single = ElementTree.Element("Xdmf")
        copy = ElementTree.SubElement(ElementTree.SubElement(single, "Domain"), "Grid")
        on_cells = [each for each in grid.findall("Attribute") if each.get("Center") == "Cell"]
        copy.extend([geometry, *grid.findall("Topology"), *grid.findall("Information"), *on_cells])
        _normalize(copy)
        mesh = XdmfReader(path).read_xdmf3(single)
        whole = [key for key, parts in mesh.cell_data.items() if _are_tags(parts[0])]
        key = "gmsh:physical" if "gmsh:physical" in whole else next(iter(whole), None)
        contents.append(_from_meshio(mesh, None if key == "gmsh:geometrical" else key))
    return contents[0]._replace(blocks=[block for each in contents for block in each.blocks])


def _are_tags(values: Array) -> bool:
    return values.size == len(values) and bool((values == np.round(values)).all())


def _normalize(grid: ElementTree.Element) -> None:
    """Mend what DOLFINx writes in a way that meshio would refuse, or read in single precision."""
    for item in grid.iter("DataItem"):
        if "DataType" not in item.attrib and "NumberType" not in item.attrib:
            item.set("Precision", "8")
    for topology in grid.iter("Topology"):
        if topology.get("TopologyType") == "PolyLine":
            topology.set("TopologyType", "Polyline")
        elif topology.get("TopologyType") == "PolyVertex":
            topology.set("TopologyType", "Polyvertex")


def _from_meshio(mesh: Any, key: str | None) -> Content:
    tags = mesh.cell_data.get(key, [None] * len(mesh.cells))
    blocks = []
    for block, values in zip(mesh.cells, tags, strict=True):
        blocks.append(Block(block.type, block.data, None))
        if values is not None:
            tagged = (values.ravel() != 0) | (key != "gmsh:physical")  # Gmsh's 0 means no group
            blocks.append(Block(block.type, block.data[tagged], values.ravel()[tagged]))
    return Content(mesh.points, blocks, _named_groups(mesh.field_data))


def _named_groups(names: dict[str, Any]) -> dict[str, tuple[int, int]]:
    return {name: (int(dim), int(tag)) for name, (tag, dim) in names.items()}
