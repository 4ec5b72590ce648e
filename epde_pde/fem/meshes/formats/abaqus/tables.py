"""The lines of numbers that list nodes, elements and ranges."""

from __future__ import annotations

import re

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.formats.abaqus.syntax import BadLine, fields_of, numbers_of, rows_of

_SOLID = re.compile(r"(?:\w*C3D|SC|CSS|COH3D)(\d+)")
_PLANE = r"\w*C2D|CP[SE]G?|\w*CG?AX|COH2D"
_FLAT = re.compile(rf"(?:{_PLANE}|[MR]3D|SFM3D|STRI|D?S)(3|4|6|8|9)")
_LINE = re.compile(r"T[23]D|B[23]|PIPE|FRAME|\w*C1D|R2D|RB[23]D|D?SAX|MAX|RAX")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron",
           5: "pyramid", 6: "prism", 15: "prism"}  # fmt: skip
_HEXAHEDRON_27 = [*range(20), 26, 24, 23, 25, 21, 22, 20]  # Abaqus's place for each of VTK's nodes
_SPLIT_NUMBER = re.compile(r",\s*[-+]?\d+,\d+(?![\d.])")  # as a decimal comma leaves it
_TOO_MANY = (
    "has more numbers than a node of this mesh needs. Write decimals with a point, and give all "
    "nodes equally many coordinates"
)
_LONGEST_RANGE = 10**7  # numbers, or 80 MB; a part that has more may list them all


def nodes_of(body: str) -> tuple[Array, Array, list[str]]:
    """Return the labels and the points, and the lines that have a z while others have none."""
    lines = [line for line in body.split("\n") if line.strip(", \t")]
    numbers, counts = numbers_of(text := "\n".join(line.rstrip(", \t") for line in lines))
    if not lines:
        return np.zeros(0, int), np.zeros((0, 3)), []
    for line in (lines[row] for row in np.flatnonzero(counts > 4)):
        # A shell's node may go on with its normal.
        if _SPLIT_NUMBER.search(line) or ("." not in line and len(rows_of(line)[0]) != 7):
            raise BadLine(line, _TOO_MANY)
    is_full = text.count(",") == len(numbers) - len(lines) and not re.search(r",[ \t]*,", text)
    if is_full and (counts == counts[0]).all():
        rows = np.pad(numbers.reshape(len(lines), -1), ((0, 0), (0, 3)))
    else:
        rows = np.array([fields_of(line, 4)[:4] for line in lines])
    if len(wrong := np.flatnonzero(rows[:, 0] % 1)):
        raise BadLine(lines[wrong[0]], "must start with the whole number of a node")
    longer = [lines[row] for row in np.flatnonzero(counts > 3)] if counts.min() <= 3 else []
    return rows[:, 0].astype(int), rows[:, 1:4], longer


def check_longer_nodes(lines: list[str], types: set[str]) -> None:
    """Refuse those lines of `nodes_of` whose z is no z, given the ``types`` of the elements."""
    is_plane = all(re.match(_PLANE, kind) or _LINE.match(kind) for kind in types)
    is_plane &= any(re.match(_PLANE, kind) for kind in types)
    for line in lines:
        is_split = _SPLIT_NUMBER.search(line) and re.search(r", |\.", line)
        if is_split or (is_plane and ("." not in line or numbers_of(line)[0][3:].any())):
            raise BadLine(line, _TOO_MANY)


def elements_of(kind: str, body: str) -> tuple[Array, Cells] | None:
    """Return the labels and the cells, or None for a ``kind`` that is no part of a mesh."""
    if found := _SOLID.match(kind):
        count = int(found[1])
        shape = _SOLIDS.get(count, kind)
    elif found := _FLAT.match(kind):
        count = int(found[1])
        shape = "quadrilateral" if count in (4, 8, 9) else "triangle"
    elif _LINE.match(kind):
        shape, count = "interval", len(numbers_of(body.strip().partition("\n")[0])[0]) - 1
    else:
        return None
    numbers, counts = numbers_of(body, np.int64)
    # An element may take several lines, but each starts on a new one.
    ends = np.cumsum(counts)
    starts = np.arange(0, len(numbers), 1 + count)
    if len(wrong := starts[~np.isin(starts + 1 + count, ends)]):
        line = body.split("\n")[np.searchsorted(ends, wrong[0], "right")]
        raise BadLine(line, f"must list an element's number and the {count} nodes of a {kind}")
    rows = numbers.reshape(-1, 1 + count)
    nodes = rows[:, 1:]
    if shape == "interval" and kind != "B33H":  # which is meshio's name for its own order
        quadratic = count > 2 and not re.match(r"B[23][13]|PIPE[23]1|FRAME", kind)
        nodes = nodes[:, [0, 2, 1] if quadratic else [0, 1]]  # a further node orients a beam
    nodes = nodes[:, _HEXAHEDRON_27] if count == 27 else nodes
    return rows[:, 0], Cells.from_vtk(shape, nodes)


def ranges_of(body: str, existing: int) -> Array:
    """Return the numbers of a set with GENERATE, in a part that has so many ``existing`` ones."""
    found, limit = [np.zeros(0, int)], max(_LONGEST_RANGE, existing)
    for line in (line for line in body.split("\n") if line.strip(", \t")):
        row: list[int] = numbers_of(line, np.int64)[0].tolist()
        first, last, step = [*row, 1, 1][:3]
        if len(row) not in (2, 3) or last < first or step < 1:
            raise BadLine(line, "must give a first and a last number, and perhaps a positive step")
        if (length := (last - first) // step + 1) > limit:
            raise BadLine(
                line,
                f"is a range of {length:,} numbers, but the limit is {limit:,}. End it at the "
                "last node or element",
            )
        found.append(np.arange(first, last + 1, step))
    return np.concatenate(found)
