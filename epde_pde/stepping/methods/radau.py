"""The Radau IIA methods, of orders 5, 9 and 13."""

from __future__ import annotations

import math

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.variable import VariableLift
from epde_pde.stepping.constants import RADAU_SHARE
from epde_pde.stepping.methods.collocation import collocation
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import DerivativeError, LocalError, Setup, Step
from epde_pde.stepping.methods.stage_modes import StageModes
from epde_pde.stepping.methods.variable_stage_modes import VariableStageModes
from epde_pde.stepping.polynomials import Interpolant, lagrange_weights
from epde_pde.stepping.problem import State, Vectors


class Radau(Method):
    """Collocation by polynomials. It estimates their error between the nodes, for u and d = D u."""

    one_step = True

    def __init__(self, setup: Setup, order: int) -> None:
        super().__init__(setup)
        self._rule = rule = collocation(order)
        self.order = rule.stages
        self.slope_gain = rule.stages**2  # as in Markov's inequality
        self._modes = [
            (VariableStageModes if isinstance(term.lift, VariableLift) else StageModes)(
                term, self._origin(term), rule
            )
            for term in self.terms
        ]
        self._varying = {
            n: each for n, each in enumerate(self._modes) if isinstance(each, VariableStageModes)
        }
        # At the nodes of the last step: each controlled quantity, and then each term's d.
        starts = [norm.last_values for norm, *_ in self.controlled]
        starts += [0 * modes.initial for modes in self._modes]
        self._accepted = [np.tile(start, (rule.stages + 1, 1)) for start in starts]
        self._last_h, self._before_end = math.inf, rule.nodes[1:] - 1
        self._slope_error = 0.0 if self.norm.fields.differential.all() else rule.slope_error

    def attempt(self, step: Step) -> None:
        self._step, h, rule = step, step.h, self._rule
        self._overlap = rule.overlap(h / self._last_h)
        # The polynomial errs by e = rtol / growth, and the steps add up to repeats · e^power.
        adding = RADAU_SHARE * rule.step_error * step.repeats * self.norm.rtol ** (rule.power - 1)
        self._growth = 1 + adding ** (1 / rule.power)
        outputs = [modes.prepare(h) for modes in self._modes]
        times = step.readable(step.t + h * self._before_end)
        for varying in self._varying.values():
            varying.read_at(times)
        readings = {n: varying.reading for n, varying in self._varying.items()}
        values, self.excess = self._solve(
            times, [output[0] for output in outputs], self._modes, readings, self._guess
        )
        stages = [values]
        for _, level, term in self.controlled[1:]:
            driven = self._modes[term].responses[level] @ self.excess[term]
            stages.append(self.embed(outputs[term][level] + driven, term))
        self.ends = [values[-1] for values in stages]
        for (lift, *_), modes, output, excess in zip(
            self.terms, self._modes, outputs, self.excess, strict=True
        ):
            stages.append(
                output[0] + excess if lift.is_integral else modes.differentiation @ excess
            )
        self._pending = [
            np.concatenate([old[-1:], new]) for old, new in zip(self._accepted, stages, strict=True)
        ]

    def local_error(self, order: int) -> LocalError:
        _, backward, constant = self._overlap
        errors = [
            backward @ new - constant * old[-2]
            for old, new in zip(self._accepted, self._pending, strict=True)
        ]
        count, growth, self._errors = len(self.controlled), self._growth, errors
        for term, varying in self._varying.items():
            errors[count + term] = varying.errors(
                self.excess[term], errors[count + term], self._overlap, self._last_h
            )
        drifts = [m.reach * error for m, error in zip(self._modes, errors[count:], strict=True)]
        between = growth * errors[0]
        for term in self._varying:
            drifts[term] = drifts[term][None]
        for term in self._integrals:
            drifts[term] = -self._modes[term].lasting * errors[0][None, self.terms[term].entries]
        for (_, level, term), error in zip(self.controlled[1:], errors[1:], strict=False):
            drifts[term][level] += growth * error[self.terms[term].entries]
        if self._slope_error:  # a field with no derivative of its own may be made of u's
            for drift, (_, entries, _) in zip(drifts, self.terms, strict=True):
                drift[0] += self._slope_error * errors[0][entries]
        gains = growth * self._rule.noise_gain / 4, self._noise_gain()
        return LocalError(between, drifts, *gains)

    def amplitudes(self) -> Array:
        return self.norm.sizes(self._pending[0][1:])

    def interpolant(self, elapsed: float) -> Interpolant:
        return self._past_a_jump(Interpolant(elapsed, self._nodes(), self._accepted[0]), 1)

    def mode(self, term: int, row: int, before: float) -> Array:
        weights = np.array(lagrange_weights(self._nodes(), -before)[1:]) if before else None
        return self._modes[term].mode(row, self._last_h, weights)

    def derivative(self, term: int, before: float) -> Array:
        stages = self._accepted[len(self.controlled) + term][1:]  # d may jump where a step begins
        return lagrange_weights(self._nodes()[1:], -before) @ stages if before else stages[-1]

    def derivatives(self, term: int, before: float, orders: Array) -> Array:
        slope, stages = self.derivative(term, before), None
        if before:  # like u', the fast modes may jump where a step begins
            stages = np.array(lagrange_weights(self._nodes()[1:], -before))
        return self._varying[term].derivatives(orders, slope, self._last_h, stages)

    def derivative_error(self, term: int, local: LocalError) -> DerivativeError:
        number, modes, rule = len(self.controlled) + term, self._modes[term], self._rule
        gain, slope = modes.gains[0].real, rule.slope_error * self._errors[0][self.terms[term][1]]
        if term in self._integrals:
            return DerivativeError(self._pending[number][-1], gain * local.drifts[term][0], gain)
        value, error = self._pending[number][-1], self._errors[number]
        if varying := self._varying.get(term):
            gain, orders = varying.reading.gains[:, :1].real, varying.lift.orders
            value, error = self.derivatives(term, 0.0, orders), error[: len(orders)]
        error = modes.lasting * np.abs(error) + np.abs(slope) / gain
        return DerivativeError(value, error, local.drift_gain / np.min(gain))

    def shift_start(self, term: int, jump: Array) -> None:
        self._modes[term].initial = self._modes[term].initial + jump

    def parts(self) -> list[object]:
        return list(self._modes)

    def state(self) -> State:
        state = super().state() | {"last_h": self._last_h}
        entries = [slice(None)] * len(self.controlled) + [term.entries for term in self.terms]
        for number, (rows, index) in enumerate(zip(self._accepted, entries, strict=True)):
            state[f"nodes{number}"] = {"values": Vectors(rows, len(rows), index)}
        return state | {f"modes{number}": modes.state() for number, modes in enumerate(self._modes)}

    def restore(self, state: State) -> None:
        self._accepted = [state[f"nodes{n}"]["values"] for n in range(len(self._accepted))]
        self._last_h, self.value = state["last_h"], self._accepted[0][-1]
        for number, modes in enumerate(self._modes):
            modes.restore(state[f"modes{number}"])
        super().restore(state)

    def _commit(self) -> None:
        for modes, excess in zip(self._modes, self.excess, strict=True):
            modes.commit(excess, keep_step=not self._step.repeats)  # adaptive steps land
        self._accepted, self._last_h = self._pending, self._step.h

    def _attempt_nodes(self) -> tuple[Array, Interpolant]:
        t, h, *_ = self._step
        return h * self._before_end, Interpolant(t, [-h], self.value[None])

    def _noise_gain(self) -> float:
        lasting = max([modes.lasting * modes.roughness for modes in self._modes])
        return self._rule.noise_gain * (lasting + self._slope_error + self._growth)

    def _nodes(self) -> list[float]:
        return ((self._rule.nodes - 1) * self._last_h).tolist()

    def _guess(self) -> Array:
        """Carry the last polynomial on. Its series may diverge, so stop at the smallest term."""
        if self.smooth_steps < 2:
            return self.value
        norm, reach = self.norm, self._overlap.reach
        differences = self._rule.divided @ self._accepted[0]
        terms = (norm.sizes_by_row(differences) / norm.tolerance(norm.last)).max(axis=1)
        terms *= reach[-1]
        # One term may vanish by chance, as at a turning point, but not two in a row.
        count = 3 + int((terms[1:-1] + terms[2:]).argmin())
        if count < len(terms) and terms[count - 1] > terms[count - 2]:
            count -= 1
        return reach[:, :count] @ differences[:count]
