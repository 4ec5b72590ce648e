"""`lags` and `history`."""

import gc
import math
import tracemalloc

import mpmath
import numpy as np
import pytest
from known import observed_order, relaxation
from scipy import sparse
from scipy.special import gamma

import epde_pde as ep

each_method = pytest.mark.parametrize("method", ["Radau", "BDF"])


def feedback(t, y, past):
    return -0.9 * past[0]


def by_the_method_of_steps(t, alpha, lag, y0):
    """Solve D y = −0.9 y(t − lag), where y was 1 before the start."""

    def power(k, order):
        return mpmath.mpf(t - k * lag) ** order / mpmath.gamma(order + 1)

    return float(
        1
        + sum(
            (-0.9) ** k * ((y0 - 1) * power(k, k * alpha) - 0.9 * power(k, (k + 1) * alpha))
            for k in range(min(math.ceil(t / lag), 300))
        )
    )


@pytest.mark.quick_cases(4)
@each_method
@pytest.mark.parametrize(
    ("alpha", "lag", "y0"), [(0.5, 1, 1), (0.1, 1, 1), (1, 1, 2), (0.8, 0.3, 2), (0.7, 1e-3, 1)]
)
def test_against_the_method_of_steps(alpha, lag, y0, method):
    times = [0.5, 1, 1.00001, 2.1, 3]
    sol = ep.solve_fde(
        feedback, (0, 3), y0, alpha, lags=[lag], history=1, method=method, t_eval=times, rtol=1e-5
    )
    wanted = [by_the_method_of_steps(t, alpha, lag, y0) for t in times]
    assert sol.y[0] == pytest.approx(wanted, abs=1e-5)
    assert lag > 0.1 or sol.stats.steps < 3 / lag / 5


@pytest.mark.parametrize("lag", [0.3, 0.004])
@pytest.mark.parametrize(
    ("way", "bound"),
    [
        ({}, 1e-6),
        ({"method": "BDF"}, 1e-6),
        ({"dt": 0.05}, 1e-4),
        ({"times": ep.graded((0, 2), 100, 3), "method": "BDF", "order": 3}, 3e-5),
    ],
)
def test_a_polynomial_with_itself_as_its_history(way, bound, lag):
    def fun(t, y, past, a):
        source = 2 * t ** (2 - a) / gamma(3 - a) - t ** (1 - a) / gamma(2 - a)
        return past[0] - y + source + 2 * lag * t - lag**2 - lag

    sol = ep.solve_fde(
        fun, (0, 2), 0, 0.7, lags=lag, history=lambda t: t**2 - t, args=(0.7,), t_eval=[2], **way
    )
    assert sol.y[0, 0] == pytest.approx(2, rel=bound)


@each_method
def test_steps_land_on_the_kinks(method):
    sol = ep.solve_fde(
        lambda t, y, past: -past.sum(axis=0) / 2, (5, 8), 1, 0.9, lags=[1, 0.7], method=method,
        history=lambda t: 1.0 * (t > 4.9), breakpoints=[4.9], rtol=1e-3,
    )  # fmt: skip
    for kink in (5.6, 5.7, 5.9, 6, 6.4, 6.7, 7.1, 7.7, 7.8):
        assert np.abs(sol.t - kink).min() < 1e-12


def test_a_given_step_that_ends_on_a_jump_sees_the_side_before_it():
    sol = ep.solve_fde(feedback, (0.1, 1), 2, 1, lags=[0.3], history=1, dt=0.1)
    wanted = [by_the_method_of_steps(t - 0.1, 1, 0.3, 2) for t in sol.t[1:]]
    assert sol.y[0, 1:] == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize("lag", [0.13, 1e-3])
@pytest.mark.parametrize("way", [{"method": "BDF", "order": 3}, {}])
def test_given_steps_have_order_three_under_stiff_feedback(way, lag):
    def fun(t, y, past):
        misses = y - t**6, past[0] - max(t - lag, 0) ** 6
        return 720 / gamma(6.5) * t**5.5 - 1e4 * (misses[0] * (lag > 0.1) + 0.8 * misses[1])

    errors = []
    for dt in (0.05, 0.025):
        sol = ep.solve_fde(fun, (0, 1), 0, 0.5, lags=[lag], dt=dt, rtol=1e-12, **way)
        errors.append(np.abs(sol.y[0] - sol.t**6).max())
    assert observed_order(errors) > 2.7 and errors[-1] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("jac", [None, lambda t, y, past: sparse.csc_array((2, 2))])
def test_a_lag_of_zero_is_the_present_in_a_stiff_complex_system(jac):
    rates = np.array([1e6, 1 + 1j])
    sol = ep.solve_fde(
        lambda t, y, past: -rates * past[1], (0, 1), [1, 1j], 0.6, lags=[2, 0], jac=jac, t_eval=[1]
    )
    assert sol.y[:, 0] == pytest.approx([1, 1j] * relaxation(1, 0.6, rates), abs=1e-8)
    assert sol.stats.steps < 200


@pytest.mark.quick_cases(1)
@each_method
@pytest.mark.parametrize("rtol", [1e-3, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_no_step_passes_over_the_echo_of_a_spike(method, rtol):
    """The first component switches on at t = 230, and the second adds up its rate much later."""

    def fun(t, y, past):
        return [y[0] * (1 - y[0]), past[0, 0] * (1 - past[0, 0])]

    sol = ep.solve_fde(
        fun, (0, 9000), [1e-100, 0], 1, lags=[5000], method=method, t_eval=[9000], rtol=rtol,
        atol=[0, rtol / 10],
    )  # fmt: skip
    assert sol.y[1, 0] == pytest.approx(1, rel=3 * rtol)


def test_a_result_just_behind_an_echo_does_not_see_the_warm_up():
    sol = ep.solve_fde(
        lambda t, y, past: [-y[0], past[0, 0] - y[1]], (0, 2), [1, 1], 0.3, lags=[1],
        mass=np.diag([1, 0]), t_eval=[1 + 2**-30, 2], method="BDF",
    )  # fmt: skip
    assert sol.y[1] == pytest.approx(relaxation([2**-30, 1], 0.3), rel=1e-6)


@pytest.mark.slow
def test_memory_is_bounded_by_the_longest_lag():
    held = {}

    def measuring(t, y, past):
        if t > 0.3 + 0.6 * len(held):
            gc.collect()
            held[t] = tracemalloc.get_traced_memory()[0]
        return -past[0]

    tracemalloc.start()
    ep.solve_fde(measuring, (0, 1), 1, 0.5, lags=[0.01, 0.2], dt=2e-3, t_eval=[1])
    tracemalloc.stop()
    early, late = held.values()
    assert late < early + 10_000


def test_vectorized_with_events_and_a_varying_order():
    sol = ep.solve_fde(
        lambda t, y, past: -past[0, ::-1, :], (0, 2), [1, 2], ep.VariableOrder(0.5), lags=[5],
        vectorized=True, events=lambda t, y: y[0],
    )  # fmt: skip
    assert sol.t_events[0] == pytest.approx([math.pi / 16], rel=1e-6)  # 1 = 2 √t / Γ(3/2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": [1, -0.5]}, r"lags\[1\] is -0.5, but a lag must not be negative"),
        ({"lags": [np.nan]}, "lags holds NaN"),
        ({"lags": [[1, 2]]}, "lags must be a list"),
        ({"lags": [1], "history": lambda t: [1, 2, 3]}, r"history gave shape \(3,\) at t = -1"),
        ({"lags": [1], "history": 1}, r"history gave shape \(\)"),
        ({"lags": [1], "history": lambda t: [1, np.nan if t > -0.5 else 1]}, r"history\(-0.* NaN"),
        ({"lags": [1], "history": lambda t: [1, 1j if t > -0.5 else 1]}, "history turned complex"),
        ({"history": [1, 2]}, "give lags too"),
    ],
)
def test_bad_delays_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ep.solve_fde(feedback, (0, 2), [1, 2], 0.5, **options)


@pytest.mark.parametrize(
    ("fun", "lags", "message"),
    [
        (lambda t, y: -y, [1], r"cannot be called as fun\(t, y, past\)"),
        (feedback, None, "give lags if one is the past"),
        (feedback, [lambda t: t / 2], "lags must be constant"),
    ],
)
def test_slips_with_delays_are_named(fun, lags, message):
    with pytest.raises(TypeError, match=message):
        ep.solve_fde(fun, (0, 2), 1, 0.5, lags=lags)


def test_a_tiny_lag_warns_of_no_result_that_nobody_wants():
    sol = ep.solve_fde(feedback, (0, 100), 1, 0.8, lags=[1e-12], t_eval=[1, 100])
    assert sol.y[0] == pytest.approx(relaxation([1, 100], 0.8, 0.9), rel=1e-6)
