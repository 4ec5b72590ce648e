"""A BDF step of the lifted system."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.lift import Lift
from epde_pde.lift.variable import VariableLift
from epde_pde.stepping.constants import BDF_SHARE
from epde_pde.stepping.history.basis import CompressedBasis, PlainBasis
from epde_pde.stepping.history.modes import History
from epde_pde.stepping.history.variable import VariableHistory
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import DerivativeError, LocalError, Setup, Step
from epde_pde.stepping.norm import TINY
from epde_pde.stepping.polynomials import (
    Formula,
    Interpolant,
    error_constant,
    extrapolation,
    lagrange_slopes,
    lagrange_weights,
)
from epde_pde.stepping.problem import StageBasis, State, Term, Vectors

BDF_STAGES = StageBasis(np.ones((1, 1)), np.ones((1, 1)))
_LONGEST_STACKED = 1024  # longer vectors are not copied into one array to be combined
_DIFFERENCE_GAIN = 5.0  # by which ∇^(k+1) / (k + 1) magnifies noise, for k up to 5


def stored_vectors(lift: Lift, order: int) -> int:
    """Return the number of vectors expected to span a term's history."""
    return min(lift.size * (order + 1), max(lift.size + 3 * order, 11 * order))


class Bdf(Method):
    """BDF up to ``order``, with its modes kept to ``cutoff``. A subclass chooses each formula."""

    one_step = False

    def __init__(self, setup: Setup, order: int, cutoff: float) -> None:
        super().__init__(setup)
        self.highest_order, self._cutoff = order, cutoff
        self.order = self._last_order = 1
        self.steps: list[float] = []  # the latest first, like the values
        self._recent = [self.value]
        # For each term, d as an excess and its gain: in the attempt, and in the last step if known.
        self._driving: list[tuple[Array, float]] = []
        self._driven = self._driving
        self._accumulation = 1.0
        self.histories = [self._new_history(term, setup.compressed) for term in self.terms]
        self._varying = {
            n: each for n, each in enumerate(self.histories) if isinstance(each, VariableHistory)
        }

    def guess_anew(self, value: Array) -> None:
        super().guess_anew(value)
        self._recent = [value]

    def restart(self) -> None:
        super().restart()
        self.order = 1

    def local_error(self, order: int) -> LocalError:
        """On equal steps, BDF-k leaves each mode's equation the defect ∇^(k+1) y / ((k + 1) h)."""
        ratios = self._ratios(order)
        predictor, constant = extrapolation(ratios), BDF_SHARE * error_constant(ratios)
        drifts = [
            history.misprediction(excess[0], predictor, constant * weights)
            for history, excess, weights in zip(
                self.histories, self.excess, self._persistence, strict=True
            )
        ]
        for term in self._integrals:  # the error in u that would make the same drift
            drifts[term] = -drifts[term][:1] * self.terms[term].lift.gain(1 / self._horizon)
        for term in self._varying:
            drifts[term] = drifts[term][None]
        interpolation = (self.ends[0] - self._predict(order)) / (2 * (order + 1))
        repeated = 1.0 if self.settled else 1 / self._accumulation
        return LocalError(interpolation, drifts, _DIFFERENCE_GAIN / 4, self._noise_gain(), repeated)

    def amplitudes(self) -> Array:
        """A step turns an oscillation by about rtol^(1/(k+1)), so its slope shows its size."""
        norm, angle = self.norm, self.norm.rtol ** (1 / (self.highest_order + 1))
        swing = np.minimum(norm.sizes(self.ends[0] - self.value) / angle, norm.peak)
        return np.maximum(norm.sizes(self.ends[0]), swing)

    def unstable_part(self) -> Array | None:
        return self.ends[0] - self._predict(self.order) if self.order > 2 else None

    def rate_of(self, zeta: Array) -> Array:
        return np.sum([(1 - zeta) ** j / j for j in range(1, self.order + 1)], axis=0)

    def interpolant(self, elapsed: float) -> Interpolant:
        nodes = self._nodes()
        polynomial = Interpolant(elapsed, nodes, np.array(self._recent[: len(nodes)]))
        return self._past_a_jump(polynomial, len(nodes) - 1)

    def mode(self, term: int, row: int, before: float) -> Array:
        weights = lagrange_weights(self._nodes(), -before) if before else [1.0]
        return self.histories[term].mode(row, np.array(weights))

    def derivative(self, term: int, before: float) -> Array:
        if self._driven and not before and term not in self._integrals:
            return np.divide(*self._driven[term])
        return self.histories[term].derivative(*self._weights_and_slopes(before))

    def derivatives(self, term: int, before: float, orders: Array) -> Array:
        return self._varying[term].derivatives(orders, *self._weights_and_slopes(before))

    def derivative_error(self, term: int, local: LocalError) -> DerivativeError:
        """A drift is what a lasting error in d would do, so that gives the error back."""
        (excess, gain), top = self._driving[term], self.terms[term].lift.levels[-1]
        if term in self._integrals:
            error = local.drifts[term][0] / self.terms[term].lift.gain(1 / self._horizon)
            return DerivativeError(self.derivative(term, 0.0), error, gain)
        z = 1 / self._horizon
        if history := self._varying.get(term):
            error = (
                local.drifts[term][0, : len(history.lift.orders)] * history.lift.symbols(z)[:, None]
            )
            value = self.derivatives(term, 0.0, history.lift.orders)
            return DerivativeError(value, error, _DIFFERENCE_GAIN / history.reading.gains.min())
        error = local.drifts[term][-1] / top(z)
        return DerivativeError(excess / gain, error, _DIFFERENCE_GAIN / gain)

    def shift_start(self, term: int, jump: Array) -> None:
        self.histories[term].initial = self.histories[term].initial + jump

    def compress(self) -> None:
        for history in self.histories:
            history.compress()

    def parts(self) -> list[object]:
        return [*self.histories, *(history.basis for history in self.histories)]

    def state(self) -> State:
        state = super().state() | {
            "steps": np.array(self.steps),
            "order": self.order,
            "last_order": self._last_order,
            "recent": Vectors(self._recent, len(self._recent), slice(None)),
        }
        for number, history in enumerate(self.histories):
            state[f"history{number}"] = history.state()
        return state

    def restore(self, state: State) -> None:
        self.steps = state["steps"].tolist()
        self.order, self._last_order = state["order"], state["last_order"]
        self._recent = [row.copy() for row in state["recent"]]
        self.value, self._driven = self._recent[0], []
        super().restore(state)
        for number, history in enumerate(self.histories):
            history.restore(state[f"history{number}"])

    def _commit(self) -> None:
        for history, excess in zip(self.histories, self.excess, strict=True):
            history.commit(excess[0])
        self.steps = [self._step.h, *self.steps[: self.highest_order]]
        self._recent = [self.ends[0], *self._recent[: self.highest_order]]
        self._last_order, self._driven = self._attempted_order, self._driving

    def _attempt_nodes(self) -> tuple[Array, Interpolant]:
        nodes = [-x for x in accumulate(self.steps[: self.order - 1], initial=self._step.h)]
        return np.zeros(1), Interpolant(self._step.t, nodes, np.array(self._recent[: len(nodes)]))

    def _noise_gain(self) -> float:
        return _DIFFERENCE_GAIN * self._accumulation

    def _weights_and_slopes(self, before: float) -> tuple[Array, Array]:
        nodes = self._nodes()
        return np.array(lagrange_weights(nodes, -before)), np.array(lagrange_slopes(nodes, -before))

    def _new_history(self, term: Term, compressed: bool) -> History:
        initial, norm = self._origin(term), self.norm
        dtype = complex if np.iscomplexobj(initial) else float
        basis = PlainBasis(len(initial), dtype)

        def weights() -> Array | None:
            if len(norm.peak) == 1:
                return None
            return norm.spread((norm.peak > TINY) / (norm.peak + TINY))[term.entries]

        if compressed:
            budget = stored_vectors(term.lift, self.highest_order)
            cutoff = self._cutoff / 10**term.lift.top  # what u' loses goes on adding up in u
            basis = CompressedBasis(
                len(initial), dtype, budget=budget, cutoff=cutoff, weights=weights, comm=norm.comm
            )
        kind = VariableHistory if isinstance(term.lift, VariableLift) else History
        return kind(term, initial, self.highest_order, basis)

    def _take(self, step: Step, formula: Formula) -> None:
        """Attempt ``step`` with this formula."""
        outputs = self._prepare(step, formula)
        # The value before a restart is left out of predictions: a solution may jump away from it.
        degree = min(self.order, max(self.smooth_steps - 1, 0))
        value, excess = self._solve_for([output[:1] for output in outputs], degree)
        self._hold(value, excess, outputs)

    def _prepare(self, step: Step, formula: Formula, seed_weight: float = 1.0) -> list[Array]:
        self._step, self._attempted_order = step, self.order
        z, carry = formula.leading / step.h, formula.carry / step.h
        self._times = step.readable(np.array([step.t]))
        for varying in self._varying.values():
            varying.read_at(float(self._times[0]))
        outputs = [history.prepare(z, carry, seed_weight) for history in self.histories]
        if step.repeats:
            self._horizon = horizon = step.repeats * step.h
            self._persistence = [each.persistence(horizon) / step.h for each in self.histories]
            self._accumulation = max(each.accumulation(horizon, step.h) for each in self.histories)
        return outputs

    def _solve_for(
        self, histories: Sequence[Array], degree: int, from_rest: bool = False
    ) -> tuple[Array, list[Array]]:
        readings = {n: varying.reading for n, varying in self._varying.items()}
        if from_rest:
            readings = {n: each._replace(shifts=0 * each.shifts) for n, each in readings.items()}
        stages, excess = self._solve(
            self._times, histories, self.histories, readings, lambda: self._predict(degree)
        )
        self._driving = [(e[0], h.gains[0]) for e, h in zip(excess, self.histories, strict=True)]
        return stages[0], excess

    def _hold(self, value: Array, excess: list[Array], outputs: list[Array]) -> None:
        """Keep an attempt's results until it is accepted."""
        ends = [value]
        for _, level, term in self.controlled[1:]:
            gains = self.histories[term].level_gains
            driven = gains[level] / gains[0] * excess[term][0]
            ends.append(self.embed(outputs[term][level] + driven, term))
        self.ends, self.excess = ends, excess

    def _ratios(self, count: int, h: float | None = None) -> tuple[float, ...]:
        h = h or self._step.h
        return tuple(step / h for step in self.steps[:count])

    def _nodes(self) -> list[float]:
        return [-x for x in accumulate(self.steps[: self._last_order], initial=0.0)]

    def _predict(self, degree: int) -> Array:
        weights = extrapolation(self._ratios(degree))
        if len(self.value) <= _LONGEST_STACKED:
            return weights @ self._recent[: degree + 1]
        prediction = weights[0] * self._recent[0]
        for weight, value in zip(weights[1:], self._recent[1:], strict=False):
            prediction += weight * value
        return prediction
