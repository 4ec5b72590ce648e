"""Each operator on an eigenmode of the rod, against Laplace inversion."""

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from known import inverse_laplace
from problems import Rod, interval, mixed, unknown
from pymittagleffler import mittag_leffler
from ufl import dx, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper

RATE = 6 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))
# An operator, its symbol, and the part of the symbol that acts on the initial velocity.
OPERATORS = {
    "wave": (ep.Caputo(1.3), lambda z: z**1.3, lambda z: z**1.3),
    "nearly undamped": (ep.Caputo(1.8), lambda z: z**1.8, lambda z: z**1.8),
    "second derivative": (ep.Caputo(2), lambda z: z**2, lambda z: z**2),
    "sum": (ep.Caputo(0.3) + 2 * ep.Caputo(0.8), lambda z: z**0.3 + 2 * z**0.8, lambda z: 0),
    "telegraph": (ep.Caputo(1.5) + ep.Caputo(0.5), lambda z: z**1.5 + z**0.5, lambda z: z**1.5),
    "tempered": (ep.Tempered(0.5, 3), lambda z: z * (z + 3) ** -0.5, lambda z: 0),
    "distributed": (ep.Distributed(1, (0, 1)), lambda z: (z - 1) / mpmath.log(z), lambda z: 0),
}
STEPS = {
    "adaptive": ({"rtol": 1e-5}, 1e-4),
    "uniform": ({"dt": 2e-3}, 1e-4),
    "graded": ({"times": ep.graded((0, 0.5), 400, 2)}, 1e-4),
}


def sine(x):
    return np.sin(np.pi * x[0])


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(
    "steps", [pytest.param("uniform", marks=pytest.mark.ranks), "graded", "adaptive"]
)
@pytest.mark.parametrize("name", OPERATORS)
def test_an_eigenmode_matches_laplace_inversion(name, steps):
    (operator, symbol, upper), (options, bound) = OPERATORS[name], STEPS[steps]
    rod = Rod(operator, sine)
    rod.stepper(0.5, du0=lambda x: 2 * sine(x), **options).solve()
    exact = inverse_laplace(
        lambda z: (symbol(z) / z + 2 * upper(z) / z**2) / (symbol(z) + RATE), 0.5
    )
    assert rod.values() == pytest.approx(exact * sine([rod.x]), abs=bound * max(abs(exact), 0.3))


@pytest.mark.parametrize("kind", ["number", "function", "expression"])
def test_du0_takes_any_kind_of_value(kind):
    u, v = unknown(interval(2))
    velocity = fem.Function(u.function_space)
    velocity.x.array[:] = 3
    du0 = {"number": 3, "function": velocity, "expression": ufl.sqrt(velocity**2)}[kind]
    TimeStepper(Dt(u, 1.5) * v * dx, u, (0, 2), du0=du0, dt=0.5).solve()
    assert u.x.array == pytest.approx(6, rel=1e-12)


@pytest.mark.ranks
def test_a_wave_field_beside_a_diffusive_one():
    domain = interval(3)
    u, v = unknown(domain, mixed(domain, 1, 1))
    velocity = fem.Function(u.function_space)
    velocity.sub(0).interpolate(lambda x: 1 + 0 * x[0])
    a, b = ufl.split(u)
    F = ((Dt(a, 1.3) + a + b**2) * v[0] + (Dt(b, 0.8) - a) * v[1]) * dx
    TimeStepper(F, u, (0, 2), du0=velocity).solve()
    ode = ep.solve_fde(
        lambda t, y: [-y[0] - y[1] ** 2, y[0]], (0, 2), [0, 0], [1.3, 0.8], dy0=[1, 0], rtol=1e-9
    )
    assert Probes(u, 0.4)()[0] == pytest.approx(ode.y[:, -1], abs=1e-5)


def test_an_unstable_order_is_avoided_or_warned_of():
    with pytest.warns(ep.AccuracyWarning, match="order=3"):
        Rod(1.8).stepper(du0=0, dt=0.1, order=5)
    rod = Rod(1.8)
    rod.stepper(50, du0=0, rtol=1e-2).solve()
    assert np.abs(rod.values()).max() < 1e-2


@pytest.mark.slow
def test_schrodinger_and_bloch_torrey_as_real_pairs():
    """The mode cos πx turns at the rate π² + 2, or decays at π² while it turns at 2."""
    psi, v = unknown(interval(8), ("Lagrange", 4, (2,)))
    rate, laplace = Dt(psi, 0.8), inner(grad(psi), grad(v))
    for form, exponent in (
        (inner(ufl.perp(rate) - 2 * psi, v) - laplace, -1j * (np.pi**2 + 2)),
        (inner(rate + 2 * ufl.perp(psi), v) + laplace, -(np.pi**2) - 2j),
    ):
        psi.interpolate(lambda x: (np.cos(np.pi * x[0]), 0 * x[0]))
        TimeStepper(form * dx, psi, (0, 1)).solve()
        exact = mittag_leffler(exponent, 0.8, 1.0)
        assert complex(*Probes(psi, [0.0])()[0]) == pytest.approx(exact, rel=1e-5)
