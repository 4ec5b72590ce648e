"""The published scheme, its cases and its stability theory."""

import math
from itertools import accumulate

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import observed_order, relaxation

import epde_pde as ep
from epde_pde import paper
from epde_pde.paper.scheme import BDF, step_matrix
from epde_pde.paper.stability import MULTIPLIERS, g_matrix


@pytest.mark.filterwarnings("ignore::epde_pde.AccuracyWarning")
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("name", ["I", "II", "III", "IV", "V"])
def test_algorithm_one_equals_elimination(name, order, monkeypatch):
    monkeypatch.setattr("epde_pde.stepping.grids.UniformGrid.starts_uniformly", lambda *_: False)
    problem = paper.case(name, 0.7)
    printed = paper.solve(problem, 1.0, 50, order=order, M=20, start="lower-order")
    options = {
        "method": "BDF",
        "order": order,
        "dt": 0.02,
        "rule": ep.GaussJacobi(20),
        "rtol": 1e-12,
    }
    ours = ep.solve_fde(problem.fun, (0, 1), problem.y0, 0.7, **options)
    assert ours.y[0] == pytest.approx(printed.y, abs=1e-12)


@pytest.mark.parametrize("alpha", [0.2, 0.8])
def test_thirty_nodes_reach_twelve_digits(alpha):
    run = paper.solve(paper.case("II", alpha), 1.0, 1000, order=5, M=30)
    assert abs(run.y[-1] - relaxation(1.0, alpha)) < 3e-12


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_the_printed_scheme_has_its_order(order):
    problem = paper.case("IV", 0.7)
    # With more steps, BDF5 sinks below the rule's own error of 1e-13.
    errors = [abs(paper.solve(problem, 1.0, n, order=order).y[-1] - 1) for n in (80, 160)]
    assert observed_order(errors) == pytest.approx(order, abs=0.3)


def test_a_lower_order_start_gives_order_two():
    problem, exact = paper.case("II", 0.8), relaxation(1.0, 0.8)
    runs = [paper.solve(problem, 1.0, n, order=4, start="lower-order") for n in (2000, 4000)]
    assert observed_order([abs(run.y[-1] - exact) for run in runs]) == pytest.approx(2, abs=0.3)


def test_the_solutions_of_cases_two_and_three():
    assert paper.case("II", 0.2).exact(20.0) == pytest.approx(relaxation(20.0, 0.2), abs=1e-12)
    # By Laplace inversion in mpmath.
    values = [paper.case("III", a).exact(t) for a in (0.2, 0.8) for t in (1.0, 20.0)]
    known = [0.8802628456248, 0.7526932945021, 0.7474825059063, 0.3316049634953]
    assert values == pytest.approx(known, abs=1e-12)


@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_case_five_by_a_method_without_the_lift(alpha):
    """Sum the series Σ a_n t^(nα) by Wynn's ε-algorithm, which reaches past its radius."""
    with mpmath.workdps(150):
        a, series, squares = mpmath.mpf(str(alpha)), [mpmath.mpf(1)], []
        for n in range(160):
            squares.append(mpmath.fdot(series, series[::-1]))
            cube = mpmath.fdot(squares, series[::-1])
            series.append(-cube * mpmath.gamma(n * a + 1) / mpmath.gamma(n * a + a + 1))
        for t, digits in ((1.0, 1e-12), (100.0, 1e-10)):
            sums = list(accumulate(c * t ** (n * a) for n, c in enumerate(series)))
            value = float(mpmath.shanks(sums)[-1][-1])
            assert value == pytest.approx(paper.case("V", alpha).exact(t), abs=digits)


def test_picard_iteration_that_diverges_raises():
    stiff = paper.Case(0.5, 1.0, 0.0, lambda t, y: -100 * y, math.exp)
    with pytest.raises(ep.ConvergenceError, match="Picard") as caught:
        paper.solve(stiff, 1.0, 10, order=1)
    assert caught.value.solution.y == pytest.approx([1.0])


@pytest.mark.parametrize("order", [1, 3, 5])
def test_spectral_radius_equals_that_of_the_whole_companion_matrix(order):
    modes, (leading, past), sigma = ep.GaussJacobi(6).for_order(0.4), BDF[order], 0.05 + 0.2j
    first = np.hstack([b * np.diag(1 - modes.theta) for b in past])
    companion = np.eye(7 * order, k=-7, dtype=complex)
    companion[:7] = np.linalg.solve(step_matrix(modes, leading, 0.01, sigma), first)
    radius = np.abs(np.linalg.eigvals(companion)).max()
    assert paper.spectral_radius(sigma, 0.4, order, M=6) == pytest.approx(radius, rel=1e-10)


@given(alpha=st.floats(0.05, 0.95), order=st.integers(1, 5), exponent=st.floats(-4, 4))
def test_decay_is_stable_at_any_step(alpha, order, exponent):
    assert paper.spectral_radius(-(10**exponent), alpha, order) < 1


@given(order=st.integers(1, 5), seed=st.integers(0, 10**6))
def test_the_g_matrix_gives_the_multiplier_inequality(order, seed):
    y, (leading, past), G = (
        np.random.default_rng(seed).normal(size=order + 1),
        BDF[order],
        g_matrix(order),
    )
    product = (leading * y[0] - np.dot(past, y[1:])) * (y[0] - MULTIPLIERS[order] * y[1])
    assert np.linalg.eigvalsh(G)[0] > 0
    assert product >= y[:-1] @ G @ y[:-1] - y[1:] @ G @ y[1:] - 1e-9


@given(
    alpha=st.floats(0.05, 0.95),
    order=st.integers(1, 5),
    rate=st.floats(0, 100),
    T=st.floats(0.1, 100),
)
def test_the_discrete_energy_obeys_its_bound(alpha, order, rate, T):
    problem = paper.Case(alpha, 1.0, rate, lambda t, y: 0.0, math.exp)
    run = paper.solve(problem, T, 40, order=order, M=10, start="lower-order")
    energy = paper.discrete_energy(run, rate)
    assert 0 < energy.min() <= energy.max() <= paper.energy_bound(run) * (1 + 1e-12)
