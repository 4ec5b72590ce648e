"""Constant delays: the past that ``fun`` reads."""

from __future__ import annotations

import math
from bisect import bisect_left
from operator import attrgetter
from typing import Any

import numpy as np

from epde_pde.checks import Array, finite_array
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant, lagrange_weights

_END = attrgetter("end")
_MOST_NODES_READ = 20  # of earlier steps by one step, which must not pass over the echo of a spike


class Delays:
    """Keeps the polynomials of the steps within the longest lag. It is a `Past` to the method.

    Attributes
    ----------
    couplings
        For each lag that reaches into the posed step, how its values depend on the stages.
    """

    def __init__(self, lags: Any, history: Any, initial: Array, plan: Plan) -> None:
        if any(map(callable, lags if isinstance(lags, list | tuple) else [lags])):
            raise TypeError("lags must be constant numbers; a lag cannot depend on t or on y.")
        self.lags = np.atleast_1d(finite_array("lags", lags))
        if self.lags.ndim > 1:
            raise ValueError(f"lags must be a list of numbers, not of shape {self.lags.shape}.")
        for number in np.flatnonzero(self.lags < 0)[:1]:
            raise ValueError(
                f"lags[{number}] is {self.lags[number]:g}, but a lag must not be negative: "
                "past[i] is y(t − lags[i]), so give the delay as a positive time."
            )
        history = initial if history is None else history
        self._history = history if callable(history) else lambda t: history
        self._initial, self._plan, self._dtype = initial, plan, np.dtype(complex)
        rows = [self._before_start(plan.start - lag) if lag else initial for lag in self.lags]
        self.at_start = np.reshape(rows, (len(rows), len(initial)))
        self.couplings: dict[int, Array] = {}
        # A `Snapshot` puts back only the count, so later entries are void.
        self._steps: list[Interpolant] = []
        self._count = 0

    def pose(self, times: Array, offsets: Array, known: Interpolant) -> None:
        """Gather all that the stages at ``times`` read, apart from each other."""
        self._dtype, nodes = known.values.dtype, [*known.nodes, *offsets.tolist()]
        self._given = np.empty((len(times), *self.at_start.shape), self._dtype)
        self.couplings = {}
        for number, lag in enumerate(self.lags.tolist()):
            # The offsets keep their digits in a step that is far shorter than the time.
            inside = offsets - lag > known.nodes[0]
            for stage in np.flatnonzero(~inside):
                self._given[stage, number] = self._at(float(times[stage]), lag)
            if inside.any():
                weights = np.transpose(lagrange_weights(nodes, offsets - lag)) * inside[:, None]
                settled, self.couplings[number] = np.split(weights, [len(known.nodes)], axis=1)
                self._given[inside, number] = settled[inside] @ known.values

    def values(self, stages: Array) -> Array:
        """Return past[stage, lag, component] in the posed step, if it has these ``stages``."""
        past = self._given.copy()
        for number, coupling in self.couplings.items():
            past[:, number] += coupling @ stages
        return past

    def note(self, step: Interpolant) -> None:
        self._steps[self._count :] = [step]
        self._count += 1

    def forget(self) -> None:
        gone = self._place(self._steps[-1].end - self.lags.max(initial=0.0)) - 1
        if gone > 0:
            del self._steps[:gone]
            self._count -= gone

    def longest_step(self, t: float) -> float:
        longest, count = math.inf, math.ceil(_MOST_NODES_READ / len(self._steps[-1].nodes))
        for lag in self.lags.tolist():
            if (last := self._place(t - lag) + count) < self._count:
                longest = min(longest, self._steps[last].end + lag - t)
        return longest

    def _place(self, t: float) -> int:
        return min(bisect_left(self._steps, t, hi=self._count, key=_END), self._count - 1)

    def _at(self, t: float, lag: float) -> Array:
        plan = self._plan
        # A given step that ends on the echo of the start belongs to the time before it.
        if lag and t - lag <= plan.start + (plan.slack(t) if plan.grid else 0.0):
            return self._before_start(min(t - lag, plan.start))
        return self._steps[self._place(t - lag)](t - lag) if self._count else self._initial

    def _before_start(self, t: float) -> Array:
        given = self._history(t)
        values = finite_array(f"history({t:g})", given, allow_complex=True)
        if values.size != len(self._initial) or values.ndim > 1:
            raise ValueError(
                f"history gave shape {values.shape} at t = {t:g}, but must give one value for each "
                f"of the {len(self._initial)} components of y0."
            )
        if not np.can_cast(values.dtype, self._dtype):
            raise ValueError(f"history turned complex at t = {t:g}; give a complex y0 if it may.")
        return values.reshape(-1)
