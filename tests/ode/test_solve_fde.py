"""`solve_fde` behaves as a user of `solve_ivp` expects."""

import gc
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from known import relaxation
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epde_pde as ep
from epde_pde.stepping.integrators.progress import Progress

WAYS = [
    {"method": "Radau"},
    {"method": "BDF"},
    {"dt": 0.01},
    {"method": "BDF", "dt": 0.005, "order": 4},
]
every_way = pytest.mark.parametrize("way", WAYS, ids=str)


def decay(t, y):
    return -y


@every_way
@pytest.mark.parametrize("y0", [2, [2, 3], 1j, np.float32([2])])
def test_y0_may_be_a_scalar_integers_or_complex(way, y0):
    sol = ep.solve_fde(lambda t, y, rate: -rate * y, (0, 1), y0, 0.6, args=(2,), **way)
    np.testing.assert_allclose(sol.y[:, -1], np.multiply(y0, relaxation(1, 0.6, 2)), rtol=1e-5)
    assert sol.success and sol.y.shape == (np.size(y0), len(sol.t)) and sol.nfev > sol.nlu > 0


@every_way
def test_a_complex_equation_with_a_real_start(way):
    sol = ep.solve_fde(lambda t, y: -3j * y, (0, 1), 1, 0.7, **way)
    assert sol.y[0, -1] == pytest.approx(relaxation(1, 0.7, 3j), rel=1e-5)


@every_way
def test_each_component_has_its_own_order(way):
    orders = [0.9, ep.Caputo(0.3), 1, 0.3]
    sol = ep.solve_fde(decay, (0, 1), np.ones(4), orders, **way)
    np.testing.assert_allclose(sol.y[:, -1], [relaxation(1, a) for a in (0.9, 0.3, 1, 0.3)], 1e-5)


def test_an_order_of_one_is_an_ordinary_derivative():
    def sir(t, y):
        return [-2 * y[0] * y[1], 2 * y[0] * y[1] - y[1], y[1]]

    sol = ep.solve_fde(sir, (0, 9), [0.9, 0.1, 0], (0.9, 0.8, 1), rtol=1e-9, dense_output=True)
    recovered = solve_ivp(lambda t, _: sol.sol(t)[1], (0, 9), [0], rtol=1e-11, atol=1e-13)
    assert sol.y[2, -1] == pytest.approx(recovered.y[0, -1], rel=1e-8)


@every_way
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_singular_mass_matrix_with_an_inconsistent_start(way, form):
    mass = form([[2.0, 0.0], [0.0, 0.0]])
    with pytest.warns(ep.AccuracyWarning, match=r"algebraic equation.*y\[1\]"):
        sol = ep.solve_fde(
            lambda t, y: [-y[1], y[1] - 2 * y[0]], (0, 1), [1, 7], 0.5, mass=mass, **way
        )
    np.testing.assert_allclose(sol.y[:, -1], np.array([1, 2]) * relaxation(1, 0.5), rtol=1e-5)


def rod(size):
    x = np.arange(1, size + 1) / (size + 1)
    matrix = (size + 1) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size), "csr")
    return matrix, np.sin(np.pi * x), (2 * (size + 1) * np.sin(np.pi / 2 / (size + 1))) ** 2


@pytest.mark.quick_cases(10)
@every_way
@pytest.mark.parametrize("kind", ["none", "dense", "sparse", "callable", "pattern"])
def test_every_kind_of_jacobian(way, kind):
    matrix, mode, rate = rod(20)
    options = {
        "none": {},
        "dense": {"jac": matrix.toarray()},
        "sparse": {"jac": matrix},
        "callable": {"jac": lambda t, y: matrix},
        "pattern": {"jac_sparsity": matrix},
    }[kind]
    sol = ep.solve_fde(lambda t, y: matrix @ y, (0, 1), mode, 0.5, t_eval=[1], **options, **way)
    np.testing.assert_allclose(sol.y[:, 0], relaxation(1, 0.5, rate) * mode, rtol=1e-5)
    assert sol.njev <= 6


@pytest.mark.slow
def test_a_hundred_thousand_unknowns():
    matrix, mode, rate = rod(100_000)
    sol = ep.solve_fde(
        lambda t, y: matrix @ y, (0, 1), mode, 0.5, jac=matrix, rtol=1e-4, t_eval=[1]
    )
    np.testing.assert_allclose(sol.y[:, 0], relaxation(1, 0.5, rate) * mode, rtol=1e-3)


@pytest.mark.parametrize("way", [{"dt": 0.1}, {"dt": 0.02, "method": "BDF", "order": 3}, {}])
def test_a_stiff_nonlinear_equation(way):
    sol = ep.solve_fde(lambda t, y: -1e9 * y**3, (0, 1), 1, 0.5, **way)
    # Once y is small, D^½ y = (y − 1) / √(πt) to leading order.
    assert sol.y[0, -1] == pytest.approx((1e9 * np.sqrt(np.pi)) ** (-1 / 3), rel=2e-3)


@pytest.mark.parametrize("method", ["Radau", "BDF"])
def test_dense_output(method):
    sol = ep.solve_fde(decay, (0, 5), [1, 2], 0.3, method=method, dense_output=True, t_eval=[5])
    t = np.append(np.random.default_rng(0).permutation(np.geomspace(1e-10, 5, 200)), 0)
    np.testing.assert_allclose(sol.sol(t), np.outer([1, 2], relaxation(t, 0.3)), rtol=1e-5)
    assert sol.sol(1.0).shape == (2,)
    with pytest.raises(ValueError, match="t must be"):
        sol.sol(6)


@every_way
def test_events(way):
    def half(t, y, level):
        return y[0] - level

    def rising(t, y, level):
        return y[0] - 0.7

    def on_a_step(t, y, level):
        return t - 0.25

    half.terminal, rising.direction = True, 1
    events = [half, rising, on_a_step]
    sol = ep.solve_fde(lambda t, y, _: -y, (0, 2), 1, 0.5, events=events, args=(0.5,), **way)
    exact = brentq(lambda t: relaxation(t, 0.5) - 0.5, 0, 2)
    assert sol.status == 1 and sol.t[-1] == sol.t_events[0][0] == pytest.approx(exact, rel=1e-5)
    np.testing.assert_allclose(sol.y_events[0], [[0.5]])
    assert sol.t_events[1].size == 0
    np.testing.assert_allclose(sol.t_events[2], [0.25])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_terminal_count_ends_the_run_at_that_zero(count):
    def zero(t, y):
        return y[0]

    zero.terminal = count
    sol = ep.solve_fde(lambda t, y: -y, (0, 20), 1, 2, dy0=0, events=zero)
    np.testing.assert_allclose(sol.t_events[0], np.pi * (np.arange(count) + 0.5), rtol=1e-6)
    assert sol.status == 1 and sol.t[-1] == sol.t_events[0][-1]


def test_an_event_may_return_a_bool():
    sol = ep.solve_fde(decay, (0, 2), 1, 1, events=lambda t, y: y[0] < 0.5, rtol=1e-9)
    assert sol.t_events[0] == pytest.approx([np.log(2)], rel=1e-7)


def test_the_result_is_a_mapping_as_in_scipy():
    sol = ep.solve_fde(decay, (0, 2), 1, 0.5, dense_output=True)
    assert "y" in sol and "z" not in sol and sol["y"] is sol.y
    assert {*solve_ivp(decay, (0, 2), [1]).keys()} <= {*sol.keys()}
    np.testing.assert_array_equal(sol.sol.ts, sol.t)
    assert (sol.sol.t_min, sol.sol.t_max) == (0, 2)


def test_first_step_and_vectorized():
    def columns(t, y):
        return -y[:, :]

    sol = ep.solve_fde(columns, (0, 1), [1, 2], 0.5, vectorized=True, first_step=1e-3)
    assert sol.t[1] <= 1e-3
    np.testing.assert_allclose(sol.y[:, -1], relaxation(1, 0.5) * np.array([1, 2]), rtol=1e-6)


@every_way
def test_solving_twice_gives_the_same_result(way):
    y0, operator = np.ones(2), ep.Tempered(0.5, 1)
    first, second = (ep.solve_fde(decay, (0, 1), y0, operator, **way) for _ in range(2))
    np.testing.assert_array_equal(first.y, second.y)
    np.testing.assert_array_equal(y0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["Radau", "BDF"])
def test_memory_does_not_grow_with_the_steps(method):
    held = {}

    def measuring(t, y):
        if t > 0.1 + 0.8 * len(held):
            gc.collect()  # also empties Python's free lists, which fill over thousands of steps
            held[t] = tracemalloc.get_traced_memory()[0]
        return -y

    tracemalloc.start()
    ep.solve_fde(measuring, (0, 1), 1, 0.5, dt=1 / 1500, method=method, t_eval=[1])
    tracemalloc.stop()
    early, late = held.values()
    assert late < early + 10_000


def test_the_progress_bar(capsys):
    ep.solve_fde(decay, (0, 1), 1, 0.5, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("steps", [{}, {"method": "BDF"}, {"times": ep.graded((0, 1), 50, 6)}])
def test_the_progress_bar_keeps_pace_with_the_steps(steps, monkeypatch):
    shares = []
    monkeypatch.setattr(Progress, "show", lambda bar, *where: shares.append(bar.share(*where)))
    ep.solve_fde(decay, (0, 1), 1, 0.5, **steps)
    assert shares == sorted(shares)
    assert shares == pytest.approx(np.linspace(0, 1, len(shares)), abs=0.3)


def test_the_base_package_needs_no_dolfinx_and_says_how_to_get_it():
    script = (
        "import sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None, ufl=None)\n"
        "import epde_pde, epde_pde.paper; print('core works'); import epde_pde.fem"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "core works" in run.stdout and ".[fem]" in run.stderr and "python3-dolfinx" in run.stderr


def test_fun_may_fill_and_return_the_same_array_each_time():
    out = np.empty(1)
    sol = ep.solve_fde(lambda t, y: np.negative(y, out=out), (0, 1), 1.0, 1.0, dt=0.05)
    assert sol.y[0, -1] == pytest.approx(np.exp(-1), rel=1e-8)
