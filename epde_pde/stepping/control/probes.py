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
from epde_pde.stepping.methods.records import Attempt
from epde_pde.stepping.problem import Sample, Step
from epde_pde.stepping.state import State

_GOLDEN = (math.sqrt(5) - 1) / 2
# A second difference on uneven points, as rounding errors on even ones often cancel exactly.
_POINTS, _WEIGHTS = (0.0, _GOLDEN, 1.0), (1 - _GOLDEN, -1.0, _GOLDEN)
_WIDTH = math.sqrt(EPS)  # relative; over it, the curvature of a smooth function is mere rounding


def look_ahead(method: Method, state: State, steps: Iterable[Step]) -> Array:
    """Take some trial ``steps``, and return the `Scale`'s ``formula_noise`` and ``coming``.

    A formula like (1 + u) − 1 or 1 − cos t is a staircase while it is tiny. Only at a larger size
    do the stairs show as noise, which may be far more than the size of u explains.
    """
    norm, found = method.norm, [np.zeros((2, method.norm.count))] * 2
    for step in steps:
        # So long a step may leave the domain of the user's function.
        with suppress(StepFailure, ArithmeticError, ValueError):
            attempt = method.attempt(state, step)
            sizes = norm.sizes(attempt.value)
            explained = HEADROOM * method.problem.noise(state.scale, sizes, attempt.change)
            # Early in the step the stairs are as high, while the rounding of u's own terms is less.
            shares = np.array([[1.0], [DEPTH]])
            scatter = np.array([_scatter(method, attempt, share) for share in shares[:, 0]])
            noise = np.where((shares * explained < scatter) & (scatter < math.inf), scatter, 0.0)
            found.append(np.array([noise.max(axis=0), sizes]))
    return np.sort(found, axis=0)[-2]  # the largest may come from a false root


def data_are_random(method: Method, state: State, step: Step) -> bool:
    """Say whether ``step`` poses other equations each time, by enough to upset its control."""
    with suppress(StepFailure):
        value, scale = method.attempt(state, step).value, state.scale
        change = method.problem.difference([Sample(sign, step.t, value) for sign in (1, -1)])
        allowed = ROUGH_ACCURACY * scale.tolerance(scale.last)
        return bool((method.norm.sizes(change) * step.repeats > allowed).any())
    return False


def switches_with_the_solution(method: Method, state: State, t: float) -> bool:
    """Say whether the equations jump, as sign(u) does, when u moves by a few tolerances.

    A third difference across a jump is the same at any width, unlike one across a kink. And it
    vanishes on either side, unlike one of noise.
    """
    norm = method.norm
    reach = norm.spread(state.scale.tolerance(state.scale.usual))

    def third_difference(centre: float, width: float) -> Array:
        stencil = zip((-1, 2, -2, 1), centre + width * np.array([-2, -1, 1, 2]), strict=True)
        samples = [Sample(weight, t, state.value + place * reach) for weight, place in stencil]
        return norm.sizes(method.problem.difference(samples))

    with suppress(StepFailure, ArithmeticError, ValueError):
        widths = _GOLDEN ** np.arange(3)
        across = [third_difference(0, width) for width in widths]
        beside = [third_difference(centre, width) for centre in (-3, 3) for width in widths]
        spread = np.maximum(np.ptp(across, axis=0), np.max(beside, axis=0))
        return bool((spread < ROUGH_ACCURACY * np.min(across, axis=0)).any())
    return False


def contradicted_fields(
    method: Method, state: State, span: float, limits: tuple[float, float]
) -> tuple[Array, Array]:
    """Return for each field whether its equation gives it another initial value than the user did.

    Zero counts as no value. Two very short steps show where each field is heading as h → 0, and
    the sizes that they find are returned too.
    """
    norm, unread = method.norm, state.value.copy()
    for memory, operand, _ in method.terms:
        if not memory.differentiates:  # an integral's start is no algebraic equation
            operand.place(0 * operand.values(unread), unread)
    given = norm.sizes(unread) * ~(norm.fields.differential | norm.fields.inside)
    if given.any() and not method.jumps_within(span):
        with suppress(StepFailure):
            steps = (Step(state.t + h, h, limits) for h in (EPS * span, _WIDTH * EPS * span))
            first, second = (method.attempt(state, step).value for step in steps)
            # An interpolated value misses by the error in space, so a tenth of it is let pass.
            allowed = given / 10 + HEADROOM * norm.sizes(second - first)
            return (given > 0) & (norm.sizes(second - state.value) > allowed), norm.sizes(second)
    return np.zeros(len(given), bool), given


def _scatter(method: Method, attempt: Attempt, share: float) -> Array:
    """Return a second difference at this ``share`` of the way through the ``attempt``."""
    step, start = attempt.step, attempt.start.value
    change, found = attempt.value - start, []
    for first in (1, 3):  # a kink or a jump would lie in only one of two windows
        places = [share * (1 - _WIDTH * (first + point)) for point in _POINTS]
        samples = [
            Sample(weight, (step.t - step.h) + place * step.h, start + place * change)
            for weight, place in zip(_WEIGHTS, places, strict=True)
        ]
        found.append(method.norm.sizes(method.problem.difference(samples)))
    return np.minimum(*found)
