"""Each use of `fractional_laplacian` that has no meaning is refused, with the mend."""

import pytest
import ufl
from dolfinx import fem
from problems import interval, mixed, square, unknown
from ufl import ds, dx

from epde_pde.fem import Dt, TimeStepper, fractional_laplacian

L = fractional_laplacian


def position(u):
    return ufl.SpatialCoordinate(u.function_space.mesh)[0]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, v: L(u, 0) * v * dx, "u itself"),
        (lambda u, v: L(u, 0.5, [[1, 0.5], [0, 1]]) * v * dx, "must be symmetric"),
        (lambda u, v: L(u, -0.5) * v * dx, r"s must lie in \(0, 1\].*add an unknown"),
        (lambda u, v: L(u, 1.5) * v * dx, r"s must lie in \(0, 1\].*higher power"),
        (lambda u, v: L(u, float("nan")) * v * dx, "s must"),
        (lambda u, v: L(u, position(u)) * v * dx, "one number for the whole mesh"),
        (lambda u, v: L(u, 0.5, -1) * v * dx, "coefficient must be"),
        (lambda u, v: L(u, 0.5, ufl.as_vector([1, 1])) * v * dx, "scalar or a 2 × 2 tensor"),
        (lambda u, v: L(u, 0.5, 1 + u**2) * v * dx, "depends on u"),
        (lambda u, v: L(u, 0.5, position(u) - 0.5) * v * dx, "positive in each cell"),
        (lambda u, v: L(u, 0.25) * L(v, 0.25) * dx, "whole power"),
        (lambda u, v: L(u**2, 0.5) * v * dx, "an unknown of its own"),
        (lambda u, v: L(L(u, 0.5), 0.5) * v * dx, "an unknown of its own"),
        (lambda u, v: L(u.copy(), 0.5) * v * dx, "does not act on the u"),
        (lambda u, v: Dt(L(u, 0.5)) * v * dx, "Exchange the two"),
        (lambda u, v: L(u, 0.5) * v * ds, "no values on facets"),
        (lambda u, v: L(Dt(u, 0.5 + position(u) / 4), 0.5) * v * dx, "varies in space"),
    ],
)
def test_a_term_without_meaning(term, message):
    u, v = unknown(square(4))
    with pytest.raises(ValueError, match=message):
        TimeStepper(Dt(u, 0.5) * v * dx + term(u, v), u, (0, 1)).solve()


def stepper(kind=("Lagrange", 1), s=0.5, **options):
    u, v = unknown(domain := interval(4), kind)
    s = fem.Constant(domain, s)
    return u, s, TimeStepper((Dt(u) + L(u, s)) * v * dx, u, (0, 1), **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kind": ("DG", 1)}, ValueError, "continuous Lagrange"),
        ({"tape": True}, NotImplementedError, "take differences"),
        ({"petsc_options": {"snes_type": "newtontr"}}, ValueError, "Leave the snes_ options"),
    ],
)
def test_options_that_cannot_work(options, error, message):
    with pytest.raises(error, match=message):
        stepper(**options)


def test_a_constant_that_has_left_the_range():
    _, s, run = stepper()
    s.value = 1.2
    with pytest.raises(ValueError, match=r"but is 1\.2"):
        run.solve()


def test_only_a_laplacian_of_the_form_has_values():
    u, s, run = stepper()
    with pytest.raises(ValueError, match="F does not hold"):
        run.bind(L(u, 0.3))
    with pytest.raises(TypeError, match=r"stepper\.bind"):
        fem.form(L(u, s) * dx)


def test_bounds_beside_a_potential():
    w, tests = unknown(domain := interval(4), mixed(domain, 1, 1))
    (c, mu), (q, v) = ufl.split(w), ufl.split(tests)
    F = ((Dt(c) + L(mu, 0.5)) * q + (mu - L(c, 0.5)) * v) * dx
    with pytest.raises(ValueError, match="balance of mass"):
        TimeStepper(F, w, (0, 1), bounds=[(-1, 1), None])
