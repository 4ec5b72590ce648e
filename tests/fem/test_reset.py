"""Sweeps: `reset`, and an order in a constant."""

import math

from mpi4py import MPI

import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem, jit
from known import relaxation
from problems import Rod, integral, interval, largest, mixed, spinodal, unknown
from pymittagleffler import mittag_leffler
from ufl import dx

from epde_pde import AccuracyWarning, Caputo
from epde_pde.fem import Dt, TimeStepper, models


def relaxing(order, **options):
    u, v = unknown(interval(4), initial=lambda x: 1 + 0 * x[0])
    alpha = fem.Constant(u.function_space.mesh, order)
    return u, alpha, TimeStepper((Dt(u, alpha) + u) * v * dx, u, (0, 2), **options)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_sweep_over_orders_compiles_nothing(monkeypatch):
    velocity = fem.Constant(interval(4), 0.0)
    u, alpha, stepper = relaxing(0.5, du0=lambda x: float(velocity) + 0 * x[0])
    rate = fem.form(stepper.bind(Dt(u, alpha)) * dx)
    monkeypatch.setattr(jit, "ffcx_jit", None)
    for order, speed in ((0.3, 0), (1.0, 0), (1.9, 2), (0.8, 0), (1.3, -1)):
        stepper.reset()
        alpha.value, velocity.value = order, speed
        assert stepper.t == stepper.stats.steps == fem.assemble_scalar(rate) == 0
        wanted = relaxation(2, order) + 2 * speed * mittag_leffler(-(2**order), order, 2.0).real
        assert stepper.solve().x.array == pytest.approx(wanted, abs=3e-6)
        total = u.function_space.mesh.comm.allreduce(fem.assemble_scalar(rate))
        assert total == pytest.approx(-wanted, abs=3e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("options", [{"rtol": 1e-2}, {"dt": 2e-3, "periodic": [(1, 0)]}])
def test_a_second_run_repeats_the_first(options):
    u, model = spinodal(0.8)
    stepper = TimeStepper(model.residual, u, (0, 0.02), **options)
    first, stats = stepper.solve().x.array.copy(), dict(stepper.stats)
    stepper.extend(0.03)
    stepper.advance(0.025)
    stepper.reset()
    assert largest(stepper.solve().x.array - first) < 1e-13
    assert dict(stepper.stats) == stats


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("before", [True, False])
def test_a_new_initial_value_may_come_before_or_after(before):
    u, _, stepper = relaxing(0.5)
    stepper.solve()
    for action in [stepper.reset, lambda: u.x.array.fill(3)][:: -1 if before else 1]:
        action()
    assert stepper.solve().x.array == pytest.approx(3 * relaxation(2, 0.5), rel=2e-6)


@pytest.mark.ranks
def test_a_part_that_is_not_set_anew_gets_its_initial_value():
    u, v = unknown(domain := interval(4), mixed(domain, 1, 2))
    F = ((Dt(u[0], 1) + u[0]) * v[0] + (Dt(u[1], 1) - u[0]) * v[1]) * dx
    stepper = TimeStepper(F, u, (0, 1))
    for dose in (1.0, 3.0):
        u.sub(0).interpolate(lambda x, dose=dose: dose + 0 * x[0])
        stepper.reset()
        assert integral(stepper.solve()[1]) == pytest.approx(dose * (1 - 1 / math.e), rel=3e-6)


@pytest.mark.parametrize("changed", range(2))
def test_a_sweep_that_forgets_to_reset_is_told(changed):
    u, v = unknown(domain := interval(2))
    constants = alpha, source = [fem.Constant(domain, 0.5) for _ in range(2)]
    stepper = TimeStepper((Dt(u, alpha) - source) * v * dx, u, (0, 1), dt=0.5)
    stepper.solve()
    stepper.solve()
    constants[changed].value = 0.7
    with pytest.warns(AccuracyWarning, match="call stepper.reset"):
        stepper.solve()


def test_a_number_does_not_stand_for_a_constant_that_may_change():
    u, alpha, stepper = relaxing(0.5)
    with pytest.raises(ValueError, match="only for now"):
        stepper.bind(Dt(u, 0.5))
    with pytest.raises(TypeError, match="goes into Dt directly"):
        Caputo(alpha)


@pytest.mark.slow
def test_coefficients_inside_dt_and_equal_orders_may_part_ways():
    u, v = unknown(interval(2))
    one, other, capacity = (fem.Constant(u.function_space.mesh, 0.5) for _ in range(3))
    F = (Dt(capacity * u, one) - 1) * v * dx + 1e-30 * Dt(u, other) * v * dx
    stepper = TimeStepper(F, u, (0, 1))
    stepper.solve()
    one.value, capacity.value = 0.9, 2.0
    stepper.reset()
    assert stepper.solve().x.array == pytest.approx(0.5 / math.gamma(1.9), rel=2e-6)
    assert len(stepper.theta_fields(other)) != len(stepper.theta_fields(one))


def test_an_order_may_be_an_expression_in_constants():
    u, v = unknown(domain := interval(2))
    both = fem.Constant(domain, [0.1, 0.2])
    stepper = TimeStepper((Dt(u, 1 - both[0] - ufl.sqrt(both[1])) - 1) * v * dx, u, (0, 1))
    both.value = 0.3, 0.09
    assert stepper.solve().x.array == pytest.approx(1 / math.gamma(1.4), rel=2e-6)


@pytest.mark.slow
def test_a_model_takes_a_constant_order():
    u, _ = unknown(interval(2))
    alpha = fem.Constant(u.function_space.mesh, 0.9)
    model = models.subdiffusion(u, alpha, source=1.0)
    stepper = TimeStepper(model.residual, u, (0, 1))
    alpha.value = 0.4
    stepper.solve()
    assert model.mass() == pytest.approx(1 / math.gamma(1.4), rel=2e-6)
    assert model.energy() < model.lifted_energy(stepper) < 0


@pytest.mark.ranks
def test_a_bad_or_changing_order_is_refused_and_can_be_mended():
    _, alpha, stepper = relaxing(0.5)
    for alpha.value, message in ((2.5, "at most 2"), (-1, "positive"), (1.5, "du0")):
        with pytest.raises(ValueError, match=message):
            stepper.solve()
    alpha.value = 0.6
    stepper.advance(1)
    alpha.value = 0.7
    with pytest.raises(ValueError, match=r"from 0.6 to 0.7 .*reset"):
        stepper.solve()
    alpha.value = 0.6
    assert stepper.solve().x.array == pytest.approx(relaxation(2, 0.6), rel=2e-6)


def test_the_output_of_an_earlier_run_is_left_alone(folder):
    _, alpha, stepper = relaxing(0.5, dt=1)
    stepper.record(folder / "first.pvd")
    stepper.autosave(folder / "first.h5")
    alpha.value = 0.6
    stepper.solve()
    files = {path: path.read_bytes() for path in folder.rglob("*.*")}
    stepper.reset()
    alpha.value = 0.9
    stepper.solve()
    assert len(files) > 5
    assert files == {path: path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.slow
def test_resets_free_their_matrices():
    stepper, sizes = Rod(0.5, cells=20_000).stepper(dt=1), []
    for _ in range(40):
        stepper.reset()
        stepper.solve()
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[-1] - sizes[9] < 30e6  # each run makes 5 MB of them


def test_form_compiler_options_reach_the_forms():
    """With a coarse ``table_atol``, the compiler rounds the values of the shape functions."""
    u, v = unknown(interval(1, comm=MPI.COMM_SELF))
    x, options = ufl.SpatialCoordinate(u.function_space.mesh)[0], {"table_atol": 0.3}
    mass, load = (
        fem.form(each * v * dx, form_compiler_options=dict(options))
        for each in (ufl.TrialFunction(u.function_space), x**2)
    )
    F = (Dt(u, 1) - x**2) * v * dx
    TimeStepper(F, u, (0, 1), dt=1, order=1, form_compiler_options=options).solve()
    wanted = np.linalg.solve(fem.assemble_matrix(mass).to_dense(), fem.assemble_vector(load).array)
    assert u.x.array == pytest.approx(wanted)
    assert np.abs(np.sort(wanted) - [-1 / 6, 5 / 6]).max() > 0.01  # the true projection
    assert options == {"table_atol": 0.3}
