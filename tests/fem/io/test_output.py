"""Time series, read back by VTK and ADIOS2."""

import ast
import importlib.util
from contextlib import nullcontext
from xml.etree import ElementTree

import launch
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import mesh
from known import relaxation
from problems import WORLD, Rod, interval, square, unknown
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from epde_pde.fem import Dt, Probes, TimeStepper
from epde_pde.fem.backend.spaces import cell_dofs

pytestmark = pytest.mark.ranks


def grids(path):
    """Return {time: grid}, as VTK reads the frames."""
    found = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        found[float(entry.get("timestep"))] = reader.GetOutput()
    return found


def arrays(grid):
    """Return {name: array}, with the points under None."""
    found = {None: vtk_to_numpy(grid.GetPoints().GetData())}
    for data in (grid.GetPointData(), grid.GetCellData()):
        for array in map(data.GetArray, range(data.GetNumberOfArrays())):
            found[array.GetName()] = vtk_to_numpy(array).reshape(array.GetNumberOfTuples(), -1)
    return found


def frames(path):
    return {t: arrays(grid) for t, grid in grids(path).items()}


def inside_cells(grid, name):
    """Return a point inside each cell and the field there, both by VTK's own shape functions."""
    points, values, field = [], [], arrays(grid)[name][:, 0]
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        nodes = list(map(cell.GetPointId, range(cell.GetNumberOfPoints())))
        x, weights = [0.0] * 3, [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), (0.1, 0.2, 0.4), x, weights)
        points.append(x)
        values.append(field[nodes] @ weights)
    return np.transpose(points), np.array(values)


def quadratic(x):
    return x[0] ** 2 + x[1] + x[0] * x[2] - x[2] ** 2


def decaying(u, v, **options):
    return TimeStepper(ufl.inner(Dt(u, 0.5) + u, v) * ufl.dx, u, (0, 1), **options)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("domain", "kind"),
    [
        (lambda: interval(3), ("Lagrange", 5)),
        (lambda: square(2), ("Lagrange", 3)),
        (lambda: mesh.create_unit_cube(WORLD, 1, 1, 2, mesh.CellType.hexahedron), ("Lagrange", 2)),
        (lambda: square(2, cell_type=mesh.CellType.quadrilateral), ("DG", 2)),
        (lambda: mesh.create_unit_cube(WORLD, 1, 1, 2), ("Lagrange", 3)),
        (lambda: mesh.create_unit_cube(WORLD, 1, 1, 2, mesh.CellType.hexahedron), ("Lagrange", 3)),
    ],
)
def test_frames_of_any_degree_hold_the_solution(domain, kind, folder):
    stepper = decaying(*unknown(domain(), kind, quadratic))
    stepper.record(folder / "out" / "u.pvd", [0, 0.1, 1])
    stepper.solve()
    series = grids(folder / "out" / "u.pvd")
    assert list(series) == [0, 0.1, 1]
    for t, grid in series.items():
        x, u = inside_cells(grid, "u")
        assert u == pytest.approx(relaxation(t, 0.5) * quadratic(x), abs=1e-5)


@pytest.mark.parametrize("shape", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
def test_each_cell_is_written_once_and_a_moved_mesh_moves(shape, folder):
    domain = mesh.create_unit_cube(WORLD, 2, 2, 2, shape)
    stepper = decaying(*unknown(domain, initial=lambda x: x[2]), dt=0.5)
    stepper.record(folder / "u.pvd")
    stepper.advance(0.5)
    domain.geometry.x[:] *= 2
    stepper.solve()
    for t, volume in ((0, 1), (1, 8)):
        sizes = vtkCellSizeFilter()
        sizes.SetInputData(grids(folder / "u.pvd")[t])
        sizes.Update()
        assert abs(arrays(sizes.GetOutput())["Volume"]).sum() == pytest.approx(volume)


def test_the_parts_of_a_mixed_space_are_written_and_probed(folder):
    kinds = [("Lagrange", 3, {"shape": (2,)}), ("Lagrange", 1, {}), ("DG", 0, {}), ("RT", 2, {})]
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
    frame = frames(folder / "u.pvd")[0.555]
    x = frame[None]
    for part, wanted in enumerate([x**2, x[:, 1:2], 7, x]):
        assert frame[f"flow_{part}"] == pytest.approx(decay * wanted, abs=1e-5)


def test_any_name_stays_text(folder):
    names = ["T > 0 & <σ>", '"it\'s" ]]>']
    u, v = unknown(square(2), mixed_element([element("Lagrange", "triangle", 1)] * 2))
    u.sub(1).interpolate(lambda x: x[0])
    stepper = decaying(u, v, dt=0.5)
    for wrong in (["a"], ["a", "a"], "ab", [1, 2]):
        with pytest.raises(ValueError, match="names must be 2 different"):
            stepper.record(folder / "u.pvd", names=wrong)
    stepper.record(folder / "a & b.pvd", 0, names=names)
    stepper.solve()
    frame = frames(folder / "a & b.pvd")[0]
    assert list(frame) == [None, *names]
    assert frame[names[1]][:, 0] == pytest.approx(frame[None][:, 0])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("alone", [False, True])
def test_a_part_at_quadrature_points_shows_its_cell_means(alone, folder):
    """The cell is a trapezoid, in which the mean of x is 7/9."""
    domain = square(1, cell_type=mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] *= 1 + domain.geometry.x[:, 1]
    points = quadrature_element("quadrilateral", value_shape=(2, 2), degree=3)
    u, v = unknown(
        domain, points if alone else mixed_element([element("Q", "quadrilateral", 1), points])
    )
    x, tests = ufl.SpatialCoordinate(domain)[0], [v] if alone else ufl.split(v)
    law = ufl.as_matrix([[x, 1], [2, 3]])
    F = (ufl.inner(Dt(u, 1), v) - ufl.inner(law, tests[-1])) * ufl.dx(degree=3)
    stepper = TimeStepper(F, u, (0, 1), dt=0.5)
    stepper.record(folder / "u.pvd", 1, names=["v", "stress"][alone:])
    stepper.solve()
    assert frames(folder / "u.pvd")[1]["stress"][0] == pytest.approx(
        [7 / 9, 1, 0, 2, 3, 0, 0, 0, 0]
    )
    assert Probes(u, (0.3, 0.3))()[0, -4:] == pytest.approx([7 / 9, 1, 2, 3])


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
        assert series[t]["u"].max() == pytest.approx(rod.exact(t).max(), abs=1e-4)


def test_without_times_every_step_is_a_frame(folder):
    stepper = Rod(0.5).stepper(dt=0.25)
    with pytest.raises(ValueError, match=r"end in \.pvd"):
        stepper.record(folder / "u.xdmf")
    with pytest.warns(UserWarning, match="no frame") if WORLD.rank == 0 else nullcontext():
        stepper.record(folder / "late.pvd", 10)
    stepper.record(folder / "u.pvd")
    stepper.solve()
    assert list(frames(folder / "u.pvd")) == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("shape", "symmetry", "written"),
    [
        ((2, 2), True, [1, 2, 0, 2, 3, 0, 0, 0, 0]),
        ((2, 2), None, [1, 2, 0, 3, 4, 0, 0, 0, 0]),
        ((4,), None, [1, 2, 3, 4]),
        ((2, 1, 2), None, [1, 2, 3, 4]),
    ],
)
@pytest.mark.parametrize("mixed", [False, True])
def test_a_tensor_is_written_as_vtk_reads_it(shape, symmetry, written, mixed, folder):
    tensor = element("Lagrange", "triangle", 1, shape=shape, symmetry=symmetry)
    u, v = unknown(square(2), mixed_element([tensor, tensor]) if mixed else tensor)
    dofs = cell_dofs(u.function_space)
    u.x.array[dofs] = np.resize(np.arange(max(written)) + 1, dofs.shape)
    stepper = decaying(u, v, dt=0.5)
    stepper.record(folder / "u.pvd", 0, names=["other", "u"] if mixed else "u")
    stepper.solve()
    assert np.abs(frames(folder / "u.pvd")[0]["u"] - written).max() < 1e-14


# PyPI's adios2 cannot share a process with DOLFINx's.
READ_BP = """
import adios2, sys
with adios2.Stream(sys.argv[1], "r") as file:
    steps = (file.read("step").item() for _ in file.steps())
    print({t: [file.read(name, block_id=0).max().item() for name in sys.argv[2:]] for t in steps})
"""


def test_a_bp_series_goes_on_in_a_second_folder(folder, recwarn):
    def begin():
        parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("DG", "triangle", 0)]
        u, v = unknown(square(4), mixed_element(parts))
        u.x.array[:] = 3
        u.sub(1).interpolate(lambda x: 5 + 0 * x[0])
        stepper = TimeStepper(
            ufl.inner(Dt(u, 1) - ufl.as_vector([1, 1, 2]), v) * ufl.dx, u, (0, 1), dt=0.25
        )
        stepper.record(folder / "u.bp", [0, 0.5, 1], names=["flow > 0", "p"])
        return stepper

    def written():
        return WORLD.bcast(sorted(path.name for path in folder.glob("*.bp")))

    stepper = begin()
    stepper.advance(0.75)
    stepper.save(folder / "run.h5")
    stepper.solve()
    stepper = begin()
    stepper.load(folder / "run.h5")
    stepper.solve()
    assert written() == ["u.1.bp", "u.bp"]
    assert WORLD.bcast(any("u.1.bp" in str(warning.message) for warning in recwarn))
    data = b"".join(path.read_bytes() for path in (folder / "u.bp").glob("data.*"))
    assert b"flow > 0" in data and np.full(6, 5.0).tobytes() in data
    if WORLD.rank == 0 and importlib.util.find_spec("adios2"):  # there is none for ARM
        for name, times in (("u.bp", [0, 0.5, 1]), ("u.1.bp", [1])):
            found = ast.literal_eval(
                launch.run("-c", READ_BP, folder / name, "flow > 0", "p").stdout
            )
            assert found == {t: pytest.approx([3 + t, 5 + 2 * t]) for t in times}
    WORLD.barrier()
    begin().solve()
    assert written() == ["u.bp"]


def test_an_expression_with_a_derivative_is_recorded(folder):
    """D^½ u = x gives u = 2 x √(t / π), so the flux D^½ u_x + u_x is 1 + 2 √(t / π)."""
    u, v = unknown(domain := square(2))
    stepper = TimeStepper((Dt(u, 0.5) - ufl.SpatialCoordinate(domain)[0]) * v * ufl.dx, u, (0, 1))
    fields = {"flux": ufl.grad(Dt(u, 0.5) + u), "rate": Dt(u, 0.5)}
    stepper.record(folder / "run.pvd", [1], fields=fields)
    with pytest.raises(ValueError, match="names of its own"):
        stepper.record(folder / "other.pvd", fields={"u": 2 * u})
    stepper.solve()
    frame = frames(folder / "run.pvd")[1]
    assert frame["flux"][:, 0] == pytest.approx(1 + 2 / np.sqrt(np.pi), rel=1e-5)
    assert frame["rate"][:, 0] == pytest.approx(frame[None][:, 0], abs=1e-6)
