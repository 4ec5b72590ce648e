"""Bad input is refused early, and a failed solve raises with what it has."""

import math

import numpy as np
import pytest
from known import relaxation

import epde_pde as ep

GOOD = {"fun": lambda t, y: -y, "t_span": (0, 1), "y0": [1.0, 2.0], "alpha": 0.5}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 0}, "alpha.*positive"),
        ({"alpha": -0.5}, "alpha.*positive"),
        ({"alpha": np.nan}, "alpha.*finite"),
        ({"alpha": "0.5"}, "alpha.*real number"),
        ({"alpha": [0.5, 0.5, 0.5]}, "alpha has 3 entries"),
        ({"alpha": 1.05}, "needs 1 initial derivative.*dy0"),
        ({"alpha": 2.5, "dy0": [0, 0]}, r"dy0, of shape \(2, 2\)"),
        ({"t_span": 100}, "t_span must be a pair"),
        ({"t_span": (1, 0)}, "t_span must end after"),
        ({"t_span": (0, np.inf)}, "t_span.*finite"),
        ({"y0": [[1, 2]]}, r"y0.*\(1, 2\).*ravel"),
        ({"y0": [1, np.nan]}, "y0 holds NaN"),
        ({"y0": []}, "y0 must"),
        ({"y0": np.ones(10**5)}, "limit is 10,000.*jac"),
        ({"fun": lambda t, y: [1, 2, 3]}, "fun returned shape"),
        ({"fun": lambda t, y: None}, "fun must return numbers"),
        ({"fun": lambda t, y: y * (1j if t > 0.5 else 1)}, "complex y0"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": 1e-300}, r"limit is 1e\+08"),
        ({"dt": 0.1, "times": [0, 1]}, "not both"),
        ({"times": [0, 0.5, 0.5, 1]}, "times must increase"),
        ({"times": [0, 0.5]}, "times must begin"),
        ({"t_eval": [0, 2]}, "t_eval must lie"),
        ({"t_eval": [1e-200, 1]}, "ratio is limited"),
        ({"method": "RK45"}, "method must be"),
        ({"order": 2}, "method='BDF'"),
        ({"method": "BDF", "order": 6}, "order must be.*1 to 5"),
        ({"method": "BDF", "order": 1, "rtol": 1e-10}, "Raise order"),
        ({"rtol": -1}, "rtol must be positive"),
        ({"atol": [1, 1, 1]}, "atol must be"),
        ({"mass": np.eye(3)}, "mass has shape"),
        ({"jac": lambda t, y: np.eye(3)}, "jac has shape"),
        ({"args": 2.0}, r"args=\(2.0,\)"),
        ({"events": 3}, "events must be"),
        ({"rule": 30}, r"GaussJacobi\(M\)"),
        ({"rule": ep.WindowRule(longest=0.5)}, r"WindowRule\(longest=1\)"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ep.solve_fde(**GOOD | change)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ep.GaussJacobi(1e9), "M must be.*2,000"),
        (lambda: ep.graded((0, 1), 10**12, 2), "steps must be"),
        (lambda: ep.graded((0, 1), 10, 0.5), "exponent must be"),
        (lambda: ep.graded((1e6, 1e6 + 1), 1000, 5), "vanish in rounding"),
    ],
)
def test_absurd_sizes_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


WAYS = [{"method": "Radau"}, {"method": "BDF"}, {"dt": 0.01}, {"method": "BDF", "dt": 0.01}]


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_nan_raises_with_the_solution_so_far(way):
    with pytest.raises(ep.ConvergenceError, match="NaN") as caught:
        ep.solve_fde(lambda t, y: -y if t <= 0.5 else y * np.nan, (0, 1), 1, 0.5, **way)
    error = caught.value
    assert error.t == error.solution.t[-1] == pytest.approx(0.5) and not error.solution.success
    assert error.solution.y[0, -1] == pytest.approx(relaxation(0.5, 0.5), abs=1e-4)


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_nan_from_the_start_raises(way):
    with pytest.raises(ep.ConvergenceError, match="NaN") as caught:
        ep.solve_fde(lambda t, y: np.nan, (0, 1), 1, 0.5, **way)
    assert caught.value.solution.t.tolist() == [0]


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize(("alpha", "blow_up"), [(1.0, (0.9, 1.0001)), (0.5, (0.1, 0.2))])
def test_a_blow_up_raises_promptly(way, alpha, blow_up):
    with pytest.raises(ep.ConvergenceError) as caught:
        ep.solve_fde(lambda t, y: y**2, (0, 2), 1, alpha, **way)
    assert blow_up[0] < caught.value.t < blow_up[1] and caught.value.solution.nfev < 30_000


@pytest.mark.parametrize("method", ["Radau", "BDF"])
def test_a_pole_in_the_source_is_not_stepped_over(method):
    with pytest.raises(ep.ConvergenceError) as caught:
        ep.solve_fde(lambda t, y: np.float64(t - 1) ** -2, (0, 2), 0, 0.5, method=method)
    assert caught.value.t == pytest.approx(1)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["Radau", "BDF"])
@pytest.mark.parametrize("alpha", [0.8, 0.9])
def test_a_chattering_equation_ends(method, alpha):
    with pytest.raises(ep.ConvergenceError, match=r"chattering.*Smoothing") as caught:
        ep.solve_fde(lambda t, y: -np.sign(y), (0, 9), 1, alpha, method=method)
    assert caught.value.t == pytest.approx(math.gamma(1 + alpha) ** (1 / alpha), rel=1e-3)
    assert caught.value.solution.nfev < 100_000


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("order", [5, 9, 13])
def test_newton_gives_up_soon_when_it_goes_round_in_a_cycle(order):
    with pytest.raises(ep.ConvergenceError, match="chattering") as caught:
        ep.solve_fde(lambda t, y: -np.sign(y), (0, 9), 1, 0.9, order=order)
    stats = caught.value.solution.stats
    assert stats.jacobians < 12 * stats.rejected  # a cycle that is left to run takes 20
