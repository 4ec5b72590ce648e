"""Answers that do not come from our solvers."""

import mpmath
import numpy as np
from pymittagleffler import mittag_leffler


def relaxation(t, alpha, rate=1.0):
    """E_α(−rate t^α), which solves D^α y = −rate y with y(0) = 1."""
    value = mittag_leffler(-rate * np.asarray(t, dtype=float) ** alpha, alpha, 1.0)
    return value if np.iscomplexobj(rate) else np.real(value)


def inverse_laplace(transform, t):
    """Invert a Laplace transform on Talbot's contour, in 40 digits."""
    with mpmath.workdps(40):
        return float(mpmath.invertlaplace(transform, t, method="talbot"))


def inverted(transform, t):
    """Invert the Laplace transform of a real vector on Weideman's contour, to about 1e-13."""
    angles = np.pi * (np.arange(16) + 0.5) / 16
    cot = 1 / np.tan(0.6407 * angles)
    nodes = 32 / t * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
    slopes = 32 / t * (0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j)
    terms = (np.exp(z * t) * slope * transform(z) for z, slope in zip(nodes, slopes, strict=True))
    return sum(terms).imag / 16


def relaxation_with_symbol(symbol, t, rate=1.0):
    """Solve A(d/dt) y = −rate y with y(0) = 1 and zero initial derivatives."""
    return inverse_laplace(lambda z: symbol(z) / (z * (symbol(z) + rate)), t)


def observed_order(errors):
    """The order shown by the last two errors of runs whose step is halved each time."""
    return float(np.log2(errors[-2] / errors[-1]))
