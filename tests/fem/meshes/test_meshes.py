"""read_mesh, on files that Gmsh, meshio and DOLFINx wrote."""

from dataclasses import replace

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import io
from measures import DATA, rim_size, size
from problems import WORLD

from epde_pde.fem import read_mesh

pytestmark = pytest.mark.ranks


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(
    ("name", "dim", "volume", "rim"),
    [
        *(
            (f"disk-{v}-{kind}", 2, np.pi, 2 * np.pi)
            for v in (2.2, 4.1)
            for kind in ("text", "binary")
        ),
        ("disk-all-saved", 2, np.pi, 2 * np.pi),
        ("disk-quadrilaterals", 2, np.pi, 2 * np.pi),
        ("disk-partitioned", 2, np.pi, 2 * np.pi),
        ("wedge", 3, 0.5, 1),
        ("brick", 3, 6, 6),
        ("rod", 1, 2, 1),
    ],
)
def test_curved_cells_and_named_boundaries(name, dim, volume, rim):
    data = read_mesh(DATA / f"{name}.msh")
    assert data.mesh.topology.dim == data.mesh.geometry.dim == dim
    assert data.physical_groups["rim"] == (dim - 1, 7)
    # Flat cells would miss by several per cent.
    assert size(ufl.dx(1, domain=data.mesh, subdomain_data=data.cell_tags)) == pytest.approx(
        volume, rel=1e-3
    )
    assert rim_size(data) == pytest.approx(rim, rel=1e-3)
    assert np.array_equal(data.boundary("rim"), data.facet_tags.find(7))
    with pytest.raises(ValueError, match=r"no boundary 'top'.*rim"):
        data.boundary("top")


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_file_without_groups(version):
    data = read_mesh(DATA / f"bare-{version}.msh")
    assert size(ufl.dx(data.mesh)) == pytest.approx(np.pi, rel=2e-4)
    assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_overlapping_groups_stay_whole(version, recwarn):
    data = read_mesh(DATA / f"overlapping-{version}.msh")
    assert any("overlap" in str(warning.message) for warning in recwarn) == (WORLD.rank == 0)
    assert size(ufl.dx(data.mesh)) == pytest.approx(1)
    owned = data.mesh.topology.index_map(1).size_local
    counts = [WORLD.allreduce((data.boundary(name) < owned).sum()) for name in ("left", "walls")]
    assert counts == [2, 8]
    assert rim_size(data, 2) == pytest.approx(1)


@pytest.mark.parametrize("name", ["disk-4.1-text", "disk-quadrilaterals", "wedge", "rod"])
def test_xdmf_from_dolfinx_keeps_its_tags(name, folder):
    first = read_mesh(DATA / f"{name}.msh")
    with io.XDMFFile(WORLD, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(first.mesh)
        for label, tags in (("cells", first.cell_tags), ("facets", first.facet_tags)):
            tags.name = label
            file.write_meshtags(tags, first.mesh.geometry)
    second = read_mesh(folder / "mesh.xdmf")
    assert second.mesh.geometry.dim == first.mesh.geometry.dim
    assert size(ufl.dx(second.mesh)) == pytest.approx(size(ufl.dx(first.mesh)), rel=1e-13)
    assert rim_size(second) == pytest.approx(rim_size(first), rel=1e-13)


@pytest.mark.parametrize("storage", ["HDF", "XML"])
def test_xdmf_from_meshio(storage, folder):
    if WORLD.rank == 0:
        points = np.array([[0, 0, 0], [0.1, 0, 0], [0, 1, 0], [0.1, 1, 0]])
        cells = [("triangle", [[0, 1, 2], [1, 3, 2]]), ("line", [[0, 2]])]
        content = meshio.Mesh(points, cells, cell_data={"gmsh:physical": [[1, 1], [7]]})
        content.write(folder / "mesh.xdmf", data_format=storage)
    data = read_mesh(folder / "mesh.xdmf")
    assert size(ufl.dx(data.mesh)) == pytest.approx(0.1, rel=1e-14)
    assert rim_size(data) == pytest.approx(1)


def test_missing_and_unknown_files():
    with pytest.raises(FileNotFoundError, match=r"no mesh file at nowhere\.msh"):
        read_mesh("nowhere.msh")
    with pytest.raises(ValueError, match=r"must be a Gmsh \.msh"):
        read_mesh(__file__)


@pytest.mark.parametrize("name", ["disk-2.2-text", "disk-4.1-text", "disk-4.1-binary"])
def test_a_file_cut_anywhere_is_refused(name, folder):
    whole = (DATA / f"{name}.msh").read_bytes()
    for length in range(0, len(whole) - 2, 97):
        if WORLD.rank == 0:
            (folder / "cut.msh").write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut\.msh is truncated"):
            read_mesh(folder / "cut.msh")


def test_windows_line_ends_on_one_rank_alone(tmp_path):
    text = (DATA / "rod.msh").read_bytes().replace(b"\n", b"\r\n")
    (tmp_path / "rod.msh").write_bytes(b"\xef\xbb\xbf" + text)
    assert len(read_mesh(tmp_path / "rod.msh", MPI.COMM_SELF).boundary("rim")) == 1


@pytest.mark.parametrize(
    ("asked", "name", "kind"), [("region", "hole", "boundary"), ("boundary", "plate", "region")]
)
def test_a_name_of_the_other_kind_is_pointed_out(asked, name, kind):
    data = replace(read_mesh(DATA.parents[3] / "demos/plate.msh"), _doubts=["An unrelated doubt."])
    with pytest.raises(ValueError, match=rf"\. '{name}' is a {kind}: call {kind}\('{name}'\)\.$"):
        getattr(data, asked)(name)
