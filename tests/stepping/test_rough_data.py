"""Solutions and data that an estimate of u's error alone would misjudge."""

from math import gamma

import numpy as np
import pytest
from known import relaxation

import epde_pde as ep

pytestmark = pytest.mark.parametrize("method", ["Radau", "BDF"])


def test_a_cubic_whose_derivative_is_not_smooth(method):
    def fun(t, y):
        return 6 * t**2.3 / gamma(3.3) - 0.1 * (y - 1 - t**3)

    sol = ep.solve_fde(fun, (0, 1), 1, 0.7, method=method, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(sol.y[0], 1 + sol.t**3, rtol=1e-9, atol=1e-9)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(("alpha", "rtol"), [(0.5, 1e-6), (0.5, 1e-10), (0.95, 1e-6), (0.99, 1e-4)])
def test_a_source_that_makes_the_solution_jump(method, alpha, rtol):
    def fun(t, y):
        return 1 - y + t**-alpha / (2 * gamma(1 - alpha))

    def run():
        return ep.solve_fde(fun, (0, 1), 0, alpha, method=method, rtol=rtol, t_eval=[1]).y[0, 0]

    if alpha == 0.99:  # that takes a first step below 1e-200
        with pytest.warns(ep.AccuracyWarning, match="too abruptly"):
            assert run() == pytest.approx(1 - relaxation(1, alpha) / 2, abs=0.01)
    else:
        assert run() == pytest.approx(1 - relaxation(1, alpha) / 2, rel=3 * rtol)


@pytest.mark.parametrize("inside", [lambda t: 1800 < t < 1810, lambda t: 1800 <= t <= 1810])
def test_a_short_pulse_is_seen_through_its_breakpoints(method, inside):
    t = np.array([1800, 1805, 1810, 1811, 3600])
    sol = ep.solve_fde(
        lambda t, y: inside(t) - 0.01 * y, (0, 3600), 0, 0.6,
        method=method, breakpoints=[1800, 1810], t_eval=t,
    )  # fmt: skip
    on, off = (relaxation(np.maximum(t - edge, 0), 0.6, 0.01) for edge in (1800, 1810))
    np.testing.assert_allclose(sol.y[0], 100 * (off - on), rtol=3e-6)


@pytest.mark.slow
def test_held_samples(method):
    samples, edges = np.random.default_rng(0).uniform(0, 1, 40), np.arange(40.0)
    sol = ep.solve_fde(
        lambda t, y: samples[min(int(t), 39)] - y, (0, 40), 0, 0.7,
        method=method, breakpoints=edges, t_eval=[40],
    )  # fmt: skip
    exact = np.diff(samples, prepend=0) @ (1 - relaxation(40 - edges, 0.7))
    assert sol.y[0, 0] == pytest.approx(exact, rel=3e-6)
    assert sol.stats.rejected < sol.stats.steps / 5
    assert method == "BDF" or sol.stats.steps + sol.stats.rejected < 20 * len(samples)


def test_fresh_noise_is_refused(method):
    rng = np.random.default_rng(0)
    with pytest.raises(ep.ConvergenceError, match="dt=") as caught:
        ep.solve_fde(lambda t, y: rng.normal() - y, (0, 1), 1, 0.8, method=method)
    assert caught.value.solution.nfev < 50_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breakpoints": [np.nan]}, "breakpoints"),
        ({"breakpoints": [[0.1, 0.2]]}, "breakpoints must be a list"),
        ({"breakpoints": [0.5], "dt": 0.1}, "leave out dt"),
        ({"first_step": 2}, "first_step"),
    ],
)
def test_bad_options_are_refused(method, options, message):
    with pytest.raises(ValueError, match=message):
        ep.solve_fde(lambda t, y: -y, (0, 1), 1, 0.5, method=method, **options)
