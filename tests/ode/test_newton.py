"""Newton's method stops only where it has converged, and at the true root."""

from contextlib import suppress
from math import gamma

import numpy as np
import pytest

import epde_pde as ep
from epde_pde.errors import StepFailure
from epde_pde.stepping.newton import Newton

pytestmark = pytest.mark.parametrize("method", ["Radau", "BDF"])


@pytest.mark.quick_cases(10)
@pytest.mark.parametrize("steps", [{}, {"rtol": 1e-3}, {"dt": 0.002}])
@pytest.mark.parametrize("k", [1e6, 1e8, 1e10])
@pytest.mark.parametrize("alpha", [0.5, 1])
def test_a_stiff_jacobian_is_not_kept_past_its_time(method, alpha, k, steps):
    sol = ep.solve_fde(
        lambda t, y: max(t - 1, 0) - k * (t < 1) * (y - 1), (0, 2), 1, alpha,
        jac=lambda t, y: -k * (t < 1), method=method, t_eval=[2], **steps,
    )  # fmt: skip
    assert sol.y[0, 0] == pytest.approx(1 + 1 / gamma(2 + alpha), rel=3 * steps.get("rtol", 1e-6))


@pytest.mark.parametrize("dt", [0.1, 0.01])
def test_a_false_root_is_warned_of(method, dt):
    def run(**steps):
        return ep.solve_fde(lambda t, y: 30 * y * (1 - y), (0, 1), 0.1, 0.5, method=method, **steps)

    with pytest.warns(ep.AccuracyWarning, match="too long"), suppress(ep.ConvergenceError):
        run(dt=dt)
    for steps in ({}, {"times": ep.graded((0, 1), 400, 4)}):
        assert run(**steps).y[0, -1] == pytest.approx(0.982754, abs=2e-6)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize(("alpha", "power"), [(0.3, 1.5), (0.7, 0.5), (0.9, 0.8), (1.0, 0.5)])
@pytest.mark.parametrize("degree", [1, 3])
def test_a_fractional_power_of_a_quantity_that_starts_at_zero(method, degree, alpha, power, rtol):
    def fun(t, y):
        source = gamma(degree + 1) / gamma(degree + 1 - alpha) * t ** (degree - alpha)
        return source + t ** (degree * power) - y**power

    sol = ep.solve_fde(fun, (0, 1), 0, alpha, method=method, rtol=rtol)
    assert sol.y[0, -1] == pytest.approx(1, rel=3 * rtol)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("rtol", [1e-6, 1e-7, 1e-9])
def test_a_chain_of_fractional_rates_from_empty_compartments(method, rtol):
    def fun(t, y, size):
        flows = y[0], size(y[1]) ** 1.5, size(y[2]) ** 0.7
        return [-flows[0], flows[0] - flows[1], flows[1] - flows[2], flows[2]]

    def run(size, **steps):
        return ep.solve_fde(fun, (0, 2), [1, 0, 0, 0], 0.8, args=(size,), **steps).y[:, -1]

    on_a_grid = run(abs, times=ep.graded((0, 2), 300, 5))
    assert run(np.positive, method=method, rtol=rtol) == pytest.approx(on_a_grid, rel=3e-6)


@pytest.mark.parametrize("start", [0.3, 0.5, 0.7])
def test_noise_in_one_equation_does_not_brake_another(method, start, monkeypatch):
    def give_up(*_):
        raise StepFailure

    monkeypatch.setattr(Newton, "iterate", give_up)  # so that the damped method takes over
    sol = ep.solve_fde(
        lambda t, y: [1e-6 * np.sin(1e16 * y[0]), 0], (0, 1), [start, 1], [0.1, 1.5], dy0=[0, 1],
        jac=np.zeros((2, 2)), method=method, times=[0, 1e-7, 2e-7, 1], rtol=1e-4,
    )  # fmt: skip
    assert sol.y[1, -1] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_an_algebraic_component_that_starts_far_from_its_value(method, unit):
    sol = ep.solve_fde(
        lambda t, y: [y[1] / unit, (1 + t) * unit - y[1]], (0, 1), [0, 0], 0.5,
        mass=np.diag([1, 0]), method=method, t_eval=[1],
    )  # fmt: skip
    assert sol.y[0, 0] == pytest.approx(1 / gamma(1.5) + 1 / gamma(2.5), rel=3e-6)
