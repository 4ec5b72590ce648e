"""Ordinary files with something amiss. The strip is [0, 3] × [0, 1]."""

import launch
import numpy as np
import pytest
import ufl
from dolfinx import fem
from measures import DATA, census, midpoints, read, size
from problems import WORLD

from epde_pde.fem import Dt, TimeStepper

AWKWARD = DATA / "awkward"
STRIP = 128, {"copper": 84, "steel": 44}, {"left": 4, "right": 4}
RIGHT = {
    "base_4.0.msh": (STRIP, ""),
    "parametric_2.2.msh": (STRIP, ""),
    "parametric_4.1.msh": (STRIP, ""),
    "sparse_2.2b.msh": (STRIP, ""),
    "not_embedded_4.1.msh": (STRIP, "5 of 'crack'"),
    "half_physical_4.1.msh": ((44, {"steel": 44}, {"left": 4}), "4 of 'right'"),
    "samename_4.1.msh": ((128, {"copper": 84, "wall": 44}, {"right": 4, "wall": 4}), ""),
    "saveall_2.2.msh": ((128, {}, {}), "SaveAll"),
    "disc_saveall_4.1.msh": ((64, {"disc": 64}, {"rim": 16}), ""),
    "disc_nogroups41.xdmf": ((64, {}, {}), ""),
    "only_curves_physical_4.1.msh": ((8, {"left": 4, "right": 4}, {}), "Physical Surface"),
    "only_surfaces_physical_4.1.msh": ((540, {"inlet": 90, "walls": 450}, {}), "Physical Volume"),
    "dx_two_meshes_b.xdmf": ((32, {}, {7: 4, "fine_f": 4}), ""),
    "dx_two_facet_sets.xdmf": ((32, {}, {7: 4, "facets": 4, "other_facets": 4}), "tags="),
    "tut_mt.xdmf": ((8, {1: 4, 2: 4, "name_to_read": 8}, {}), "facets="),
}


@pytest.mark.ranks
@pytest.mark.parametrize("name", RIGHT)
def test_each_file_gives_its_groups_and_its_warning(name):
    (data, warned), (counts, warning) = read(AWKWARD / name), RIGHT[name]
    assert census(data) == counts
    assert warning in warned and bool(warned) == bool(warning)
    if "left" in counts[2]:
        left = data.facet_tags.find(data.physical_groups["left"].tag)
        assert midpoints(data, 1, left) == [(0, y / 8, 0) for y in (1, 3, 5, 7)]
        assert size(ufl.dx(1, domain=data.mesh, subdomain_data=data.cell_tags)) == pytest.approx(1)


@pytest.mark.ranks
def test_a_mesh_that_branches_stays_whole():
    data, _ = read(AWKWARD / "comb.msh")
    assert data.mesh.topology.index_map(0).size_global == 101
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
    u.interpolate(lambda x: x[0] + x[1])
    F = (Dt(u, 1) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    TimeStepper(F, u, (0, 1e6), dt=2.5e5, order=1).solve()
    mean = WORLD.allreduce(fem.assemble_scalar(fem.form((x[0] + x[1]) * ufl.dx)))
    assert u.x.array == pytest.approx(mean / size(ufl.dx(data.mesh)))


@pytest.mark.ranks
def test_a_missing_boundary_says_why():
    with pytest.raises(ValueError, match=r"boundaries are: none.*SaveAll"):
        read(AWKWARD / "saveall_2.2.msh")[0].boundary("left")


@pytest.mark.ranks
def test_one_name_in_two_dimensions_has_two_tags():
    groups = read(AWKWARD / "samename_4.1.msh")[0].physical_groups
    assert (groups["wall"].dim, groups["wall (facets)"].dim) == (2, 1)


@pytest.mark.ranks
def test_a_mesh_and_a_set_of_tags_are_chosen_by_name():
    path = AWKWARD / "dx_two_meshes_b.xdmf"
    assert census(read(path, name="coarse")[0]) == (8, {}, {7: 2, "coarse_f": 2})
    with pytest.raises(ValueError, match=r"name= from \['fine', 'coarse'\]"):
        read(path, name="medium")
    path = AWKWARD / "dx_two_facet_sets.xdmf"
    data, warned = read(path, tags="other_facets")
    assert np.array_equal(data.facet_tags.find(7), data.boundary("other_facets")) and not warned
    assert not np.isin(data.boundary("facets"), data.boundary(7)).any()
    with pytest.raises(ValueError, match=r"tags must be among.*other_facets"):
        read(path, tags="walls")


@pytest.mark.ranks
@pytest.mark.parametrize("facets", ["tut_mt.xdmf", "sparse_2.2b.msh"])
def test_facets_come_from_a_second_file(facets):
    data, warned = read(AWKWARD / "tut_mesh.xdmf", facets=AWKWARD / facets)
    assert midpoints(data, 1, data.boundary(2)) == [(3, y / 8, 0) for y in (1, 3, 5, 7)]
    assert census(data)[1][2] == 84 and not warned
    with pytest.raises(ValueError, match="facets must lie on the mesh"):
        read(DATA / "disk-4.1-text.msh", facets=AWKWARD / facets)


@pytest.mark.slow
@pytest.mark.mpiexec
def test_all_that_on_three_ranks():
    arguments = ["-m", "ranks", "-x", "-q", "-p", "no:cacheprovider", __file__]
    result = launch.run("-m", "pytest", *arguments, ranks=3, cwd=launch.ROOT)
    assert result.stdout.count(" passed") == 3
