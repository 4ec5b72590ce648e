"""Constant delays: the past that ``fun`` reads, and the step that wraps it in."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import sparse

from epde_pde.checks import Array, finite_array
from epde_pde.ode.differences import Differences
from epde_pde.ode.equation import Matrix
from epde_pde.ode.step import OdeStep
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant, lagrange_matrix
from epde_pde.stepping.problem import StepEquation
from epde_pde.stepping.tree import TRANSIENT, Node

_END = attrgetter("end")
_MOST_NODES_READ = 20  # of earlier steps by one step, which must not pass over the echo of a spike
_MOST_DELAYED_UNKNOWNS = 500  # for more, Newton's method does without ∂fun/∂past


@dataclass(frozen=True, kw_only=True, eq=False)
class _Past(Node):
    """The polynomials of the first ``count`` of the ``steps``. Later pasts share that list."""

    steps: list[Interpolant] = field(metadata=TRANSIENT)
    count: int = field(metadata=TRANSIENT)

    def extended(self, step: Interpolant, longest_lag: float) -> _Past:
        """Return the past after one more ``step``. Now and then it drops what no lag reaches."""
        self.steps[self.count :] = [step]  # any others belonged to steps that were undone
        gone = self.place(step.end - longest_lag) - 1
        steps = self.steps[gone:] if 8 * gone > self.count else self.steps
        return _Past(steps=steps, count=len(steps))

    def place(self, t: float) -> int:
        """Return the number of the step that holds the time ``t``, or of the last."""
        return min(bisect_left(self.steps, t, hi=self.count, key=_END), self.count - 1)


class Delays:
    """The user's ``lags`` and ``history``, checked. ``at_start`` is the past at the start."""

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
        self._initial, self._plan = initial, plan
        rows = [self._before_start(plan.start - lag) if lag else initial for lag in self.lags]
        self.at_start = np.reshape(rows, (len(rows), len(initial)))

    def value(self, past: _Past, t: float, lag: float, dtype: Any) -> Array:
        """Return y(t − lag), in a run with numbers of this ``dtype``."""
        plan = self._plan
        # A given step that ends on the echo of the start belongs to the time before it.
        if lag and t - lag <= plan.start + (plan.slack(t) if plan.grid else 0.0):
            return self._before_start(min(t - lag, plan.start), dtype)
        return past.steps[past.place(t - lag)](t - lag) if past.count else self._initial

    def _before_start(self, t: float, dtype: Any = complex) -> Array:
        given = self._history(t)
        values = finite_array(f"history({t:g})", given, allow_complex=True)
        if values.size != len(self._initial) or values.ndim > 1:
            raise ValueError(
                f"history gave shape {values.shape} at t = {t:g}, but must give one value for each "
                f"of the {len(self._initial)} components of y0."
            )
        if not np.can_cast(values.dtype, dtype):
            raise ValueError(f"history turned complex at t = {t:g}; give a complex y0 if it may.")
        return values.reshape(-1)


class DelayedStep(OdeStep):
    """A step whose ``fun`` also takes the past.

    A lag that is shorter than the step reads the step's own polynomial, and so couples the stages.
    """

    def __init__(self, delays: Delays, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._delays, self._is_constant = delays, False
        self._by_past: dict[int, Array] = {}  # ∂fun/∂past[i], for such lags

    def solve(self, equation: StepEquation) -> Array:
        """First gather all that the stages read, apart from each other."""
        (offsets, known), delays = equation.nodes(), self._delays
        dtype, nodes = known.values.dtype, [*known.nodes, *offsets.tolist()]
        self._given = np.empty((len(offsets), *delays.at_start.shape), dtype)
        self._by_stages: dict[int, Array] = {}  # ∂past[i]/∂stages
        for number, lag in enumerate(delays.lags.tolist()):
            # The offsets keep their digits in a step that is far shorter than the time.
            inside = offsets - lag > known.nodes[0]
            for stage in np.flatnonzero(~inside):
                t = float(equation.times[stage])
                self._given[stage, number] = delays.value(equation.carried, t, lag, dtype)
            if inside.any():
                weights = lagrange_matrix(nodes, offsets - lag) * inside[:, None]
                settled, self._by_stages[number] = np.split(weights, [len(known.nodes)], axis=1)
                self._given[inside, number] = settled[inside] @ known.values
        return super().solve(equation)

    def carried_at_start(self) -> _Past:
        return _Past(steps=[], count=0)

    def carried_on(self, carried: _Past, polynomial: Callable[[], Interpolant]) -> _Past:
        return carried.extended(polynomial(), self._delays.lags.max(initial=0.0))

    def longest_step(self, carried: _Past, t: float) -> float:
        steps, longest = carried.steps, math.inf
        count = math.ceil(_MOST_NODES_READ / len(steps[carried.count - 1].nodes))
        for lag in self._delays.lags.tolist():
            if (last := carried.place(t - lag) + count) < carried.count:
                longest = min(longest, steps[last].end + lag - t)
        return longest

    def _arguments(self, stages: Array) -> Sequence[Array]:
        past = self._given.copy()  # past[stage, lag, component]
        for number, weights in self._by_stages.items():
            past[:, number] += weights @ stages
        return stages, past

    def _take_jacobians(self, stages: Array, each_stage: bool) -> None:
        super()._take_jacobians(stages, each_stage)
        t, past = float(self._posed.times[-1]), self._arguments(stages)[1][-1]

        def with_past(number: int, rows: Array) -> Array:
            changed, count = np.tile(past, (len(rows), 1, 1)), len(rows)
            changed[:, number] = rows
            return self._equation(np.full(count, t), np.tile(stages[-1], (count, 1)), changed)

        self._by_past, differences = {}, Differences(None)
        for number in self._by_stages if self._equation.size <= _MOST_DELAYED_UNKNOWNS else ():
            fun = partial(with_past, number)
            self._by_past[number] = differences(fun, past[number], self._typical, self._inertia)
        if self._by_past:
            self._absolute = self._absolute + sum(map(np.abs, self._by_past.values()))
            self._diagonal, self._coupled = self._absolute.diagonal(), True

    def _linear_change(self, change: Array) -> Array:
        delayed = sum(weights @ change @ jacobian.T for weights, jacobian in self._couplings())
        return super()._linear_change(change) + delayed

    def _matrix(self, row: int | None) -> Matrix:
        matrix = super()._matrix(row)
        convert = sparse.csc_array if sparse.issparse(matrix) else np.asarray
        for weights, jacobian in self._couplings():
            own = weights if row is None else weights[-1:].sum(keepdims=True)
            matrix = matrix - convert(np.kron(own, jacobian))
        return matrix

    def _couplings(self) -> list[tuple[Array, Array]]:
        """Return how each delayed value depends on the stages, and fun on it."""
        weights = self._by_stages
        return [(weights[n], each) for n, each in self._by_past.items() if n in weights]
