"""The error of an attempt, over what the user allows. docs/method.md derives it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.constants import HEADROOM, ROUGH_ACCURACY, SAME_NOISE
from epde_pde.stepping.control.warm_up import WarmUp
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt, LocalError
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.terms import Operand


class Estimate(NamedTuple):
    """The largest ratio of an error to its tolerance, and the field that has it.

    ``of_term`` gives the ratios for the value of any term, even if nobody has watched it.
    """

    error: float
    field: int = 0
    of_term: Callable[[int], Array] | None = None


class ErrorEstimator:
    """Judges one attempt, which ends at this ``age``.

    Attributes
    ----------
    attempt
        The same attempt, whose start has learnt how much rounding a step of its size leaves.
    """

    def __init__(self, method: Method, attempt: Attempt, age: float, warm_up: WarmUp) -> None:
        norm, scale, h, span = method.norm, attempt.start.scale, attempt.step.h, attempt.step.span
        sizes = method.amplitudes(attempt)
        if not scale.noise_step / SAME_NOISE <= h <= scale.noise_step * SAME_NOISE:
            noise = method.problem.noise(scale, sizes, attempt.change)
            attempt = attempt._replace(start=attempt.start.with_scale(noise=noise, noise_step=h))
        self._method, self._norm, self.attempt, scales = method, norm, attempt, attempt.start.scales
        tolerance, self._resolution = scale.tolerance(sizes), scales[0].resolution(sizes)
        self._tolerances = []
        for quantity, own, stages in zip(method.controlled, scales, attempt.stages, strict=True):
            allowed = tolerance
            if quantity.level:  # the second term could not add up to u's tolerance in the whole run
                allowed = own.tolerance(norm.sizes(stages[-1])) + tolerance / span**quantity.level
            self._tolerances.append(warm_up.loosened(allowed, attempt, quantity, age))
        self._between = np.minimum(
            self._tolerances[0], max(ROUGH_ACCURACY / norm.rtol, 1) * tolerance
        )
        leniency = max(warm_up.share * warm_up.duration / age, 1.0)
        self._term_ratios = partial(_term_ratios, norm, span, tolerance, self._resolution, leniency)

    def estimate(self, order: int) -> Estimate:
        """Return the error that the attempt would have with a formula of this order."""
        method, (start, step, *_) = self._method, self.attempt
        local, scale = method.local_error(self.attempt, order), start.scale
        allowed = self._between + HEADROOM * local.interpolation_gain * self._resolution
        ratios = self._norm.sizes(local.interpolation) / allowed
        for (_, level, term), tolerance in zip(method.controlled, self._tolerances, strict=True):
            if level:
                drift = _sizes(self._norm, method.terms[term].operand, local.drifts[term][level])
                drift = local.lasting_share * drift
            else:
                drift = self._drift(local)
            # The modes see only the noise in a step's change, and not the rounding of u itself.
            # The coming noise was measured over long steps, so a short one does not magnify it.
            noise = scale.noise / step.h**level + scale.coming_noise / step.span**level
            ratios = np.maximum(ratios, drift / (tolerance + HEADROOM * local.drift_gain * noise))
        of_term = partial(self._term_ratios, local)
        for term in method.setup.watched:
            ratios = np.maximum(ratios, of_term(term))
        return Estimate(*_largest(ratios), of_term)

    def movement(self, before: Sequence[Array], hidden: Array | float) -> float:
        """Return how far the fields with a memory have moved, over their tolerance.

        ``before`` holds the stages of the step before. They count as moved by ``hidden`` at least.
        """
        method, norm, h = self._method, self._norm, self.attempt.step.h
        start, stages = self.attempt.start, self.attempt.stages
        ratios = [(hidden - HEADROOM * self._resolution) / self._tolerances[0]]
        for number, level, _ in method.controlled:
            scale, change = start.scales[number], stages[number][-1] - before[number][-1]
            noise = scale.resolution(scale.last) + bool(level) * start.scale.noise / h**level
            rounding = HEADROOM * method.slope_gain**level * noise
            ratios.append((norm.sizes(change) - rounding) / self._tolerances[number])
        return _largest(np.max(ratios, axis=0) * norm.fields.differential)[0]

    def _drift(self, local: LocalError) -> Array:
        """Return how far each field may move with the drifts of the histories.

        A field with a memory may follow them in full, whatever holds it now. Any other field
        follows them as its equation says.
        """
        method, norm, shifts = self._method, self._norm, [drifts[0] for drifts in local.drifts]
        pairs = zip(method.terms, shifts, strict=True)
        free = reduce(np.maximum, (_sizes(norm, term.operand, shift) for term, shift in pairs))
        if norm.fields.differential.all():
            return free
        answer = local.lasting_share * norm.sizes(
            method.response(self.attempt, shifts, ROUGH_ACCURACY)
        )
        return np.where(norm.fields.differential, free, answer)


def _term_ratios(
    norm: ErrorNorm,
    span: float,
    tolerance: Array,
    resolution: Array,
    leniency: float,
    local: LocalError,
    number: int,
) -> Array:
    """A term's value may err by rtol, and by what would move u by its tolerance in the run."""
    term, error, noise_gain = local.of_term(number)
    gain = term.memory.transfer(np.array([1 / span])).max()
    allowed = leniency * (norm.rtol * _sizes(norm, term.operand, term.value()) + tolerance / gain)
    allowed += HEADROOM * noise_gain * resolution
    return local.lasting_share * _sizes(norm, term.operand, error) / allowed


def _sizes(norm: ErrorNorm, operand: Operand, rows: Array) -> Array:
    return norm.sizes(operand.embed(rows[0] if len(rows) == 1 else rows))


def _largest(ratios: Array) -> tuple[float, int]:
    field = int(ratios.argmax())  # a NaN counts as the largest
    error = float(ratios[field])
    return max(error, 0.0) if error < math.inf else math.inf, field
