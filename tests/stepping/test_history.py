"""The compressed history against the plain recurrence, and its size."""

import tracemalloc

import numpy as np
import pytest
from known import relaxation
from scipy import sparse

import epde_pde as ep

GRIDS = {
    "uniform": {"dt": 1 / 200},
    "graded": {"times": ep.graded((0, 1), 150, 2)},
    "halved": {"times": np.r_[np.arange(100) / 200, 0.5 + np.arange(201) / 400]},
}


def copies(count, alpha, rates, **options):
    """Solve ``count`` copies of a few equations with a source that is rough in time."""
    rates = np.tile(rates, count)
    options |= {"dy0": np.ones(len(rates))} if alpha == 1.3 else {}
    return ep.solve_fde(
        lambda t, y: np.sin(1e4 * t * t) - rates * y,
        (0, 1),
        np.ones(len(rates)),
        alpha,
        method="BDF",
        jac=sparse.diags(-rates),
        t_eval=[0.3, 0.6, 1],
        **options,
    ).y[[0, 1, 2, -3, -2, -1]]  # the first and the last strip


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("order", [2, 5])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("alpha", [0.1, 0.9, 1.0, 1.3, ep.Tempered(0.5, 3)])
def test_long_unknowns_follow_the_plain_recurrence(alpha, grid, order):
    rates, options = np.array([0.1, 3, 1e3]), {"order": order, **GRIDS[grid]}
    plain, long = (copies(count, alpha, rates, **options) for count in (1, 2800))
    assert long == pytest.approx(plain, abs=3e-9 if order == 5 else 1e-12)  # rtol is 1e-9


@pytest.mark.slow
def test_adaptive_steps_follow_it_too():
    rates = np.array([0.1, 3, 1e3])
    plain, long = (
        ep.solve_fde(
            lambda t, y, r=r: np.sin(9 * t) - r * y, (0, 1), 1 + 0 * r, 0.4, method="BDF"
        ).y
        for r in (rates, np.tile(rates, 30))
    )
    assert long[:3, -1] == pytest.approx(plain[:, -1], abs=1e-9)


def test_complex_unknowns_are_compressed_too():
    plain, long = (copies(n, 0.6, np.array([1j, 3, 2 + 5j]), dt=0.01) for n in (1, 2800))
    assert long == pytest.approx(plain, abs=1e-12)


def test_a_sparse_system_takes_memory_for_its_modes_only():
    n = 30_000
    options = {"jac": -sparse.eye(n), "method": "BDF", "dt": 0.02, "order": 3}
    tracemalloc.start()
    sol = ep.solve_fde(lambda t, y: -y, (0, 1), np.ones(n), 0.5, t_eval=[1], **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sol.y == pytest.approx(relaxation(1.0, 0.5), abs=1e-5)
    assert peak < 120 * 8 * n
