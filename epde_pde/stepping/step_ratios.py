"""BDF on uneven grids: where growing steps would make an order unstable."""

from __future__ import annotations

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.polynomials import variable_bdf

_MOST_AMPLIFICATION = 5.0
# The start of a graded grid may amplify more, if that dies down: BDF5 on n³ passes through 4,000.
_PASSING_AMPLIFICATION, _SETTLED_AMPLIFICATION = 5e3, 300.0
_SAFE_RATIO = 1.05  # every order damps errors at this rate of growth
_SETTLING_STEPS = 60


def lowered_orders(steps: Array, order: int) -> dict[int, int]:
    """Return {index of a step: the order to use there}, for steps that ``order`` cannot take."""
    ratios = steps[1:] / steps[:-1]
    growing = np.append(False, ratios > _SAFE_RATIO)
    watched = np.flatnonzero(np.convolve(growing, np.ones(_SETTLING_STEPS))[: len(steps)])
    if order == 1 or not watched.size:
        return {}

    graded = watched[
        watched <= np.argmin(np.append((np.diff(ratios) < 0) & (ratios[1:] > 1), 0)) + 1
    ]
    lowered, final = _limit_amplification(steps, order, graded, np.zeros(1), _PASSING_AMPLIFICATION)
    if len(graded) > 2 * order and not lowered and final <= _SETTLED_AMPLIFICATION:
        watched = watched[len(graded) :]
    rates = 2.0 ** np.arange(np.log2(0.1 / steps.max()), np.log2(10 / steps.min()))
    return _limit_amplification(steps, order, watched, rates, _MOST_AMPLIFICATION)[0]


def _limit_amplification(
    steps: Array, order: int, watched: Array, rates: Array, limit: float
) -> tuple[dict[int, int], float]:
    """Follow the covariance of (y, its last increments) for y' = −s y, if each step errs by 1.

    Return the orders that keep the newest increment's error within ``limit``, and its last size.
    """
    lowered = {}
    covariance: Array = np.zeros((len(rates), order, order))
    for n in map(int, watched):
        ratios = tuple(map(float, steps[max(n - order + 1, 0) : n][::-1] / steps[n]))
        stiffness = rates[:, None] * steps[n]
        for count in reversed(range(len(ratios) + 1)):
            leading, carry = variable_bdf(ratios[:count])
            transition = np.tile(np.eye(order, k=-1), (len(rates), 1, 1))
            transition[:, 1, :1] = -stiffness / (leading + stiffness)
            transition[:, 1, 1 : count + 1] = carry / (leading + stiffness)
            transition[:, 0] = transition[:, 1]
            transition[:, 0, 0] += 1
            following = transition @ covariance @ transition.swapaxes(1, 2)
            following[:, :2, :2] += min(1.0, 1 / ratios[0]) ** 2  # a sliver of a step errs little
            if following[:, 1, 1].max() <= limit**2:
                break
        if count < len(ratios):
            lowered[n] = count + 1
        covariance = following
    return lowered, float(np.sqrt(covariance[:, 1, 1].max()))
