"""The checked options that decide a run's steps, accuracy and θ-rule."""

from __future__ import annotations

import copy
import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from epde_pde.checks import Array, finite_array, positive_number, real_number, time_span
from epde_pde.errors import warn
from epde_pde.lift.algebra import Operator
from epde_pde.lift.rules import Rule, Window, WindowRule
from epde_pde.stepping.constants import LONGEST_WARM_UP
from epde_pde.stepping.echoes import echoes
from epde_pde.stepping.grids import GivenGrid, UniformGrid, rounding

EXTENSION = 10  # the default rule lets a finished run go on to this multiple of its span
TIGHTEST_ADAPTIVE_RTOL = 1e-13


class Plan:
    """The span, steps, tolerance and rule of a run."""

    def __init__(
        self,
        t_span: Any,
        operators: Sequence[Operator],
        *,
        dt: Any,
        times: Any,
        rtol: Any,
        rule: Any,
        max_step: Any,
        breakpoints: Any,
    ) -> None:
        self.start, self.end = time_span(t_span)
        self.span = self.end - self.start
        self.operators = operators

        self.grid: UniformGrid | GivenGrid | None = None
        if dt is not None and times is not None:
            raise ValueError("Give dt for uniform steps or times for a grid, not both.")
        if dt is not None:
            self.grid = UniformGrid(self.start, self.end, dt)
        elif times is not None:
            self.grid = GivenGrid(self.start, self.end, times)

        self.max_step = self.first_step = self.longest_warm_up = math.inf
        if max_step is not None and max_step != math.inf:
            if self.grid:
                raise ValueError("max_step limits adaptive steps; leave it out with dt or times.")
            self.max_step = positive_number("max_step", max_step)
            if self.span / self.max_step > 1e8:
                raise ValueError("max_step needs more steps than the limit of 1e8; raise it.")

        self.breakpoints = self._checked_breakpoints(breakpoints)
        self._landings: list[float] = []

        default_rtol = 1e-9 if self.grid else 1e-6
        self.rtol = default_rtol if rtol is None else positive_number("rtol", rtol)
        if self.rtol >= 1:
            raise ValueError(f"rtol must be below 1, such as 1e-6; got {rtol}.")
        if not self.grid and self.rtol < TIGHTEST_ADAPTIVE_RTOL:
            warn(f"rtol = {rtol:g} is past the limit of rounding; using 1e-13.")
            self.rtol = TIGHTEST_ADAPTIVE_RTOL

        self.rule: Rule = WindowRule() if rule is None else rule
        if not isinstance(self.rule, Rule):
            raise TypeError(f"rule must be GaussJacobi(M), WindowRule(...) or None, not {rule!r}.")
        self.check_horizon(self.rule.horizon(self.window(self.span)))

    @property
    def order(self) -> float:
        """The order that decides stability: that of the highest derivative, plus any integral's."""
        orders = [0.0, *(operator.steepness for operator in self.operators)]
        return max(orders) - min(orders)

    def limit_first_step(self, first_step: Any) -> None:
        """Let no adaptive run begin with a longer step than this."""
        if self.grid:
            raise ValueError("first_step limits adaptive steps; leave it out with dt or times.")
        self.first_step = positive_number("first_step", first_step)
        if self.first_step > self.span:
            raise ValueError(f"first_step must not exceed t_span's length, {self.span:g}.")

    def step_on_echoes(
        self, lags: Array, breakpoints: Any, results: Array | None, algebraic: bool
    ) -> None:
        """Let adaptive steps meet the kinks that ``lags`` make of the start and the breakpoints.

        An ``algebraic`` equation passes them on as they are.
        """
        if self.grid:
            return
        sources = np.append(self.start, [] if breakpoints is None else breakpoints)
        sharp, mild = echoes(sources, lags, () if algebraic else self.operators, self.end)
        self.breakpoints = self._checked_breakpoints(np.append(self.breakpoints, sharp))
        kinks, mild = np.append(self.start, self.breakpoints), self._checked_breakpoints(mild)
        others = np.append(kinks, self.end)
        apart = [np.abs(others - time).min() > 10 * self.slack(time) for time in mild]
        self._landings = mild[np.array(apart, bool)].tolist()
        if results is not None:  # what a warm-up hides must not echo in a result
            kinks = np.union1d(kinks, self._landings)
            ages = results - kinks[np.maximum(np.searchsorted(kinks, results) - 1, 0)]
            self.longest_warm_up = ages[ages > self.slack(self.end)].min(initial=math.inf)

    def next_stop(self, t: float) -> float:
        """Return the next time after ``t`` on which a step must end, apart from breakpoints."""
        place = bisect_right(self._landings, t)
        return self._landings[place] if place < len(self._landings) else self.end

    def extended(self, end: Any, horizon: float) -> Plan:
        """Return this plan with a later ``end``, if a rule with this ``horizon`` covers it."""
        if isinstance(self.grid, GivenGrid):
            raise ValueError("A run on given times is extended by save, and load with more times.")
        plan = copy.copy(self)
        plan.end = real_number("end", end)
        if plan.end < self.end:
            raise ValueError(f"end must not lie before the present end, {self.end:g}.")
        plan.span = plan.end - self.start
        plan.check_horizon(horizon)
        plan.warn_if_inaccurate(plan.end)
        if self.grid:
            plan.grid = UniformGrid(self.start, plan.end, self.grid.dt)
        return plan

    def slack(self, time: float) -> float:
        """Return the distance within which another time means the same instant as ``time``."""
        return 1e-12 * (time - self.start) + rounding(self.start, time)

    def first_result(self, fraction: float, origin: float) -> float:
        """Return this fraction of the span, or more if rounding beside ``origin`` would blur it."""
        blurred = 4 * rounding(origin, origin) / self.rtol
        return max(fraction * self.span, min(blurred, LONGEST_WARM_UP * self.span))

    def window(self, shortest: float) -> Window:
        """Return the window of a run whose adaptive steps must resolve the time ``shortest``."""
        if self.grid:
            shortest = self.grid.smallest_step
        # The rule's error adds up over the periods of an oscillation, like that of the steps.
        return Window(shortest, EXTENSION * self.span, self.rtol / (10 if self.grid else 100))

    def check_horizon(self, horizon: float) -> None:
        """Refuse a run that outlasts its θ-rule."""
        if self.span > horizon * (1 + 1e-9):
            raise ValueError(
                f"t_span lasts {self.span:g}, but the θ-rule covers only {horizon:g}. "
                f"Start the run with rule=WindowRule(longest={self.span:g})."
            )

    def warn_if_inaccurate(self, result_time: float) -> None:
        """Warn if the rule does not serve a result at this time."""
        self._check_rule(result_time - self.start, 10 * self.rtol)

    def warn_of_first_step(self, adaptive_first: float) -> None:
        """Warn if the rule spoils the first step reported, whose own error is never small."""
        self._check_rule(self.grid.step(1) if self.grid else adaptive_first, 5e-2)

    def _checked_breakpoints(self, breakpoints: Any) -> Array:
        """Return those after the start, in order, with one for any that differ only by rounding."""
        times = finite_array("breakpoints", [] if breakpoints is None else breakpoints)
        if times.ndim > 1:
            raise ValueError(f"breakpoints must be a list of times, not of shape {times.shape}.")
        if times.size and self.grid:
            raise ValueError(
                "breakpoints guide adaptive steps; leave out dt and times, or put them into times. "
                "A given step reads the data at its end, so write a jump there with t <= time."
            )
        times = np.unique(times)
        times = times[times > self.start]
        gaps = np.diff(times, prepend=self.start)
        return times[gaps > np.array([self.slack(time) for time in times])]

    def _check_rule(self, elapsed: float, tolerance: float) -> None:
        for operator in self.operators:
            self.rule.warn_if_inaccurate(operator, elapsed, tolerance)
