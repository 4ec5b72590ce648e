"""Time series, read back from their files, and probes."""

from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import mesh
from known import relaxation
from problems import WORLD, Rod, interval, square, unknown

from epde_pde.fem import Dt, Probes, TimeStepper

pytestmark = pytest.mark.ranks


def frames(path):
    """Return {time: pieces}; a piece is {name: array}, with its points under None."""

    def arrays(vtu):
        root = ElementTree.parse(vtu)
        nodes = [
            *root.iterfind(".//Points/*"),
            *root.iterfind(".//PointData/*"),
            *root.iterfind(".//CellData/*"),
        ]
        return {
            node.get("Name"): np.array((node.text or "").split(), float).reshape(
                -1, int(node.get("NumberOfComponents", 1))
            )
            for node in nodes
        }

    found = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        index = path.parent / entry.get("file")
        pieces = ElementTree.parse(index).iter("Piece")
        found[float(entry.get("timestep"))] = [
            arrays(index.parent / p.get("Source")) for p in pieces
        ]
    return found


def decaying(u, v, **options):
    return TimeStepper(ufl.inner(Dt(u, 0.5) + u, v) * ufl.dx, u, (0, 1), **options)


@pytest.mark.parametrize(
    ("domain", "kind"),
    [
        (lambda: interval(3), ("Lagrange", 5)),
        (lambda: square(2), ("Lagrange", 3)),
        (lambda: square(2, cell_type=mesh.CellType.quadrilateral), ("DG", 2)),
        (lambda: mesh.create_unit_cube(WORLD, 1, 1, 2), ("Lagrange", 3)),
        (lambda: mesh.create_unit_cube(WORLD, 1, 1, 2, mesh.CellType.hexahedron), ("Lagrange", 3)),
    ],
)
def test_frames_of_any_degree_hold_the_solution(domain, kind, folder):
    stepper = decaying(*unknown(domain(), kind, lambda x: x[0] ** 2 + x[1]))
    stepper.record(folder / "out" / "u.pvd", [0, 0.1, 1])
    stepper.solve()
    series = frames(folder / "out" / "u.pvd")
    assert list(series) == [0, 0.1, 1]
    for t, pieces in series.items():
        x, u = (np.concatenate([piece[key] for piece in pieces]).T for key in (None, "u"))
        assert u[0] == pytest.approx(relaxation(t, 0.5) * (x[0] ** 2 + x[1]), abs=1e-5)


def test_the_parts_of_a_mixed_space_are_written_and_probed(folder):
    kinds = [("Lagrange", 2, {"shape": (2,)}), ("Lagrange", 1, {}), ("DG", 0, {}), ("RT", 1, {})]
    parts = [element(family, "triangle", degree, **shape) for family, degree, shape in kinds]
    u, v = unknown(square(3), mixed_element(parts))
    u.name = "flow"
    for part, value in enumerate(
        [lambda x: x[:2] ** 2, lambda x: x[1], lambda x: 7 + 0 * x[0], lambda x: x[:2]]
    ):
        u.sub(part).interpolate(value)
    assert Probes(u, (0.2, 0.6))()[0] == pytest.approx([0.04, 0.36, 0.6, 7, 0.2, 0.6])
    stepper = decaying(u, v, dt=0.01, order=3)
    stepper.record(folder / "u.pvd", 0.555)
    assert len(list(stepper)) == 100
    decay = relaxation(0.555, 0.5)
    for piece in frames(folder / "u.pvd")[0.555]:
        x = piece[None]
        for part, wanted in enumerate([x**2, x[:, 1:2], 7, x]):
            assert piece[f"flow_{part}"] == pytest.approx(decay * wanted, abs=1e-5)


@pytest.mark.parametrize("record_first", [True, False])
def test_a_resumed_run_continues_its_series(record_first, folder):
    times, path = [0, 0.2, 0.4, 0.6, 0.8, 1], folder / "rod.pvd"
    rod = Rod(0.5)
    stepper = rod.stepper(dt=0.01, order=3)
    stepper.record(path, times)
    stepper.advance(0.4)
    stepper.save(folder / "run.h5")
    stepper.advance(0.7)  # the job dies here, past its checkpoint
    stepper = rod.stepper(dt=0.01, order=3)
    actions = [lambda: stepper.record(path, times), lambda: stepper.load(folder / "run.h5")]
    for action in actions if record_first else actions[::-1]:
        action()
    stepper.solve()
    series = frames(path)
    assert path.read_text().count("<DataSet") == 6
    assert list(series) == times
    for t in times[1:]:
        assert max(piece["u"].max() for piece in series[t]) == pytest.approx(
            rod.exact(t).max(), abs=1e-4
        )


def test_without_times_every_step_is_a_frame(folder):
    stepper = Rod(0.5).stepper(dt=0.25)
    with pytest.raises(ValueError, match=r"end in \.pvd"):
        stepper.record(folder / "u.xdmf")
    stepper.record(folder / "u.pvd")
    stepper.solve()
    assert list(frames(folder / "u.pvd")) == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e6])
def test_probes_do_not_care_about_the_unit_of_length(size):
    domain = mesh.create_rectangle(WORLD, [(0, 0), (size, size)], (5, 5))
    u, _ = unknown(domain, initial=lambda x: np.abs(x[0] / size - 0.4) + x[1] / size)
    points = np.r_[np.random.default_rng(1).random((30, 2)), [(0, 0), (1, 1), (0.4, 0.4)]]
    assert Probes(u, size * points)() == pytest.approx(np.abs(points[:, 0] - 0.4) + points[:, 1])


@pytest.mark.parametrize(
    ("shape", "symmetry", "written"),
    [
        ((2, 2), True, [1, 2, 0, 2, 3, 0, 0, 0, 0]),
        ((2, 2), None, [1, 2, 0, 3, 4, 0, 0, 0, 0]),
        ((4,), None, [1, 2, 3, 4]),
        ((2, 1, 2), None, [1, 2, 3, 4]),
    ],
)
def test_a_tensor_is_written_as_vtk_reads_it(shape, symmetry, written, folder):
    u, v = unknown(square(2), element("Lagrange", "triangle", 1, shape=shape, symmetry=symmetry))
    u.x.array[:] = np.resize(np.arange(max(written)) + 1, len(u.x.array))
    stepper = decaying(u, v, dt=0.5)
    stepper.record(folder / "u.pvd", 0)
    stepper.solve()
    for piece in frames(folder / "u.pvd")[0]:
        assert np.abs(piece["u"] - written).max() < 1e-14
