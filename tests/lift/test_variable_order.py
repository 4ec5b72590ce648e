"""An order that varies in time: its modes, `solve_fde` and `differentiate`."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import observed_order, relaxation
from scipy.integrate import quad
from scipy.special import gamma

import epde_pde as ep
from epde_pde.lift.nodes import Nodes, Spread, leanest
from epde_pde.lift.power_kernels import PowerKernels

each_method = pytest.mark.parametrize("method", ["Radau", "BDF"])
ORDERS = {
    "from 1": lambda t: 1 - t / 4,
    "from 0": lambda t: t / 3,
    "wave": lambda t: 0.55 + 0.45 * math.sin(5 * t),
    "jump": lambda t: 1 if t < 1 else 0.3,
}


def power(p, a):
    """The right-hand side whose solution is 1 + t^p."""
    return lambda t, y: gamma(p + 1) / gamma(p + 1 - a(t)) * t ** (p - a(t)) + 1 + t**p - y


@given(st.floats(-12, 12), st.floats(1, 14), st.floats(-13, -2), st.floats(1e-300, 1))
def test_one_set_of_rates_serves_every_order(lowest, decades, digits, order):
    band, tolerance = 10 ** np.array([lowest, lowest + decades]), 10**digits
    kernels, orders = PowerKernels.over(*band, tolerance), np.array([order, 1e-9, 1 - 1e-9, 1])
    assert min(each.min() for each in kernels.weights(orders)) > 0
    for z in 1j * np.geomspace(*band, 101):
        assert kernels.symbols(orders, z) == pytest.approx(z**orders, rel=tolerance, abs=0)


@given(st.floats(1e-3, 1), st.floats(1e-3, 1), st.floats(-9, 9))
def test_a_few_orders_interpolate_all_between_them(one, other, lowest):
    kernels = PowerKernels.over(10**lowest, 10 ** (lowest + 11), 1e-8)
    spread = Spread(*sorted([one, other]))
    nodes = Nodes.over(spread, leanest(spread, kernels), kernels)
    alpha = np.linspace(*spread[:2], 57)
    shares = np.array([each + 0 * alpha for each in nodes.shares(alpha)])
    assert len(nodes.orders) <= 25
    for z in 1j * np.geomspace(*kernels.band, 9):
        assert z**nodes.orders @ shares == pytest.approx(z**alpha, rel=2e-7, abs=0)


@each_method
@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.parametrize("p", [1, 2.5])
def test_powers(p, name, method):
    """Under order 1, y = 1 + t tells the steps nothing of the modes that a later order reads."""
    a, times = ORDERS[name], np.array([0.1, 1.01, 1.2, 3])
    sol = ep.solve_fde(power(p, a), (0, 3), 1, ep.VariableOrder(a), method=method, t_eval=times)
    assert sol.y[0] == pytest.approx(1 + times**p, rel=1e-6)


@pytest.mark.parametrize(("options", "order"), [({"method": "BDF", "order": 3}, 3), ({}, 3.7)])
def test_given_steps_converge(options, order):
    a, errors = ORDERS["wave"], []
    for dt in (0.04, 0.02):
        sol = ep.solve_fde(power(5, a), (0, 2), 1, ep.VariableOrder(a), dt=dt, **options)
        errors.append(np.abs(sol.y[0] - 1 - sol.t**5).max())
    assert observed_order(errors) > order - 0.3


@pytest.mark.parametrize("alpha", [0.05, 0.6, 1])
@pytest.mark.parametrize("way", [{}, {"dt": 0.1}, {"dt": 0.02, "method": "BDF", "order": 4}])
def test_a_constant_agrees_with_caputo(alpha, way):
    varying, constant = (
        ep.solve_fde(lambda t, y: -y, (0, 2), 1, operator, t_eval=[1, 2], **way).y[0]
        for operator in (ep.VariableOrder(lambda t: alpha), ep.Caputo(alpha))
    )
    assert varying == pytest.approx(constant, rel=1e-9 if way else 1e-6)
    assert varying == pytest.approx(relaxation([1, 2], alpha), rel=1e-5)


@each_method
def test_in_a_sum_and_a_complex_system_with_a_compressed_history(method):
    a, scales = ORDERS["wave"], np.exp(1j * np.arange(70))
    operators = [ep.Caputo(1.5) + 2 * ep.VariableOrder(a), ep.VariableOrder(a)] * 35

    def fun(t, y):
        wave, varying = 2 * t**0.5 / gamma(1.5), 2 * t ** (2 - a(t)) / gamma(3 - a(t))
        return scales * (np.resize([wave + 2 * varying, varying], 70) + t**2) - y

    sol = ep.solve_fde(
        fun, (0, 1), 0 * scales, operators, dy0=np.zeros(70), jac=-np.eye(70), method=method,
        t_eval=[1], rtol=1e-4,
    )  # fmt: skip
    assert sol.y[:, 0] == pytest.approx(scales, rel=1e-4)


def test_differentiate_meets_the_definition():
    a, t = ORDERS["wave"], np.linspace(0, 2, 2001) ** 1.2

    def by_definition(t):
        integral = quad(lambda s: math.cos(t - s), 0, t, weight="alg", wvar=(-a(t), 0))[0]
        return integral / gamma(1 - a(t))

    found = ep.differentiate(np.sin(t), t, 3 * ep.VariableOrder(a) + ep.Caputo(1))
    wanted = [3 * by_definition(each) + math.cos(each) for each in t[200::200]]
    assert found[200::200] == pytest.approx(wanted, abs=1e-7)
    assert found[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("a", "error", "message"),
    [
        (lambda t: 0.5 + (t > 1), ValueError, r"is 1\.5 at t = 1\.\d+, .* \(0, 1\]"),
        (lambda t: 0.0, ValueError, "is 0 at t = "),
        (lambda t: math.nan, ValueError, "is nan"),
        (lambda t: [0.5, 0.6], TypeError, "one real number"),
        (1.2, ValueError, r"is 1\.2, but"),
    ],
)
def test_a_bad_order_is_refused(a, error, message):
    with pytest.raises(error, match=message):
        ep.solve_fde(lambda t, y: -y, (0, 2), 1, ep.VariableOrder(a))


def test_what_needs_a_constant_order_says_so():
    operator, t = ep.VariableOrder(ORDERS["wave"]), np.linspace(0, 1, 9)
    with pytest.raises(ValueError, match="integral needs a constant order"):
        ep.integrate(t, t, operator)
    with pytest.raises(ValueError, match="integral needs a constant order"):
        ep.solve_volterra(lambda t, y: -y, (0, 1), 1, operator)
    with pytest.raises(ValueError, match="serves constant orders"):
        ep.solve_fde(lambda t, y: -y, (0, 1), 1, operator, rule=ep.GaussJacobi(9))
    with pytest.raises(ValueError, match="no Laplace symbol"):
        operator.symbol(1.0)
    with pytest.raises(TypeError, match="goes into VariableOrder"):
        ep.solve_fde(lambda t, y: -y, (0, 1), 1, ORDERS["wave"])
