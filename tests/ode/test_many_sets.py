"""Many sets of parameters as one system: an order for each, and a vectorized ``fun``."""

import math

import numpy as np
import pytest
from known import relaxation
from scipy import sparse

import epde_pde as ep


@pytest.mark.parametrize(
    ("steps", "tolerance"),
    [({}, 1e-6), ({"method": "BDF"}, 2e-6), ({"times": ep.graded((0, 5), 100, 6)}, 1e-6)],
)
def test_each_component_has_its_own_order(steps, tolerance):
    random = np.random.default_rng(0)
    orders, rates = np.append(random.uniform(0.2, 1, 29), 1), 10 ** random.uniform(-2, 2, 30)
    sol = ep.solve_fde(lambda t, y: -rates * y, (0, 5), np.ones(30), orders, t_eval=[1, 5], **steps)
    exact = [relaxation(sol.t, order, rate) for order, rate in zip(orders, rates, strict=True)]
    assert sol.y == pytest.approx(np.array(exact), abs=tolerance)


def test_many_orders_stand_beside_other_operators():
    orders = [*np.linspace(0.3, 0.9, 6), 1.5]
    sol = ep.solve_fde(lambda t, y: -y, (0, 2), np.ones(7), orders, dy0=np.zeros(7), t_eval=[2])
    assert sol.y[:, 0] == pytest.approx([relaxation(2.0, order) for order in orders], abs=1e-6)


def solved(fun, **options):
    sol = ep.solve_fde(fun, (0, 2), np.zeros(3), 1, t_eval=[2], **options)
    return sol.y[:, 0], sol.nfev


def test_a_vectorized_fun_gets_all_stages_in_one_call():
    def fun(t, y):
        return np.cos(t) - y**3 + np.sin(t) ** 3

    (_, one_by_one), (y, calls) = (
        solved(fun),
        solved(fun, vectorized=True, jac_sparsity=sparse.eye(3)),
    )
    assert y == pytest.approx(np.sin(2), rel=1e-6) and calls < one_by_one / 2


@pytest.mark.parametrize("source", [lambda t: 1.0 if t >= 0 else 0.0, math.fabs, np.mean])
def test_a_vectorized_fun_need_not_take_many_times(source):
    y, _ = solved(lambda t, y: source(t) + 0 * y, vectorized=True)
    assert y == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("gate", [np.sum, np.any])
def test_a_sum_over_pulses_does_not_run_over_the_stages(gate):
    def fun(t, y):
        return gate([(t > start) & (t <= start + 0.1) for start in (0.05, 1.8)]) + 0 * y

    y, _ = solved(fun, vectorized=True, max_step=0.09)
    assert y == pytest.approx(0.2, rel=1e-5)
