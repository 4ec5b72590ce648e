"""Steps that follow from the error."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError, StepFailure
from epde_pde.stepping import constants
from epde_pde.stepping.control import controller, probes
from epde_pde.stepping.control.estimate import ErrorEstimator, Estimate
from epde_pde.stepping.control.segment import Segment
from epde_pde.stepping.control.stalls import Pace, has_blown_up
from epde_pde.stepping.control.start import FIRST_STEPS, Starter
from epde_pde.stepping.control.warm_up import NO_WARM_UP, WarmUp, left_over
from epde_pde.stepping.integrators.integrator import EVERY_STEP, Integrator
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Controlled
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import Step
from epde_pde.stepping.state import State
from epde_pde.stepping.tree import TRANSIENT, Data, Node, Transform, unchanged


class Settings(NamedTuple):
    """If every step is a result, the first comes the share ``finest`` of the span after a start.

    The θ-rule serves results from the age ``resolution`` on. A step grows by ``least_growth`` or
    not at all.
    """

    finest: float
    resolution: float
    least_growth: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Control(Node):
    """What the choice of the next step depends on.

    Attributes
    ----------
    origin, segment, age
        The time of the last start or jump, its `Segment`, and the time since.
    starts, at_unnamed_jump
        How often the run has started; and whether it stands at a jump that no breakpoint names.
    h, last_h
        The step to try next, and the last one.
    span, resolution
        Those of the run when it began.
    looked_until
        How far trial steps have looked for rounding.
    regular_sizes
        The sizes of the fields after the last step that was not vanishingly short.
    worst_field, term_ratios
        The ``field`` and ``of_term`` of the last `Estimate`.
    """

    origin: float
    segment: Segment = field(metadata=TRANSIENT)
    age: float
    starts: int
    at_unnamed_jump: bool
    h: float
    last_h: float
    span: float
    resolution: float
    looked_until: float
    warm_up: WarmUp
    pace: Pace
    regular_sizes: Array
    worst_field: int = field(default=0, metadata=TRANSIENT)
    term_ratios: Callable[[int], Array] | None = field(default=None, metadata=TRANSIENT)


class AdaptiveIntegrator(Integrator):
    """Starts anew at each jump of the data, and between them controls the step by its error."""

    def __init__(self, method: Method, plan: Plan, warned: set[str], settings: Settings) -> None:
        super().__init__(method, plan, warned)
        self._settings = settings

    def resumed(self, data: Data, transform: Transform = unchanged) -> State:
        """This run may have breakpoints that the saved one had not."""
        state, plan = super().resumed(data, transform), self.plan
        origin, ahead = state.control.origin, Segment.at(state.t, plan)
        limits = Segment.at(origin, plan).limits[0], ahead.limits[1]
        if state.control.age and (abs(plan.breakpoints - state.t) <= plan.slack(state.t)).any():
            return self.at_jump(state)
        return state.with_control(segment=Segment(origin, ahead.end, limits))

    def at_jump(self, state: State) -> State:
        return self._in_new_segment(state, state.t, unnamed=False)

    def is_warming_up(self, state: State) -> bool:
        return 0 < state.control.age < state.control.warm_up.duration * (1 - 1e-9)

    def steps_stay_short(self, state: State, stop: float) -> bool:
        pace, room = state.control.pace, min(stop - state.t, self.plan.max_step)
        gained, is_smooth = state.elapsed - pace.began, state.smooth_steps > self.method.order
        longest = min(pace.began, state.control.age, 10 * room)  # a new start explains short steps
        return pace.window_is_full and is_smooth and gained < longest

    def reach(self, state: State) -> float:
        return state.t if state.control.age else state.t + self.plan.slack(state.t)

    def interpolant(self, state: State) -> Interpolant:
        if state.control.at_unnamed_jump:  # the step across it was too short to change anything
            return Interpolant(state.elapsed, [0.0], state.value[None])
        return super().interpolant(state)

    def term_error(self, state: State, term: int) -> float:
        ratios = state.control.term_ratios
        return float(ratios(term).max()) if ratios else 0.0

    def _new_control(self, state: State) -> Control:
        return Control(
            origin=state.t, segment=Segment.at(state.t, self.plan), age=0.0, starts=0,
            at_unnamed_jump=False, h=0.0, last_h=0.0, span=self.plan.span,
            resolution=self._settings.resolution, looked_until=state.t, warm_up=NO_WARM_UP,
            pace=Pace(began=state.elapsed), regular_sizes=state.scale.last,
        )  # fmt: skip

    def _step(self, state: State, stop: float, next_result: float, breaks: bool) -> State:
        control, slack = state.control, self.plan.slack(stop)
        end = min(control.segment.end, stop) if breaks else control.segment.end
        at_breakpoint, stop = end <= stop + slack, stop if stop - slack <= end else end
        if not control.age:
            return self._start(state, stop, next_result)
        if control.pace.window_is_full:
            state = self._reviewed(state)
        if self.is_warming_up(state):
            self.diagnosis.check_result(next_result, control.origin, control.warm_up.duration)
        state = self._controlled_step(state, stop, next_result)
        early = state.elapsed < constants.EARLY * control.span
        is_ignored = self.is_warming_up(state) or (early and next_result == EVERY_STEP)
        if state.t >= next_result and not is_ignored:
            self.diagnosis.check_rounding(state, early, last=state.t >= self.plan.end)
        if at_breakpoint and state.t >= stop:
            return self._in_new_segment(state, end, unnamed=False)
        return state

    def _controlled_step(self, state: State, stop: float, next_result: float) -> State:
        """Attempt steps until one meets the tolerance, and choose the size of the next."""
        method, control, rejections = self.method, state.control, 0
        wanted, last_h, target = control.h, control.last_h, stop - control.origin
        slack = control.segment.shortest_step(control.age)
        shortest = min(slack, constants.FINEST_STEP * control.age)
        if target - control.age < shortest / 2:
            return replace(state, t=stop)
        longest = self._longest_step(state, slack)
        while True:
            h = max(min(wanted, longest), shortest)
            h, lands = controller.fitted(h, last_h, target - control.age, shortest)
            age = target if lands else control.age + h
            step = self._step_to(state, age, h, can_shorten=True)
            step = step._replace(t=stop) if lands or step.t > stop else step
            try:
                attempt = method.attempt(state, step)
                estimator = ErrorEstimator(method, attempt, age, control.warm_up)
                state, order = estimator.attempt.start, estimator.attempt.order
                estimate = estimator.estimate(order)
            except StepFailure:
                estimate, order = Estimate(math.inf), 1
            at_floor = min(h, wanted) <= shortest
            # Rounding of t makes smooth data look discontinuous this early, so do not restart.
            if estimate.error <= 1 or (at_floor and shortest < slack and estimate.error < math.inf):
                break
            method.setup.stats.rejected += 1
            rejections += 1
            state = state.with_scale(noise_step=0.0)  # the fields may have outgrown that sample
            if at_floor:
                pace = control.pace.counted(rejections, rejections)
                state = state.with_control(pace=pace, worst_field=estimate.field)
                return self._across_jump(state, step.t)
            factor = controller.after_rejection(estimate.error, order)
            wanted = h * self._in_log_time(factor, h, control.age, control.age)
            # If even steps below the last good one fail again, the solution is not smooth.
            state = method.with_new_step(state, -int(rejections > 2 and h < last_h))
            if rejections == 2:
                state = self._with_rounding_ahead(state, next_result)

        change = self._next_change(estimator, estimate.error, most=1.0 if rejections else math.inf)
        state = method.accept(estimator.attempt)
        if change:
            wanted = max(h * change[0], wanted) if change[0] > 1 else h * change[0]
            state = method.with_new_step(state, change[1] - order)
        pace = control.pace.counted(rejections + 1, rejections + (estimate.error > 1))
        changes = {"pace": pace, "worst_field": estimate.field, "term_ratios": estimate.of_term}
        return self._arrived(state, h, age, 1, stop, lands, h=wanted, **changes)

    def _longest_step(self, state: State, slack: float) -> float:
        control, method = state.control, self.method
        grown = constants.MOST_GROWTH * control.last_h
        return min(
            self.plan.max_step,
            constants.LONGEST_STEP * max(control.span, state.elapsed),
            max(method.problem.longest_step(state.problem, state.t), 100 * slack),
            constants.MOST_AGEING * control.age if method.one_step else grown,
        )

    def _in_log_time(self, factor: float, h: float, before: float, age: float) -> float:
        """Return the change from a step ``h`` at the age ``before`` to a step at ``age``."""
        return controller.in_log_time(factor, h, before, age) if self.method.one_step else factor

    def _next_change(
        self, estimator: ErrorEstimator, error: float, most: float
    ) -> tuple[float, int] | None:
        """Return the factor, up to ``most``, and the order for the next step; or None to keep both.

        Each other order costs an estimate, so it is weighed now and then, or with a change.
        """
        method, attempt, least_growth = self.method, estimator.attempt, self._settings.least_growth
        if not method.is_settled(attempt):
            return None
        order, h, age = attempt.order, attempt.step.h, attempt.start.control.age
        factors = {order: controller.ideal_factor(error, order)}
        if method.one_step:
            factors[order] = self._in_log_time(min(factors[order], most), h, age, age + h)
        change = controller.after_acceptance(factors, order, least_growth)
        is_due = change or attempt.start.steps % (order + 1) == 0
        if is_due and (others := method.other_orders(attempt)):
            for other in others:
                factors[other] = controller.ideal_factor(estimator.estimate(other).error, other)
            change = controller.after_acceptance(factors, order, least_growth)
        return (min(change[0], most), change[1]) if change and not method.one_step else change

    def _step_to(self, state: State, age: float, h: float, can_shorten: bool = False) -> Step:
        control = state.control
        so_far = min(state.steps, (control.origin - self.plan.start + age) / h)
        repeats = constants.REPEATS * so_far + constants.EXTRA_REPEATS
        lead_time = max(control.warm_up.duration - age, 0.0)
        limits = control.segment.limits
        return Step(control.origin + age, h, limits, repeats, can_shorten, control.span, lead_time)

    def _arrived(
        self,
        state: State,
        last_h: float,
        age: float,
        steps: int,
        stop: float,
        lands: bool,
        **changes: Any,
    ) -> State:
        """Return ``state`` at this ``age``, after these ``steps``, with changes to its control."""
        origin, start = state.control.origin, self.plan.start
        t, elapsed = (stop, stop - start) if lands else (origin + age, origin - start + age)
        if last_h > constants.REGULAR_STEP * age:
            changes["regular_sizes"] = state.scale.last
        control = replace(state.control, age=age, last_h=last_h, at_unnamed_jump=False, **changes)
        t, elapsed = max(min(t, stop), state.t), max(elapsed, state.elapsed)
        return replace(state, t=t, elapsed=elapsed, steps=state.steps + steps, control=control)

    def _in_new_segment(self, state: State, origin: float, unnamed: bool) -> State:
        segment = Segment.at(origin, self.plan)
        return state.with_control(origin=origin, segment=segment, age=0.0, at_unnamed_jump=unnamed)

    def _start(self, state: State, stop: float, next_result: float) -> State:
        """Take the first steps of a segment."""
        plan, control, origin = self.plan, state.control, state.control.origin
        if state.steps and stop - origin <= plan.slack(origin):
            return replace(state, t=max(stop, state.t))
        if next_result == EVERY_STEP:
            duration = plan.first_result(self._settings.finest, origin)
        else:
            duration = min(constants.LONGEST_WARM_UP * control.span, next_result - origin)
        duration = min(duration, stop - origin, plan.max_step, plan.longest_warm_up)
        if state.steps:
            first = max(min(origin + duration, stop), next_result)
            self.diagnosis.check_result(first, origin, control.resolution / 10)
        warm_up = replace(NO_WARM_UP, duration=duration)
        state = state.with_control(starts=control.starts + 1, warm_up=warm_up)
        share = constants.WARM_UP_SHARE / self._starts_still_felt(state, duration)
        starter = Starter(self.method, partial(self._step_to, state))
        try:
            start = starter(state, duration, share, control.segment.blur, plan.first_step)
        except StepFailure as failure:
            if (informed := self._with_rounding_ahead(state, next_result)) is not state:
                return self._start(informed, stop, next_result)
            reason = self.diagnosis.of_failure(state, str(failure), origin + duration)
            raise _failure(state, reason) from None
        self.diagnosis.check_start(start, origin, control.at_unnamed_jump)
        state = start.state.with_control(warm_up=start.warm_up, h=2 * start.h)
        return self._arrived(state, start.h, FIRST_STEPS * start.h, FIRST_STEPS, stop, lands=False)

    def _starts_still_felt(self, state: State, duration: float) -> float:
        """Count the starts so far; one at a breakpoint only by what is left of its errors."""
        origin, starts, unknown = state.control.origin, state.control.starts, Controlled(0)
        doublings = math.ceil(math.log2(max(state.elapsed / duration, 1)))
        ages = duration * 2.0 ** np.arange(doublings + 1)
        older = np.minimum(np.searchsorted(self.plan.breakpoints, origin - ages), starts - 1)
        return starts - sum(
            number * (1 - left_over(state.memories, unknown, duration, age))
            for age, number in zip(ages, -np.diff(older, append=0), strict=True)
            if number
        )

    def _across_jump(self, state: State, t: float) -> State:
        """Start anew at ``t``: no step to it was short enough, so the data must jump there."""
        if has_blown_up(state.scale, state.control.regular_sizes):
            is_jumping = self._is_jumping(state)
            raise _failure(state, self.diagnosis.NO_JUMP if is_jumping else "the solution blows up")
        state = replace(state, t=t, elapsed=t - self.plan.start)
        return self._in_new_segment(state, t, unnamed=True)

    def _reviewed(self, state: State) -> State:
        """Judge the pace of the last attempts, and give up if there is no hope."""
        control, diagnosis = state.control, self.diagnosis
        pace, h = control.pace.reviewed(state.elapsed, self.plan.span), control.last_h
        state = state.with_control(pace=pace)
        if pace.rough or pace.slow_windows:
            step = self._step_to(state, control.age + h, h, can_shorten=True)
            if probes.data_are_random(self.method, state, step):
                raise _failure(state, diagnosis.RANDOM)
            # An earlier look may have passed over a pulse.
            state = self._with_rounding_ahead(state.with_control(looked_until=state.t), EVERY_STEP)
        if pace.slow_windows and self._is_jumping(state):
            raise _failure(state, diagnosis.NO_JUMP)
        if pace.stalled:
            if has_blown_up(state.scale, control.regular_sizes):
                raise _failure(state, "the solution blows up")
            raise _failure(state, diagnosis.of_stall(state, pace.rough, control.worst_field))
        return state

    def _with_rounding_ahead(self, state: State, next_result: float) -> State:
        """Ask no field to be more accurate than rounding will let it be at the next result.

        The trial steps cost much, so they are taken only if a field began at zero or the run is
        stalling. Otherwise this returns ``state`` itself.
        """
        control, scale, from_rest = state.control, state.scale, bool(state.scale.from_rest.any())
        result = self.plan.end if next_result == EVERY_STEP else next_result
        until, needed = min(control.segment.end, result), from_rest or control.pace.slow_windows
        longest = until - control.origin - control.age
        if longest <= 0 or until <= control.looked_until or not needed:
            return state
        lengths = [longest / 1.5**number for number in range(constants.TRIAL_STEPS)]
        steps = (self._step_to(state, control.age + h, h, not from_rest) for h in lengths)
        found = probes.look_ahead(self.method, self.method.restarted(state), steps)
        noise, coming = np.maximum([scale.formula_noise, scale.coming], found)
        return state.with_scale(formula_noise=noise, coming=coming).with_control(looked_until=until)

    def _is_jumping(self, state: State) -> bool:
        """Say whether the steps are still in the instant that a bounded kernel takes to jump."""
        age, duration = state.control.age, state.control.warm_up.duration
        return age < constants.INSTANT * duration and self.method.jumps_within(duration)


def _failure(state: State, reason: str) -> ConvergenceError:
    return ConvergenceError(f"The step size vanished at t = {state.t:.12g}: {reason}.", state.t)
