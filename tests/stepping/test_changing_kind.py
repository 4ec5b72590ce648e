"""Equations that are held and released, that start from zero through rounding, or that disagree."""

import subprocess
import sys
from math import gamma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import relaxation
from scipy.integrate import quad

import epde_pde as ep

each_method = pytest.mark.parametrize("method", ["Radau", "BDF"])


def forced_relaxation(source, t, alpha, rate, **options):
    """Solve D^α y = source − rate y from rest by Duhamel's integral, given the source's slope."""

    def integrand(s):
        return source(s) * (1 - relaxation(t - s, alpha, rate)) / rate

    return quad(integrand, 0, t, epsabs=0, epsrel=1e-10, limit=200, **options)[0]


@each_method
def test_the_memory_of_a_held_solution_is_right_when_it_is_released(method):
    """While y = t is held, D y + y is known, and after that it is zero."""
    sol = ep.solve_fde(
        lambda t, y: -y - 1e8 * (t <= 1) * (y - t), (0, 2), 0, 0.6,
        breakpoints=[1], method=method, t_eval=[2],
    )  # fmt: skip
    assert sol.y[0, 0] == pytest.approx(0.1606764, rel=3e-6)


@each_method
def test_a_wave_remembers_how_it_was_held(method):
    def fun(t, y):
        return 6 * t**1.5 / gamma(2.5) - (1 + 1e9 * (t <= 1)) * (y - t**3)

    sol = ep.solve_fde(fun, (0, 2), 0, 1.5, dy0=0, breakpoints=[1], method=method, t_eval=[2])
    assert sol.y[0, 0] == pytest.approx(8, rel=3e-6)


@each_method
def test_a_law_in_one_plus_y_is_loaded_from_rest(method):
    def fun(t, y):
        return (200 * t**2 - 1000 * (1 + y - 1 / (1 + y))) / 800

    sol = ep.solve_fde(fun, (0, 1), 0, 0.2, method=method)
    assert sol.y[0, -1] == pytest.approx(0.06902311, rel=1e-6)
    assert sol.stats.rejected < sol.stats.steps / 4


@each_method
@pytest.mark.parametrize(
    ("load", "slope"),
    [
        (lambda t: 1 - np.cos(t), np.sin),
        (lambda t: 1 + np.tanh(50 * t - 25), lambda t: 50 / np.cosh(50 * t - 25) ** 2),
        (lambda t: max(t - 0.5, 0) ** 2, lambda t: 2 * max(t - 0.5, 0)),
    ],
    ids=["cosine", "tanh", "late"],
)
def test_a_load_and_a_law_that_both_round(load, slope, method):
    sol = ep.solve_fde(lambda t, y: load(t) - 9 * ((1 + y) - 1), (0, 1), 0, 0.5, method=method)
    exact = forced_relaxation(slope, 1, 0.5, 9, points=[0.5])
    assert sol.y[0, -1] == pytest.approx(exact, rel=3e-6)
    assert sol.stats.steps + sol.stats.rejected < 1000


@each_method
def test_an_early_result_from_rest_keeps_its_relative_accuracy(method):
    def fun(t, y):
        return 6 * t**2.5 / gamma(3.5) + 1e12 * (t > 0.5)

    sol = ep.solve_fde(fun, (0, 1), 0, 0.5, method=method, t_eval=[1e-6, 1e-3, 1])
    assert sol.y[0, :2] == pytest.approx([1e-18, 1e-9], rel=3e-6, abs=0)


@pytest.mark.quick_cases(1)
@each_method
@pytest.mark.parametrize("atol", [None, 1e-12])
@given(st.floats(0.5, 1), st.floats(0.5, 2), st.floats(0.5, 2))
@settings(max_examples=3)
def test_two_fractional_powers_of_quantities_that_start_at_zero(method, atol, alpha, p, q):
    def fun(t, y):
        source = np.array(
            [t ** (1 - alpha) / gamma(2 - alpha), 6 * t ** (3 - alpha) / gamma(4 - alpha)]
        )
        return source + t ** (p + 3 * q) - y[0] ** p * y[1] ** q

    sol = ep.solve_fde(fun, (0, 1), [0, 0], alpha, method=method, rtol=1e-9, atol=atol)
    assert sol.y[:, -1] == pytest.approx([1, 1], rel=3e-9)


@pytest.mark.slow
@each_method
def test_a_chain_that_fills_from_nothing_at_fractional_rates(method):
    def run(size, **steps):
        def fun(t, y):
            a, b, c = size(y) ** [1.5, 0.7, 1.5]
            return [t - a, a - b, (a - c) * b]

        return ep.solve_fde(fun, (0, 2), [0, 0, 0], 0.8, **steps).y[:, -1]

    on_a_grid = run(abs, times=ep.graded((0, 2), 200, 2))
    assert run(np.positive, method=method, rtol=1e-9) == pytest.approx(on_a_grid, rel=1e-6)


@each_method
def test_a_solution_that_leaves_the_domain_of_fun_fails_without_a_false_cause(method):
    with pytest.raises(ep.ConvergenceError, match="atol") as caught:
        ep.solve_fde(lambda t, y: -1 + 0 * np.sqrt(y), (0, 2), 1, 0.5, method=method)
    assert caught.value.t == pytest.approx(gamma(1.5) ** 2, rel=1e-4)
    assert "chatter" not in str(caught.value)


@each_method
def test_data_that_are_as_rough_as_rounding_are_not_said_to_chatter(method):
    with pytest.warns(ep.AccuracyWarning, match=r"y\[0\].*rounding.*atol"):
        ep.solve_fde(lambda t, y: np.sin(1e13 * t) - y, (0, 1), 1, 0.1, method=method, rtol=1e-4)


@pytest.mark.parametrize("steps", [{}, {"method": "BDF"}, {"dt": 0.01}])
@pytest.mark.parametrize("source", [0, 1])
def test_initial_values_that_contradict_an_algebraic_equation_are_named(source, steps):
    def run(w0, u0):
        return ep.solve_fde(
            lambda t, y: [source - y[1], y[0] - y[1] - y[1] ** 3], (0, 1), [w0, u0], 0.5,
            mass=np.diag([1, 0]), **steps,
        ).y[:, -1]  # fmt: skip

    with pytest.warns(ep.AccuracyWarning, match=r"algebraic equation.*y\[1\]"):
        dropped = run(0, 1)
    assert dropped == pytest.approx(run(0, 0), rel=1e-5, abs=1e-30)
    assert run(2, 1) == pytest.approx(run(2, 0), rel=1e-5)  # and these agree, with no warning


@pytest.mark.parametrize(
    ("alpha", "order", "angle", "unstable"),
    [
        (0.99, 5, 2.0, True),
        (0.8, 5, 2.0, True),
        (1.0, 4, 1.5, True),
        (1.0, 3, 1.0, True),
        (1.0, 2, 1.0, False),
        (1.0, 4, 0.05, False),
        (0.99, 5, 30.0, False),
    ],
)
def test_given_steps_warn_if_they_amplify_an_oscillation(alpha, order, angle, unstable):
    """The mode turns by this angle in each step. It keeps its size, and a forcing builds it up."""
    growth = (100j * angle) ** alpha

    def run():
        def fun(t, y):
            return growth * y + t**3 * np.exp(5j * t)

        options = {"method": "BDF", "order": order, "dt": 0.01}
        return np.abs(ep.solve_fde(fun, (0, 3), 1 + 0j, alpha, **options).y).max()

    if unstable:
        with pytest.warns(ep.AccuracyWarning, match=f"unstable.*order={order}"):
            assert run() > 1e3
    else:
        assert run() < 30


def test_an_oscillation_that_truly_grows_gets_no_warning():
    sol = ep.solve_fde(
        lambda t, y: (2 + 9j) * y, (0, 3), 1 + 0j, 1, method="BDF", order=4, dt=0.005
    )
    assert sol.y[0, -1] == pytest.approx(np.exp(6 + 27j), rel=1e-3)


def test_no_result_needs_extended_precision():
    code = """
import numpy as np, scipy.linalg, scipy.optimize, scipy.sparse.linalg, scipy.special
np.longdouble, np.clongdouble = np.float64, np.complex128
import epde_pde as ep
print(ep.solve_fde(lambda t, y: -y, (0, 1), 1, 0.5, rtol=1e-12).y[0, -1])
print(ep.solve_fde(lambda t, y: [y[1], -y[0]], (0, 9), [1, 0], 1, rtol=1e-11).y[0, -1])
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=100)
    exact = [relaxation(1, 0.5), np.cos(9)]
    assert list(map(float, printed.split())) == pytest.approx(exact, rel=3e-12)


@pytest.mark.parametrize("switch", [0.7, 1.14, 1.41])
def test_a_jump_that_nobody_named_is_seen_in_the_velocity(switch):
    """The rounding that a run from rest finds ahead must not excuse an error in a tiny step."""
    sol = ep.solve_fde(lambda t, y: (t < switch) - y, (0, 30), 0, 2, dy0=0, rtol=1e-8, t_eval=[5])
    assert sol.y[0, 0] == pytest.approx(np.cos(5 - switch) - np.cos(5), abs=3e-8)


def test_a_start_that_fails_points_at_the_guess_for_an_algebraic_field():
    with pytest.raises(ep.ConvergenceError, match=r"initial value of y\[1\]"):
        ep.solve_fde(
            lambda t, y: [-y[1], np.expm1(y[1] / 0.025) - y[0]], (0, 1), [1, 9], 0.5,
            mass=np.diag([1, 0]),
        )  # fmt: skip
