"""Values at points."""

import launch
import numpy as np
import pytest
from dolfinx import mesh
from problems import WORLD, unknown

from epde_pde.fem import Probes, read_mesh

pytestmark = pytest.mark.ranks
MESHES = launch.ROOT / "tests" / "fem" / "meshes" / "data"


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e6])
def test_probes_do_not_care_about_the_unit_of_length(size):
    domain = mesh.create_rectangle(WORLD, [(0, 0), (size, size)], (5, 5))
    u, _ = unknown(domain, initial=lambda x: np.abs(x[0] / size - 0.4) + x[1] / size)
    points = np.r_[np.random.default_rng(1).random((30, 2)), [(0, 0), (1, 1), (0.4, 0.4)]]
    assert Probes(u, size * points)() == pytest.approx(np.abs(points[:, 0] - 0.4) + points[:, 1])


def on_a_circle(radius, angles, *z):
    return np.transpose([radius * np.cos(angles), radius * np.sin(angles), *z])


@pytest.mark.parametrize("size", [1e-6, 1.0])
@pytest.mark.parametrize("name", ["disk-4.1-text", "disk-quadrilaterals", "bare-4.1"])
def test_points_near_a_curved_rim(name, size):
    domain = read_mesh(MESHES / f"{name}.msh").mesh
    domain.geometry.x[:] *= size
    u, _ = unknown(domain, ("Lagrange", 3), lambda x: (x[0] + 2 * x[1]) / size)
    points = on_a_circle(0.99, np.linspace(0, 2 * np.pi, 100))
    assert Probes(u, size * points)() == pytest.approx(points @ [1, 2], abs=1e-9)
    with pytest.raises(ValueError, match="outside the mesh"):
        Probes(u, size * on_a_circle(1.002, [0.2]))


@pytest.mark.parametrize("name", ["ring-cubic", "ring-quartic"])
def test_points_near_a_hollow_wall(name):
    domain, rng = read_mesh(MESHES / f"{name}.msh").mesh, np.random.default_rng(0)
    u, _ = unknown(domain, ("Lagrange", 4), lambda x: x[0] + 2 * x[1] + x[2])
    points = on_a_circle(rng.choice([1.001, 1.999], 60), np.pi / 4 * rng.random(60), rng.random(60))
    assert Probes(u, points)() == pytest.approx(points @ [1, 2, 1], abs=1e-9)
    with pytest.raises(ValueError, match="outside the mesh"):
        Probes(u, on_a_circle(0.995, [np.pi / 16], [0.5]))


@pytest.mark.filterwarnings("ignore:.*read as a shell")
def test_points_beside_a_shell_are_moved_onto_it():
    domain = read_mesh(MESHES / "awkward" / "only_surfaces_physical_4.1.msh").mesh  # a unit cube
    u, _ = unknown(domain, initial=lambda x: x[0] + 2 * x[1] + 4 * x[2])
    assert Probes(u, [(0.3, 0.4, 1.001), (0.001, 0.4, 0.5)])() == pytest.approx([5.1, 2.8])
    with pytest.raises(ValueError, match="outside the mesh"):
        Probes(u, (0.3, 0.4, 0.9))
