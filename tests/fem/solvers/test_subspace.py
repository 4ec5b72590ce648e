"""Large linear problems, which are stepped in a subspace."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import inverted, relaxation
from problems import WORLD, Rod, interval, largest, mixed, unknown
from pymittagleffler import mittag_leffler
from random_plates import solve_random_plate
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.la.subspace import Subspace
from epde_pde.fem.projected import ReducedTrajectory

CELLS = 2100


def in_subspace(stepper):
    return isinstance(stepper._run.trajectory(), ReducedTrajectory)


def assert_right(rod, t, rtol=1e-6, **data):
    exact = rod.exact(t, **data)
    assert np.abs(rod.values() - exact).max() < rtol * np.abs(exact).max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 8, 11, 46, 52])
def test_random_plates_meet_the_tolerance(seed):
    outcome = solve_random_plate(seed)
    assert outcome.error < 1, outcome


@pytest.mark.ranks
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_one_result_takes_one_factorization_and_few_solves(options):
    rod = Rod(0.5, cells=CELLS)
    stepper = rod.stepper(petsc_options=options)
    stepper.solve()
    assert_right(rod, 1.0)
    assert stepper.stats.factorizations == 1 and stepper.stats.solves < 25
    assert not rod.u.x.array[rod.bcs[0].dofs].any()


def test_results_over_many_decades_and_past_the_end():
    rod = Rod(0.6, cells=CELLS)
    stepper = rod.stepper(rtol=1e-5)
    for time in (1e-7, 1e-5, 1.01e-5, 1e-2, 1.0, 10.0):
        stepper.extend(max(time, 1.0))
        stepper.advance(time)
        assert_right(rod, time, 1e-5)
    assert in_subspace(stepper) and stepper.stats.factorizations <= 5


def test_each_step_of_a_loop_is_a_result():
    rod = Rod(0.4, cells=CELLS)
    stepper = rod.stepper(rtol=1e-4)
    for number, now in enumerate(stepper):
        if number % 10 == 0:
            assert_right(rod, now, 1e-4)
    assert in_subspace(stepper)


@pytest.mark.ranks
def test_a_checkpoint_serves_an_earlier_result_than_its_run_was_heading_for(folder):
    def stop_early(now):
        if now > 0.01:
            raise TimeoutError

    rod = Rod(0.7, cells=CELLS)
    stepper = rod.stepper(update=stop_early, rtol=1e-5)
    with pytest.raises(TimeoutError):
        stepper.solve()
    assert_right(rod, saved := stepper.t, 1e-5)
    stepper.save(folder / "run.h5")
    stepper = rod.stepper(rtol=1e-5)
    stepper.load(folder / "run.h5")
    for time in (1.001 * saved, 1.0):
        stepper.advance(time)
        assert_right(rod, time, 1e-5)
    assert in_subspace(stepper)


@pytest.mark.parametrize("steps", [3, 150])
def test_an_interrupt_undoes_the_steps_that_nobody_was_to_see(steps, monkeypatch):
    def interrupt(self, t, plan):
        if next(calls) >= steps:
            monkeypatch.undo()
            raise KeyboardInterrupt

    rod = Rod(0.5, cells=CELLS)
    stepper, calls = rod.stepper(), itertools.count()
    monkeypatch.setattr("epde_pde.stepping.integrators.progress.Progress.show", interrupt)
    with pytest.raises(KeyboardInterrupt):
        stepper.solve()
    assert stepper.t == stepper.stats.steps == 0
    assert rod.values() == pytest.approx(rod.u0)
    stepper.advance(1e-4)
    assert_right(rod, 1e-4)


def test_the_theta_fields_add_up_to_the_solution():
    rod = Rod(0.5, cells=CELLS)
    initial, stepper = rod.u.x.array.copy(), rod.stepper(rtol=1e-4)
    stepper.solve()
    total = initial + sum(gain * y for gain, _, y in stepper.theta_fields().modes())
    rod.u.x.array[:] = total
    assert_right(rod, 1.0, 1e-4)


@pytest.mark.ranks
def test_a_matrix_that_changes_ends_the_subspace_and_keeps_the_memory(caplog):
    rod = Rod(0.5, cells=CELLS)
    factor = fem.Constant(rod.V.mesh, 1.0)
    rod.F = factor * rod.F
    stepper = rod.stepper(rtol=1e-5)
    stepper.advance(0.5)
    assert in_subspace(stepper)
    factor.value = 3.0
    with caplog.at_level("INFO", "epde_pde"):
        stepper.solve()
    assert not in_subspace(stepper)
    assert "subspace ends at t = 0.5: a matrix has changed" in caplog.text
    assert_right(rod, 1.0, 1e-5)


def test_a_source_that_comes_on_between_two_calls():
    rod = Rod(0.5, cells=CELLS)
    strength = fem.Constant(rod.V.mesh, 0.0)
    rod.F -= strength * rod.v * dx
    stepper = rod.stepper(rtol=1e-5)
    stepper.advance(0.5)
    strength.value = 1.0
    stepper.solve()
    added = rod.exact(0.5, source=lambda z: 1 / z) - rod.exact(0.5)
    assert np.abs(rod.values() - rod.exact(1.0) - added).max() < 1e-5 * added.max()
    assert in_subspace(stepper)


@pytest.mark.ranks
def test_pulses_that_travel_are_followed_with_few_factorizations():
    """u = Σ a_k cos(ω_k t) sin(kπx), whose terms are eigenvectors of the discrete Laplacian too."""
    rod, waves = Rod(0.5, cells=CELLS), np.pi * np.arange(1, 41)
    amplitudes, frequencies = np.exp(-((waves / 30) ** 2)) * np.sin(0.3 * waves), 0.6 * waves
    rates = 6 * CELLS**2 * 2 * np.sin(waves / CELLS / 2) ** 2 / (2 + np.cos(waves / CELLS))
    source = fem.Function(rod.V)
    shapes = amplitudes * np.sin(rod.V.tabulate_dof_coordinates()[:, :1] * waves)

    def update(now):
        series = mittag_leffler(1j * frequencies * now, 1.0, 1.5)
        derivatives = (1j * frequencies * now**0.5 * series).real
        source.x.array[:] = shapes @ (derivatives + 1e-3 * rates * np.cos(frequencies * now))

    rod.u.x.array[:] = shapes.sum(axis=1)
    rod.F = ((Dt(rod.u, 0.5) - source) * rod.v + 1e-3 * rod.u.dx(0) * rod.v.dx(0)) * dx
    stepper = rod.stepper(update=update)
    exact = shapes @ np.cos(frequencies)
    assert largest(stepper.solve().x.array - exact) < 1e-6 * largest(exact)
    assert in_subspace(stepper) and stepper.stats.factorizations <= 6


def test_transport_carries_no_error_of_the_early_steps():
    """The reference is the trapezoid rule, extrapolated."""
    rod = Rod(1.0, lambda x: np.exp(-(((x[0] - 0.2) / 0.03) ** 2)), CELLS)
    rod.F = ((Dt(rod.u, 1.0) + 0.5 * rod.u.dx(0)) * rod.v + 1e-3 * rod.u.dx(0) * rod.v.dx(0)) * dx
    rod.stepper(rtol=1e-4).solve()
    mass, stiffness = (matrix[1:-1, 1:-1] for matrix in rod.matrices())
    operator = 1e-3 * stiffness + 0.25 * sparse.diags([-1.0, 1.0], [-1, 1], shape=mass.shape)
    ends = []
    for steps in (1000, 2000):
        values, solver = rod.u0[1:-1], splu((steps * mass + operator / 2).tocsc())
        for _ in range(steps):
            values = values - solver.solve(operator @ values)
        ends.append(values)
    exact = (4 * ends[1] - ends[0]) / 3
    assert np.abs(rod.values()[1:-1] - exact).max() < 1e-4 * exact.max()


@pytest.mark.slow
def test_a_result_soon_after_an_inlet_is_shut():
    """The data then are those of the start, so only the state tells which vectors are needed."""
    u, v = unknown(mesh.create_rectangle(WORLD, [(0, 0), (100, 20)], (150, 30)))
    V, shut, delay = u.function_space, 1e5, 9
    x, w = V.tabulate_dof_coordinates().T, ufl.TrialFunction(V)
    inlet, free = np.flatnonzero(x[0] < 1e-9), np.flatnonzero(x[0] > 1e-9)

    def profile(x):
        return np.exp(-((x[1] - 10) ** 2) / 4)

    def transport(w):
        return (1e-3 * ufl.inner(ufl.grad(w), ufl.grad(v)) + (0.1 * w.dx(0) + 1e-3 * w) * v) * dx

    mass, operator = (
        fem.assemble_matrix(fem.form(a)).to_scipy() for a in (w * v * dx, transport(w))
    )

    def opened(z):
        rows = (z**0.5 * mass + operator)[free].tocsc()
        return splu(rows[:, free]).solve(-rows[:, inlet] @ profile(x[:, inlet]) / z)

    bcs = [dirichletbc(lambda x, t: (t < shut) * profile(x), inlet, V)]
    F = Dt(u, 0.5) * v * dx + transport(u)
    stepper = TimeStepper(F, u, (0, 1e6), bcs=bcs, breakpoints=[shut])
    exact = inverted(opened, shut + delay) - inverted(opened, delay)
    assert np.abs(stepper.advance(shut + delay).x.array[free] - exact).max() < 1e-6 * exact.max()
    assert in_subspace(stepper)


def test_a_system_with_a_free_constant_takes_ordinary_steps():
    domain = interval(CELLS // 2)
    w, v = unknown(domain, mixed(domain, 1, 1))
    w.sub(0).interpolate(lambda x: np.cos(np.pi * x[0]))
    u, potential = ufl.split(w)
    F = ((Dt(u, 0.5) + u) * v[0] + potential.dx(0) * v[1].dx(0) - u * v[1]) * dx
    TimeStepper(F, w, (0, 1), rtol=1e-3).solve()
    wanted = relaxation(1, 0.5) * np.array([1, np.pi**-2])
    assert Probes(w, [0.0])()[0] == pytest.approx(wanted, rel=1e-3)


def test_a_failure_is_reported_as_on_all_dofs():
    rod = Rod(0.5, cells=CELLS)
    rod.bcs = [
        dirichletbc(lambda x, t: (np.nan if t > 0.5 else 0) + 0 * x[0], rod.bcs[0].dofs, rod.V)
    ]
    stepper = rod.stepper(rtol=1e-3)
    with pytest.raises((ep.ConvergenceError, ValueError), match="NaN"):
        stepper.solve()
    assert_right(rod, stepper.t, 1e-3)
    assert 0.1 < stepper.t < 0.5 + 1e-12


@pytest.mark.ranks
def test_any_number_of_sets_get_coordinates_of_their_own():
    rng, owned = np.random.default_rng(WORLD.rank), 30
    kinds = rng.integers(3, size=owned)
    sets = [np.flatnonzero(kinds != number % 3) for number in range(70)]
    subspace, values = Subspace(sets, owned, 8, MpiCommunicator(WORLD)), rng.normal(size=owned)
    coordinates = subspace.absorb(values)
    for number, dofs in enumerate(sets):
        own = coordinates * np.isin(np.arange(subspace.length), subspace.places(number))
        assert subspace.expand(own) == pytest.approx(values * np.isin(np.arange(owned), dofs))


@pytest.mark.slow
def test_dozens_of_terms_on_one_field():
    orders = np.linspace(0.2, 0.9, 64)
    u, v = unknown(interval(2010), initial=lambda x: 1 + 0 * x[0])
    weights = fem.Constant(u.function_space.mesh, np.full(64, 1 / 64))
    F = (sum(weights[n] * Dt(u, order) for n, order in enumerate(orders)) + u) * v * dx
    TimeStepper(F, u, (0, 1), rtol=1e-3).solve()
    exact = inverted(lambda z: 1 / z / (1 + 1 / np.mean(z**orders)), 1.0)
    assert u.x.array == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("count", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_many_species_on_a_small_mesh_take_ordinary_steps(count):
    orders = np.linspace(0.3, 0.9, count)
    u, v = unknown(domain := interval(2000 // count), mixed(domain, *[1] * count))
    u.x.array[:] = 1
    F = sum((Dt(u[n], order) + u[n]) * v[n] for n, order in enumerate(orders)) * dx
    (stepper := TimeStepper(F, u, (0, 1), rtol=1e-3)).solve()
    assert not in_subspace(stepper)
    assert Probes(u, [0.5])()[0] == pytest.approx([relaxation(1, a) for a in orders], rel=1e-3)


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("alpha", "growth", "end"), [(0.5, 8.0, 0.3125), (1.0, 20.0, 1.0), (0.8, 60.0, 0.6)]
)
def test_a_mode_that_grows_from_a_faint_seed_is_not_lost(alpha, growth, end):
    """Cells that do not touch make it exact: those in the patch grow like E_α(growth t^α)."""
    seed = 1e3 / relaxation(end, alpha, -growth)
    u, v = unknown(interval(CELLS), ("DG", 0), lambda x: np.exp(-(((x[0] - 0.2) / 0.02) ** 2)))
    rate = fem.Function(u.function_space)
    rate.interpolate(lambda x: np.where(np.abs(x[0] - 0.8) < 0.002, -growth, 1 + 9 * x[0]))
    u.x.array[rate.x.array < 0] = seed
    stepper = TimeStepper((Dt(u, alpha) + rate * u) * v * dx, u, (0, end), max_step=end / 1000)
    stepper.solve()
    assert Probes(u, [0.8])()[0] == pytest.approx(1e3, rel=0.02)
