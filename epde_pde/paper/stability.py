"""The paper's stability analysis of D^α y = −λ y: the spectral radius and the discrete energy."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from epde_pde.checks import Array, finite_array, positive_number, whole_number
from epde_pde.lift.rules import GaussJacobi
from epde_pde.paper.scheme import BDF, Run, step_matrix

# The multipliers τ_k of Nevanlinna and Odeh, rounded up so that the inequality holds strictly.
MULTIPLIERS = {1: 0.0, 2: 0.0, 3: 0.0836, 4: 0.2879, 5: 0.8160}


def spectral_radius(sigma: Any, alpha: float, order: int = 3, M: int = 30, dt: float = 0.01) -> Any:
    """Return ρ(σ), the largest growth factor of a step, for σ = −Δt λ (a number or an array).

    It is the spectral radius of the companion matrix of Φ^{n+1} = A⁻¹ Σ B_j Φ^{n−j}.

    Examples
    --------
    >>> bool(spectral_radius(-1.0, 0.6) < 1 < spectral_radius(0.05, 0.6))
    True
    """
    leading, past = BDF[whole_number("order", order, 1, 5)]
    modes, dt = GaussJacobi(M).for_order(alpha), positive_number("dt", dt)
    sigmas = finite_array("sigma", sigma, allow_complex=True)
    companion = np.tile(np.eye(order, k=-1, dtype=complex), (len(modes), 1, 1))
    radii = np.empty(sigmas.shape)
    for index, value in np.ndenumerate(sigmas):
        # Every B_j is a multiple of diag(1 − θ), so the companion matrix splits into k × k blocks.
        pencil = step_matrix(modes, leading, dt, value) / (1 - modes.theta[:, None])
        with np.errstate(divide="ignore", invalid="ignore"):
            companion[:, 0] = np.outer(1 / np.linalg.eigvals(pencil).astype(complex), past)
        finite = np.isfinite(companion).all()
        radii[index] = np.abs(np.linalg.eigvals(companion)).max() if finite else np.inf
    return radii[()]


def stability_region(
    real: Any, imaginary: Any, alpha: float, order: int = 3, M: int = 30, dt: float = 0.01
) -> Array:
    """Return whether ρ(σ) < 1 on a grid of σ, with shape (len(imaginary), len(real)).

    Examples
    --------
    >>> stability_region([-1.0, 0.05], [0.0], 0.6)
    array([[ True, False]])
    """
    sigma = finite_array("real", real) + 1j * finite_array("imaginary", imaginary)[:, None]
    return spectral_radius(sigma, alpha, order, M, dt) < 1


def discrete_energy(run: Run, rate: float) -> Array:
    """Return the left side of the stability theorem after each step N + 1 ≥ k, for λ = ``rate``.

    λ_min ‖φ^{N+1}‖²_{ω₀} + (Δt / 2) (1 − τ²) Σ_{n=k−1}^{N} (‖φ^{n+1}‖²_{ω₁} + λ |C[φ^{n+1}]|²),
    with ω₀ = (1 − θ) ω, ω₁ = θ ω, and λ_min the least eigenvalue of BDF's G-matrix.

    Examples
    --------
    >>> from epde_pde.paper import case, solve
    >>> run = solve(case("II", 0.5), 1.0, 50)
    >>> bool(discrete_energy(run, 1.0).max() <= energy_bound(run))
    True
    """
    theta, weights, k = run.modes.theta, run.modes.weights, run.order
    squares = run.phi[k:] ** 2
    dissipation = np.cumsum(squares @ (theta * weights) + rate * run.y[k:] ** 2)
    stored = np.linalg.eigvalsh(g_matrix(k))[0] * squares @ ((1 - theta) * weights)
    return stored + run.t[1] / 2 * (1 - MULTIPLIERS[k] ** 2) * dissipation


def energy_bound(run: Run) -> float:
    """Return the theorem's bound on `discrete_energy`: (λ_max α + T (1 − α) / 2) φ₀² / (1 − τ²).

    Examples
    --------
    >>> from epde_pde.paper import case, solve
    >>> round(energy_bound(solve(case("II", 0.5), 1.0, 10, order=1)), 12)
    0.5
    """
    alpha = run.modes.weights @ (1 - run.modes.theta)
    largest = np.linalg.eigvalsh(g_matrix(run.order))[-1]
    bound = (largest * alpha + run.t[-1] * (1 - alpha) / 2) * run.y[0] ** 2
    return float(bound / (1 - MULTIPLIERS[run.order] ** 2))


@cache
def g_matrix(order: int) -> Array:
    """Return G in (Δt y') (y^{n+1} − τ y^n) = |Y^{n+1}|²_G − |Y^n|²_G + (Σ δ_i y^{n+1−i})².

    The paper only states that it exists. δ is a spectral factor of the left side's symbol.
    """
    leading, past = BDF[order]
    multiplier = np.zeros(order + 1)
    multiplier[:2] = 1, -MULTIPLIERS[order]
    form = np.outer([leading, *np.negative(past)], multiplier)
    form = (form + form.T) / 2
    symbol = [np.trace(form, offset) for offset in range(-order, order + 1)]

    # The symbol has a double zero at 1; BDF2's is fourfold. Divide them out before root finding.
    ones = 2 if order == 2 else 1
    reduced = polynomial.polydiv(symbol, polynomial.polyfromroots([1] * 2 * ones))[0]
    roots = polynomial.polyroots(reduced)
    delta = np.poly([*[1] * ones, *roots[np.abs(roots) < 1]]).real
    delta *= np.sqrt(symbol[order] / (delta @ delta))

    telescoping = form - np.outer(delta, delta)
    return np.array(
        [
            [np.trace(telescoping[: i + 1, : j + 1], j - i) for j in range(order)]
            for i in range(order)
        ]
    )
