"""A time series for ParaView, whose index is whole after every frame."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io

from epde_pde.checks import increasing_times
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import Part, parts_of, standalone
from epde_pde.fem.forms.values import compiled_expression
from epde_pde.stepping.plan import Plan


class Series:
    """The index ``name.pvd``, and its frames in the folder ``name_frames``."""

    def __init__(
        self, path: Path, u: fem.Function, times: Any, plan: Plan, comm: MpiCommunicator
    ) -> None:
        if path.suffix != ".pvd":
            raise ValueError(f"path must end in .pvd, such as {path.with_suffix('.pvd')}.")
        self.every_step = times is None
        self.times = increasing_times("times", [] if times is None else np.atleast_1d(times))
        if len(self.times) and self.times[0] < plan.start:
            raise ValueError(f"times begins at {self.times[0]:g}, before t_span does.")
        self._path, self._folder = path, path.with_name(f"{path.stem}_frames")
        self._u, self._comm, self._slack = u, comm, plan.slack
        comm.on_root(lambda: self._folder.mkdir(parents=True, exist_ok=True))
        self._copies = _plottable_copies(u)
        self._frames: list[tuple[float, str]] = []
        self.is_open = False

    def open(self, t: float, keep_frames: bool) -> None:
        """Begin at the time ``t``, after the frames that an earlier run wrote up to then."""
        earlier = self._comm.broadcast(self._comm.on_root(self._read_index)) if keep_frames else []
        self._frames = [frame for frame in earlier if frame[0] <= t + self._slack(t)]
        self.visit(t)
        self.is_open = True

    def next_after(self, t: float) -> float:
        """Return the first time after ``t`` that needs a frame."""
        place = np.searchsorted(self.times, t + self._slack(t), side="right")
        return float(self.times[place]) if place < len(self.times) else math.inf

    def visit(self, t: float) -> None:
        """Write a frame of ``u`` if one is wanted at the time ``t``."""
        slack = self._slack(t)
        wanted = self.every_step or (np.abs(self.times - t) <= slack).any()
        if not wanted or (self._frames and self._frames[-1][0] >= t - slack):
            return
        for source, places, expression, shown in self._copies:
            source.x.array[:] = self._u.x.array[places]
            shown.interpolate(expression)
        # DOLFINx cannot append to a series, so each frame is a series of its own.
        stem = self._folder / f"{len(self._frames):06}_"
        piece = Path(f"{stem}_p{self._comm.rank}_000000.vtu")
        with self._comm.together():
            piece.write_bytes(b"")  # raises where DOLFINx would fail in silence
        with self._comm.together():
            with io.VTKFile(self._u.function_space.mesh.comm, f"{stem}.pvd", "w") as file:
                file.write_function([shown for *_, shown in self._copies], t)
            _check_whole(piece)
        frames = [*self._frames, (t, f"{self._folder.name}/{stem.name}000000.pvtu")]
        self._comm.on_root(lambda: self._write_index(frames, Path(f"{stem}.pvd")))
        self._frames = frames

    def _read_index(self) -> list[tuple[float, str]]:
        if not self._path.exists():
            return []
        try:
            entries = ElementTree.parse(self._path).iter("DataSet")
            return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(f"{self._path} cannot be continued ({error}); move it away.") from None

    def _write_index(self, frames: list[tuple[float, str]], own_index: Path) -> None:
        _check_whole(self._path.parent / frames[-1][1])
        own_index.unlink(missing_ok=True)
        root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
        collection = ElementTree.SubElement(root, "Collection")
        for t, name in frames:
            ElementTree.SubElement(collection, "DataSet", timestep=repr(t), part="0", file=name)
        ElementTree.indent(root)
        draft = self._folder / "index.partial"
        draft.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
        draft.replace(self._path)


def _check_whole(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 32, 0))
        if b"</VTKFile>" not in file.read():
            raise OSError(f"{path} was not written whole; the disk may be full.")


def _plottable_copies(u: fem.Function) -> list[tuple[fem.Function, Any, Any, fem.Function]]:
    """Return, for each part: a copy, its places in ``u``, what to interpolate, and where to.

    A VTK frame has one kind of cell, so all parts go to the Lagrange space that holds them all.
    """
    domain, parts = u.function_space.mesh, parts_of(u.function_space)
    degrees = [part.element.embedded_superdegree for part in parts]
    degree = max(*degrees, domain.ufl_domain().ufl_coordinate_element().degree)
    broken = not all(_is_continuous(part) for part, own in zip(parts, degrees, strict=True) if own)
    name, copies = "u" if u.name == "f" else u.name, []
    for part, own_degree in zip(parts, degrees, strict=True):
        own, places = standalone(part.space)
        source = fem.Function(own)
        value = _in_a_vtk_shape(source)
        element = basix.ufl.element(
            "Lagrange",
            domain.basix_cell(),
            degree if own_degree else 0,
            basix.LagrangeVariant.equispaced,
            discontinuous=broken or not own_degree,
            shape=value.ufl_shape or None,
        )
        label = "_".join([name, *map(str, part.path)])
        shown = fem.Function(fem.functionspace(domain, element), name=label)
        expression = source if value is source else compiled_expression(value, shown.function_space)
        copies.append((source, places, expression, shown))
    return copies


def _in_a_vtk_shape(field: fem.Function) -> Any:
    """VTK's tensors are 3 × 3: pad a smaller one with zeros, and list the entries of any other."""
    shape = field.ufl_shape
    if len(shape) < 2:
        return field
    entries = {index: field[index] for index in np.ndindex(shape)}
    if len(shape) == 2 and max(shape) <= 3:
        return ufl.as_matrix([[entries.get((i, j), 0) for j in range(3)] for i in range(3)])
    return ufl.as_vector(list(entries.values()))


def _is_continuous(part: Part) -> bool:
    return part.element.basix_sobolev_space == basix.SobolevSpace.H1
