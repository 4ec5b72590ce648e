"""The fully discrete scheme: BDF in time, Gauss–Jacobi collocation in θ, and Algorithm 1."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array, positive_number, whole_number
from epde_pde.errors import ConvergenceError
from epde_pde.lift.modes import Modes
from epde_pde.lift.rules import GaussJacobi
from epde_pde.paper.cases import Case

PICARD_TOLERANCE, PICARD_ROUNDS = 1e-15, 100
MOST_VALUES = 10**8

# α_k and b_j in Δt y' ≈ α_k y^{n+1} − Σ b_j y^{n−j}.
BDF = {
    1: (1.0, (1.0,)),
    2: (3 / 2, (2.0, -1 / 2)),
    3: (11 / 6, (3.0, -3 / 2, 1 / 3)),
    4: (25 / 12, (4.0, -3.0, 4 / 3, -1 / 4)),
    5: (137 / 60, (5.0, -5.0, 10 / 3, -5 / 4, 1 / 5)),
}


class Run(NamedTuple):
    """The times ``t``, the solution ``y``, and ``phi[n, j]`` = φ(t_n, θ_j)."""

    t: Array
    y: Array
    phi: Array
    modes: Modes
    order: int


def solve(
    problem: Case, T: float, steps: int, *, order: int = 3, M: int = 30, start: str = "accurate"
) -> Run:
    """Solve (1 − θ) φ_t + θ φ = F(t, Σ w_j φ_j) + θ φ₀ as the paper does.

    Each step solves A Φ^{n+1} = Σ B_j Φ^{n−j} + F through the decomposition A = X Λ X⁻¹
    (Algorithm 1), with Picard iteration for the forcing.

    Parameters
    ----------
    problem, T, steps
        The equation, its end time and the number of uniform steps.
    order, M
        The order of BDF, and the degree in θ.
    start : "accurate" or "lower-order"
        The paper does not give its first k − 1 values. "accurate" integrates the θ-system to
        round-off; "lower-order" takes BDF steps of order 1, 2, ..., which limits the order to 2.

    Examples
    --------
    >>> from epde_pde.paper import case
    >>> problem = case("II", 0.8)
    >>> bool(abs(solve(problem, 1.0, 400, order=5).y[-1] - problem.exact(1.0)) < 1e-10)
    True
    """
    order, modes = whole_number("order", order, 1, 5), GaussJacobi(M).for_order(problem.alpha)
    steps = whole_number("steps", steps, order, MOST_VALUES // len(modes))
    if start not in ("accurate", "lower-order"):
        raise ValueError(f"start must be 'accurate' or 'lower-order', not {start!r}.")
    t, theta = np.linspace(0, positive_number("T", T), steps + 1), modes.theta
    dt, phi = t[1], np.full((steps + 1, len(modes)), problem.y0)

    first = 1
    if start == "accurate" and order > 1:
        first, phi[:order] = order, _accurate_start(problem, modes, t[:order])
    for n in range(first, steps + 1):
        if n <= order:
            leading, past = BDF[n]
            matrix = step_matrix(modes, leading, dt, -dt * problem.rate)
            inverse = _algorithm_one(matrix)
        known = (1 - theta) * (past @ phi[n - len(past) : n][::-1]) + dt * problem.y0 * theta
        # Solving for the change keeps the decomposition's rounding from adding up over the steps.
        known -= matrix @ phi[n - 1]
        new = _picard(inverse, known, dt, t[n], problem, modes.weights, phi[n - 1])
        if new is None:
            so_far = Run(t[:n], phi[:n] @ modes.weights, phi[:n], modes, order)
            message = f"Picard iteration diverged at t = {t[n]:g}; use more steps, or solve_fde."
            raise ConvergenceError(message, t[n - 1], so_far)
        phi[n] = new
    return Run(t, phi @ modes.weights, phi, modes, order)


def step_matrix(modes: Modes, leading: float, dt: float, sigma: complex) -> Array:
    """Return A = diag(α_k (1 − θ) + Δt θ) − σ 1 wᵀ, where σ = −Δt λ."""
    return np.diag(leading * (1 - modes.theta) + dt * modes.theta) - sigma * modes.weights


def _algorithm_one(matrix: Array) -> Callable[[Array], Array]:
    eigenvalues, vectors = np.linalg.eig(matrix)
    inverse_vectors = np.linalg.inv(vectors)
    return lambda right: (vectors @ (inverse_vectors @ right / eigenvalues)).real


def _picard(
    inverse: Callable[[Array], Array],
    known: Array,
    dt: float,
    t: float,
    problem: Case,
    weights: Array,
    last: Array,
) -> Array | None:
    y = last @ weights
    with np.errstate(all="ignore"):
        for _ in range(PICARD_ROUNDS):
            phi = last + inverse(known + dt * problem.forcing(t, y))
            previous, y = y, phi @ weights
            if abs(y - previous) <= PICARD_TOLERANCE:
                return phi
    # Rounding can keep the iterates apart by more than 1e-15 for ever.
    return phi if abs(y - previous) <= 1e-12 * abs(y) < np.inf else None


def _accurate_start(problem: Case, modes: Modes, t: Array) -> Array:
    from scipy.integrate import solve_ivp

    def slope(now: float, y: Array) -> Array:
        return problem.fun(now, problem.y0 + modes.gains @ y) - modes.rates * y

    zero = np.zeros(len(modes))
    y = solve_ivp(slope, (0, t[-1]), zero, "LSODA", t, rtol=1e-13, atol=1e-15 / (1 + modes.rates)).y
    return problem.y0 + y.T * (1 + modes.rates)
