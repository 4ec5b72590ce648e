"""The choice between BDF and Radau, and the hand-over from one to the other."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem
from known import relaxation
from problems import Rod, boundary_dofs, interval, largest, unknown, warnings_of
from ufl import dx, grad, inner

from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "epde_pde")
    return lambda words: sum(words in message for message in caplog.messages)


def spring(alpha, end=60, **options):
    """D^α u = −100 u, with a term that only makes it count as nonlinear."""
    u, v = unknown(interval(4), initial=lambda x: 1 + 0 * x[0])
    F = (Dt(u, alpha) + 100 * u + 1e-30 * u**3) * v * dx
    return TimeStepper(F, u, (0, end), du0=0, **options), Probes(u, [0.3])


def rotor(cells, **options):
    """i u' = −u_xx / 10 + 20 u as a real pair, in a cosine of the mesh."""
    u, v = unknown(
        interval(cells), ("Lagrange", 1, (2,)), lambda x: [np.cos(np.pi * x[0]), 0 * x[0]]
    )
    F = (inner(ufl.perp(Dt(u, 1)) - 20 * u, v) - inner(grad(u), grad(v)) / 10) * dx
    cosine = np.cos(np.pi / cells)
    rate = 20 + 0.6 * cells**2 * (1 - cosine) / (2 + cosine)
    return (
        TimeStepper(F, u, (0, 10), **options),
        Probes(u, [0.0]),
        lambda t: [np.cos(rate * t), -np.sin(rate * t)],
    )


@pytest.mark.parametrize(
    ("cells", "options", "method"),
    [
        (16, {}, "Radau"),
        (2100, {}, "BDF"),
        (16, {"dt": 0.1}, "BDF"),
        (16, {"bounds": (0, None)}, "BDF"),
        (16, {"order": 3}, "BDF"),
    ],
)
def test_the_logger_names_the_default_method(cells, options, method, said):
    Rod(0.5, cells=cells).stepper(**options)
    assert said(f"The method is {method}") == 1


@pytest.mark.ranks
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("order", [0.6, 1.3])
def test_radau_takes_over_a_driven_run_with_its_whole_memory(order, said, folder):
    def driven():
        u, v = unknown(interval(4))
        t = fem.Constant(u.function_space.mesh, 0.0)
        # The middle is not driven, so it shows the memory of the start alone.
        w = ufl.sin(20 * t) * ufl.cos(np.pi * ufl.SpatialCoordinate(u.function_space.mesh)[0])
        u.x.array[:] = 1
        F = (Dt(u, order) + u + 1e-30 * u**3 - w) * v * dx
        velocity = {"du0": 0} if order > 1 else {}
        return TimeStepper(F, u, (0, 12), t=t, **velocity), Probes(u, [0.5])

    stepper, middle = driven()
    for _ in stepper.at([0.5]):
        stepper.save(folder / "before.h5")
    for now in stepper.at([6, 9, 12]):
        assert middle()[0] == pytest.approx(relaxation(now, order), abs=3e-7)
        if now == 9:
            stepper.save(folder / "after.h5")
    assert said("takes over") == 1 and stepper.stats.steps < 1500
    for name in ("before.h5", "after.h5"):
        resumed, value = driven()
        resumed.load(folder / name)
        resumed.solve()
        assert value() == pytest.approx(middle(), abs=1e-9)
        assert resumed.stats.steps == stepper.stats.steps


@pytest.mark.slow
@pytest.mark.ranks
def test_a_large_oscillating_problem_ends_up_with_radau(said):
    stepper, end, exact = rotor(1100)
    stepper.solve()
    assert end()[0] == pytest.approx(exact(10), abs=1e-5)
    assert said("oscillates") == 1 and stepper.stats.steps < 400


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "BDF"}, {"max_step": 0.004}])
def test_bdf_stays_where_it_was_asked_for_or_longer_steps_are_not_allowed(options, said):
    u, v = unknown(interval(2), initial=lambda x: 1 + 0 * x[0])
    t = fem.Constant(u.function_space.mesh, 0.0)
    F = (Dt(u, 1) + 1e-30 * u**3 - 20 * ufl.cos(20 * t)) * v * dx
    stepper = TimeStepper(F, u, (0, 4), t=t, **options)
    assert largest(stepper.solve().x.array - 1 - np.sin(80)) < 1e-5
    assert stepper.stats.steps > 900 and not said("takes over")


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["BDF", "Radau"])
def test_many_samples_take_the_steps_of_one(method):
    (once, _), (stepper, value) = (spring(1.4, 2, method=method) for _ in range(2))
    times = np.linspace(0, 2, 301)[1:]
    trace = [value()[0] for _ in stepper.at(times)]
    assert trace == pytest.approx(relaxation(times, 1.4, 100.0), abs=2e-6)
    once.solve()
    assert stepper.stats.steps <= 1.2 * once.stats.steps


@pytest.mark.parametrize("where", ["source", "wall", "moving wall", "bound", "checkpoint"])
def test_a_change_of_data_between_samples_gets_a_warning(where, tmp_path):
    u, v = unknown(interval(2))
    V, knob = u.function_space, fem.Constant(u.function_space.mesh, 1.0)
    options = {
        "wall": {"bcs": [fem.dirichletbc(knob, boundary_dofs(V), V)]},
        "moving wall": {"bcs": [dirichletbc(2 * knob, boundary_dofs(V), V)]},
        "bound": {"bounds": (None, knob)},
    }.get(where, {})
    F = (Dt(u, 0.5) + u - (1 if options else knob)) * v * dx
    stepper = TimeStepper(F, u, (0, 1), **options)
    next(stepper.at([0.5123, 1]))
    if where == "checkpoint":
        stepper.save(tmp_path / "run.h5")
        (stepper := TimeStepper(F, u, (0, 1))).load(tmp_path / "run.h5")
    knob.value = 2
    (message,) = warnings_of(stepper.solve)
    assert "Use advance" in message
