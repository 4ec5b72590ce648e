"""The error of an attempt, over what the user allows. docs/method.md derives it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.constants import HEADROOM, ROUGH_ACCURACY, SAME_NOISE
from epde_pde.stepping.control.warm_up import WarmUp
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import LocalError


class Estimate(NamedTuple):
    """The largest ratio of an error to its tolerance, and the field that has it."""

    error: float
    field: int = 0


class ErrorEstimator:
    """Judges the attempts of ``method``, in a run that lasts for ``span``."""

    def __init__(self, method: Method, span: float) -> None:
        self._method, self.span = method, span
        self.noise_step = 0.0  # the step size for which the norm knows its noise
        self._local: LocalError | None = None  # of the last attempt

    def prepare(self, h: float, age: float, warm_up: WarmUp) -> None:
        """Work out the tolerances of the attempt, which has size ``h`` and ends at this age."""
        method, norm = self._method, self._method.norm
        sizes = method.amplitudes()
        if not self.noise_step / SAME_NOISE <= h <= self.noise_step * SAME_NOISE:
            norm.noise = norm.sizes(norm.sample_noise(method.problem, sizes))
            self.noise_step = h
        self._tolerance = tolerance = norm.tolerance(sizes)
        self._resolution, self._h = norm.resolution(sizes), h
        self._tolerances = [warm_up.loosened(tolerance, method, 0, age)]
        self._between = np.minimum(
            self._tolerances[0], max(ROUGH_ACCURACY / norm.rtol, 1) * tolerance
        )
        self._leniency = max(warm_up.share * warm_up.duration / age, 1.0)
        for number, (own, level, _) in enumerate(method.controlled[1:], 1):
            # The second term could not add up to the tolerance of u in the whole run.
            allowed = own.tolerance(own.sizes(method.ends[number])) + tolerance / self.span**level
            self._tolerances.append(warm_up.loosened(allowed, method, number, age))

    def estimate(self, order: int) -> Estimate:
        """Return the error of the prepared attempt, if its formula had this order."""
        method, norm = self._method, self._method.norm
        local = method.local_error(order)
        allowed = self._between + HEADROOM * local.interpolation_gain * self._resolution
        ratios = norm.sizes(local.interpolation) / allowed
        for (_, level, term), tolerance in zip(method.controlled, self._tolerances, strict=True):
            if level:
                drift = local.repeated * self._sizes(local.drifts[term][level], term)
            else:
                drift = self._drift(local)
            # The modes see only the noise in a step's change, and not the rounding of u itself.
            # The coming noise was measured over long steps, so a short one does not magnify it.
            noise = norm.noise / self._h**level + norm.coming_noise / self.span**level
            ratios = np.maximum(ratios, drift / (tolerance + HEADROOM * local.drift_gain * noise))
        for term in method.watched:
            ratios = np.maximum(ratios, self._derivative_ratios(term, local))
        if order == method.order:
            self._local = local
        return _largest(ratios)

    def derivative_error(self, term: int) -> float:
        """Return the last error of a term's d over its tolerance, even if nobody watched it."""
        return float(self._derivative_ratios(term, self._local).max()) if self._local else 0.0

    def movement(self, hidden: Array | float) -> Estimate:
        """Return how far the attempt has moved the fields with a memory, over the tolerance.

        They count as having moved by ``hidden`` at least.
        """
        method = self._method
        ratios = [(hidden - HEADROOM * self._resolution) / self._tolerances[0]]
        for (norm, level, _), end, tolerance in zip(
            method.controlled, method.ends, self._tolerances, strict=True
        ):
            noise = norm.resolution(norm.last) + bool(level) * method.norm.noise / self._h**level
            rounding = HEADROOM * method.slope_gain**level * noise
            ratios.append((norm.sizes(end - norm.last_values) - rounding) / tolerance)
        return _largest(np.max(ratios, axis=0) * method.norm.fields.differential)

    def _drift(self, local: LocalError) -> Array:
        """Return how far each field may move with the drifts of the histories.

        A field with a memory may follow them in full, whatever holds it now. Any other field
        follows them as its equation says.
        """
        method, norm = self._method, self._method.norm
        shifts = [drifts[0] for drifts in local.drifts]
        free = np.max([self._sizes(shift, term) for term, shift in enumerate(shifts)], axis=0)
        if norm.fields.differential.all():
            return free
        answer = local.repeated * norm.sizes(method.response(shifts, ROUGH_ACCURACY))
        return np.where(norm.fields.differential, free, answer)

    def _derivative_ratios(self, term: int, local: LocalError) -> Array:
        """d may err by rtol, and by what would move u by its tolerance in the whole run."""
        method, norm = self._method, self._method.norm
        value, error, noise_gain = method.derivative_error(term, local)
        gain = method.terms[term].lift.gain(1 / self.span)
        allowed = self._leniency * (norm.rtol * self._sizes(value, term) + self._tolerance / gain)
        allowed += HEADROOM * noise_gain * self._resolution
        return local.repeated * self._sizes(error, term) / allowed

    def _sizes(self, values: Array, term: int) -> Array:
        return self._method.norm.sizes(self._method.embed(values, term))


def _largest(ratios: Array) -> Estimate:
    field = int(ratios.argmax())  # a NaN counts as the largest
    error = float(ratios[field])
    return Estimate(max(error, 0.0) if error < math.inf else math.inf, field)
