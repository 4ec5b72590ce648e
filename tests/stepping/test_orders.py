"""Each method shows its order on given steps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import inverse_laplace, observed_order, relaxation

import epde_pde as ep
from epde_pde.paper import case
from epde_pde.stepping.polynomials import fixed_leading_bdf, variable_bdf


def final_error(problem, **options):
    sol = ep.solve_fde(problem.fun, (0, 1), problem.y0, problem.alpha, **options)
    return abs(sol.y[0, -1] - problem.exact(1.0))


@given(st.lists(st.floats(0.3, 3), min_size=1, max_size=5))
def test_formulas_differentiate_polynomials_exactly(ratios):
    order = len(ratios)
    values = (2 - np.cumsum([0, 1, *ratios])) ** order
    for leading, carry in (variable_bdf(tuple(ratios[:-1])), fixed_leading_bdf(tuple(ratios))):
        increments = -np.diff(values)
        slope = leading * increments[0] - carry @ increments[1 : len(carry) + 1]
        assert slope == pytest.approx(order * 2.0 ** (order - 1), rel=1e-8)


@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize(("name", "alpha"), [("I", 0.3), ("II", 0.5), ("III", 0.8), ("IV", 0.7)])
def test_bdf_keeps_its_order_on_uniform_steps(name, alpha, order):
    options = {"method": "BDF", "order": order, "rtol": 1e-13}
    errors = [final_error(case(name, alpha), dt=1 / n, **options) for n in (80, 160)]
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("order", range(1, 6))
def test_bdf_keeps_its_order_with_an_initial_velocity(order):
    exact = inverse_laplace(lambda z: (z**0.3 + 2 * z**-0.7) / (z**1.3 + 1), 1)
    options = {"method": "BDF", "order": order, "rtol": 1e-13, "dy0": 2.0}
    ends = [ep.solve_fde(lambda t, y: -y, (0, 1), 1, 1.3, dt=1 / n, **options) for n in (80, 160)]
    assert observed_order([abs(s.y[0, -1] - exact) for s in ends]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_bdf5_has_order_five_on_case_five_with_cubic_grading(alpha):
    grids = [ep.graded((0, 1), n, 3) for n in (80, 160)]
    errors = [final_error(case("V", alpha), method="BDF", order=5, times=grid) for grid in grids]
    assert observed_order(errors) == pytest.approx(5, abs=0.3)


def test_radau_has_order_five():
    errors = [final_error(case("II", 0.5), dt=1 / n, rtol=1e-13) for n in (16, 32)]
    assert observed_order(errors) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize(("order", "dt"), [(9, 2.0), (13, 10 / 3)])
def test_radau_has_its_higher_orders(order, dt):
    runs = [
        ep.solve_fde(lambda t, y: 1j * y, (0, 40), 1 + 0j, 1.0, order=order, dt=h, rtol=1e-13)
        for h in (dt, dt / 2)
    ]
    errors = [abs(sol.y[0, -1] - np.exp(40j)) for sol in runs]
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    "times",
    [
        ep.graded((0, 1), 10, 3),
        ep.graded((0, 1), 20, 5),
        ep.graded((0, 1), 60, 8),
        np.append(0, np.geomspace(1e-8, 1, 60)),
        np.cumsum([0, *[1, 9] * 20]) / 200,
        np.sort(np.append(ep.graded((0, 1), 60, 2), 0.25 + 1e-11)),
    ],
)
def test_steps_that_grow_too_fast_for_bdf5_do_no_harm(times):
    assert final_error(case("V", 0.3), method="BDF", order=5, times=times) < 3e-3


def test_a_uniform_grid_given_as_times_equals_dt():
    options = {"method": "BDF", "order": 4, "jac": -1.0}
    by_step = ep.solve_fde(lambda t, y: -y, (3, 4), 1, 0.5, dt=0.01, **options)
    by_grid = ep.solve_fde(lambda t, y: -y, (3, 4), 1, 0.5, times=np.linspace(3, 4, 101), **options)
    np.testing.assert_allclose(by_grid.y, by_step.y, rtol=1e-11)
    assert by_grid.nlu == by_step.nlu == 1


@pytest.mark.parametrize(("dt", "steps"), [(0.3, 4), (0.1, 10), (1 / 3, 3), (5.0, 1)])
@pytest.mark.parametrize("method", ["Radau", "BDF"])
def test_the_run_ends_exactly_and_without_a_sliver(dt, steps, method):
    sol = ep.solve_fde(lambda t, y: -y, (0, 1), 1.0, 0.5, dt=dt, method=method)
    assert sol.t[-1] == 1 and len(sol.t) == steps + 1
    assert sol.y[0, -1] == pytest.approx(relaxation(1, 0.5), abs=0.1 / steps)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "BDF", "order": 5}])
def test_a_thousand_times_smaller_step_does_not_raise_the_error(options):
    coarse, fine = (
        final_error(case("II", 0.5), dt=dt, t_eval=[1], **options) for dt in (5e-2, 5e-5)
    )
    assert fine < max(coarse, 1e-10)
