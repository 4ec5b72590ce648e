"""Files that were saved in another encoding, or whose counts are wrong."""

import re
from functools import partial

import h5py
import meshio
import numpy as np
import pytest
from measures import DATA, census, read, written

from epde_pde.fem import read_mesh

POINTS = np.array([[x, y, 0.0] for y in (0, 1) for x in (0, 1, 2)])
STRIP = meshio.Mesh(POINTS, [("triangle", [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])])
WRITERS = {
    "2.msh": partial(meshio.gmsh.write, fmt_version="2.2", binary=False),
    "2b.msh": partial(meshio.gmsh.write, fmt_version="2.2"),
    "4.msh": partial(meshio.gmsh.write, binary=False),
    "4.vtk": partial(meshio.vtk.write, fmt_version="4.2", binary=False),
    "4b.vtk": partial(meshio.vtk.write, fmt_version="4.2"),
    "a.xdmf": partial(meshio.xdmf.write, data_format="XML"),
}


@pytest.mark.parametrize("name", ["disk.inp", "disk-2.2-text.msh", "disk-4.1-text.msh"])
@pytest.mark.parametrize(
    ("encoding", "end"),
    [
        *(("cp1252", "\r\n"), ("utf-8", "\r"), ("utf-8-sig", "\n")),
        *(("utf-16", "\r\n"), ("utf-16-be", "\r"), ("utf-32", "\n")),
    ],
)
def test_any_encoding_and_line_end(name, encoding, end, tmp_path):
    text = (DATA / name).read_text().replace("rim", "Kühl").replace("\n", end)
    data, warned = read(written(tmp_path / name, text.encode(encoding)))
    assert census(data) == (15, {"disk": 15}, {"Kühl": 9}) and not warned


@pytest.mark.parametrize(
    ("name", "before"),
    [
        ("2.msh", rb"\$Nodes\n"),
        ("2.msh", rb"\$Elements\n"),
        ("2b.msh", rb"\$Elements\n"),
        ("4.msh", rb"\$Nodes\n1 "),
        ("4.msh", rb"\$Elements\n"),
        ("4.msh", rb"\$Elements\n1 "),
        ("4.msh", rb"\$Elements\n.*\n2 0 2 "),
        ("4.vtk", rb"CELLS "),
        ("4.vtk", rb"CELLS 4 "),
        ("4b.vtk", rb"CELLS 4 "),
        ("5.vtk", rb"POINTS "),
        ("5.vtk", rb"CELL_TYPES "),
        ("a.vtu", rb'NumberOfCells="'),
        ("a.xdmf", rb'NumberOfElements="'),
        ("a.mesh", rb"Triangles\n"),
    ],
)
def test_a_wrong_count_is_refused(name, before, tmp_path):
    WRITERS.get(name, meshio.write)(path := tmp_path / name, STRIP)
    assert census(read_mesh(path))[0] == 4
    start, count, rest = re.fullmatch(
        rb"((?s:.*?)%s)(\d+)((?s:.*))" % before, path.read_bytes()
    ).groups()
    for change in (-1, 1):
        with pytest.raises(ValueError, match=r"truncated|cut short"):
            read_mesh(written(path, b"%s%d%s" % (start, int(count) + change, rest)))


@pytest.mark.parametrize(
    ("node", "key", "value", "message"),
    [
        ("ENS_MAA/mesh", "REP", 1, "cylindrical coordinates.*cartesianize"),
        ("ENS_MAA/mesh", "REP", 2, "spherical coordinates"),
        ("TR3/NOD", "NBR", 2, "states 2 cells of the type TR3, but holds 4"),
    ],
)
def test_med_is_refused_by_its_attributes(node, key, value, message, tmp_path):
    with h5py.File(written(tmp_path / "a.med", STRIP), "r+") as file:
        file[file.visit(lambda name: name if name.endswith(node) else None)].attrs[key] = value
    with pytest.raises(ValueError, match=message):
        read_mesh(tmp_path / "a.med")
