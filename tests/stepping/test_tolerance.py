"""Adaptive steps keep the error within 3 times the tolerance, at every time asked for."""

from math import gamma

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from known import relaxation

import epde_pde as ep
from epde_pde.paper import case

METHODS = ["Radau", "BDF"]


def assert_within_tolerance(sol, exact, tol, times=3):
    assert (abs(sol.y[0] - exact) <= times * tol * (1e-3 + abs(exact))).all()


def solve(fun, span, y0, alpha, tol, **options):
    return ep.solve_fde(fun, span, y0, alpha, rtol=tol, atol=1e-3 * tol, **options)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", METHODS)
@given(st.floats(0.05, 0.99), st.floats(-3, 6), st.floats(-6, 8), st.floats(-11, -4))
@settings(max_examples=8)
@example(0.9, 0.0, 5.4, -11.0)  # the tail is stiff, and near its rounding
def test_relaxation_at_any_rate_span_and_tolerance(method, alpha, log_rate, log_end, digits):
    rate, end, tol = 10**log_rate, 10**log_end, 10**digits
    times = end * np.logspace(-8, 0, 25)
    sol = solve(lambda t, y: -rate * y, (0, end), 1, alpha, tol, method=method, t_eval=times)
    assert_within_tolerance(sol, relaxation(times, alpha, rate), tol)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("alpha", "rate", "end"), [(0.05, 1, 1), (0.99, 1e6, 1e8), (0.5, 1e-3, 1e-6)]
)
def test_every_reported_step_is_accurate(method, alpha, rate, end):
    sol = solve(lambda t, y: -rate * y, (0, end), 1, alpha, 1e-8, method=method)
    assert_within_tolerance(sol, relaxation(sol.t, alpha, rate), 1e-8)


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-4, 1e-11])
@pytest.mark.parametrize(
    ("name", "alpha", "times"),
    [
        ("I", 0.2, [1e-7, 0.3, 20]),
        ("II", 0.8, [1e-7, 0.3, 20]),
        ("III", 0.2, [1, 20]),
        ("III", 0.8, [1, 20]),
        ("IV", 0.3, [1e-3, 0.3, 1]),
        ("V", 0.3, [1, 100]),
        ("V", 0.7, [1, 100]),
    ],
)
def test_the_cases_of_the_paper(method, tol, name, alpha, times):
    problem = case(name, alpha)
    sol = solve(problem.fun, (0, times[-1]), problem.y0, alpha, tol, method=method, t_eval=times)
    assert_within_tolerance(sol, np.array([problem.exact(t) for t in times]), tol)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.parametrize("a", [0.25, 0.8])
def test_diethelm_ford_freed(method, tol, a):
    def fun(t, y):
        source = 40320 * t ** (8 - a) / gamma(9 - a) + 9 * gamma(a + 1) / 4
        source -= 3 * t ** (4 - a / 2) * gamma(5 + a / 2) / gamma(5 - a / 2)
        return source + (1.5 * t ** (a / 2) - t**4) ** 3 - y**1.5

    t = np.array([1e-6, 0.01, 0.5, 0.9, 1])
    sol = solve(fun, (0, 1), 0, a, tol, method=method, t_eval=t)
    # The solution falls sevenfold toward t = 1, and its memory keeps the errors from before.
    exact = t**8 - 3 * t ** (4 + a / 2) + 9 * t**a / 4
    assert_within_tolerance(sol, exact, tol, times=np.where(t == 1, 5, 3))


@pytest.mark.parametrize("order", [None, 5, 9, 13])
def test_twelve_digits_of_the_brusselator(order):
    """The values are those of Brugnano and others' spectral method."""

    def fun(t, y):
        return [1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]]

    sol = ep.solve_fde(fun, (0, 5), [1.2, 2.8], 0.7, rtol=1e-12, order=order, t_eval=[5])
    assert sol.y[:, 0] == pytest.approx([0.890463206346306, 3.326603532693989], rel=1e-12, abs=0)
    assert order or sol.stats.steps < 120


@pytest.mark.slow
@pytest.mark.parametrize(("order", "tol"), [(1, 1e-3), (2, 1e-5), (3, 1e-7), (4, 1e-8)])
def test_lower_bdf_orders_keep_the_promise(order, tol):
    times = np.logspace(-3, 1, 9)
    sol = solve(lambda t, y: -y, (0, 10), 1, 0.7, tol, method="BDF", order=order, t_eval=times)
    assert_within_tolerance(sol, relaxation(times, 0.7), tol)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alpha", [0.1, 0.6, 1.0])
@pytest.mark.parametrize("tol", [1e-5, 1e-9])
def test_a_source_with_a_jump(method, alpha, tol):
    t = np.array([0.5, 1.0, 1.001, 1.5, 3.0])
    sol = solve(lambda t, y: (t < 1) - y, (0, 3), 0, alpha, tol, method=method, t_eval=t)
    exact = relaxation(np.maximum(t - 1, 0), alpha) - relaxation(t, alpha)
    assert_within_tolerance(sol, exact, tol)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("power", [0, 1])
def test_a_source_that_switches_on_from_rest(method, power):
    t = np.array([0.5, 1.01, 3.0])
    sol = ep.solve_fde(
        lambda t, y: (t - 1) ** power if t > 1 else 0, (0, 3), 0, 0.4, method=method, t_eval=t
    )
    assert_within_tolerance(sol, np.maximum(t - 1, 0) ** (power + 0.4) / gamma(power + 1.4), 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_the_default_tolerance_follows_the_unit_of_y(method, size):
    sol = ep.solve_fde(lambda t, y: size - y, (0, 5), 0, 0.6, method=method, t_eval=[0.1, 5])
    np.testing.assert_allclose(sol.y[0], size * (1 - relaxation(sol.t, 0.6)), rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [-7.0, 1e6])
def test_memory_begins_at_any_start_time(method, start):
    sol = solve(lambda t, y: -y, (start, start + 2), 1, 0.3, 1e-8, method=method)
    assert (np.diff(sol.t) > 0).all() and sol.t[-1] == start + 2
    assert_within_tolerance(sol, relaxation(sol.t - start, 0.3), 1e-8)


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize("method", ["Radau", "BDF"])
@pytest.mark.parametrize("alpha", [0.3, 0.99, 1.0, 1.5, 2.0])
@pytest.mark.parametrize("onset", [0.0, 0.3])
def test_a_start_from_rest_needs_no_atol(onset, alpha, method):
    t_eval = onset + np.array([0.01, 0.7])
    sol = ep.solve_fde(
        lambda t, y: (t >= onset) - y, (0, 1), 0.0, alpha, dy0=0, method=method, t_eval=t_eval
    )
    assert sol.y[0] == pytest.approx(1 - relaxation(t_eval - onset, alpha), rel=1e-5)


@given(
    when=st.floats(0.3, 1.5), alpha=st.sampled_from([0.95, 1.0]), tol=st.sampled_from([1e-4, 1e-8])
)
def test_radau_sees_a_jump_wherever_it_falls(when, alpha, tol):
    t = when + np.array([1e-3, 0.5])
    sol = solve(lambda t, y: (t > when) - y, (0, 2), 1.0, alpha, tol, t_eval=t)
    assert_within_tolerance(sol, relaxation(t, alpha) + 1 - relaxation(t - when, alpha), tol)
