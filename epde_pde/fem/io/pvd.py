"""A series in VTK's XML formats, with binary data. DOLFINx's own writer has only text."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import cpp, fem

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.io.picture import Contents, Picture

# VTK's number for each shape: with straight sides, and of any degree.
_CELL_TYPES = {
    "interval": (3, 68), "triangle": (5, 69), "quadrilateral": (9, 70),
    "tetrahedron": (10, 71), "hexahedron": (12, 72),
}  # fmt: skip
_TYPE_NAMES = {"<f8": "Float64", "<i4": "Int32", "<i8": "Int64", "|u1": "UInt8"}
# Before version 2.1, VTK ordered the nodes of a hexahedron otherwise.
_HEADER = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<VTKFile type="{}" version="2.2" byte_order="LittleEndian" header_type="UInt64">\n'
)

Sections = dict[str, dict[str, Array]]  # the named arrays under each XML tag


class PvdWriter:
    """The index ``name.pvd``, which is whole after each frame, and the folder ``name_frames``."""

    def __init__(self, path: Path, contents: Contents, comm: MpiCommunicator) -> None:
        self._path, self._folder, self._comm = path, path.with_name(f"{path.stem}_frames"), comm
        self._picture, self._domain = Picture(contents, cell_data=True), contents.domain
        comm.on_root(lambda: self._folder.mkdir(parents=True, exist_ok=True))
        self._cells = _cell_arrays(self._picture.nodes)
        counts = comm.mpi.allgather(len(self._cells["types"]))
        self._ranks = [rank for rank, count in enumerate(counts) if count]
        self._geometry = self._points = np.zeros((0, 3))
        self._entries: list[str] = []

    def open(self, until: float | None) -> float | None:
        """Keep the frames that an earlier run wrote ``until`` then, and return the last's time."""
        earlier = [] if until is None else self._comm.broadcast(self._comm.on_root(self._read))
        frames = [frame for frame in earlier if frame[0] <= until]
        self._entries = [_entry(*frame) for frame in frames]
        return frames[-1][0] if frames else None

    def write(self, t: float) -> None:
        """Add a frame."""
        self._picture.update()
        sections, stem = self._sections(), f"{len(self._entries):06}"
        with self._comm.together():
            if self._comm.rank in self._ranks:
                _write_piece(self._folder / f"{stem}_p{self._comm.rank}.vtu", sections)
        entries = [*self._entries, _entry(t, f"{self._folder.name}/{stem}.pvtu")]
        self._comm.on_root(lambda: self._write_indices(stem, sections, entries))
        self._entries = entries

    def finish(self) -> None:
        """Nothing is left open between frames."""

    def _sections(self) -> Sections:
        picture, geometry = self._picture, self._domain.geometry.x
        if not np.array_equal(geometry, self._geometry):
            self._geometry, self._points = geometry.copy(), picture.nodes.tabulate_dof_coordinates()
        sections: Sections = {"PointData": {}, "CellData": {}, "Points": {"Points": self._points}}
        for field, on_cells in zip(picture.fields, picture.on_cells, strict=True):
            V = field.function_space
            values = field.x.array.reshape(-1, V.dofmap.index_map_bs)
            if on_cells:
                values = values[V.dofmap.list[: len(self._cells["types"]), 0]]
            if len(V.value_shape) == 1 and values.shape[1] < 3:
                values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
            sections["CellData" if on_cells else "PointData"][field.name] = values
        return sections | {"Cells": self._cells}

    def _read(self) -> list[tuple[float, str]]:
        if not self._path.exists():
            return []
        try:
            entries = ElementTree.parse(self._path).iter("DataSet")
            return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(f"{self._path} cannot be continued ({error}); move it away.") from None

    def _write_indices(self, stem: str, sections: Sections, entries: list[str]) -> None:
        lines = [_HEADER.format("PUnstructuredGrid"), '<PUnstructuredGrid GhostLevel="0">\n']
        for tag in ("PointData", "CellData", "Points"):
            lines.append(f"<P{tag}{_defaults(tag, sections[tag])}>\n")
            lines += [f"<PDataArray {_described(*item)}/>\n" for item in sections[tag].items()]
            lines.append(f"</P{tag}>\n")
        lines += [f'<Piece Source="{stem}_p{rank}.vtu"/>\n' for rank in self._ranks]
        lines.append("</PUnstructuredGrid>\n</VTKFile>\n")
        (self._folder / f"{stem}.pvtu").write_text("".join(lines), "utf-8")
        lines = [_HEADER.format("Collection"), "<Collection>\n", *entries]
        draft = self._folder / "index.partial"
        draft.write_text("".join([*lines, "</Collection>\n</VTKFile>\n"]), "utf-8")
        draft.replace(self._path)


def _entry(t: float, name: str) -> str:
    return f'<DataSet timestep="{float(t)!r}" part="0" file={quoteattr(name)}/>\n'


def _cell_arrays(V: fem.FunctionSpace) -> dict[str, Array]:
    topology = V.mesh.topology
    nodes = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    count, width = nodes.shape
    order = np.argsort(cpp.io.perm_vtk(topology.cell_type, width))
    kind = _CELL_TYPES[topology.cell_type.name][V.ufl_element().degree > 1]
    dtype = np.int32 if nodes.size < 2**31 else np.int64
    return {
        "connectivity": nodes[:, order].ravel(),
        "offsets": width * np.arange(1, count + 1, dtype=dtype),
        "types": np.full(count, kind, np.uint8),
    }


def _write_piece(path: Path, sections: Sections) -> None:
    points, cells = len(sections["Points"]["Points"]), len(sections["Cells"]["types"])
    lines = [_HEADER.format("UnstructuredGrid"), "<UnstructuredGrid>\n"]
    lines.append(f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n')
    offset = 0
    for tag, arrays in sections.items():
        lines.append(f"<{tag}{_defaults(tag, arrays)}>\n")
        for name, values in arrays.items():
            described = _described(name, values)
            lines.append(f'<DataArray {described} format="appended" offset="{offset}"/>\n')
            offset += 8 + values.nbytes
        lines.append(f"</{tag}>\n")
    lines.append('</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_')
    with path.open("wb") as file:
        file.write("".join(lines).encode())
        for values in (values for arrays in sections.values() for values in arrays.values()):
            file.write(values.nbytes.to_bytes(8, "little"))
            file.write(np.ascontiguousarray(values).data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _described(name: str, values: Array) -> str:
    width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    return f'type="{_TYPE_NAMES[values.dtype.str]}" Name={quoteattr(name)}{width}'


def _defaults(tag: str, arrays: dict[str, Array]) -> str:
    """Return the attributes that tell ParaView which field of each kind to show first."""
    kinds, first = {1: "Scalars", 3: "Vectors", 9: "Tensors"}, dict[str, str]()
    for name, values in arrays.items() if tag.endswith("Data") else ():
        if values.shape[1] in kinds:
            first.setdefault(kinds[values.shape[1]], name)
    return "".join(f" {kind}={quoteattr(name)}" for kind, name in first.items())
