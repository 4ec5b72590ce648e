"""Experiments on the equations, for when the steps are in trouble.

Each takes a difference of the residual that vanishes for smooth equations, and turns it into a
change of the solution with the matrix of the last step.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.stepping.constants import DEPTH, HEADROOM, ROUGH_ACCURACY
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Step
from epde_pde.stepping.problem import Sample

_GOLDEN = (math.sqrt(5) - 1) / 2
# A second difference on uneven points, as rounding errors on even ones often cancel exactly.
_POINTS, _WEIGHTS = (0.0, _GOLDEN, 1.0), (1 - _GOLDEN, -1.0, _GOLDEN)
_WIDTH = math.sqrt(EPS)  # relative; over it, the curvature of a smooth function is mere rounding


def look_ahead(method: Method, steps: Iterable[Step]) -> Array:
    """Take some trial ``steps``, and return the `ErrorNorm`'s ``formula_noise`` and ``coming``.

    A formula like (1 + u) − 1 or 1 − cos t is a staircase while it is tiny. Only at a larger size
    do the stairs show as noise, which may be far more than the size of u explains.
    """
    norm, found = method.norm, [np.zeros((2, len(method.norm.noise)))] * 2
    for step in steps:
        # So long a step may leave the domain of the user's function.
        with suppress(StepFailure, ArithmeticError, ValueError):
            method.attempt(step)
            sizes = norm.sizes(method.ends[0])
            explained = HEADROOM * norm.sizes(norm.sample_noise(method.problem, sizes))
            # Early in the step the stairs are as high, while the rounding of u's own terms is less.
            shares = np.array([[1.0], [DEPTH]])
            scatter = np.array([_scatter(method, step, share) for share in shares[:, 0]])
            noise = np.where((shares * explained < scatter) & (scatter < math.inf), scatter, 0.0)
            found.append(np.array([noise.max(axis=0), sizes]))
    return np.sort(found, axis=0)[-2]  # the largest may come from a false root


def data_are_random(method: Method, step: Step) -> bool:
    """Say whether ``step`` poses other equations each time, by enough to upset its control."""
    norm = method.norm
    with suppress(StepFailure):
        method.attempt(step)
        samples = [Sample(sign, step.t, method.ends[0]) for sign in (1, -1)]
        change = norm.sizes(method.problem.difference(samples))
        return bool((change * step.repeats > ROUGH_ACCURACY * norm.tolerance(norm.last)).any())
    return False


def switches_with_the_solution(method: Method, t: float) -> bool:
    """Say whether the equations jump, as sign(u) does, when u moves by a few tolerances.

    A third difference across a jump is the same at any width, unlike one across a kink. And it
    vanishes on either side, unlike one of noise.
    """
    norm = method.norm
    reach = norm.spread(norm.tolerance(norm.usual))

    def third_difference(centre: float, width: float) -> Array:
        stencil = zip((-1, 2, -2, 1), centre + width * np.array([-2, -1, 1, 2]), strict=True)
        samples = [Sample(weight, t, method.value + place * reach) for weight, place in stencil]
        return norm.sizes(method.problem.difference(samples))

    with suppress(StepFailure, ArithmeticError, ValueError):
        widths = _GOLDEN ** np.arange(3)
        across = [third_difference(0, width) for width in widths]
        beside = [third_difference(centre, width) for centre in (-3, 3) for width in widths]
        spread = np.maximum(np.ptp(across, axis=0), np.max(beside, axis=0))
        return bool((spread < ROUGH_ACCURACY * np.min(across, axis=0)).any())
    return False


def contradicted_fields(
    method: Method, start: float, span: float, limits: tuple[float, float]
) -> Array:
    """Return for each field whether its equation gives it another initial value than the user did.

    Zero counts as no value. Two very short steps show where each field is heading as h → 0.
    """
    norm, ends = method.norm, []
    unread = method.value.copy()
    for term in (term for term in method.terms if term.lift.is_integral):
        unread[term.entries] = 0  # an integral's start is no algebraic equation
    given = norm.sizes(unread) * ~norm.fields.differential
    if given.any() and not method.jumps_within(span):
        with suppress(StepFailure):
            for h in (EPS * span, _WIDTH * EPS * span):
                method.attempt(Step(start + h, h, limits))
                ends.append(method.ends[0])
            # An interpolated value misses by the error in space, so a tenth of it is let pass.
            allowed = given / 10 + HEADROOM * norm.sizes(ends[1] - ends[0])
            return (given > 0) & (norm.sizes(ends[1] - method.value) > allowed)
    return np.zeros(len(given), bool)


def _scatter(method: Method, step: Step, share: float) -> Array:
    """Return a second difference at this ``share`` of the way through the attempted ``step``."""
    change, found = method.ends[0] - method.value, []
    for first in (1, 3):  # a kink or a jump would lie in only one of two windows
        places = [share * (1 - _WIDTH * (first + point)) for point in _POINTS]
        samples = [
            Sample(weight, (step.t - step.h) + place * step.h, method.value + place * change)
            for weight, place in zip(_WEIGHTS, places, strict=True)
        ]
        found.append(method.norm.sizes(method.problem.difference(samples)))
    return np.minimum(*found)
