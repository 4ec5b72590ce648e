"""Tangled cells are refused, and cells of several types are split."""

from itertools import product

import meshio
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from measures import DATA, census, extent, midpoints, read, size, written

from epde_pde.fem import read_mesh
from epde_pde.fem.meshes.cells import Cells, lagrange_nodes
from epde_pde.fem.meshes.jacobians import unsound_cells

SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
CUBE = SQUARE + [[x, y, 1] for x, y, _ in SQUARE]
TRIANGLE = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]
TILTED = np.array(SQUARE) @ [[1, 0, 1], [0, 1, 0], [0, 0, 1]]


def mesh_of(points, **cells):
    return meshio.Mesh(np.array(points, float), list(cells.items()))


def curved(*on_edges):
    return mesh_of([*TRIANGLE, *([x, y, 0] for x, y in on_edges)], triangle6=[range(6)])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (mesh_of(SQUARE, quad=[[0, 1, 3, 2]]), "changes sign"),
        (mesh_of(TILTED, quad=[[0, 1, 3, 2]]), "changes sign"),
        (mesh_of([*TILTED, [2, 0, 2]], quad=[[0, 1, 3, 2]], triangle=[[1, 4, 2]]), "changes sign"),
        (mesh_of([*TRIANGLE, [0.4, 0.4, 0]], quad=[[0, 1, 3, 2]]), "changes sign"),
        (mesh_of(CUBE, hexahedron=[[0, 1, 2, 3, 4, 5, 7, 6]]), "changes sign"),
        (curved((0.2, 0), (0.5, 0.5), (0, 0.5)), "changes sign"),
        (mesh_of([[0, 0, 0], [1, 0, 0], [0.9, 0, 0]], line3=[[0, 1, 2]]), "changes sign"),
        (mesh_of([*TRIANGLE, [3, 0, 0]], triangle=[[0, 1, 2], [0, 1, 3]]), "flat"),
        (mesh_of(SQUARE, triangle=[[0, 1, 2], [1, 0, 3]]), "folded"),
        (mesh_of(CUBE, tetra=[[0, 1, 2, 4], [2, 1, 0, 6]]), "folded"),
        (mesh_of([[0, 0, 0], [2, 0, 0], [1, 0, 0]], line=[[0, 1], [1, 2]]), "folded"),
    ],
)
def test_an_unsound_cell_is_refused(content, fault, folder):
    with pytest.raises(ValueError, match=rf"cell\(s\) that are .*{fault}.*, as at \["):
        read_mesh(written(folder / "mesh.vtu", content))


def test_the_jacobian_may_vanish_at_a_crack_tip(tmp_path):
    content = curved((0.24999, 0), (0.5, 0.5), (0, 0.25))
    assert extent(read_mesh(written(tmp_path / "tip.vtu", content)))[0] == pytest.approx(0.5)


@pytest.mark.parametrize(("depth", "is_tangled"), [(0.005, True), (-0.005, False)])
def test_a_change_of_sign_is_found_between_the_nodes(depth, is_tangled):
    points = lagrange_nodes("quadrilateral", 3).copy()
    x = points[:, 0]
    points[:, 0] = (x - 7 / 12) ** 3 / 3 - depth * x  # the Jacobian is (x − 7/12)² − depth
    rows, _ = unsound_cells(Cells("quadrilateral", np.arange(16)[None]), points)
    assert len(rows) == is_tangled


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.sampled_from([2, 3]), st.integers(-9, 9))
def test_boxes_are_sound_in_any_orientation_and_unit_until_they_fold(seed, dim, exponent):
    rng, shape = np.random.default_rng(seed), {2: "quadrilateral", 3: "hexahedron"}[dim]
    points = np.array(list(product(range(3), repeat=dim)), float)
    numbers = np.arange(len(points)).reshape([3] * dim)
    boxes = [numbers[np.ix_(*([n, n + 1] for n in low))] for low in product((0, 1), repeat=dim)]
    turned = [np.flip(b.transpose(rng.permutation(dim)), rng.integers(dim)).ravel() for b in boxes]
    cells, noise = Cells(shape, np.array(turned)), rng.uniform(-0.1, 0.1, points.shape)
    assert not len(unsound_cells(cells, (points + noise) * 10.0**exponent)[0])
    points[points[:, 0] == 2, 0] = 0  # one half now covers the other
    rows, fault = unsound_cells(cells, (points + noise) * 10.0**exponent)
    assert len(rows) == len(boxes) and "folded" in fault


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "area", "rim"),
    [
        ("awkward/quad_dominated.inp", 2.5, 6 + 2**0.5),
        ("awkward/collapsed_quad.inp", 2.5, 6 + 2**0.5),
        ("mixed.msh", 2, 6),
    ],
)
def test_triangles_among_quadrilaterals(name, area, rim):
    data, warned = read(DATA / name)
    assert extent(data) == pytest.approx((area, rim)) and "split into triangles" in warned


@pytest.mark.ranks
@pytest.mark.parametrize(
    "tip", ["CPS6\n2, 2, 9, 3, 10, 11, 6", "CPS8\n2, 2, 9, 3, 3, 10, 11, 3, 6"]
)
def test_curved_cells_keep_their_shape_and_groups_when_split(tip, folder):
    # Each of two parabolas adds two thirds of its height times its chord.
    places = "0,0 2,0 2,1 0,1 1,-.3 2,.5 1,1 0,.5 3,0 2.5,-.15 2.5,.5"
    nodes = "".join(f"{number}, {x}\n" for number, x in enumerate(places.split(), 1))
    text = f"""*Node\n{nodes}*Element, type=CPS8, elset=body\n1, 1, 2, 3, 4, 5, 6, 7, 8
        *Element, elset=tip, type={tip}\n*Surface, name=skin\nbody,\ntip,"""
    data, warned = read(written(folder / "mesh.inp", text))
    assert census(data) == (3, {"body": 2, "tip": 1}, {"skin": 5}) and "left out" not in warned
    assert extent(data)[0] == pytest.approx(2.5 + 0.4 + 0.1)


@pytest.mark.ranks
@pytest.mark.parametrize("seed", range(4))
def test_solids_of_all_types_are_split_to_meet_face_to_face(seed, folder):
    """A cube has a prism at its side, a pyramid on top, and a tetrahedron on the prism."""
    points = [*CUBE, [2, 0, 0], [2, 0, 1], [0.5, 0.5, 2], [1.25, 0.25, 2]]
    label = 1 + np.random.default_rng(seed).permutation(len(points))  # it picks the diagonals
    nodes = sorted((n, *x) for n, x in zip(label, points, strict=True))
    text = "*Node\n" + "".join(", ".join(map(str, row)) + "\n" for row in nodes)
    prism = [1, 8, 2, 2, 5, 9, 6, 6] if seed % 2 else [1, 8, 2, 5, 9, 6]
    cells = {"cube": range(8), "prism": prism, "roof": [4, 5, 6, 7, 10], "tip": [5, 9, 6, 11]}
    for number, (name, rows) in enumerate(cells.items(), 1):
        text += f"*Element, type=C3D{len(rows)}, elset={name}\n{number}, "
        text += ", ".join(map(str, label[rows])) + "\n"
    text += "*Surface, name=skin\n1,\n2,\n3,\n4,\n*Surface, name=floor\n1, S1\n2, S1"
    data, warned = read(written(folder / "mesh.inp", text))
    assert "split into tetrahedra" in warned and "left out" not in warned
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    assert size(dx(data.physical_groups["prism"].tag)) == pytest.approx(1 / 2)
    assert size(ufl.dx(data.mesh)) == pytest.approx(1 + 1 / 2 + 1 / 3 + 1 / 6)
    # Faces that did not meet would add to the 20 outer triangles.
    count, _, boundaries = census(data)
    assert 4 * count + 20 == 2 * data.mesh.topology.index_map(2).size_global
    assert boundaries == {"floor": 3, "skin": 20}
    assert all(z == 0 for _, _, z in midpoints(data, 2, data.boundary("floor")))
