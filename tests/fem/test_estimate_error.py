"""``estimate_error`` on a mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from known import relaxation
from problems import Rod, diffusion, interval, largest, spinodal, unknown, warnings_of
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper


def assert_estimated(estimate, error):
    assert np.abs(estimate - error).max() < 0.4 * np.abs(error).max()


@pytest.mark.quick_cases(2)
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cells", "steps"),
    [
        (16, {"rtol": 1e-3}),
        (16, {"dt": 0.03}),
        (16, {"times": ep.graded((0, 1), 20, 2), "method": "Radau"}),
        (16, {"rtol": 1e-2, "method": "Radau"}),
        (2100, {"rtol": 1e-3}),
    ],
)
def test_the_estimate_follows_the_run_and_changes_nothing(cells, steps):
    plain, rod = Rod(0.5, cells=cells), Rod(0.5, cells=cells)
    other, stepper = plain.stepper(**steps), rod.stepper(estimate_error=True, **steps)
    estimate = Probes(stepper.error, rod.x)
    assert other.error is None and not estimate().any()
    for time in (0.25, 1.0):
        other.advance(time)
        stepper.advance(time)
        assert np.array_equal(plain.values(), rod.values()) and other.stats == stepper.stats
        assert_estimated(estimate(), rod.values() - rod.exact(time))


@pytest.mark.parametrize("steps", [{"rtol": 1e-3}, {"dt": 0.025}])
def test_data_that_the_user_changes_reach_the_second_run(steps):
    u, v = unknown(interval(2))
    source = fem.Constant(u.function_space.mesh, 1.0)
    stepper = TimeStepper(
        (Dt(u, 0.5) + u - source) * v * dx, u, (0, 0.5), estimate_error=True, **steps
    )
    stepper.solve()
    source.value = 0.0
    stepper.extend(1.0)
    exact = relaxation(0.5, 0.5) - relaxation(1.0, 0.5)
    assert stepper.solve().x.array - exact == pytest.approx(stepper.error.x.array, rel=0.9)
    stepper.reset()
    source.value = 1.0
    assert not stepper.error.x.array.any()
    assert_estimated(stepper.solve().x.array - 1 + relaxation(0.5, 0.5), stepper.error.x.array)


@pytest.mark.ranks
def test_a_growing_solution_gives_one_warning():
    u, v = unknown(interval(4), initial=lambda x: 1 + 0 * x[0])
    F = (Dt(u, 0.6) - 14 * u) * v * dx
    stepper = TimeStepper(F, u, (0, 1), method="BDF", rtol=1e-3, estimate_error=True)
    (message,) = warnings_of(lambda: [stepper.advance(time) for time in (0.8, 0.9, 1)])
    assert "exceeds 5 times the tolerance" in message and "rtol=" in message
    assert stepper.error.x.array == pytest.approx(u.x.array - relaxation(1.0, 0.6, -14.0), rel=0.05)


@pytest.mark.slow
def test_an_order_in_space_keeps_its_own_nodes():
    results = []
    for options in ({}, {"estimate_error": True}, {"rtol": 1e-8}):
        u, v = unknown(interval(8), initial=lambda x: np.cos(3 * x[0]))
        order = 0.4 + 0.5 * ufl.SpatialCoordinate(u.function_space.mesh)[0]
        stepper = TimeStepper(diffusion(u, v, order), u, (0, 1), **{"rtol": 1e-3} | options)
        results.append((stepper.solve().x.array, stepper.error))
    (plain, _), (values, estimate), (exact, _) = results
    assert np.array_equal(plain, values)
    assert_estimated(estimate.x.array, values - exact)


@pytest.mark.slow
@pytest.mark.ranks
def test_the_estimate_is_recorded_and_resumed(folder):
    def build(**options):
        u, model = spinodal(0.7, domain=interval(12))
        return TimeStepper(model.residual, u, (0, 0.02), rtol=1e-2, **options)

    stepper = build(estimate_error=True)
    stepper.record(folder / "run.pvd", [0.005, 0.01], fields={"error": stepper.error[0]})
    stepper.advance(0.01)
    stepper.save(folder / "run.h5")
    resumed = build(estimate_error=True)
    resumed.load(folder / "run.h5")
    stepper.solve(), resumed.solve()
    assert largest(resumed.error.x.array - stepper.error.x.array) < 1e-6 * largest(
        stepper.error.x.array
    )

    build().save(folder / "plain.h5")
    (message,) = warnings_of(lambda: resumed.load(folder / "plain.h5"))
    assert "cannot be trusted" in message and np.isnan(resumed.error.x.array).all()
