"""A BDF step of the lifted system."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.lift import Lift
from epde_pde.stepping.history.basis import CompressedBasis, PlainBasis
from epde_pde.stepping.history.modes import History
from epde_pde.stepping.methods.method import Method, Setup
from epde_pde.stepping.polynomials import (
    Formula,
    Interpolant,
    extrapolation,
    lagrange_weights,
)
from epde_pde.stepping.problem import StageBasis, State, StepEquation, Term, Vectors

BDF_STAGES = StageBasis(np.ones((1, 1)), np.ones((1, 1)))
_LONGEST_PLAIN = 64  # shorter unknowns of an ODE gain nothing from compression


def stored_vectors(lift: Lift, order: int) -> int:
    """Return the number of vectors expected to span a term's history."""
    return min(lift.size * (order + 1), max(lift.size + 3 * order, 11 * order))


class Bdf(Method):
    """BDF up to ``order``. A subclass chooses each step's formula."""

    _pending_excess: list[Array]

    def __init__(self, setup: Setup, order: int) -> None:
        super().__init__(setup)
        self.highest_order = order
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.order = self._last_order = 1
        self.taken = 0
        self.steps: list[float] = []  # the latest first
        self.histories = [self._new_history(term) for term in self.terms]
        # The last values of each track, in a ring: step n is in row n mod its length.
        self._rings = [np.tile(t.initial, (self.highest_order + 1, 1)) for t in self.tracks]

    def accept(self) -> None:
        for history, excess in zip(self.histories, self._pending_excess, strict=True):
            history.commit(excess[0])
        self._pending_excess = []
        self.taken += 1
        self.steps = [self._h, *self.steps[: self.highest_order]]
        self._last_order = self._attempted_order
        for track, ring, values in zip(self.tracks, self._rings, self._ends, strict=True):
            ring[self.taken % len(ring)] = values
            track.norm.accept(values)
        self.value = self._ends[0]

    def interpolant(self, elapsed: float) -> Interpolant:
        nodes = self._nodes()
        return Interpolant(elapsed, nodes, self._rings[0][self._rows(len(nodes))])

    def mode(self, term: int, row: int, before: float) -> Array:
        """Return a term's mode y_row, ``before`` the end of the last step."""
        weights = lagrange_weights(self._nodes(), -before) if before else [1.0]
        return self.histories[term].mode(row, np.array(weights))

    def state(self) -> State:
        state: State = {"taken": self.taken, "steps": np.array(self.steps)}
        state |= {"order": self.order, "last_order": self._last_order}
        for number, history in enumerate(self.histories):
            state[f"history{number}"] = history.state()
        for number, (track, ring) in enumerate(zip(self.tracks, self._rings, strict=True)):
            state[f"track{number}"] = {"ring": Vectors(ring, track.entries), **track.norm.state()}
        return state

    def restore(self, state: State) -> None:
        self.taken, self.steps = state["taken"], state["steps"].tolist()
        self.order, self._last_order = state["order"], state["last_order"]
        for number, history in enumerate(self.histories):
            history.restore(state[f"history{number}"])
        for number, track in enumerate(self.tracks):
            self._rings[number] = state[f"track{number}"]["ring"]
            latest = self._rings[number][self._rows(1)[0]].copy()
            track.norm.restore(state[f"track{number}"], latest)
        self.value = self.tracks[0].norm.last_values

    def _new_history(self, term: Term) -> History:
        norm, initial = self.tracks[0].norm, self.tracks[0].initial[term.entries]
        dtype = complex if np.iscomplexobj(initial) else float
        basis = PlainBasis(len(initial), dtype)
        if norm.fields is not None or len(initial) > _LONGEST_PLAIN:
            budget, cutoff = stored_vectors(term.lift, self.highest_order), min(norm.rtol, 1e-9)
            basis = CompressedBasis(len(initial), dtype, budget, cutoff, norm.comm)
        return History(term, initial, self.highest_order, basis)

    def _step(self, t: float, h: float, formula: Formula) -> None:
        outputs = self._prepare(h, formula)
        degree = min(self.order, max(self.taken - 1, 0))
        value, excess = self._solve(t, [o[:1] for o in outputs], lambda: self._predict(0, degree))
        self._hold(value, excess, outputs)

    def _prepare(self, h: float, formula: Formula, seed_weight: float = 1.0) -> list[Array]:
        self._h, self._attempted_order = h, self.order
        z, carry = formula.leading / h, formula.carry / h
        return [history.prepare(z, carry, seed_weight) for history in self.histories]

    def _solve(
        self, t: float, histories: Sequence[Array], guess: Callable[[], Array]
    ) -> tuple[Array, list[Array]]:
        base, offsets = self._base(histories)
        gains = [history.gains[:1] for history in self.histories]
        equation = StepEquation(np.array([t]), base, gains, offsets, lambda: guess() - base)
        change = self.problem.solve(equation)
        return base[0] + change[0], self._excess(change, offsets)

    def _hold(self, value: Array, excess: list[Array], outputs: list[Array]) -> None:
        """Keep an attempt's results until it is accepted."""
        self._ends, self._pending_excess = [value], excess
        for track in self.tracks[1:]:
            gains = self.histories[track.term].gains
            driven = gains[track.level] / gains[0] * excess[track.term][0]
            self._ends.append(outputs[track.term][track.level] + driven)

    def _ratios(self, h: float, count: int) -> tuple[float, ...]:
        return tuple(step / h for step in self.steps[:count])

    def _rows(self, count: int) -> list[int]:
        return [(self.taken - j) % (self.highest_order + 1) for j in range(count)]

    def _nodes(self) -> list[float]:
        return [-x for x in accumulate(self.steps[: self._last_order], initial=0.0)]

    def _predict(self, track: int, degree: int) -> Array:
        weights = np.zeros(self.highest_order + 1)
        weights[self._rows(degree + 1)] = extrapolation(self._ratios(self._h, degree))
        return weights @ self._rings[track]

    def error(self, sharpness: Sequence[float]) -> float:
        self._scales = [
            track.norm.scale(values, sharp / (self.order + 1))
            for track, values, sharp in zip(self.tracks, self._ends, sharpness, strict=True)
        ]
        # The initial value is left out of predictions: a solution may jump away from it.
        return self._misprediction(min(self.order, self.taken - 1))

    def _misprediction(self, degree: int) -> float:
        return max(
            track.norm.step_error(self._ends[n] - self._predict(n, degree), self._scales[n])
            for n, track in enumerate(self.tracks)
        )
