"""The Radau IIA methods, of orders 5, 9 and 13."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.memories.memory import Memory
from epde_pde.stepping.constants import RADAU_SHARE
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.collocation import RADAU_ORDERS, Collocation, Overlap, collocation
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt, LocalError, Setup, TermError, TermStep
from epde_pde.stepping.methods.stage_modes import (
    RadauModeStep,
    RadauSample,
    StageElimination,
    StageModes,
)
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant, lagrange_weights
from epde_pde.stepping.problem import StageBasis, Step
from epde_pde.stepping.state import State
from epde_pde.stepping.tree import VECTORS, Node

# Orders 9 and 13 are the quickest from these tolerances on, in a small or in a costly system.
_LOOSEST_RTOLS = {False: (1e-3, 1e-6), True: (1e-5, 1e-9)}


@dataclass(frozen=True, kw_only=True, eq=False)
class NodeValues(Node):
    """A controlled quantity at the nodes of the last step."""

    values: Array = field(metadata=VECTORS)


@dataclass(frozen=True, kw_only=True, eq=False)
class RadauState(Node):
    """The size ``h`` of the last step, and each controlled quantity at its ``nodes``."""

    h: float
    nodes: tuple[NodeValues, ...]


class Radau(Method):
    """Collocation by polynomials. It estimates their error between the nodes, for u and each q."""

    def __init__(self, setup: Setup, order: int) -> None:
        super().__init__(setup, order)
        self._rule = rule = collocation(order)
        self.slope_gain = rule.stages**2  # as in Markov's inequality
        self._before_end = rule.nodes[1:] - 1
        self._slope_error = 0.0 if self.norm.fields.differential.all() else rule.slope_error
        kept = lru_cache(2 * len(self.terms))  # for the present step size and the last
        self._elimination = kept(lambda lift, h: StageElimination(lift, rule, h))
        self._spreading = kept(partial(_spreading, rule))

    @classmethod
    def checked_order(cls, order: Any, plan: Plan, costly: bool) -> int:
        if order is None:
            suited = sum(plan.rtol <= loosest for loosest in _LOOSEST_RTOLS[costly])
            order = RADAU_ORDERS[0 if plan.grid else suited]
        if order not in RADAU_ORDERS:
            raise ValueError(
                f"Radau has order 5, 9 or 13, not order={order!r}. For 1 to 4 pass method='BDF'."
            )
        return int(order)

    @classmethod
    def stage_basis(cls, order: int) -> StageBasis:
        return collocation(order).basis

    def at_start(self, values: Sequence[Array]) -> tuple[list[StageModes], RadauState]:
        modes, count = [], self._rule.stages + 1
        for number, term in enumerate(self.terms):
            lift, origin = term.memory.lift, term.origin(values[0])
            y, drive = (np.zeros((rows, len(origin)), origin.dtype) for rows in (lift.size, count))
            y[lift.seeds][: len(term.derivatives)] = term.derivatives
            modes.append(StageModes(term=number, origin=origin, now=y, earlier=y, drive=drive))
        nodes = tuple(NodeValues(values=np.tile(each, (count, 1))) for each in values)
        return modes, RadauState(h=math.inf, nodes=nodes)

    def taken_over(self, other: Method, state: State, h: float) -> State:
        """Return the ``state`` of an ``other`` method, as if its last step ``h`` had been ours."""
        befores, modes, samples = (1 - self._rule.nodes) * h, [], []
        for number, (term, old) in enumerate(zip(self.terms, state.modes, strict=True)):
            samples.append(own := [other.sample(state, number, before) for before in befores])
            earlier, now = (own[end].modes(np.eye(term.memory.lift.size)) for end in (0, -1))
            drive = np.array([sample.drive() for sample in own])
            new = StageModes(term=number, origin=old.origin, now=now, earlier=earlier, drive=drive)
            modes.append(new)
        times, known = other.polynomial(state)
        values = [np.array([lagrange_weights(times, -before) for before in befores]) @ known]
        for _, level, number in self.controlled[1:]:
            memory, operand, _ = self.terms[number]
            # The outputs of a vanishing step are u and its derivatives as the modes stand.
            reading = memory.lift.eliminate(np.array([1 / (EPS * h)])).outputs[0]
            rows = [sample.modes(reading)[level] for sample in samples[number]]
            values.append(operand.embed(np.array(rows)))
        method = RadauState(h=h, nodes=tuple(NodeValues(values=each) for each in values))
        carried = self.problem.carried_at_start()
        return replace(state, modes=tuple(modes), method=method, problem=carried)

    def attempt(self, state: State, step: Step) -> Attempt:
        modes = [
            RadauModeStep(own, self._elimination(term.memory.lift, step.h))
            for own, term in zip(state.modes, self.terms, strict=True)
        ]
        posed = self.pose(state, step, offsets := step.h * self._before_end, modes)
        noise_gain = self._noise_gain(step, posed.terms) if step.repeats else 0.0
        known = Interpolant(step.t, [-step.h], state.value[None])
        guess = partial(self._guess, state, step.h)
        return self.solve(posed, self._rule.stages, guess, noise_gain, lambda: (offsets, known))

    def local_error(self, attempt: Attempt, order: int) -> LocalError:
        state, step, terms = attempt.start, attempt.step, attempt.terms
        overlap, growth = self._rule.overlap(step.h / state.method.h), self._growth(step)
        errors = [
            _polynomial_error(overlap, old.values, stages)
            for old, stages in zip(state.method.nodes, attempt.stages, strict=True)
        ]
        lasting = []  # the drifts of the modes alone
        for modes, term in zip(attempt.modes, terms, strict=True):
            drift = term.memory.drift(self._mode_error(modes, term, overlap, state.method.h), modes)
            lasting.append(self._spreading(term.memory, step.h)[:, None] * drift)
        drifts = [each.copy() for each in lasting]
        for number, level, n in self.controlled[1:]:
            drifts[n][level] += growth * terms[n].operand.variation(attempt.value, errors[number])
        if self._slope_error:  # a field with no derivative of its own may be made of u's
            for drift, term in zip(drifts, terms, strict=True):
                drift[0] += self._slope_error * term.operand.variation(attempt.value, errors[0])
        noise_gain, slope = attempt.noise_gain, self._rule.slope_error * errors[0]
        of_term = partial(_term_error, terms, lasting, attempt.value, slope, noise_gain)
        gains = growth * self._rule.noise_gain / 4, noise_gain
        return LocalError(growth * errors[0], drifts, *gains, of_term)

    def advanced(self, attempt: Attempt) -> tuple[list[StageModes], RadauState]:
        modes = []
        for own, term in zip(attempt.modes, attempt.terms, strict=True):
            start, drive = own.start, term.drive()
            now, nodes = own.elimination.advanced(start.now, drive), _joined(start.drive, drive)
            modes.append(replace(start, now=now, earlier=start.now, drive=nodes))
        pairs = zip(attempt.start.method.nodes, attempt.stages, strict=True)
        values = tuple(NodeValues(values=_joined(old.values, stages)) for old, stages in pairs)
        return modes, RadauState(h=attempt.step.h, nodes=values)

    def polynomial(self, state: State) -> tuple[list[float], Array]:
        return ((self._rule.nodes - 1) * state.method.h).tolist(), state.method.nodes[0].values

    def sample(self, state: State, term: int, before: float) -> RadauSample:
        own, h = state.modes[term], state.method.h
        if not before:
            return RadauSample(lambda weights: weights @ own.now, lambda: own.drive[-1])
        nodes = self.polynomial(state)[0]
        elimination = self._elimination(self.terms[term].memory.lift, h)
        shares = np.array(lagrange_weights(nodes, -before))
        return RadauSample(
            partial(elimination.combined, own.earlier, own.drive[1:], shares),
            lambda: lagrange_weights(nodes[1:], -before) @ own.drive[1:],  # q may jump at node 0
        )

    def _mode_error(
        self, modes: RadauModeStep, term: TermStep, overlap: Overlap, last_h: float
    ) -> RadauSample:
        """Return the errors of the polynomials through the modes and through their drive."""
        start, drive = modes.start, term.drive()

        def of_modes(weights: Array) -> Array:
            last, inner = self._elimination(term.memory.lift, last_h), np.eye(len(start.drive))[-2]
            new = modes.elimination.combined(start.now, drive, overlap.backward, weights)
            old = last.combined(start.earlier, start.drive[1:], inner, weights)
            return new - overlap.constant * old

        return RadauSample(of_modes, lambda: _polynomial_error(overlap, start.drive, drive))

    def _growth(self, step: Step) -> float:
        """The polynomial errs by e = rtol / growth, and the steps add up to repeats · e^power."""
        rule = self._rule
        adding = RADAU_SHARE * rule.step_error * step.repeats * self.norm.rtol ** (rule.power - 1)
        return 1 + adding ** (1 / rule.power)

    def _noise_gain(self, step: Step, terms: Sequence[TermStep]) -> float:
        """Return how much the drifts magnify noise in u, which q shows more than the gain says."""
        in_drifts = max(
            self._spreading(memory, step.h).max()
            * (np.abs(relation.matrices).sum(axis=2) * relation.gains[:, :1].real).max()
            for memory, _, relation, _ in terms
        )
        return float(self._rule.noise_gain * (in_drifts + self._slope_error + self._growth(step)))

    def _guess(self, state: State, h: float) -> Array:
        """Carry the last polynomial on. Its series may diverge, so stop at the smallest term."""
        if state.smooth_steps < 2:
            return state.value
        own, scale = state.method, state.scale
        reach = self._rule.overlap(h / own.h).reach
        differences = self._rule.divided @ own.nodes[0].values
        terms = (self.norm.sizes_by_row(differences) / scale.tolerance(scale.last)).max(axis=1)
        terms *= reach[-1]
        # One term may vanish by chance, as at a turning point, but not two in a row.
        count = 3 + int((terms[1:-1] + terms[2:]).argmin())
        if count < len(terms) and terms[count - 1] > terms[count - 2]:
            count -= 1
        return reach[:, :count] @ differences[:count]


def _spreading(rule: Collocation, memory: Memory, h: float) -> Array:
    """Return how much further an error in q moves x than the gain of the step says, by rows.

    It reaches x at once through the fast modes, and for good through the slow ones.
    """
    return 1 + rule.jump_error * h * memory.impulse_response(rule.eigenvalues[0].real / h, h)


def _joined(old: Array, stages: Array) -> Array:
    return np.concatenate([old[-1:], stages])


def _polynomial_error(overlap: Overlap, old: Array, stages: Array) -> Array:
    """Return that of the polynomial through the ``stages``, given the last step's nodes."""
    return overlap.backward @ _joined(old, stages) - overlap.constant * old[-2]


def _term_error(
    terms: Sequence[TermStep],
    drifts: Sequence[Array],
    u: Array,
    slope: Array,
    noise_gain: float,
    number: int,
) -> TermError:
    term = terms[number]
    gains = term.relation.gains[:, :1].real
    error = np.abs(drifts[number][0, : len(gains)]) + np.abs(term.operand.variation(u, slope))
    return TermError(term, error / gains, noise_gain / gains.min())
