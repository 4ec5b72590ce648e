"""Exodus, VTK's other files, XDMF's offsets, and the formats that are read with a warning."""

import re

import meshio
import numpy as np
import pytest
import ufl
from measures import DATA, census, extent, midpoints, read, size, written
from scipy.io import netcdf_file
from vtkmodules import vtkIOParallelXML, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkRectilinearGrid
from vtkmodules.vtkFiltersGeneral import vtkRectilinearGridToPointSet
from vtkmodules.vtkFiltersSources import vtkCellTypeSource, vtkPlaneSource

from epde_pde.fem import read_mesh
from epde_pde.fem.meshes.formats import vtk

AWKWARD = DATA / "awkward"
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
CUBE = np.array(SQUARE + [[x, y, 1] for x, y, _ in SQUARE], float)
NASTRAN = (AWKWARD / "no_enddata.bdf").read_text() + "ENDDATA\n"


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["hex20.exo", "hex27.exo", "old_order_hex.vtu", "base_offset.xmf"])
def test_other_orders_and_numberings_of_nodes(name):
    data, warned = read(AWKWARD / name)
    assert size(ufl.dx(data.mesh)) == pytest.approx(1) and not warned


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("version", ["0.1", "2.0", "2.2"])
def test_lagrange_hexahedra_in_either_order_whatever_the_version(version, is_old, tmp_path):
    text = (AWKWARD / "old_order_hex.vtu").read_text().replace('"0.1"', f'"{version}"')
    text = text if is_old else text.replace("\n19\n18\n", "\n18\n19\n")
    assert size(ufl.dx(read_mesh(written(tmp_path / "a.vtu", text)).mesh)) == pytest.approx(1)


@pytest.mark.ranks
@pytest.mark.parametrize("suffix", ["exo", "g"])
def test_exodus_keeps_its_blocks_and_side_sets(suffix, folder):
    whole = (AWKWARD / "blocks_sidesets.exo").read_bytes()
    data, warned = read(written(folder / f"mesh.{suffix}", whole))
    assert census(data) == (2, {"clay": 1, "sand": 1}, {"floor": 1}) and not warned
    assert midpoints(data, 1, data.facet_tags.find(1)) == [(1, 0, 0)]
    with pytest.raises(ValueError, match="truncated"):
        read_mesh(written(folder / f"cut.{suffix}", whole[:-60]))


def test_exodus_in_3d_with_a_node_set_and_a_shell_that_has_a_side_sets_number(tmp_path):
    lengths = {"len_name": 33, "num_dim": 3, "num_nodes": 8, "num_elem": 2, "num_el_blk": 2}
    lengths |= {"num_el_in_blk1": 1, "num_nod_per_el1": 8, "num_el_in_blk2": 1}
    lengths |= {"num_nod_per_el2": 4, "num_side_sets": 1, "num_side_ss1": 1}
    lengths |= {"num_node_sets": 1, "num_nod_ns1": 4}
    arrays = {
        "connect1": ("num_el_in_blk1 num_nod_per_el1", [range(1, 9)]),
        "connect2": ("num_el_in_blk2 num_nod_per_el2", [range(1, 5)]),
        "eb_prop1": ("num_el_blk", [10, 20]),
        "eb_status": ("num_el_blk", 1),
        "ss_prop1": ("num_side_sets", 20),
        "ss_status": ("num_side_sets", 1),
        "elem_ss1": ("num_side_ss1", 1),
        "side_ss1": ("num_side_ss1", 2),
        "ns_prop1": ("num_node_sets", 3),
        "ns_status": ("num_node_sets", 1),
        "node_ns1": ("num_nod_ns1", [5, 6, 7, 8]),
    }
    with netcdf_file(tmp_path / "cube.e", "w") as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "cube"
        for name, length in ({"time_step": None} | lengths).items():
            file.createDimension(name, length)
        for axis, values in zip("xyz", CUBE.T, strict=True):
            file.createVariable(f"coord{axis}", "d", ["num_nodes"])[:] = values / 3
        for name, (dimensions, values) in arrays.items():
            file.createVariable(name, "i", dimensions.split())[:] = values
        file.variables["connect1"].elem_type = "HEX8"
        file.variables["connect2"].elem_type = "SHELL4"
    data, warned = read(tmp_path / "cube.e")
    centres = {20: (2, 1, 1), "block 20": (1, 1, 0), "node set 3": (1, 1, 2)}
    assert (data.regions, {*data.boundaries}, warned) == ([10], {*centres}, "")
    for name, centre in centres.items():
        assert midpoints(data, 2, data.boundary(name)) == [pytest.approx(np.array(centre) / 6)]
    assert data.mesh.geometry.x.max() == 1 / 3  # in double precision


def test_exodus_without_vtk_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setattr(vtk, "is_installed", lambda: False)
    with pytest.raises(ValueError, match="Exodus file, whose reader needs `pip install vtk`"):
        read_mesh(written(tmp_path / "mesh.g", "CDF"))


@pytest.mark.parametrize("suffix", ["pvtu", "vtp", "vtr", "vts"])
def test_vtks_other_files(suffix, tmp_path):
    grid, points = vtkRectilinearGrid(), vtkRectilinearGridToPointSet()
    grid.SetDimensions(3, 2, 1)
    grid.SetXCoordinates(numpy_to_vtk([0, 0.3, 1], deep=True))
    grid.SetYCoordinates(numpy_to_vtk([0.0, 1.0], deep=True))
    points.SetInputData(grid)
    points.Update()
    sources = {"pvtu": vtkCellTypeSource(), "vtp": vtkPlaneSource(), "vts": points}
    kinds = {"pvtu": "PUnstructuredGrid", "vtp": "PolyData", "vtr": "RectilinearGrid"}
    module = vtkIOParallelXML if suffix == "pvtu" else vtkIOXML
    writer = getattr(module, f"vtkXML{kinds.get(suffix, 'StructuredGrid')}Writer")()
    if suffix == "pvtu":
        sources[suffix].SetCellType(9)
        sources[suffix].SetBlocksDimensions(2, 2, 1)
        writer.SetNumberOfPieces(2)
        writer.SetEndPiece(1)
    if suffix == "vtr":
        writer.SetInputData(grid)
    else:
        writer.SetInputConnection(sources[suffix].GetOutputPort())
    writer.SetFileName(str(tmp_path / f"square.{suffix}"))
    writer.Write()
    data, warned = read(tmp_path / f"square.{suffix}")
    assert extent(data) == pytest.approx((4, 8) if suffix == "pvtu" else (1, 4)) and not warned


def test_medit_in_3d(tmp_path):
    cells = [("hexahedron", [range(8)]), ("quad", [[4, 5, 6, 7]])]
    content = meshio.Mesh(CUBE, cells, cell_data={"medit:ref": [[3], [7]]})
    data, warned = read(written(tmp_path / "cube.mesh", content))
    assert midpoints(data, 3, data.region(3)) == [(0.5, 0.5, 0.5)] and not warned
    assert midpoints(data, 2, data.boundary(7)) == [(0.5, 0.5, 1)]


@pytest.mark.ranks
@pytest.mark.parametrize("suffix", ["bdf", "off", "stl", "msh"])  # meshio's .msh is ANSYS's
def test_any_other_format_is_read_with_a_warning(suffix, folder):
    content = meshio.Mesh(CUBE[:4], [("triangle", [[0, 1, 2], [0, 2, 3]])])
    data, warned = read(written(folder / f"square.{suffix}", content))
    assert extent(data) == pytest.approx((1, 4))
    assert "groups and node order are unchecked" in warned


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cylindrical.bdf", "CORD2C.*basic system"),
        ("blank_continuation.bdf", "continuation line.*gmsh blank_continuation.bdf -save"),
        ("no_enddata.bdf", "no ENDDATA.*gmsh"),
        ("no_begin_bulk.bdf", "no BEGIN BULK.*gmsh"),
        ("fluent_2d.msh", "Fluent.*through their faces.*vtkFLUENTReader"),
    ],
)
def test_what_meshio_would_misread_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        read_mesh(AWKWARD / name)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("GRDSET,,1", "basic system"),
        ("GRDSET                 1", "basic system"),
        ("INCLUDE 'more.bdf'", "INCLUDE"),
        ("ctria3,2,1,1,2,3", "small letters"),
        (f"CTRIA3* {2:16}{1:16}{1:16}{2:16}\n*       {3:16}", "long fields"),
    ],
)
def test_nastran_cards_that_meshio_would_skip_are_refused(lines, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_mesh(written(tmp_path / "a.bdf", NASTRAN.replace("ENDDATA", f"{lines}\nENDDATA")))


def test_the_manuals_conversion_of_a_fluent_mesh(tmp_path, monkeypatch):
    manual = (DATA.parents[3] / "docs" / "meshes.md").read_text()
    monkeypatch.chdir(tmp_path)
    written(tmp_path / "fluent.msh", (AWKWARD / "fluent_2d.msh").read_text())
    exec(re.search(r"(?s)```py\n(.*?)```", manual)[1], {})
    data = read_mesh("fluent.vtu")
    assert census(data)[0] == 2 and extent(data) == pytest.approx((2, 6))
