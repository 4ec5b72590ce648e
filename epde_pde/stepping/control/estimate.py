"""The error of an attempt, over what the user allows. docs/method.md says why it is a bound."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.control.warm_up import WarmUp
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import LocalError

# A warm-up step keeps u to this relative error, so that it meets no state that u never takes.
_LOOSEST_RTOL = 1e-2
# An estimate that is mere noise must lie so far within its tolerance that the step can grow.
_HEADROOM = 30.0
_QUIET = 1e-7  # of the tolerance; less noise cannot add up to matter, which saves two solves
_NOISE_DRIFT = 2.5  # the noise is sampled again once the step has changed by this factor
_STIFF = 0.5  # a field that follows more of a drift would gain less than a second solve costs
# What one field passes on to another counts up to so many times the other errors. More would let
# rounding, or a system that is unstable over such a time, stall the run.
_MOST_HANDED_ON = 20.0
_RESPONSE_RTOL = 1e-2  # an estimate needs no more digits from an iterative solver


class Estimate(NamedTuple):
    """The largest ratio of an error to its tolerance, and the field that has it."""

    error: float
    field: int = 0


class ErrorEstimator:
    """Judges the attempts of ``method``, in a run that lasts for ``span``."""

    def __init__(self, method: Method, span: float) -> None:
        self._method, self.span = method, span
        self.noise_step = 0.0  # the step size for which the norms know their noise
        self._local: LocalError | None = None  # of the last attempt

    def prepare(self, h: float, age: float, warm_up: WarmUp) -> None:
        """Work out the tolerances of the attempt, which has size ``h`` and ends at this age."""
        method, norm = self._method, self._method.norm
        sizes = norm.sizes(method.ends[0])
        drift = _NOISE_DRIFT if method.one_step else 1.0  # such a method hardly holds a step
        if not self.noise_step / drift <= h <= self.noise_step * drift:
            self._measure_noise(sizes, h)
        tolerance = norm.tolerance(sizes)
        self._tolerances = [warm_up.loosened(tolerance, method, 0, age)]
        # Where g or the past is all but cancelled, the rest has no digits of its own to keep.
        loosest = max(_LOOSEST_RTOL / norm.rtol, 1) * tolerance + norm.rtol * method.forced
        self._between = np.minimum(self._tolerances[0], loosest)
        self._resolution, self._tolerance = norm.resolution(sizes), tolerance
        self._horizon = max(2.0 ** math.frexp(age)[1], warm_up.duration)  # held for a while
        self._leniency = max(warm_up.share * warm_up.duration / age, 1.0)
        for number, (own, level, _) in enumerate(method.controlled[1:], 1):
            # The second term could not add up to the tolerance of u in the whole run.
            allowed = own.tolerance(own.sizes(method.ends[number])) + tolerance / self.span**level
            self._tolerances.append(warm_up.loosened(allowed, method, number, age))

    def estimate(self, order: int) -> Estimate:
        """Return the error of the prepared attempt, if its formula had this order."""
        method, norm = self._method, self._method.norm
        local = method.local_error(order)
        # A field with no memory jumps when the step does, so a cut must count in its favour.
        credit = 1.0 if local.cut == 1 else np.where(norm.fields.differential, 1.0, local.cut)
        between = credit * norm.sizes(local.interpolation)
        ratios = between / (self._between + _HEADROOM * local.interpolation_gain * self._resolution)
        for (own, level, term), tolerance in zip(method.controlled, self._tolerances, strict=True):
            shifts = [drifts[min(level, len(drifts) - 1)] for drifts in local.drifts]
            noise = own.noise
            if local.slowness:
                noise = np.minimum(noise, noise / max(local.slowness) + own.slow_noise)
            allowed = (tolerance + _HEADROOM * local.drift_gain * noise) / credit
            if local.slowness:
                drift = self._slow_response(shifts, local.slowness, enough=ratios.max() * allowed)
            else:
                drift = self._response(shifts, level, term)
            ratios = np.maximum(ratios, drift / allowed)
            if local.slowness and method.lasting_response:
                symbols = [term.lift.symbols(1 / self._horizon)[0] for term in method.terms]
                drift = norm.sizes(method.lasting_response(shifts, symbols))
                ratios = np.fmax(
                    ratios, np.minimum(drift / allowed, _MOST_HANDED_ON * ratios.max())
                )
            if local.lags and not level:
                drift = self._lagging_response(shifts, local.lags, enough=ratios.max() * allowed)
                ratios = np.maximum(ratios, drift / allowed)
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
        ratios = [(hidden - 10 * self._resolution) / self._tolerances[0]]
        for (norm, level, _), end, tolerance in zip(
            method.controlled, method.ends, self._tolerances, strict=True
        ):
            rounding = 10 * method.slope_gain**level * norm.resolution(norm.last)
            ratios.append((norm.sizes(end - norm.last_values) - rounding) / tolerance)
        return _largest(np.max(ratios, axis=0) * method.norm.fields.differential)

    def _derivative_ratios(self, term: int, local: LocalError) -> Array:
        """d may err by rtol, and by what would move u by its tolerance in the whole run."""
        method, norm = self._method, self._method.norm
        value, error, noise_gain = method.derivative_error(term, local)
        size, error = (norm.sizes(method.embed(each, term)) for each in (value, error))
        gain = method.terms[term].lift.gain(1 / self.span)
        allowed = self._leniency * (norm.rtol * size + self._tolerance / gain)
        return error / (allowed + _HEADROOM * noise_gain * self._resolution)

    def _response(self, shifts: list[Array], level: int, term: int) -> Array:
        """Return how far the equations let each field follow these ``shifts`` of the histories."""
        method = self._method
        if not level:
            return method.norm.sizes(method.response(shifts, _RESPONSE_RTOL))
        # A derivative is held by the same equations as u, but only its own term has drifted.
        whole = method.embed(shifts[term], term)
        moved = method.response([whole[t.entries] for t in method.terms], _RESPONSE_RTOL)
        return method.norm.sizes(method.embed(moved[method.terms[term].entries], term))

    def _slow_response(
        self, shifts: list[Array], slowness: Sequence[float], enough: Array
    ) -> Array:
        """Return how far each field follows ``shifts`` that build up over many steps.

        The equations resist those better than a sudden one. The matrix of such a long step is not
        at hand, so this takes one Richardson iteration toward it, which approaches from above.
        That is left out if the first bound is small ``enough``, or if nothing is stiff.
        """
        method, norm = self._method, self._method.norm
        sudden = method.response(shifts, _RESPONSE_RTOL)
        sizes = norm.sizes(sudden)
        free = norm.sizes(method.embed(shifts[0], 0)) * norm.fields.differential
        if ((sizes <= enough) | ((free > 0) & (sizes > _STIFF * free))).all():
            return sizes
        mixed = [
            shift / ratio + (1 - 1 / ratio) * sudden[term.entries]
            for shift, ratio, term in zip(shifts, slowness, method.terms, strict=True)
        ]
        return norm.sizes(method.response(mixed, _RESPONSE_RTOL))

    def _lagging_response(
        self, shifts: list[Array], lags: Mapping[int, float], enough: Array
    ) -> Array:
        """Return how far u follows the ``shifts`` of lower orders, which a higher one delays."""
        method, norm = self._method, self._method.norm
        free = np.max([norm.sizes(method.embed(shifts[term], term)) for term in lags], axis=0)
        if (free <= enough).all():
            return free
        scaled = [lags.get(term, 0.0) * shift for term, shift in enumerate(shifts)]
        return np.minimum(free, self._response(scaled, 0, 0))

    def _measure_noise(self, sizes: Array, h: float) -> None:
        method, norm = self._method, self._method.norm
        sample = norm.sample_noise(method.problem, sizes)
        for number, (lift, entries, _) in enumerate(method.terms):
            # The lower orders of a sum act on u as a stiffness does, and round like one.
            for level in [level for level in range(lift.derivatives) if lift.levels[level]]:
                own = next(
                    c.norm
                    for c in method.controlled
                    if (c.level, c.term) == (level, number * bool(level))
                )
                share = lift.gain(1 / h) / lift.levels[level](1 / h)
                sample[entries] += np.copysign(
                    4 * EPS * share * norm.spread(own.peak)[entries], sample[entries].real
                )
        # So do those in terms of their own, which a velocity would show.
        numbers = range(len(method.terms))
        if len(method.controlled) > 1 and any(outranked := [*map(method.is_outranked, numbers)]):
            errors = np.copysign(4 * EPS * norm.spread(norm.peak), sample.real)
            shifts = [
                errors[t.entries] * low for t, low in zip(method.terms, outranked, strict=True)
            ]
            sample += self._rounded_histories(shifts, sample)
        if np.any(method.forced):  # its rounding acts like a shift of each history
            shifts = [4 * EPS * norm.spread(method.forced)[term.entries] for term in method.terms]
            sample += self._rounded_histories(shifts, sample)
        norm.noise = norm.slow_noise = norm.sizes(sample)
        slow = len(method.controlled) == 1 and not method.one_step  # only BDF counts slowness
        if slow and (norm.noise > _QUIET * norm.tolerance(sizes)).any():
            # A stiff field, or one that is made of a derivative, hardly adds its noise up.
            kept = sample
            for _ in range(2):
                kept = method.response([kept[t.entries] for t in method.terms], 0.1)
            norm.slow_noise = norm.sizes(kept)
        for own, level, term in method.controlled[1:]:
            shifts = [sample[each.entries] for each in method.terms]
            own.noise = self._response(shifts, level, term) / h**level
        self.noise_step = h

    def _rounded_histories(self, shifts: list[Array], sample: Array) -> Array:
        """Return what these ``shifts`` add to a ``sample`` of the noise, at worst."""
        return np.copysign(np.abs(self._method.response(shifts, 0.1)), sample.real)


def _largest(ratios: Array) -> Estimate:
    field = int(ratios.argmax())  # a NaN counts as the largest
    error = float(ratios[field])
    return Estimate(max(error, 0.0) if error < math.inf else math.inf, field)
