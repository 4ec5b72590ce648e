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


def relaxation_with_symbol(symbol, t, rate=1.0):
    """Solve A(d/dt) y = −rate y with y(0) = 1 and zero initial derivatives."""
    return inverse_laplace(lambda z: symbol(z) / (z * (symbol(z) + rate)), t)


def observed_order(errors):
    """The order shown by the last two errors of runs whose step is halved each time."""
    return float(np.log2(errors[-2] / errors[-1]))
