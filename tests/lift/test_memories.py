"""Kernels that are given by their transforms, exponentials, and Riemann–Liouville terms."""

import cmath
import math

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from known import inverse_laplace, observed_order, relaxation, relaxation_with_symbol
from scipy.special import expm1, gamma, log1p, wofz

import epde_pde as ep
from epde_pde.lift.rules import Window

STEPS = [{}, {"method": "BDF"}, {"method": "BDF", "dt": 0.005, "order": 4}]
TRANSFORMS = {
    "power": lambda z: z**-0.3,
    "nearly flat": lambda z: z**-0.98,
    "tempered": lambda z: (z + 3) ** -0.5,
    "Prony": lambda z: 1 / z + sum(1 / (z + 10.0**k) for k in range(-3, 6)),
    "Atangana–Baleanu": lambda z: z**-0.4 / (z**0.6 + 1.5),
    "Prabhakar": lambda z: z**-0.7 * (1 + 2 * z**-0.9) ** -0.5,
    "with a viscosity": lambda z: 0.1 + 1 / (z + 1) + 1 / (z + 1.001),
}


def decay(operator, times, **options):
    return ep.solve_fde(lambda t, y: -y, (0, times[-1]), 1.0, operator, t_eval=times, **options).y[
        0
    ]


def check_fit(transform, window):
    modes = ep.WindowRule().modes(ep.Kernel(transform), window)
    z = 1j * np.geomspace(1 / window.longest, 10 / window.shortest, 1777)
    assert np.abs(modes(z) * z * transform(z) - 1).max() < 1.2 * window.tolerance
    assert modes.rates.min() >= 0 < modes.gains.min()
    assert len(modes) <= 1.5 * len(ep.WindowRule().modes(ep.Caputo(0.5), window))


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("window", [(1e-2, 10, 1e-4), (1e-9, 1e3, 1e-8), (1e-5, 1e3, 1e-12)])
def test_a_fit_is_accurate_positive_and_small(name, window):
    check_fit(TRANSFORMS[name], Window(*window))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.floats(-3, 3), st.floats(0.02, 1), st.floats(-6, 6)), min_size=1, max_size=4
    ),
    st.floats(-30, 30),
    st.integers(4, 11),
)
def test_any_mixture_is_fitted_in_any_unit(terms, unit, digits):
    def transform(z):
        return sum(10**w * (z * 10**unit + 10**rate) ** -p for w, p, rate in terms)

    check_fit(transform, Window(1e-5 * 10**unit, 100 * 10**unit, 10.0**-digits))


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("steps", STEPS)
def test_relaxation_under_a_kernel(name, steps):
    transform, times = TRANSFORMS[name], [0.5, 2.0]
    wanted = [relaxation_with_symbol(lambda z: z * transform(z), t) for t in times]
    assert decay(ep.Kernel(transform), times, **steps) == pytest.approx(wanted, rel=2e-6)


def test_kernels_add_to_and_scale_with_the_other_operators():
    kernel = ep.Kernel(lambda z: 1 / cmath.sqrt(z + 2))  # which takes no arrays
    operator = 2 * kernel + ep.Caputo(0.7) / 2 + 3 * ep.Exponential(5) + ep.Caputo(1.2)

    def symbol(z):
        return 2 * z / (z + 2) ** 0.5 + z**0.7 / 2 + 3 * z / (z + 5) + z**1.2

    assert operator.symbol(3.0) == pytest.approx(symbol(3.0))
    assert decay(operator, [2.0], dy0=0) == pytest.approx(relaxation_with_symbol(symbol, 2.0))
    assert kernel + kernel != kernel != ep.Kernel(lambda z: 1 / z)


@pytest.mark.parametrize("operator", [2 * ep.Exponential(3), ep.Kernel(lambda z: 2 / (z + 3))])
@pytest.mark.parametrize(
    ("steps", "error"),
    [
        ({}, 1e-6),
        ({"method": "BDF"}, 2e-6),
        ({"dt": 0.02}, 1e-5),
        ({"method": "BDF", "dt": 0.02}, 2e-2),
    ],
)
def test_a_bounded_kernel_makes_the_solution_jump(operator, steps, error):
    """At once, k(0) (y − y₀) = −y. Then y = (2 / 3) exp(−t), also within the first given step."""
    times = np.array([0, 1e-14, 1e-3, 0.03, 1])
    wanted = np.where(times, 2 / 3 * np.exp(-times), 1)
    assert decay(operator, times, **steps) == pytest.approx(wanted, rel=error)


@pytest.mark.parametrize("options", [{}, {"breakpoints": [1]}, {"method": "BDF"}])
def test_a_jump_of_the_load_passes_through_a_bounded_kernel(options):
    sol = ep.solve_fde(
        lambda t, y: 1.0 * (t <= 1),
        (0, 2),
        0.0,
        ep.Exponential(3),
        t_eval=[0.5, 1.001, 2],
        **options,
    )
    assert sol.y[0] == pytest.approx([2.5, 3, 3], rel=2e-6)


def test_a_nonlinear_jump():
    sol = ep.solve_fde(lambda t, y: -(y**2), (0, 1), 2.0, ep.Exponential(1))
    assert sol.y[0, :2] == pytest.approx([2, 1])  # y − 2 = −y²
    assert 2 * np.log(sol.y[0, -1]) - 1 / sol.y[0, -1] == pytest.approx(-2)  # (1 + 2 y) y' = −y²


@pytest.mark.parametrize("method", ["Radau", "BDF"])
@pytest.mark.parametrize("start", [0, 7])
def test_a_jump_ends_at_the_stable_root(method, start):
    """2 (y − 0.1) = 3 y (1 − y) has a negative root too, where Newton's method would go."""
    span, operator = (start, start + 20), 2 * ep.Exponential(1)
    sol = ep.solve_fde(lambda t, y: 3 * y * (1 - y), span, 0.1, operator, method=method)
    assert sol.y[0, [1, -1]] == pytest.approx([(1 + 3.4**0.5) / 6, 1], rel=1e-5)


@pytest.mark.parametrize("fun", [lambda t, y: y**2, lambda t, y: 3 * y])
def test_a_jump_that_runs_away_is_named(fun):
    with pytest.raises(ep.ConvergenceError, match="no stable value to jump to"):
        ep.solve_fde(fun, (0, 1), 1.0, ep.Exponential(1))


def test_a_kernel_whose_transform_is_a_special_function():
    """k = 1 / √(π (1 + s)), and D y = k drives y from 0 to 1 at once."""
    kernel = ep.Kernel(lambda z: wofz(1j * np.sqrt(z)) / np.sqrt(z))
    sol = ep.solve_fde(lambda t, y: (np.pi * (1 + t)) ** -0.5, (0, 50), 0.0, kernel)
    assert sol.y[0, 1:] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda z: z**0.5, "positive imaginary part at z = .*not the symbol"),
        (lambda z: 1 / (z + 1) ** 2, r"negative real part at z = \d\.\d+i"),
        (lambda z: (z + 1) / ((z + 1) ** 2 + 0.2), r"not completely monotone.*misses by .* near"),
        (lambda z: 1 / (z + 1) - 0.01 / (z + 3), "not completely monotone"),
        (lambda z: np.exp(z**0.5) * np.exp(-(z**0.5)) / z, "neither overflows nor cancels"),
    ],
)
def test_a_kernel_that_is_not_completely_monotone_is_refused(transform, message):
    with pytest.raises(ValueError, match=message):
        decay(ep.Kernel(transform), [1.0])


def test_a_load_that_stops_under_a_damping_of_that_kind():
    sol = ep.solve_fde(
        lambda t, y: (t < 1) - y, (0, 2), 1.0, ep.Caputo(2) + ep.RiemannLiouville(0.5), dy0=0,
        breakpoints=[1], t_eval=[2],
    )  # fmt: skip

    def response(t, load):
        return inverse_laplace(lambda z: load(z) / (z**2 + z**0.5 + 1), t)

    wanted = response(2, lambda z: z + 1 / z) - response(1, lambda z: 1 / z)
    assert sol.y[0, 0] == pytest.approx(wanted, abs=1e-6)


def test_other_slips_are_refused():
    with pytest.raises(TypeError, match="numpy or cmath"):
        decay(ep.Kernel(lambda z: 1 / math.sqrt(z)), [1.0])
    with pytest.raises(TypeError, match="function of z"):
        ep.Kernel(0.5)
    with pytest.raises(ValueError, match="rate must be zero or positive"):
        ep.Exponential(-1)
    for operator in (ep.Exponential(0), ep.Kernel(lambda z: 1 / z)):
        with pytest.raises(ValueError, match="single Caputo orders"):
            decay(operator, [1.0], rule=ep.GaussJacobi(10))


def fokker_planck(alpha, end, **options):
    """y' = −D^(1−α) y has the solution E_α(−t^α)."""
    operator = ep.Caputo(1) + ep.RiemannLiouville(1 - alpha)
    return ep.solve_fde(lambda t, y: 0, (0, end), 1.0, operator, **options)


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95, 1])
@pytest.mark.parametrize(("method", "rtol"), [("Radau", 1e-6), ("Radau", 1e-11), ("BDF", 1e-6)])
def test_riemann_liouville_relaxation(alpha, method, rtol):
    sol = fokker_planck(alpha, 3, method=method, rtol=rtol)
    assert sol.y[0] == pytest.approx(relaxation(sol.t, alpha), rel=2 * rtol, abs=0)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_uniform_steps_keep_their_order_with_it(order):
    runs = [
        fokker_planck(0.4, 1, method="BDF", order=order, dt=dt, rtol=1e-13)
        for dt in (1 / 80, 1 / 160)
    ]
    errors = [abs(run.y[0, -1] - relaxation(1.0, 0.4)) for run in runs]
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


def test_riemann_liouville_terms_in_a_system():
    damped = ep.Caputo(2) + ep.RiemannLiouville(0.5) + 2 * ep.RiemannLiouville(0.2)
    sol = ep.solve_fde(lambda t, y: [-y[0], y[0]], (0, 1), [1j, 0], [damped, 1], dy0=[0, 0])

    def transform(z):
        return z / (z**2 + z**0.5 + 2 * z**0.2 + 1)

    wanted = [inverse_laplace(transform, 1), inverse_laplace(lambda z: transform(z) / z, 1)]
    assert sol.y[:, -1] == pytest.approx(1j * np.array(wanted), rel=2e-6)


def test_alone_it_keeps_an_initial_value_only_against_a_singular_source():
    operator = ep.RiemannLiouville(0.4)
    sol = ep.solve_fde(lambda t, y: t**-0.4 / gamma(0.6), (0, 1), 1.0, operator, t_eval=[0.1, 1])
    assert sol.y[0] == pytest.approx(1, rel=2e-6)
    with pytest.warns(ep.AccuracyWarning, match="initial value has no effect"):
        sol = ep.solve_fde(lambda t, y: 1, (0, 1), 1.0, operator)
    assert sol.y[0, -1] == pytest.approx(1 / gamma(1.4))


def test_orders_above_one_need_a_start_from_rest():
    operator = ep.Caputo(2) + ep.RiemannLiouville(1.5)
    sol = ep.solve_fde(lambda t, y: 8 * (t < 1) - y, (0, 5), 0, operator, dy0=0, breakpoints=[1])
    assert sol.y[0, -1] == pytest.approx(-0.45564134053841, rel=1e-5)  # by Laplace inversion
    with pytest.raises(ValueError, match="needs zero initial values"):
        decay(operator, [1.0], dy0=0)


def tempered_terms(count):
    return sum(ep.Tempered(0.5, 1 + k) / count for k in range(count))


LONG_SUMS = {
    "30 tempered": lambda: tempered_terms(30),
    "100 tempered": lambda: tempered_terms(100),
    "Prony": lambda: sum(ep.Exponential(rate) for rate in np.geomspace(1e-3, 1e6, 300)),
    "mixed": lambda: ep.Caputo(1) + sum(ep.Tempered(k / 21, 4.0 ** (k - 5)) for k in range(1, 21)),
}


@pytest.mark.parametrize("name", LONG_SUMS)
def test_a_long_sum_takes_the_modes_of_one_term(name):
    operator, window = LONG_SUMS[name](), Window(1e-6, 10, 1e-8)
    modes, z = ep.WindowRule().modes(operator, window), 1j * np.geomspace(0.1, 1e7, 777)
    assert len(modes) <= 1.5 * len(ep.WindowRule().modes(ep.Caputo(0.5), window))
    assert np.abs(modes(z) * operator.symbol(z) - 1).max() < 1.2 * window.tolerance


def test_relaxation_under_a_hundred_tempered_terms():
    wanted = relaxation_with_symbol(
        lambda z: sum(z / (z + k) ** 0.5 for k in range(1, 101)) / 100, 0.2
    )
    assert decay(tempered_terms(100), [0.2]) == pytest.approx(wanted, rel=3e-6)


@pytest.mark.parametrize("version", ["1.14.1", scipy.__version__])
def test_the_havriliak_negami_recipe_keeps_ten_digits(version, monkeypatch):
    """Some versions of SciPy need another way to solve non-negative least squares."""
    monkeypatch.setattr(scipy, "__version__", version)
    operator = ep.Kernel(lambda z: expm1(0.8 * log1p((2 * z) ** 0.6)) / z)
    wanted = relaxation_with_symbol(lambda z: (1 + (2 * z) ** 0.6) ** 0.8 - 1, 1.0)
    assert decay(operator, [1.0], rtol=1e-10) == pytest.approx(wanted, rel=3e-10)
