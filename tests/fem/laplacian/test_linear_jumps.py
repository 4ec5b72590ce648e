"""Linear problems with `fractional_laplacian`, against eigenvectors and eigenfunctions."""

import logging
from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import inverted, observed_order, relaxation
from problems import DOLFINX, WORLD, boundary_dofs, integral, interval, mixed, square, unknown
from spectra import SELF, Spectrum
from ufl import dx, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc, fractional_laplacian

MESHES = {
    1: lambda comm: interval(40, comm=comm),
    2: lambda comm: square(8, comm),
    3: lambda comm: mesh.create_unit_cube(comm, 3, 3, 3, mesh.CellType.hexahedron),
}


def plateau(x):
    return 0.3 + (np.abs(x[0] - 0.4) < 0.22) * (x[1] < 0.7)


def left(x):
    return np.isclose(x[0], 0)


def nowhere(x):
    return x[0] < -1


class Plate:
    """A field with rough data, and the dense spectrum that goes with its walls."""

    def __init__(self, make=MESHES[2], degree=1, walls=left, kappa=None, **options):
        self.u, self.v = unknown(make(WORLD), ("Lagrange", degree), plateau)
        self.V, twin = self.u.function_space, fem.functionspace(make(SELF), ("Lagrange", degree))
        self.kappa, own = (kappa(V.mesh) if kappa else 1 for V in (self.V, twin))
        self.spectrum = Spectrum(twin, walls, own, **options)
        self.initial, self.walls = plateau(self.spectrum.x), boundary_dofs(self.V, walls)

    def stepper(self, s, alpha=0.6, wall=0.0, rest=0, end=1.0, **options):
        density = Dt(self.u, alpha) + fractional_laplacian(self.u, s, self.kappa) + rest
        bcs = [dirichletbc(wall, self.walls, self.V)]
        return TimeStepper(density * self.v * dx, self.u, (0, end), bcs=bcs, **options)

    def relaxed(self, t, s, alpha=0.6):
        return self.spectrum.applied(lambda values: relaxation(t, alpha, values**s), self.initial)

    def error(self, exact):
        return np.abs(self.spectrum.of(self.u) - exact).max() / np.abs(exact).max()


def on_all_dofs(plate):
    """A term that is zero, but for its size no function of the Laplacian."""
    return 1e-9 * ufl.SpatialCoordinate(plate.V.mesh)[0] * plate.u


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("dim", "degree", "walls", "s", "alpha"),
    [(2, 1, left, 0.4, 0.6), (1, 3, nowhere, 0.9, 1), (3, 2, left, 0.1, 0.3), (2, 2, left, 1, 0.9)],
)
@pytest.mark.ranks
def test_rough_data_relax_by_mittag_leffler(dim, degree, walls, s, alpha):
    plate = Plate(MESHES[dim], degree, walls)
    plate.initial = plate.spectrum.of(plate.u)
    for now in plate.stepper(s, alpha).at([1e-5, 1e-2, 1]):
        assert plate.error(plate.relaxed(now, s, alpha)) < 1e-6


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 1e-4},
        {"rtol": 1e-8, "method": "Radau"},
        {"rtol": 1e-4, "petsc_options": {"fractional_laplacian_pc_type": "gamg"}},
    ],
)
@pytest.mark.ranks
def test_steps_on_all_dofs_agree_with_the_eigenvectors(options):
    plate = Plate()
    stepper = plate.stepper(0.4, rest=on_all_dofs(plate), **options)
    stepper.solve()
    assert stepper.stats.linear_iterations > stepper.stats.steps
    assert plate.error(plate.relaxed(1, 0.4)) < options["rtol"]


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_the_rule_follows_rtol(rtol):
    plate = Plate(MESHES[1])
    shown = Probes((stepper := plate.stepper(0.3, rtol=rtol)).bind(
        fractional_laplacian(plate.u, 0.3)), plate.spectrum.x[0])  # fmt: skip
    stepper.advance(1e-4)
    wanted = plate.spectrum.power(0.3, plate.spectrum.of(plate.u))
    assert rtol / 1e5 < np.abs(shown() - wanted).max() / np.abs(wanted).max() < rtol / 10


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("in_subspace", [True, False])
@pytest.mark.ranks
def test_walls_that_move_are_lifted_harmonically(in_subspace):
    def kappa(domain):
        x = ufl.SpatialCoordinate(domain)
        return ufl.as_matrix([[1 + 5 * x[1], 0.3], [0.3, 0.5]])

    plate = Plate(walls=lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5), kappa=kappa)
    x, t = ufl.SpatialCoordinate(plate.V.mesh), fem.Constant(plate.V.mesh, 0.0)
    rest = -2.0 if in_subspace else on_all_dofs(plate) - 2
    plate.stepper(0.5, wall=x[1] ** 2 + t * x[0], rest=rest, t=t, rtol=1e-5).solve()
    x = plate.spectrum.x
    exact = plate.spectrum.solution(
        1.0, 0.5, lambda z: z**0.6, plate.initial, lambda z: x[1] ** 2 / z + x[0] / z**2,
        lambda z: 2 / z,
    )  # fmt: skip
    assert plate.error(exact) < 1e-5


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("periodic", [[(1, 0), (0, 1)], None])
@pytest.mark.ranks
def test_the_mean_is_exact_without_walls(periodic):
    plate = Plate(walls=nowhere, image=lambda x: np.round(x, 12) % 1 if periodic else x)
    plate.u.interpolate(lambda x: 1.0 * (np.abs(x[:2] - 0.4).max(axis=0) < 0.22))
    plate.initial, mass = plate.spectrum.of(plate.u), integral(plate.u)
    plate.stepper(0.2, end=1e3, periodic=periodic).solve()
    assert integral(plate.u) == pytest.approx(mass, rel=1e-12)
    assert plate.error(plate.relaxed(1e3, 0.2)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("in_subspace", [True, False])
@pytest.mark.parametrize("neck", [0, 1e-7])
def test_both_ends_of_the_spectrum_are_found_however_they_hide(neck, in_subspace):
    """A slow mode links two halves, or none does; and a few cells are 1,000 times smaller."""

    def make(comm):
        x = np.concatenate([[0], np.geomspace(5e-5, 0.05, 5), np.linspace(0.1, 1, 19)])
        cells = np.column_stack([np.arange(len(x) - 1), np.arange(1, len(x))])
        cells = cells if neck else cells[np.abs(x[1:] - 0.5) > 1e-9]
        shape = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
        given = (cells, x[:, None]) if comm.rank == 0 else (cells[:0], x[:0, None])
        return mesh.create_mesh(comm, cells=given[0], x=given[1], e=shape)

    def kappa(domain):
        x = ufl.SpatialCoordinate(domain)
        return ufl.conditional(abs(x[0] - 0.475) < 0.025, neck or 1.0, 1.0)

    plate = Plate(make, walls=nowhere, kappa=kappa)
    plate.spectrum.values[: 1 if neck else 2] = 0
    if neck:  # dense eigenvalues are too coarse for it, but the two halves are as good as rigid
        plate.spectrum.values[1] = neck / 0.05 * (1 / (0.45 + 0.05 / 2) + 1 / (0.5 + 0.05 / 2))
    plate.stepper(0.2, rest=0 if in_subspace else on_all_dofs(plate), rtol=1e-4).solve()
    assert plate.error(plate.relaxed(1, 0.2)) < 1e-3


def test_the_power_one_is_the_usual_stiffness():
    plate = Plate(kappa=lambda domain: 1 + ufl.SpatialCoordinate(domain)[0])
    usual, v, options = plate.u.copy(), plate.v, {"dt": 0.1, "order": 3}
    plate.stepper(1, wall=2.0, **options).solve()
    F = (Dt(usual, 0.6) * v + plate.kappa * inner(grad(usual), grad(v))) * dx
    TimeStepper(F, usual, (0, 1), bcs=[dirichletbc(2.0, plate.walls, plate.V)], **options).solve()
    assert plate.error(plate.spectrum.of(usual)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_the_order_in_space_is_that_of_the_element(degree):
    errors = []
    for cells in (8, 16):
        u, v = unknown(square(cells), ("Lagrange", degree))
        u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
        V, x = u.function_space, ufl.SpatialCoordinate(u.function_space.mesh)
        F = (Dt(u, 0.7) + fractional_laplacian(u, 0.4, 0.1)) * v * dx
        TimeStepper(F, u, (0, 1), bcs=[dirichletbc(0.0, boundary_dofs(V), V)], rtol=1e-8).solve()
        decay = float(relaxation(1, 0.7, (0.5 * np.pi**2) ** 0.4))
        exact = decay * ufl.sin(np.pi * x[0]) * ufl.sin(2 * np.pi * x[1])
        errors.append(integral((u - exact) ** 2) ** 0.5)
    assert observed_order(errors) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.slow
def test_a_wave_is_damped_by_a_laplacian_of_its_velocity():
    plate = Plate(lambda comm: interval(10, comm=comm), walls=nowhere)
    damping = 0.3 * fractional_laplacian(Dt(plate.u), 0.6)
    plate.stepper(1, alpha=2, rest=damping, end=0.5, du0=0).solve()

    def of_mode(values):
        root = np.sqrt((b := 0.15 * values**0.6) ** 2 - values + 0j)
        return (np.exp(-b / 2) * (np.cosh(root / 2) + b / 2 * np.sinc(0.5j * root / np.pi))).real

    assert plate.error(plate.spectrum.applied(of_mode, plate.initial)) < 1e-6


@pytest.mark.slow
def test_a_laplacian_of_a_derivative_goes_into_the_subspace():
    plate = Plate()
    inner_term = fractional_laplacian(Dt(plate.u, ep.Caputo(0.3)), 0.7)
    (stepper := plate.stepper(0.2, rest=inner_term, wall=0.3)).solve()

    def transform(z):
        rates = z**0.6 + z**0.3 * plate.spectrum.values**0.7
        change = plate.initial - 0.3
        return 0.3 / z + plate.spectrum.applied(lambda x: rates / z / (rates + x**0.2), change)

    assert plate.error(inverted(transform, 1.0)) < 1e-6
    assert stepper.stats.linear_iterations == 0


@pytest.mark.slow
@pytest.mark.ranks
def test_schroedingers_equation_as_a_real_pair():
    spectrum = Spectrum(fem.functionspace(interval(12, comm=SELF), ("Lagrange", 1)))
    w, tests = unknown(interval(12), ("Lagrange", 1, (2,)), lambda x: [plateau(x), 0 * x[0]])
    turned = ufl.as_matrix([[0, -1], [1, 0]]) * fractional_laplacian(w, 0.6)
    F = inner(Dt(w) + turned, tests) * dx
    TimeStepper(F, w, (0, 0.2), method="Radau").solve()
    exact = spectrum.applied(lambda values: np.exp(-0.2j * values**0.6), plateau(spectrum.x))
    assert Probes(w, spectrum.x[0])() @ [1, 1j] == pytest.approx(exact, abs=2e-6)


@pytest.mark.slow
@pytest.mark.ranks
def test_each_field_has_its_own_walls_power_and_unit():
    w, tests = unknown(domain := interval(12), mixed(domain, 1, 2))
    w.sub(0).interpolate(plateau), w.sub(1).interpolate(lambda x: 1e9 * plateau(x))
    (a, b), (p, q), W = ufl.split(w), ufl.split(tests), w.function_space
    F = (Dt(a, 0.5) + fractional_laplacian(a, 0.3)) * p * dx
    F += (Dt(b, 0.9) + fractional_laplacian(b, 0.8, 0.1)) * q * dx
    wall = dirichletbc(0.0, boundary_dofs(W.sub(1), left), W.sub(1))
    TimeStepper(F, w, (0, 1), bcs=[wall], rtol=1e-4).solve()
    for field, degree, walls, s, kappa, alpha, unit in [
        (a, 1, None, 0.3, 1, 0.5, 1),
        (b, 2, left, 0.8, 0.1, 0.9, 1e9),
    ]:
        V = fem.functionspace(interval(12, comm=SELF), ("Lagrange", degree))
        spectrum = Spectrum(V, walls, kappa)
        exact = spectrum.solution(1.0, s, lambda z, alpha=alpha: z**alpha, plateau(spectrum.x))
        assert Probes(field, spectrum.x[0])() / unit == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_a_coefficient_that_moves_is_followed():
    """With α = 1, the factor (1 + t)^s only changes the clock."""
    plate = Plate(lambda comm: interval(8, comm=comm))
    plate.kappa = 1 + (t := fem.Constant(plate.V.mesh, 0.0))
    plate.stepper(0.5, alpha=1, t=t, rtol=1e-4).solve()
    assert plate.error(plate.relaxed((2**1.5 - 1) / 1.5, 0.5, 1)) < 2e-4


@pytest.mark.slow
def test_a_mode_that_grows_takes_the_steps_to_all_dofs(caplog):
    plate = Plate(MESHES[1], walls=nowhere)
    with caplog.at_level(logging.INFO, "epde_pde"):
        plate.stepper(0.5, alpha=1, rest=-4 * plate.u, rtol=1e-5).solve()
    assert "a mode that grows" in caplog.text
    assert plate.error(np.exp(4) * plate.relaxed(1, 0.5, 1)) < 1e-4


def test_a_sweep_over_s_needs_no_new_stepper():
    plate = Plate()
    stepper = plate.stepper(s := fem.Constant(plate.V.mesh, 0.5), rtol=1e-4)
    for s.value in (0.3, 0.8):
        stepper.reset()
        stepper.solve()
        assert plate.error(plate.relaxed(1, float(s.value))) < 1e-4


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("in_subspace", [True, False])
@pytest.mark.ranks
def test_a_checkpoint_resumes_the_run(in_subspace, folder):
    first, second = plates = Plate(), Plate()
    one, other = (
        each.stepper(0.4, rest=0 if in_subspace else on_all_dofs(each), rtol=1e-5)
        for each in plates
    )
    one.advance(0.3)
    one.save(folder / "run.h5")
    other.load(folder / "run.h5")
    other.record(folder / "run.pvd", [0.5, 1], fields={"w": fractional_laplacian(second.u, 0.4)})
    other.solve()
    assert second.error(first.relaxed(1, 0.4)) < 1e-5
    assert (other.stats.linear_iterations == 0) == in_subspace
    assert (folder / "run.pvd").read_text().count("<DataSet") == 2


@pytest.mark.slow
def test_a_source_that_is_gone_is_still_remembered_after_a_checkpoint(folder):
    def heated(plate, source):
        source.interpolate(lambda x: 5.0 * (x[0] > 0.8))
        return plate.stepper(0.4, rest=-source, rtol=1e-5)

    plates = [Plate(lambda comm: interval(150, comm=comm)) for _ in range(2)]
    sources = [fem.Function(each.V) for each in plates]
    one, other = map(heated, plates, sources)
    one.advance(0.5)
    for source in sources:
        source.x.array[:] = 0
    one.save(folder / "run.h5")
    other.load(folder / "run.h5")
    spectrum = plates[0].spectrum

    def response(t):
        load = 5.0 * (spectrum.x[0] > 0.8)
        return spectrum.applied(lambda x: (1 - relaxation(t, 0.6, x**0.4)) / x**0.4, load)

    for plate, stepper in zip(plates, (one, other), strict=True):
        stepper.solve()
        assert plate.error(plate.relaxed(1, 0.4) + response(1) - response(0.5)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "wall"), [(0.0, 0.0), (0.5, 1.0)])
def test_a_potential_and_a_flow_are_stepped_in_the_general_subspace(flow, wall, monkeypatch):
    monkeypatch.setattr("epde_pde.fem.system.SMALL_DOFS", 0)
    plate = Plate(lambda comm: square(18, comm))
    spectrum, free = plate.spectrum, ~plate.spectrum.fixed

    def rest(u):
        return (
            flow * u.dx(1) + 8 * ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(u))[1] * u
        )

    (stepper := plate.stepper(0.6, wall=wall, rest=rest(plate.u), rtol=1e-5)).solve()
    V = fem.functionspace(square(18, SELF), ("Lagrange", 1))
    form = fem.form(rest(ufl.TrialFunction(V)) * ufl.TestFunction(V) * dx)
    powers = np.transpose([spectrum.power(0.6, unit) for unit in np.eye(len(free))])
    operator = spectrum.M @ powers + fem.assemble_matrix(form).to_dense()

    def transform(z):
        matrix, values = z**0.6 * spectrum.M + operator, wall / z * spectrum.fixed
        right = z**-0.4 * spectrum.M @ plate.initial - matrix @ values
        values[free] = np.linalg.solve(matrix[np.ix_(free, free)], right[free])
        return values

    assert plate.error(inverted(transform, 1.0)) < 1e-5
    assert 0 < stepper.stats.solves < stepper.stats.steps / 2


@pytest.mark.slow
def test_a_source_that_changes_its_shape_leaves_the_krylov_space_of_the_data(caplog):
    plate = Plate(lambda comm: interval(60, comm=comm))
    x, source = plate.spectrum.x[0], fem.Function(plate.V)

    def update(t):
        source.interpolate(lambda x: np.sin(9 * x[0] * t))

    with caplog.at_level(logging.INFO, "epde_pde"):
        plate.stepper(0.3, alpha=1, rest=-source, update=update, rtol=1e-5).solve()
    times, weights = np.polynomial.legendre.leggauss(40)
    exact = plate.relaxed(1, 0.3, 1)
    for t, weight in zip((times + 1) / 2, weights / 2, strict=True):
        decay = partial(relaxation, 1 - t, 1)
        exact += weight * plate.spectrum.applied(lambda y, f=decay: f(y**0.3), np.sin(9 * x * t))
    assert plate.error(exact) < 1e-5
    assert "keep changing their shape" in caplog.text


def test_a_steady_problem_of_a_power_above_one():
    plate = Plate()
    u, v, zero = plate.u, plate.v, fem.Constant(plate.V.mesh, 0.0)
    F = ((zero * Dt(u) - 1) * v + inner(grad(fractional_laplacian(u, 0.25)), grad(v))) * dx
    TimeStepper(F, u, (0, 1), bcs=[dirichletbc(0.0, plate.walls, plate.V)], dt=1, order=1).solve()
    assert plate.error(plate.spectrum.applied(lambda x: x**-1.25, 1 + 0 * plate.initial)) < 1e-9


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.skipif(DOLFINX < (0, 11), reason="global unknowns need DOLFINx 0.11")
def test_a_multiplier_makes_a_negative_power_ignore_the_mean():
    plate = Plate(lambda comm: interval(12, comm=comm), walls=nowhere)
    u, real = plate.u, fem.functionspace(plate.V.mesh, basix.ufl.real_element("interval"))
    w, mean = fem.Function(plate.V.clone()), fem.Function(real)
    v, q, r = ufl.TestFunctions(ufl.MixedFunctionSpace(plate.V, w.function_space, real))
    F = ((Dt(u) + w) * v + (fractional_laplacian(w, 0.5) + mean - u) * q + w * r) * dx
    TimeStepper(F, [u, w, mean], (0, 1), rtol=1e-5).solve()

    def decay(values):
        return np.exp(-(np.where(values, values, np.inf) ** -0.5))

    assert plate.error(plate.spectrum.applied(decay, plate.initial)) < 1e-5


@pytest.mark.parametrize("cells", [1, 2])
def test_a_mesh_with_hardly_any_free_dofs(cells):
    plate = Plate(lambda comm: interval(cells, comm=comm))
    plate.stepper(0.5, wall=2.0, rtol=1e-4).solve()
    walls = 2 + 0 * plate.initial
    exact = plate.spectrum.solution(1.0, 0.5, lambda z: z**0.6, plate.initial, lambda z: walls / z)
    assert plate.error(exact) < 1e-4
