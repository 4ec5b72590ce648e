"""Salome's .med. meshio's reader fails on several meshes, and on a family with no group."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.fem.backend.hdf5 import opened
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Refusal, check_count
from epde_pde.fem.meshes.formats.text import decoded

_SHAPES = {
    "PO1": "point", "SE2": "interval", "SE3": "interval", "SE4": "interval",
    "TR3": "triangle", "TR6": "triangle", "TR7": "triangle",
    "QU4": "quadrilateral", "QU8": "quadrilateral", "QU9": "quadrilateral",
    "TE4": "tetrahedron", "T10": "tetrahedron",
    "HE8": "hexahedron", "H20": "hexahedron", "H27": "hexahedron",
    "PE6": "prism", "P15": "prism", "P18": "prism", "PY5": "pyramid", "P13": "pyramid",
}  # fmt: skip
_HEXAHEDRON_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]  # MED's place for each of VTK's nodes


def read(path: Path, name: str | None = None) -> Content:
    """Return the first mesh of a MED file or the one of this ``name``, with its groups."""
    with opened(path) as file:
        names = list(file["ENS_MAA"])
        if name not in (None, *names):
            raise Refusal(f"has no mesh called {name!r}. Choose name= from {names}.")
        mesh = file["ENS_MAA"][name := name or names[0]]
        if system := mesh.attrs.get("REP", 0):
            raise Refusal(
                f"has {'cylindrical' if system == 1 else 'spherical'} coordinates. Convert them "
                "with MEDCoupling: `MEDFileMesh.New(old).cartesianize().write(new, 2)`."
            )
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
        step = mesh if "NOE" in mesh else next(iter(mesh.values()))
        nodes = step["NOE"]
        content = Content(nodes["COO"][()].reshape(mesh.attrs["ESP"], -1).T)
        check_count("nodes", nodes["COO"].attrs["NBR"], len(content.points))
        for group, rows in _groups(nodes, families.get("NOEUD", {})).items():
            content.node_sets[group] = rows
        has_groups = any("GRO" in family for family in families.get("ELEME", {}).values())
        for kind, elements in step.get("MAI", {}).items():
            if kind not in _SHAPES:
                raise Refusal(f"has cells of MED's type {kind}, of which DOLFINx makes no mesh.")
            width = int(re.sub(r"\D", "", kind))
            rows = elements["NOD"][()].reshape(width, -1).T.astype(int) - 1
            check_count(f"cells of the type {kind}", elements["NOD"].attrs["NBR"], len(rows))
            cells = Cells.from_vtk(
                _SHAPES[kind], rows[:, _HEXAHEDRON_27] if kind == "H27" else rows
            )
            content.cells.append(cells)
            groups = _groups(elements, families.get("ELEME", {}))
            for group, rows in groups.items():
                content.cell_sets.setdefault(group, []).append(cells.chosen(rows))
            if "FAM" in elements and not has_groups and elements["FAM"][()].any():
                content.add_attribute("families", [cells], [elements["FAM"][()]])
            for label, field in file.get("CHA", {}).items():
                values = next(iter(field.values())).get(f"MAI.{kind}/MED_NO_PROFILE_INTERNAL/CO")
                if values is not None and len(field) == 1 and len(names) == 1:
                    content.add_attribute(label, [cells], [values[()]])
    return content


def _groups(things: Any, families: Any) -> dict[str, Any]:
    """Return the rows in each group. Each thing has one family, which lists its groups."""
    if "FAM" not in things:
        return {}
    numbers = things["FAM"][()]
    order, found = np.argsort(numbers, kind="stable"), dict[str, list[Any]]()
    numbers = numbers[order]
    for family in (family for family in families.values() if "GRO" in family):
        start, stop = (np.searchsorted(numbers, family.attrs["NUM"], s) for s in ("left", "right"))
        for letters in family["GRO/NOM"][()].reshape(-1, 80) if stop > start else ():
            name = decoded(letters.tobytes().partition(b"\0")[0]).strip()
            found.setdefault(name, []).append(order[start:stop])
    return {name: np.concatenate(rows) for name, rows in found.items()}
