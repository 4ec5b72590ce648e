"""Integral equations of the second kind."""

import numpy as np
import pytest
from known import inverse_laplace, observed_order, relaxation
from scipy.special import gamma

import epde_pde as ep


@pytest.mark.parametrize("a", [0.2, 0.5, 1, 1.6, 2.5])
@pytest.mark.parametrize("rate", [2, 1 + 3j])
def test_a_constant_term_gives_relaxation(a, rate):
    sol = ep.solve_volterra(lambda t, y, k: -k * y, (0, 1), 1, a, args=(rate,), t_eval=[0, 0.1, 1])
    assert sol.y[0] == pytest.approx(relaxation(sol.t, a, rate), rel=3e-6)


def abel(**options):
    """y = √t + 3 π t² / 8 − ∫ y³ / √(t − s) ds has the solution √t."""

    def g(t):
        return t**0.5 + 3 * np.pi * t**2 / 8

    return ep.solve_volterra(lambda t, y: -(np.pi**0.5) * y**3, (0, 4), g, 0.5, **options)


@pytest.mark.parametrize("method", ["Radau", "BDF"])
def test_a_nonlinear_equation_with_an_event_and_dense_output(method):
    sol = abel(method=method, events=lambda t, y: y[0] - 1.5, dense_output=True)
    assert sol.y[0] == pytest.approx(sol.t**0.5, rel=2e-6)
    assert sol.t_events[0] == pytest.approx([2.25], rel=3e-6)
    assert sol.sol(0.3) == pytest.approx(0.3**0.5, rel=2e-6)


@pytest.mark.parametrize("order", [2, 3])
def test_uniform_steps_keep_their_order_on_a_linear_equation(order):
    wanted = inverse_laplace(lambda z: 1 / (z + 1) / (1 + z**-0.5), 1)
    options = {"method": "BDF", "order": order, "rtol": 1e-12}
    runs = [
        ep.solve_volterra(lambda t, y: -y, (0, 1), lambda t: np.exp(-t) - t, 0.5, dt=dt, **options)
        for dt in (1 / 50, 1 / 100)
    ]
    wanted -= inverse_laplace(lambda z: z**-2 / (1 + z**-0.5), 1)
    errors = [abs(run.y[0, -1] - wanted) for run in runs]
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"breakpoints": [3]}])
def test_a_jump_of_g_after_a_late_start(options):
    sol = ep.solve_volterra(lambda t, y: -y, (2, 4), lambda t: 1 + (t > 3), 0.6, **options)
    assert sol.y[0, -1] == pytest.approx(relaxation([1, 2], 0.6).sum(), rel=2e-6)


def test_each_component_has_its_own_operator():
    operators = [ep.Tempered(0.4, 2), ep.Caputo(1) + ep.RiemannLiouville(0.5)]
    sol = ep.solve_volterra(lambda t, y: [-y[0], y[0]], (0, 1), lambda t: [1, 1 + t], operators)

    def first(z):
        return 1 / (z + (z + 2) ** 0.6)

    second = 2 + inverse_laplace(lambda z: first(z) / (z + z**0.5), 1)
    assert sol.y[:, -1] == pytest.approx([inverse_laplace(first, 1), second], rel=2e-6)


def test_the_rough_heston_price_by_two_methods():
    """The other is the power series of the Riccati equation in t^α, which converges at T = 1."""
    alpha, speed, spread, rho, theta, v0 = 0.62, 0.1, 0.0331, -0.681, 0.3156, 0.0392
    x, spacing = np.linspace(0, 4.8, 49, retstep=True)
    a, weights = np.sinh(x) / 2 - 0.5j, 2 * spacing / np.cosh(x) * np.where(x > 0, 1, 0.5)
    free, linear, square = -(a**2 + 1j * a) / 2, 1j * a * rho * spread - speed, spread**2 / 2

    h, exponent = [0 * a], 0
    for k in range(150):
        rate = free * (k == 0) + linear * h[k] + square * sum(h[j] * h[k - j] for j in range(k))
        exponent += (speed * theta * h[k] + v0 * rate) / (k * alpha + 1)
        h.append(rate * gamma(k * alpha + 1) / gamma(k * alpha + alpha + 1))
    assert 100 - 100 / np.pi * weights @ np.exp(exponent).real == pytest.approx(9.473718, abs=1e-6)

    t = ep.graded((0, 1), 200, 3)
    y = ep.solve_volterra(
        lambda t, h: free + linear * h + square * h**2, (0, 1), 0 * a, alpha, t_eval=t
    ).y
    ours = speed * theta * ep.integrate(y, t, 1) + v0 * ep.integrate(y, t, 1 - alpha)
    assert ours[:, -1] == pytest.approx(exponent, rel=2e-6)


@pytest.mark.parametrize(
    ("g", "options", "message"),
    [
        (lambda t: t**-0.5, {}, r"g\(0\) holds NaN or infinity"),
        (lambda t: [1] * (1 + (t > 0.9)), {}, "Keep its shape"),
        (lambda t: (0.9 - t) ** 0.5 + 1 if t > 0.91 else 1, {}, "complex from the start"),
        ([[1, 2]], {}, "1-D array"),
        (1, {"dy0": 0}, "takes no dy0"),
    ],
)
def test_bad_input_is_refused(g, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ep.solve_volterra(lambda t, y: -y, (0, 1), g, 0.5, **options)
