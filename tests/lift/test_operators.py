"""Orders above 1, sums, tempered and distributed operators."""

import mpmath
import numpy as np
import pytest
from known import inverse_laplace, relaxation_with_symbol

import epde_pde as ep
from epde_pde import Caputo, Distributed, Tempered

# y(1) and y(10) for A y = −y, y(0) = 1, by Laplace inversion.
RELAXATIONS = [
    (Caputo(0.3) + Caputo(0.8), [0.6017155264865, 0.3250165886501]),
    (Tempered(0.5, 1), [0.3217630126542, 0.0011444052810]),
    (Distributed(lambda a: 1.0, (0, 1)), [0.4103055015910, 0.2286617804257]),
]
STEPS = {
    "adaptive": {"rtol": 1e-10, "atol": 1e-10},
    "uniform": {"dt": 0.005},
    "given": {"times": np.union1d(ep.graded((0, 1), 300, 3), np.linspace(1, 10, 901))},
}


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(("operator", "exact"), RELAXATIONS)
@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("method", ["Radau", "BDF"])
def test_relaxation(operator, exact, steps, method):
    options = {"method": method, "order": 5, "t_eval": [1, 10], **STEPS[steps]}
    sol = ep.solve_fde(lambda t, y: -y, (0, 10), 1, operator, **options)
    np.testing.assert_allclose(sol.y[0], exact, atol=1e-9, rtol=0)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", ["Radau", "BDF"])
@pytest.mark.parametrize(
    ("operator", "symbol"),
    [
        (Caputo(1.05), lambda z: z**1.05),
        (Caputo(1.5), lambda z: z**1.5),
        (3 * Caputo(1.8) + Tempered(0.4, 2), lambda z: 3 * z**1.8 + z * (z + 2) ** -0.6),
        (Distributed(2, (0.5, 1.6)), lambda z: 2 * (z**1.6 - z**0.5) / mpmath.log(z)),
    ],
)
def test_orders_above_one_keep_the_tolerance(method, operator, symbol):
    times = [1e-3, 1, 8]
    options = {"method": method, "rtol": 1e-7, "atol": 1e-7, "t_eval": times, "dy0": 0}
    sol = ep.solve_fde(lambda t, y: -y, (0, 8), 1, operator, **options)
    exact = [relaxation_with_symbol(symbol, t) for t in times]
    np.testing.assert_allclose(sol.y[0], exact, atol=1e-6, rtol=0)


def test_any_order_takes_its_initial_derivatives():
    exact = inverse_laplace(
        lambda z: (z**2.4 + 2 * z**1.4 + 3 * z**0.4 + 4 * z**-0.6) / (z**3.4 + 1), 2
    )
    sol = ep.solve_fde(lambda t, y: -y, (0, 2), 1, 3.4, dy0=[[2], [3], [4]], rtol=1e-10)
    assert sol.y[0, -1] == pytest.approx(exact, rel=1e-9)


def test_whole_orders_are_exact_at_any_tolerance():
    sol = ep.solve_fde(lambda t, y: 6.0, (0, 2), 1, 3, dy0=[2, 4], dt=0.5, rtol=0.1)
    np.testing.assert_allclose(sol.y[0], 1 + 2 * sol.t + 2 * sol.t**2 + sol.t**3, rtol=1e-13)


@pytest.mark.slow
def test_brusselator():
    """The reference is that of Guglielmi and Hairer, arXiv 2506.04188."""

    def fun(t, u):
        x, y = u
        return [1 - 4 * x + x * x * y, 3 * x - x * x * y]

    options = {"dy0": [1, 0], "rtol": 1e-9, "atol": 1e-9, "t_eval": [220]}
    sol = ep.solve_fde(fun, (0, 220), [1.2, 2.8], [1.3, 0.8], **options)
    np.testing.assert_allclose(sol.y[:, 0], [1.0097684171, 2.1581264031], atol=1e-8, rtol=0)


@pytest.mark.slow
def test_six_terms_over_a_long_time():
    operator = Caputo(3) + Caputo(2.5) + Caputo(2) + 4 * Caputo(1) + Caputo(0.5)
    options = {"dy0": [[1], [-1]], "rtol": 1e-6, "atol": 1e-6, "t_eval": [10, 5000]}
    sol = ep.solve_fde(lambda t, y: 6 * np.cos(t) - 4 * y, (0, 5000), 1, operator, **options)
    np.testing.assert_allclose(sol.y[0], np.sqrt(2) * np.sin(sol.t + np.pi / 4), atol=1e-5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("method", "tol"), [("Radau", 1e-8), ("BDF", 1e-4)])
def test_bagley_torvik_with_its_load_switched_off(method, tol):
    options = {"dy0": 0, "rtol": tol, "atol": tol, "t_eval": [5, 30], "method": method}
    sol = ep.solve_fde(lambda t, y: 8 * (t < 1) - y, (0, 30), 0, Caputo(2) + Caputo(1.5), **options)
    by_inversion = [-0.45564134053841, 0.035879382882638]
    np.testing.assert_allclose(sol.y[0], by_inversion, atol=10 * tol, rtol=0)


@pytest.mark.parametrize(("alpha", "order"), [(1.45, 5), (1.7, 4), (1.95, 3)])
def test_an_unstable_bdf_order_is_avoided_or_warned_of(alpha, order):
    def run(**options):
        return ep.solve_fde(lambda t, y: -y, (0, 4), 1, alpha, dy0=0, method="BDF", **options)

    with pytest.warns(ep.AccuracyWarning, match=f"order={order - 1}"):
        run(order=order, dt=0.1)
    np.testing.assert_array_equal(run(rtol=1e-3).y, run(rtol=1e-3, order=order - 1).y)


def test_operators_form_an_algebra():
    half = Caputo(0.5)
    assert half + half == np.float64(2) * half == (4 * half) / 2
    assert Tempered(0.5, 0) == half == half + 0 * Caputo(0.9)
    assert Tempered(1, 3) == Caputo(0.1 * 3 + 0.7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: -2 * Caputo(0.5), "must not be negative"),
        (lambda: Caputo(0.5) - Caputo(0.3), "positive weight"),
        (lambda: Caputo(0.5) + 0.3, r"Caputo\(order\)"),
        (lambda: Tempered(0.5, -1), "rate must be zero or positive"),
        (lambda: Tempered(1.5, 1), r"\(0, 1\]"),
        (lambda: Distributed(1, (0.5, 0.5)), "empty"),
        (lambda: Distributed(lambda a: a - 0.5, (0, 1)), "weight is negative"),
        (lambda: Distributed(0, (0, 1)), "weight is zero"),
    ],
)
def test_bad_operators_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
