"""The step size controller: from an error to the next step."""

from __future__ import annotations

import math
from collections.abc import Mapping

from epde_pde.stepping.constants import CUTS, MOST_AGEING, MOST_GROWTH, SAFETY


def quantized(factor: float) -> float:
    """Round a change of step down to a power of 2^(1/16).

    Rounding errors then rarely alter a step, so runs on any number of ranks take the same ones.
    """
    return 2 ** (math.floor(16 * math.log2(factor)) / 16)


def ideal_factor(error: float, order: int) -> float:
    """Return 0.85 · error^(−1 / (order + 1)), the elementary controller's change of step."""
    return quantized(min(SAFETY * max(error, 1e-30) ** (-1 / (order + 1)), MOST_GROWTH))


def after_acceptance(
    factors: Mapping[int, float], order: int, least_growth: float
) -> tuple[float, int] | None:
    """Return the next step's factor and order, given the ideal factor at each order on offer.

    Return None to keep both, as a change costs a factorization.
    """
    best = max(factors, key=factors.__getitem__)
    if factors[best] < least_growth and factors[order] >= 0.9:
        return None
    return factors[best], best


def after_rejection(error: float, order: int) -> float:
    """Return the factor for the step that replaces a rejected one."""
    return min(max(ideal_factor(min(error, 1e30), order), CUTS[0]), CUTS[1])


def in_log_time(factor: float, h: float, before: float, age: float) -> float:
    """Return the factor for a step from ``age`` that changes log(age) ``factor`` times as much.

    That is, as much as the step ``h`` did from the age ``before``. Steps far shorter than their age
    keep the plain factor. Longer ones are set by t^α, which gets smoother as it ages.
    """
    stride = min(factor * math.log1p(h / before), math.log(MOST_AGEING))
    return quantized(age * math.expm1(stride) / h)


def fitted(h: float, last_h: float, remaining: float, slack: float) -> tuple[float, bool]:
    """Return a step of about ``h``, and whether it lands. Near a stop, equal steps lead to it."""
    if remaining > 12 * h:
        return h, False
    count, held = max(math.ceil(remaining / h - 1e-6), 1), round(remaining / last_h)
    if count <= held <= count + 1 and abs(held * last_h - remaining) <= slack:
        return last_h, held == 1
    return remaining / count, count == 1
