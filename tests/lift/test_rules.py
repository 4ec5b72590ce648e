"""θ-rules approximate 1 / A(z), with positive weights."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import relaxation

import epde_pde as ep
from epde_pde.lift import rules
from epde_pde.lift.rules import Window

orders = st.floats(0.01, 0.999)


def assert_fits(operator, symbol, window):
    modes = ep.WindowRule().modes(operator, window)
    assert (modes.gains > 0).all() and (modes.rates >= 0).all()
    z = 1j * np.geomspace(1 / window.longest, 1 / window.shortest, 1013)
    assert abs(modes(z) * symbol(z) - 1).max() <= window.tolerance
    return modes


@given(orders, st.floats(-12, 6), st.floats(0, 18), st.floats(-12, -3))
def test_default_rule_meets_its_tolerance_in_any_window(alpha, start, decades, digits):
    window = Window(10**start, 10 ** (start + decades), 10**digits)
    assert_fits(ep.Caputo(alpha), lambda z: z**alpha, window)


@given(orders, orders, st.floats(-6, 6), st.floats(-4, 4), st.booleans())
def test_sums_meet_the_tolerance(a, b, log_weight, log_rate, ordinary):
    weight, rate = 10**log_weight, 10**log_rate
    operator = ep.Caputo(a) + weight * ep.Tempered(b, rate) + ordinary * 1.0 * ep.Caputo(1)
    assert_fits(
        operator,
        lambda z: z**a + weight * z * (z + rate) ** (b - 1) + ordinary * z,
        Window(1e-5, 1e3, 1e-10),
    )


def test_many_orders_cost_one_set_of_modes():
    window = Window(1e-6, 10, 1e-10)
    single = assert_fits(ep.Caputo(0.5), np.sqrt, window)
    alphas = np.linspace(0.1, 0.9, 9)
    total = assert_fits(sum(map(ep.Caputo, alphas)), lambda z: sum(z**a for a in alphas), window)
    spread = assert_fits(ep.Distributed(1, (0, 1)), lambda z: (z - 1) / np.log(z), window)
    assert max(len(total), len(spread)) <= len(single) + 2


def test_a_weight_with_a_jump_is_integrated_exactly():
    operator = ep.Distributed(lambda a: 2.0 if a > 0.3 else 0.0, (0, 0.9))
    assert_fits(operator, lambda z: 2 * (z**0.9 - z**0.3) / np.log(z), Window(1e-6, 10, 1e-10))


def test_a_rule_that_misses_its_tolerance_says_so(monkeypatch):
    fit = rules.fit_modes
    monkeypatch.setattr(rules, "fit_modes", lambda op, low, high, _: fit(op, low, high, 1e-3))
    with pytest.raises(ValueError, match="reached only"):
        ep.WindowRule().modes(ep.Caputo(0.5), Window(1e-3, 1, 1e-9))


@given(orders, st.integers(0, 40))
def test_gauss_jacobi_has_the_moments_of_the_beta_distribution(alpha, M):
    modes = ep.GaussJacobi(M).for_order(alpha)
    assert len(modes) == M + 1
    for n in (0, 1, 2 * M + 1):
        moment = math.prod((j + 1 - alpha) / (j + 1) for j in range(n))
        assert modes.weights @ modes.theta**n == pytest.approx(moment, rel=1e-9)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 1.0])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_unit_of_time_does_not_matter(alpha, unit):
    sol = ep.solve_fde(lambda t, y: -y / unit**alpha, (0, unit), 1.0, alpha, dt=unit / 100)
    assert sol.y[0, -1] == pytest.approx(relaxation(1, alpha), abs=1e-10)


@pytest.mark.parametrize("end", [1e-4, 1e5])
def test_gauss_jacobi_warns_outside_its_range(end):
    with pytest.warns(ep.AccuracyWarning, match="GaussJacobi"):
        ep.solve_fde(lambda t, y: -y, (0, end), 1.0, 0.5, dt=end / 10, rule=ep.GaussJacobi(30))


def test_gauss_jacobi_is_quiet_and_right_inside_its_range():
    sol = ep.solve_fde(lambda t, y: -y, (0, 1), 1.0, 0.5, dt=0.01, rule=ep.GaussJacobi(30))
    assert sol.y[0, -1] == pytest.approx(relaxation(1, 0.5), abs=1e-10)
