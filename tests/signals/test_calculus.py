"""Derivatives and integrals of samples and of functions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import inverted, observed_order
from pymittagleffler import mittag_leffler
from scipy.special import erf, gamma, rgamma

import epde_pde as ep

OPERATORS = [
    ep.Tempered(0.4, 3),
    ep.Distributed(1, (0, 1)),
    ep.Exponential(2) + 3 * ep.Exponential(0),
    ep.Kernel(lambda z: z**-0.4 / (z**0.6 + 1.5)),
    ep.Caputo(1) + ep.Caputo(0.3),
    ep.Caputo(1.5) + ep.Caputo(1.2),
    ep.Caputo(1.5) + ep.Caputo(0.5),
]


def uneven(count, seed=0):
    return np.concatenate([[0], np.sort(np.random.default_rng(seed).uniform(0, 2, count - 2)), [2]])


def of_exponential(t, a, rate=1.0):
    """Return Caputo's derivative of exp(rate t), or its integral if ``a`` is negative."""
    whole = max(np.ceil(a), 0)
    return rate**whole * t ** (whole - a) * mittag_leffler(rate * t + 0j, 1.0, 1.0 + whole - a)


def applied(y, t, a, **options):
    return ep.differentiate(y, t, a, **options) if a > 0 else ep.integrate(y, t, -a, **options)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(0.02, 1), st.booleans(), st.integers(-20, 20), st.integers(0, 99))
def test_cubics_are_exact_at_any_times_and_in_any_unit(order, integral, decades, seed):
    a, unit, tau = -2.5 * order if integral else order, 10.0**decades, uneven(40, seed)
    wanted = 6 * tau ** (3 - a) * rgamma(4 - a) + tau ** (1 - a) * rgamma(2 - a)
    found = applied(tau**3 + tau, (5 + tau) * unit, a) * unit**a
    assert found[1:] == pytest.approx(wanted[1:], rel=2e-9)


@pytest.mark.parametrize(
    ("a", "degree"),
    [(0.5, 1), (0.3, 2), (0.5, 3), (1, 3), (1.5, 3), (2.3, 4), (-0.5, 1), (-1.7, 3)],
)
def test_the_stated_order(a, degree):
    errors = []
    for count in (100, 200):
        t = np.linspace(0, 1, count + 1)
        t += 0.3 / count * np.resize([0, 1, -1, 0.5], count + 1)
        found = applied(np.exp(t), t, a, degree=degree, rtol=1e-13)
        errors.append(np.abs(found - of_exponential(t, a))[1:].max())
    assert observed_order(errors) == pytest.approx(degree + 1 - max(a, 0), abs=0.2)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("operator", OPERATORS, ids=str)
@pytest.mark.parametrize("sampled", [True, False])
def test_any_operator(operator, sampled):
    def y(t):
        return t**2 * np.exp(-t)

    def symbol(z):
        return complex(operator.symbol(complex(z)))

    t = 2 * np.linspace(0, 1, 500) ** 1.5 if sampled else [0, 2]
    for function, power in ((ep.differentiate, 1), (ep.integrate, -1)):
        wanted = inverted(lambda z, power=power: 2 / (z + 1) ** 3 * symbol(z) ** power, 2.0)
        found = function(y(t) if sampled else y, t, operator)[-1]
        assert found == pytest.approx(wanted, abs=3e-6 if sampled else 1e-8)


@pytest.mark.parametrize("a", [0, 0.4, 1, 1.5])
def test_riemann_liouville_sees_the_start(a):
    t = uneven(30)
    found = ep.differentiate([2 + t, t], t, ep.RiemannLiouville(a))
    slope = t[1:] ** (1 - a) * rgamma(2 - a)
    assert found[:, 1:] == pytest.approx(np.array([2 * t[1:] ** -a * rgamma(1 - a) + slope, slope]))
    assert found[0, 0] == {0: 2, 0.4: np.inf, 1: pytest.approx(1), 1.5: -np.inf}[a]


@pytest.mark.parametrize("a", [0.5, -0.5])
def test_leading_shapes_complex_values_and_more_samples_than_a_block(a):
    t, rates = uneven(20_000), np.array([[1, 2j, -1], [0.5, 1j, 0.1]])[..., None]
    found = applied(np.exp(rates * t), t, a)
    assert found.shape == (2, 3, 20_000)
    assert found[..., ::997] == pytest.approx(of_exponential(t[::997], a, rates), abs=2e-9)


def test_many_signals():
    t, factors = uneven(20), np.arange(40.0)[:, None]
    assert ep.integrate(factors * t, t, 0.5) == pytest.approx(factors * t**1.5 / gamma(2.5))


def test_functions_are_followed_between_the_times():
    half = ep.differentiate(lambda t: np.exp(-(t**2) / 2), [0, 2], 0.5)
    assert half == pytest.approx([0, -0.650336936], abs=1e-9)  # by quadrature
    t = np.array([0, 1e-8, 0.3, 1])
    assert ep.differentiate(np.sqrt, t, 0.5)[1:] == pytest.approx(gamma(1.5), rel=1e-9)
    step = ep.integrate(lambda t: [t > 1 / 3, 1j], t, 0.5)
    assert step[:, -1] == pytest.approx(np.array([(2 / 3) ** 0.5, 1j]) / gamma(1.5), rel=1e-9)
    wave = ep.differentiate(lambda t: np.exp(100j * t), t, 0.7)
    assert wave == pytest.approx(of_exponential(t, 0.7, 100j), rel=1e-8)


def test_a_known_slope_at_the_start():
    found = ep.differentiate(lambda t: t + t**1.5, [0, 1], 1.5, dy0=1)
    assert found[-1] == pytest.approx(gamma(2.5), rel=1e-7)


@pytest.mark.parametrize(
    ("a", "error"),
    [(-2.5, 1e-10), (0.5, 1e-10), (1.5, 1e-10), (2.5, 1e-9), (4.5, 1e-6), (5.5, 3e-6)],
)
@pytest.mark.parametrize(
    "t", [[0, 1], [0, 1e-9, 1], [0, 0.5, 0.5 + 1e-13, 1 - 1e-11, 1], [0, 1, 100]], ids=str
)
def test_one_time_does_not_spoil_another(t, a, error):
    found = applied(np.exp, t, a)[t.index(1)]
    assert found == pytest.approx(of_exponential(1.0, a).real, rel=error)


def test_very_many_times_do_not_spoil_each_other():
    found = ep.differentiate(math.exp, t := np.linspace(0, 1, 100_001), 2.5)
    assert found == pytest.approx(np.exp(t) * erf(np.sqrt(t)), rel=1e-8)


@given(st.floats(-3, 3.5).filter(lambda a: abs(a) > 0.01), st.floats(-5, 5), st.integers(0, 99))
def test_a_function_at_times_of_any_spacing(a, frequency, seed):
    t = np.unique([0, *10 ** np.random.default_rng(seed).uniform(-14, 0, 6), 1])
    wanted = of_exponential(t[1:], a, rate := 1 + 1j * frequency)
    found = applied(lambda t: np.exp(rate * t), t, a)[1:]
    assert found == pytest.approx(wanted, abs=1e-7 * np.abs(wanted).max())


@pytest.mark.parametrize(
    ("power", "a"), [(1.1, 1.5), (1.5, 1.5), (2.2, 2.5), (0.1, 0.5), (7, 2.5), (0.1, -0.1), (7, -1)]
)
def test_a_power_keeps_its_digits_at_early_and_late_times(power, a):
    t = np.array([0, 1e-9, 1])
    wanted = gamma(power + 1) / gamma(power + 1 - a) * t[1:] ** (power - a)
    assert applied(lambda t: t**power, t, a)[1:] == pytest.approx(wanted, rel=1e-7, abs=0)


@pytest.mark.parametrize("corner", [0.3, 1 / 3])
@pytest.mark.parametrize(("power", "a"), [(0, 0.5), (1, 0.5), (1, 1), (1, 1.5), (2, 1.5)])
def test_a_load_that_sets_in_at_one_of_the_times_or_between_them(power, a, corner):
    t = np.arange(11) / 10
    found = ep.differentiate(lambda t: (t > corner) * (t - corner) ** power, t, a)
    later = gamma(power + 1) / gamma(power + 1 - a) * (t[4:] - corner) ** (power - a)
    assert found == pytest.approx([0, 0, 0, 0, *later], abs=1e-9)


def test_a_polynomial_below_the_order_gives_zero_and_no_warning():
    found = ep.differentiate(lambda t: [t * t + 3 * t, 5], [0, 0.3, 7], 2.5)
    assert found == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("y", "t", "a", "message"),
    [
        (lambda t: 1 + t**1.1, [0, 1], 1.5, r"first at t\[1\] = 1.0, .* pass dy0"),
        (np.sqrt, [0, 1], 1.5, "not smooth enough"),
        (lambda t: abs(t - 0.5), [0, 0.5, 1], 2.5, r"1 of the times, first at t\[2\] = 1.0,"),
        (np.exp, [0, 1e-9], 2.5, "magnifies its rounding"),
        (np.exp(np.linspace(0, 1, 2001)), np.linspace(0, 1, 2001), 4.5, "samples lie so close"),
    ],
)
def test_a_derivative_that_cannot_be_trusted_gets_a_warning(y, t, a, message):
    with pytest.warns(ep.AccuracyWarning, match=message):
        ep.differentiate(y, t, a)


def test_close_samples_do_not_magnify_noise_in_the_steps_beside_them():
    t = np.sort(np.append(whole := np.linspace(0, 1, 50), whole[:-1] + 1e-9))
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(t))
    assert np.abs(ep.integrate(noise, t, 0.5)).max() < 2e-3


def test_later_samples_do_not_reach_back():
    t = np.append(np.linspace(0, 100, 11), 100 + np.geomspace(1e-3, 1, 9))
    assert ep.differentiate(1.0 * (t > 100), t, 0.5)[:11] == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("y", "t", "options", "message"),
    [
        ([0, 1, np.nan], [0, 1, 2], {}, "y holds NaN or infinity at index 2"),
        ([[0, 1], [np.inf, 0]], [0, 1], {}, "at index 1, 0"),
        (np.ma.masked_greater([0, 999, 1], 9), [0, 1, 2], {}, "index 1, or is masked"),
        ([0, 1, 2], [0, np.nan, 2], {}, "t holds NaN or infinity at index 1"),
        ([0, 1, 2], [0, 2, 1], {}, "increase strictly.* at index 2"),
        ([0, 1, 2], [0, 0, 1], {}, "increase strictly.* at index 1"),
        (np.zeros((3, 2)), [0, 1, 2], {}, "last axis"),
        ([1], [0], {}, "at least one later time"),
        ([0, 1], [0, 1], {"degree": 0}, "degree must be"),
        (np.sin, [0, 1], {"degree": 3}, "degree is for samples"),
        (lambda t: np.nan if t == 1 else 0, [0, 1], {}, r"y\(1\) holds NaN"),
        (lambda t: hash(t) % 997, [0, 1], {}, "too rough"),
    ],
)
@pytest.mark.parametrize("function", [ep.differentiate, ep.integrate])
def test_bad_input_is_refused(function, y, t, options, message):
    with pytest.raises(ValueError, match=message):
        function(y, t, 0.5, **options)


@pytest.mark.parametrize("unit", [1.0, 2.0**-60])
def test_the_warning_names_the_sample_and_a_relative_error(unit):
    """Rounding of eps in y shows as eps (2 / h)² in y″ = 2, where y is about 1."""
    t = 1.7e9 + np.array([0, 0.25, 0.5, 0.75, 1, 1 + 2.0**-20])
    with pytest.warns(ep.AccuracyWarning, match=r"t\[5\] = 1700000001.000001, .*relative.* 5e-04"):
        ep.differentiate(unit * (t - t[0]) ** 2, t, 2)
