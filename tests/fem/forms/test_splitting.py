"""Forms that are taken apart keep their values, and their parts are assembled seldom."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import Rod, interval, square, unknown
from ufl import ds, dx, grad, inner

from epde_pde.fem import Dt, TimeStepper
from epde_pde.fem.forms.splitting import by_degree, by_uniform_factors

OPERATIONS = {
    "+": lambda a, b: a + b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / (3 + b * b),
    "sin": lambda a, b: ufl.sin(a) - b,
    "dot": lambda a, b: inner(ufl.as_vector([a, b]), ufl.as_vector([b, 2.0])),
    "if": lambda a, b: ufl.conditional(a > 0.4, b, 1.0),
}
TREES = st.recursive(
    st.sampled_from("utcxf"),
    lambda inner: st.tuples(st.sampled_from(sorted(OPERATIONS)), inner, inner),
    max_leaves=6,
)


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(TREES)
@example(("/", ("+", "u", "t"), ("*", "x", "u")))
@example(("dot", ("*", "t", "x"), ("+", "u", "c")))
def test_the_parts_add_up_and_are_what_they_claim(tree):
    u, v = unknown(domain := square(2), initial=lambda x: np.cos(x[0] + 2 * x[1]))
    f, _ = unknown(domain, initial=lambda x: x[1] ** 2)
    t, c = fem.Constant(domain, 0.7), fem.Constant(domain, -1.3)
    leaves = {"u": u, "t": t, "c": c, "x": ufl.SpatialCoordinate(domain)[0], "f": f}

    def built(node):
        return leaves[node] if node in leaves else OPERATIONS[node[0]](*map(built, node[1:]))

    def vector(form):
        return 0.0 if form.empty() else fem.assemble_vector(fem.form(form)).array

    form = built(tree) * v * dx(degree=3) + t * u * v * ds(degree=3)
    whole, parts = vector(form), by_degree(form, [u])
    terms = by_uniform_factors(form).items()
    number = lambda factor: factor((0, 0), {t: 0.7, c: -1.3})  # noqa: E731
    assert sum(number(factor) * vector(term) for factor, term in terms) == pytest.approx(whole)
    free, linear, rest = map(vector, parts)
    assert free + linear + rest == pytest.approx(whole)
    u.x.array[:] *= 2
    assert vector(parts[0]) == pytest.approx(free) and vector(parts[1]) == pytest.approx(2 * linear)


@pytest.mark.ranks
@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(("cells", "method"), [(16, "BDF"), (2100, "BDF"), (16, "Radau")])
def test_each_product_in_a_source_is_assembled_once(cells, method):
    rod = Rod(0.5, cells=cells)
    t, x = fem.Constant(rod.V.mesh, 0.0), ufl.SpatialCoordinate(rod.V.mesh)[0]
    rod.F -= (3 * ufl.exp(-t) * x + t * (1 - x) / 2) * rod.v * dx
    stepper = rod.stepper(t=t, method=method)
    stepper.solve()
    exact = rod.exact(1, lambda z: 3 * rod.x / (z + 1) + (1 - rod.x) / (2 * z**2))
    assert rod.values() == pytest.approx(exact, abs=3e-7)
    assert stepper.stats.residuals == 2


def test_a_time_that_nothing_uses_costs_no_solve():
    rods = Rod(0.5, cells=2100), Rod(0.5, cells=2100)
    steppers = rods[0].stepper(), rods[1].stepper(t=fem.Constant(rods[1].V.mesh, 0.0))
    for stepper in steppers:
        stepper.solve()
    assert steppers[1].stats.solves == steppers[0].stats.solves
    assert rods[1].values() == pytest.approx(rods[1].exact(1), abs=1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["BDF", "Radau"])
def test_the_stored_terms_of_a_nonlinear_form_follow_their_data(method):
    """u' = 2 t u − c u² + f, where c and f change between two calls."""
    u, v = unknown(domain := interval(4), initial=lambda x: 1 + 0 * x[0])
    t, c, (f, _) = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0), unknown(domain)
    F = ((Dt(u, 1) - 2 * t * u * (1 - c) + c * u**2 - f * t) * v + inner(grad(u), grad(v))) * dx
    stepper = TimeStepper(F, u, (0, 3), t=t, method=method)
    assert stepper.advance(1).x.array == pytest.approx(np.e, rel=1e-5)
    c.value = 1
    assert stepper.advance(2).x.array == pytest.approx(1 / (1 + 1 / np.e), rel=1e-5)
    c.value, f.x.array[:] = 0, -2 * u.x.array
    assert stepper.solve().x.array == pytest.approx(1 / (1 + 1 / np.e), rel=1e-5)
