"""``estimate_error`` without a mesh."""

import re

import numpy as np
import pytest
from known import relaxation

import epde_pde as ep


def growth(rate=8, **options):
    """D^0.6 y = rate y, and the true error."""
    sol = ep.solve_fde(lambda t, y: rate * y, (0, 1), 1, 0.6, estimate_error=True, **options)
    return sol, sol.y - relaxation(sol.t, 0.6, -rate)


@pytest.mark.parametrize(
    "steps",
    [
        {"dt": 0.0005, "method": "BDF", "order": 1},
        {"dt": 0.004, "method": "BDF", "order": 3},
        {"dt": 0.04},
        {"times": ep.graded((0, 1), 600, 2), "method": "BDF"},
    ],
)
def test_the_estimate_on_given_steps(steps):
    sol, error = growth(**steps)
    assert sol.error.shape == sol.y.shape
    assert sol.error[0, -1] == pytest.approx(error[0, -1], rel=0.4)


def test_a_miss_gives_one_warning_with_an_rtol_that_does():
    with pytest.warns(ep.AccuracyWarning, match="exceeds 5 times the tolerance at t = ") as caught:
        sol, error = growth(14, method="BDF", rtol=1e-4)
    assert sol.error[0, -1] == pytest.approx(error[0, -1], rel=0.05)
    (warning,) = caught
    rtol = float(re.search(r"rtol=(\S+),", str(warning.message))[1])
    y = ep.solve_fde(lambda t, y: 14 * y, (0, 1), 1, 0.6, method="BDF", rtol=rtol).y[0, -1]
    assert y == pytest.approx(relaxation(1.0, 0.6, -14.0), rel=1e-4)


def test_an_oscillation_gives_no_warning_at_its_zeros():
    times = np.pi * (np.arange(4) + 0.5)
    options = {"dy0": 0, "t_eval": times, "method": "BDF", "rtol": 1e-4}
    sol = ep.solve_fde(lambda t, y: -y, (0, 12), 1, 2, estimate_error=True, **options)
    assert sol.error == pytest.approx(sol.y, rel=0.1)


def test_it_sees_the_error_of_the_theta_rule():
    rule = ep.WindowRule(tolerance=1e-3)
    with pytest.warns(ep.AccuracyWarning, match="exceeds"):
        sol = ep.solve_fde(
            lambda t, y: -y, (0, 1), 1, 0.5, rule=rule, t_eval=[1], estimate_error=True
        )
    assert sol.error[0] == pytest.approx(sol.y[0] - relaxation([1.0], 0.5), rel=1e-3)


@pytest.mark.parametrize("steps", [{}, {"dt": 0.1}, {"times": ep.graded((0, 4), 40, 2)}])
def test_it_changes_no_result_and_ends_at_an_event(steps):
    def half(t, y):
        return y[0] - 0.5

    half.terminal = True
    plain, sol = (
        ep.solve_fde(
            lambda t, y: -y, (0, 4), 1, 0.5, method="BDF", events=half, estimate_error=each, **steps
        )
        for each in (False, True)
    )
    assert plain.error is None and plain.stats == sol.stats and np.array_equal(plain.y, sol.y)
    assert sol.error[0, -1] == pytest.approx(0.5 - relaxation(sol.t[-1], 0.5), rel=0.5)


def test_an_integral_equation_and_a_delay():
    options = {"method": "BDF", "rtol": 1e-4, "t_eval": [1], "estimate_error": True}
    sol = ep.solve_volterra(lambda t, y: -y, (0, 1), 1, 0.5, **options)
    assert sol.error[0] == pytest.approx(sol.y[0] - relaxation([1.0], 0.5), rel=0.05)
    sol = ep.solve_fde(lambda t, y, past: -past[0], (0, 1), 1, 1, lags=[0.5], **options)
    assert sol.error[0] == pytest.approx(sol.y[0] - 0.125, abs=1e-8)


def test_near_rounding_it_says_that_it_cannot_be_trusted():
    with pytest.warns(ep.AccuracyWarning, match="cannot be trusted: rtol = 1e-13"):
        ep.solve_fde(lambda t, y: -y, (0, 1), 1, 0.5, rtol=1e-13, t_eval=[1], estimate_error=True)


def test_a_second_run_that_fails_loses_nothing():
    def fun(t, y):
        first_run.append(t > 0.999 or (bool(first_run) and first_run[-1]))
        is_over[0] |= t == 0 and first_run[-1]
        return np.nan if is_over[0] and t > 0.5 else -y

    first_run, is_over = [], [False]
    with pytest.warns(ep.AccuracyWarning, match="NaN after t = 0.5"):
        sol = ep.solve_fde(fun, (0, 1), 1, 0.5, dt=0.1, t_eval=[0.3, 1], estimate_error=True)
    assert np.isnan(sol.error).tolist() == [[False, True]]
    assert sol.y[0] == pytest.approx(relaxation(sol.t, 0.5), abs=1e-3)
