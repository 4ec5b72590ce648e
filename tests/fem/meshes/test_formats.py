"""Abaqus, MED, legacy XDMF, meshio's formats, and the order of the nodes of curved cells."""

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import io, mesh
from hypothesis import given
from hypothesis import strategies as st
from measures import DATA, census, midpoints, read, rim_size, size, written
from problems import WORLD, square
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from epde_pde.fem import read_mesh
from epde_pde.fem.meshes.cells import lagrange_nodes

ranks = pytest.mark.ranks
POINTS = np.array([[0, 0, 0], [2, 0, 0], [0, 1, 0], [2, 1, 0], [9, 9, 0]], float)
CELLS = [("triangle", [[0, 1, 2], [1, 3, 2]]), ("line", [[0, 2], [1, 3]])]
PLATE = """*NODE
1, 0, 0\n2, 1, 0\n3, 2, 0\n4, 0, 1\n5, 1, 1\n6, 2, 1
*ELEMENT,
  TYPE=CPS4, ELSET=all
1, 1, 2, 5, 4\n2, 2, 3, 6, 5
"""


@pytest.mark.quick_cases(1)
@ranks
@pytest.mark.parametrize(
    "name", ["cubic.msh", "quartic.msh", "20.inp", "27.inp", "27.med", "10.vtk"]
)
def test_curved_solids(name):
    data, warned = read(DATA / f"ring-{name}")
    # Flat cells would miss by 2.5%, and nodes out of order by more.
    assert size(ufl.dx(data.mesh)) == pytest.approx(3 * np.pi / 8, rel=1e-4)
    tag = 7 if name == "10.vtk" else data.physical_groups["rim"].tag
    assert rim_size(data, tag) == pytest.approx(np.pi / 2, rel=1e-4)
    assert not warned


@ranks
def test_abaqus_sets_from_gmsh():
    data, warned = read(DATA / "disk.inp")
    assert (data.regions, data.boundaries, warned) == (["disk"], ["rim"], "")
    assert rim_size(data, data.physical_groups["rim"].tag) == pytest.approx(2 * np.pi, rel=1e-3)


@ranks
def test_abaqus_parts_instances_node_sets_and_surfaces():
    data, warned = read(DATA / "assembly.inp")
    steel = data.cell_tags.find(data.physical_groups["Steel"].tag)
    assert np.array_equal(steel, data.region("Steel")) and not warned
    assert census(data) == (4, {"Clamp": 1, "Copper": 2, "Steel": 2}, {"Clamp": 1, "Load": 2})
    assert midpoints(data, 2, data.region("Copper")) == [(1.5, 0.5, 0), (4.5, 1.5, 0)]
    assert midpoints(data, 1, data.boundary("Clamp")) == [(0, 0.5, 0)]
    assert midpoints(data, 1, data.boundary("Load")) == [(4, 0.5, 0), (4, 1.5, 0)]
    assert midpoints(data, 0, data.ridge_tags.find(data.physical_groups["Tip"].tag)) == [(4, 2, 0)]


@pytest.mark.parametrize(
    ("kind", "corners", "faces"),
    [
        ("CPE3", "000 600 060", "300 330 030"),
        ("CAX4R", "000 200 220 020", "100 210 120 010"),
        ("DC3D4", "000 300 030 003", "110 101 111 011"),
        ("C3D8R", "000 200 220 020 002 202 222 022", "110 112 101 211 121 011"),
    ],
)
def test_abaqus_numbers_its_faces_as_its_manual_does(kind, corners, faces, tmp_path):
    nodes = [f"{number}, {', '.join(x)}" for number, x in enumerate(corners.split(), 1)]
    element = ", ".join(map(str, [1, *range(1, len(nodes) + 1)]))
    surfaces = [f"*Surface, name=S{n}\n1, S{n}" for n in range(1, len(faces.split()) + 1)]
    written(tmp_path / "nodes.inp", "\n".join(["*Node", *nodes]))
    lines = ["*Include, input=nodes.inp", f"*Element, type={kind}", element, *surfaces]
    data = read_mesh(written(tmp_path / "one.inp", "\n".join(lines)))
    found = [midpoints(data, data.facet_tags.dim, data.boundary(name)) for name in data.boundaries]
    assert found == [[tuple(map(int, centre))] for centre in faces.split()]


@pytest.mark.parametrize(
    ("lines", "boundaries", "warning"),
    [
        ("*SURFACE, NAME=skin\nALL,", {"skin": 6}, ""),
        ('*NSET, NSET="left, fixed"\n1, 4', {"left, fixed": 1}, ""),
        ("*ELSET, ELSET=side\n2\n*SURFACE, NAME=a\nside, S2", {"a": 1}, ""),
        ("*ELSET, ELSET=hot\n2\n*SOLID SECTION, ELSET=all", {}, ""),
        ("*SURFACE, NAME=a\n1, S4\n*NSET, NSET=a\n3, 6", {"a": 1, "a (nodes)": 1}, ""),
        ("*SURFACE, NAME=a\n1, S4\n*SURFACE, NAME=b, COMBINE=UNION\na", {"a": 1, "b": 1}, ""),
        ("*SURFACE, NAME=a\n1, S4\nmisspelt, S2", {"a": 1}, "'misspelt', which it has not"),
        ("*NSET, NSET=a\n1, 4, 55", {"a": 1}, "lacks nodes that 'a' lists: [55]"),
    ],
)
def test_abaqus_sets_leave_the_material_whole(lines, boundaries, warning, tmp_path):
    data, warned = read(written(tmp_path / "plate.inp", PLATE + lines))
    assert len(data.cell_tags.find(data.physical_groups["all"].tag)) == 2
    assert census(data)[2] == boundaries
    assert warning in warned and bool(warned) == bool(warning)


def test_vertices_that_lie_on_others_are_warned_of(tmp_path):
    text = PLATE.replace("2, 2, 3, 6, 5", "2, 7, 3, 6, 5\n*NODE\n7, 1, 0")
    assert "as at [1.0, 0.0]" in read(written(tmp_path / "plate.inp", text))[1]


@pytest.mark.parametrize(("cell_type", "pieces"), [(10, 2), (24, 3), (29, 2)])
def test_all_pieces_of_a_vtk_file_are_joined(cell_type, pieces, tmp_path):
    source, writer = vtkCellTypeSource(), vtkXMLUnstructuredGridWriter()
    source.SetCellType(cell_type)
    source.SetBlocksDimensions(4, 2, 2)
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetNumberOfPieces(pieces)
    writer.SetFileName(str(tmp_path / "box.vtu"))
    writer.Write()
    domain = read_mesh(tmp_path / "box.vtu").mesh
    assert (size(ufl.dx(domain)), size(ufl.ds(domain))) == pytest.approx((16, 40))


def test_an_image_of_voxels(tmp_path):
    header = '<VTKFile type="ImageData"><ImageData WholeExtent="0 2 0 1 0 1" Spacing="1 2 3">'
    data = (
        '<CellData><DataArray type="Int32" Name="phase" format="ascii">4 9</DataArray></CellData>'
    )
    text = f'{header}<Piece Extent="0 2 0 1 0 1">{data}</Piece></ImageData></VTKFile>'
    data, warned = read(written(tmp_path / "scan.vti", text))
    assert midpoints(data, 3, data.region(9)) == [(1.5, 1, 1.5)] and not warned
    assert size(ufl.dx(data.mesh)) == pytest.approx(12)


@ranks
@pytest.mark.parametrize("suffix", ["vtu", "vtk", "mesh", "meshb", "xdmf", "med", "inp"])
def test_what_meshio_writes_keeps_its_groups(suffix, folder):
    content = meshio.Mesh(POINTS, CELLS)
    if suffix == "inp":
        content.cell_sets = {"a": [[0], []], "b": [[1], []], "c": [[], [0]], "d": [[], [1]]}
    elif suffix == "med":
        content.cell_data["cell_tags"] = np.array([[-1, -2], [-3, -4]])
        content.cell_tags = {-1: ["a"], -2: ["b"], -3: ["c"], -4: ["d"]}
    else:
        content.cell_data["material"] = [np.array([1, 2]), np.array([7, 8])]
    keys = ("a", "d") if suffix in ("inp", "med") else (1, 8)
    data, warned = read(written(folder / f"mesh.{suffix}", content))
    assert midpoints(data, 2, data.region(keys[0])) == [pytest.approx((2 / 3, 1 / 3, 0))]
    assert midpoints(data, 1, data.boundary(keys[1])) == [(2, 0.5, 0)] and not warned


@ranks
@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_one_of_several_attributes_is_chosen(suffix, folder):
    attributes = {"density": [[0.5, 2.0]], "material": [[1, 2]], "zone": [[-5, -5]]}
    path = written(folder / f"mesh.{suffix}", meshio.Mesh(POINTS, CELLS[:1], cell_data=attributes))
    data, warned = read(path)
    assert census(data)[1] == {1: 1, 2: 1, "material": 2, "zone": 2} and "['zone']" in warned
    data, warned = read(path, tags="zone")
    assert census(data)[1][-5] == 2 and not warned


@ranks
def test_legacy_fenics_refers_to_its_geometry(folder):
    text = """<Xdmf Version="3.0"><Domain>
    <Grid Name="mesh" GridType="Uniform">
      <Topology NumberOfElements="2" TopologyType="Triangle" NodesPerElement="3">
        <DataItem Dimensions="2 3" NumberType="UInt" Format="XML">0 1 2 1 2 3</DataItem></Topology>
      <Geometry GeometryType="XY">
        <DataItem Dimensions="4 2" Format="XML">0 0 2 0 0 1 2 1</DataItem></Geometry></Grid>
    <Grid Name="mesh" GridType="Uniform">
      <Topology NumberOfElements="3" TopologyType="PolyLine" NodesPerElement="2">
        <DataItem Dimensions="3 2" NumberType="UInt" Format="XML">0 2 1 3 0 1</DataItem></Topology>
      <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
      <Attribute Name="f" AttributeType="Scalar" Center="Cell">
        <DataItem Dimensions="3 1" Format="XML">0 7 18446744073709551615</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    data, _ = read(written(folder / "mesh.xdmf", text))
    assert census(data) == (2, {}, {0: 1, 7: 1, "f": 2})
    assert midpoints(data, 1, data.facet_tags.find(7)) == [(2, 0.5, 0)]


@ranks
def test_tags_with_dolfinxs_default_reference_find_their_own_mesh(folder):
    meshes = {"fine": square(4), "coarse": square(2)}
    with io.XDMFFile(WORLD, folder / "two.xdmf", "w") as file:
        for domain, name in zip(meshes.values(), meshes, strict=True):
            domain.name = name
            file.write_mesh(domain)
        for name, domain in meshes.items():
            facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
            tags = mesh.meshtags(domain, 1, np.sort(facets), 7)
            tags.name = f"{name} left"
            file.write_meshtags(tags, domain.geometry)
    for name in meshes:
        data, warned = read(folder / "two.xdmf", name=name)
        assert (rim_size(data), data.boundaries, warned) == (
            pytest.approx(1),
            [7, f"{name} left"],
            "",
        )


def test_cubic_tetrahedra_from_dolfinx(tmp_path):
    x = lagrange_nodes("tetrahedron", 3).copy()
    x[:, 2] *= 1 + x[:, 0] * x[:, 1]
    variant = basix.LagrangeVariant.equispaced
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 3, variant, shape=(3,)))
    with io.XDMFFile(WORLD, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh.create_mesh(WORLD, cells=np.arange(20)[None], x=x, e=element))
    volume = size(ufl.dx(read_mesh(tmp_path / "mesh.xdmf").mesh))
    assert volume == pytest.approx(1 / 6 + 1 / 120)


@given(st.integers(0, 2**32), st.booleans())
def test_numbering_and_unused_nodes_change_nothing(tmp_path_factory, seed, binary):
    strip, rng = meshio.read(DATA / "awkward" / "samename_4.1.msh"), np.random.default_rng(seed)
    points = np.concatenate([strip.points, rng.random((5, 3))])
    order = rng.permutation(len(points))
    cells = [
        (block.type, np.roll(np.argsort(order)[block.data], rng.integers(3), axis=1))
        for block in strip.cells
    ]
    path = tmp_path_factory.mktemp("shuffled") / "strip.msh"
    shuffled = meshio.Mesh(points[order], cells, cell_data=strip.cell_data)
    meshio.gmsh.write(path, shuffled, "2.2", binary=binary)
    data = read_mesh(path, MPI.COMM_SELF)
    assert census(data) == (128, {1: 44, 2: 84}, {1: 4, 2: 4})
    assert max(midpoints(data, 2, data.region(1)))[0] < 1
    assert midpoints(data, 1, data.boundary(2)) == [(3, y / 8, 0) for y in (1, 3, 5, 7)]


@ranks
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("part.step", "ISO-10303-21;", "STEP file.*gmsh -3 part.step -o part.msh"),
        ("part.unv", "    -1", "I-DEAS.*gmsh part.unv -save"),
        ("old.msh", "$NOD\n0\n$ENDNOD\n", "format 1"),
        ("cut.vtu", "<VTKFile", "cut.vtu is truncated"),
        ("cut.mesh", "Vertices", "medit format, but meshio cannot read it"),
        ("twice.inp", "*NODE\n1, 0\n1, 1", "node 1 twice"),
        ("face.inp", PLATE + "*SURFACE, NAME=top\n1, S7", "face S7 in 'top'"),
        ("rule.inp", "*NODE\n1, 0, 0\n*NGEN\n1, 9", r"by a rule \(\*NGEN\)"),
        ("lost.inp", "*NODE\n1, 0\n2, 1\n*ELEMENT, TYPE=T2D2\n1, 1, 3", "node that is missing"),
        ("flat.vtu", meshio.Mesh(POINTS, [("triangle", [[0, 2, 2]])]), r"collapsed.*\[0.0, 1.0\]"),
    ],
)
def test_a_refusal_names_the_cause(name, content, message, folder):
    with pytest.raises(ValueError, match=message):
        read_mesh(written(folder / name, content))
