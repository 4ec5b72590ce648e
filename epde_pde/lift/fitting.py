"""Decaying modes for a kernel that is known only by its Laplace transform."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy

from epde_pde.checks import Array
from epde_pde.lift.modes import Modes, power_law_modes

_MOST_ROUNDS = 30
_SAMPLES_PER_RATE = 5
_REACH = 1e16  # a rate farther than this outside the band might as well be there
_NEGLIGIBLE = 0.05  # of the tolerance
_PERHAPS_ROUNDING = 1e-4
_INERTIA = 1e-15  # a rate moves only to gain more than rounding
# In these versions of SciPy, nnls solves the normal equations, and so loses half the digits.
_INEXACT_NNLS = [["1", "12"], ["1", "13"], ["1", "14"]]


def fitted_modes(
    name: str, transform: Callable[[Array], Array], low: float, high: float, tolerance: float
) -> tuple[Modes, float]:
    """Return modes and a constant that add up to ``transform``, for low ≤ |z| ≤ high.

    It begins with the rates of a power law. Non-negative least squares gives their gains, and drops
    those that it has no use for. Vector fitting (Gustavsen and Semlyen) moves the others.
    """
    rates = power_law_modes(np.array([0.5]), np.ones(1), low, high, tolerance).rates
    edge = 1 + np.geomspace(1e-3, 0.3, 8)  # the error would be largest at the ends of the band
    inner = np.geomspace(low, high, _SAMPLES_PER_RATE * len(rates))
    frequencies = np.union1d(inner, [*low * edge, *high / edge])
    values = _checked(name, z := 1j * frequencies, transform(z), tolerance)
    least, where = math.inf, 0.0
    for count in range(_MOST_ROUNDS):
        modes, constant = _positive_fit(rates, z, values, tolerance)
        errors = np.abs((modes(z) + constant) / values - 1)
        if errors.max() <= tolerance:
            return modes, constant
        rates = modes.rates
        if errors.max() > least / 3:  # more rates are needed, and not the same ones as last time
            rates = np.union1d(rates, frequencies[_peaks(errors, tolerance)] * (1 + count / 100))
        least, where = min((least, where), (errors.max(), frequencies[errors.argmax()]))
        for _ in range(2):
            rates = _relocated(rates, z, values).clip(low / _REACH, high * _REACH)
    fault = f"the best fit by exponentials with positive weights misses by {least:.1e}"
    if least < _PERHAPS_ROUNDING:
        raise ValueError(
            f"The transform of {name} loses digits, or is not completely monotone: {fault} at "
            f"z = {where:.3g}i, and the run needs {tolerance:.0e}. Write it so that nothing "
            "cancels there, as with a series or scipy.special's expm1 and log1p; or raise rtol."
        )
    raise _refusal(name, fault, where)


def _checked(name: str, z: Array, values: Array, tolerance: float) -> Array:
    """Each c / (iω + s) lies in the fourth quadrant, and so must their sum."""
    if (lost := ~np.isfinite(values) | (values == 0)).any():
        raise ValueError(
            f"The transform of {name} is {values[lost][0]} at z = {z[lost][0]:.3g}, but the run "
            f"needs it finite and not zero from z = {z[0]:.3g} to {z[-1]:.3g}. Write it so that "
            "it neither overflows nor cancels there."
        )
    phases = values / np.abs(values)
    for excess, fault in ((-phases.real, "negative real"), (phases.imag, "positive imaginary")):
        if excess.max() > max(tolerance, 1e-6):
            frequency = abs(z[(excess > excess.max() / 2).argmax()])
            raise _refusal(name, f"its transform has a {fault} part", frequency)
    return values


def _refusal(name: str, fault: str, frequency: float) -> ValueError:
    return ValueError(
        f"{name} is not completely monotone: {fault} at z = {frequency:.3g}i, which stands for "
        f"times near {1 / frequency:.3g}. Give the Laplace transform of the kernel k itself, "
        "not the symbol; k must be a mixture of decaying exponentials."
    )


def _relocated(rates: Array, z: Array, values: Array) -> Array:
    """Find σ with these poles, such that σ · values has them too. Its zeros are better ones."""
    basis = _basis(rates, z)
    fits = np.linalg.qr(_real_columns(basis / values[:, None])[0])[0]
    misses, sizes = _real_columns(basis)
    for _ in range(2):
        misses = misses - fits @ (fits.T @ misses)
    # σ is 1 plus the least change that will do, so rates that nothing calls for stay in place.
    mean = basis.real.mean(axis=0) / sizes
    matrix = np.vstack([mean, misses, _INERTIA * np.eye(len(mean))])
    right = np.pad(-misses[:, -1] * sizes[-1], (1, len(mean)))
    orthogonal, triangle = np.linalg.qr(matrix)
    change = np.linalg.solve(triangle, right @ orthogonal) / sizes
    shares, constant = change[:-1], 1 + change[-1]
    # The QR algorithm keeps the digits of small eigenvalues if the large entries come first.
    matrix = np.diag(rates) + (rates * shares / (constant or 1e-30))[:, None]
    zeros = np.linalg.eigvals(matrix[::-1, ::-1])
    # A complex pair becomes two real rates beside it.
    return np.unique(np.abs(zeros) * np.exp(np.angle(zeros * np.sign(zeros.real)) / 2))


def _positive_fit(rates: Array, z: Array, values: Array, tolerance: float) -> tuple[Modes, float]:
    terms, weights = _basis(rates, z) / values[:, None], np.zeros(len(rates) + 1)
    kept, right = np.ones(len(weights), bool), np.repeat([1.0, 0.0], len(z))
    for _ in range(2):  # the second time without the terms that nobody would miss
        matrix, sizes = _real_columns(terms[:, kept])
        weights[kept] = _nonnegative_solution(matrix, right) / sizes
        kept = weights * np.abs(terms).max(axis=0) > _NEGLIGIBLE * tolerance
        weights, kept[-1] = weights * kept, True
    return Modes(rates[kept[:-1]], (rates * weights[:-1])[kept[:-1]]), float(weights[-1])


def _nonnegative_solution(matrix: Array, right: Array) -> Array:
    from scipy.optimize import lsq_linear, nnls

    most = 100 * matrix.shape[1]
    if scipy.__version__.split(".")[:2] not in _INEXACT_NNLS:
        return nnls(matrix, right, maxiter=most)[0]
    orthogonal, triangle = np.linalg.qr(matrix)
    # BVLS has one tolerance for its gradient and its relative progress. A tiny gradient does not
    # mean the end here, so the right side is scaled up until only the progress counts.
    scale = 1e30
    result = lsq_linear(triangle, scale * right @ orthogonal, (0, np.inf), "bvls", max_iter=most)
    return np.maximum(result.x, 0) / scale


def _basis(rates: Array, z: Array) -> Array:
    """Return s / (z + s) for each rate, and 1."""
    return np.column_stack([rates / (z[:, None] + rates), np.ones(len(z))])


def _real_columns(matrix: Array) -> tuple[Array, Array]:
    """Return the real parts above the imaginary ones, in columns of length 1, and their lengths."""
    stacked = np.vstack([matrix.real, matrix.imag])
    sizes = np.linalg.norm(stacked, axis=0)
    return stacked / sizes, sizes


def _peaks(errors: Array, tolerance: float) -> Array:
    from scipy.signal import find_peaks

    height = max(tolerance, errors.max() / 10)
    return find_peaks(np.pad(errors, 1), height, distance=5 * _SAMPLES_PER_RATE)[0] - 1
