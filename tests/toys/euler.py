"""An example of a method: implicit Euler as a one-step method."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.lift import Lift
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt, LocalError, TermError, TermStep
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import Step
from epde_pde.stepping.state import State, TermModes
from epde_pde.stepping.tree import VECTORS, Node


@dataclass(frozen=True, kw_only=True, eq=False)
class EulerModes(TermModes):
    """The modes ``now``, and their ``change`` and ``drive`` in the last step."""

    now: Array = field(metadata=VECTORS)
    change: Array = field(metadata=VECTORS)
    drive: Array = field(metadata=VECTORS)


@dataclass(frozen=True, kw_only=True, eq=False)
class EulerState(Node):
    """The size ``h`` of the last step, and u before it."""

    h: float
    earlier: Array = field(metadata=VECTORS)


class _Sample(NamedTuple):
    modes: Callable[[Array], Array]
    drive: Callable[[], Array]


class _ModeStep:
    def __init__(self, start: EulerModes, lift: Lift, h: float) -> None:
        self.start, self.origin, self.z = start, start.origin, np.array([1 / h])
        self._lift, self._solved = lift, lift.eliminate(self.z)
        self.gains, self._decay = self._solved.gains, self._solved.decay[0][:, None]
        self.responses, self.differentiation = self.gains.T[:, :, None], 1 / self.gains[:, :1]
        self._free = self._decay / h * start.now

    def outputs(self) -> Array:
        outputs = self._solved.outputs[0] @ self._free
        outputs[0] += self.origin
        return outputs[:, None]

    def free(self, weights: Array) -> Array:
        return weights @ self._free

    def filters(self) -> Array:
        return (self._decay * self.z)[:, :, None]

    def change(self, drive: Array) -> Array:
        slope = -self._lift.rates[:, None] * self.start.now
        if (feedback := self._solved.feedback) is not None:
            slope += (feedback[0] @ self._free)[self._lift.ports]
        return self._decay * slope + self._solved.drive[0][:, None] * drive


class Euler(Method):
    """(y − y_old) / h + s y = q. Its error is estimated from the change of slope."""

    @classmethod
    def checked_order(cls, order: Any, plan: Plan, costly: bool) -> int:
        if order not in (None, 1):
            raise ValueError(f"Euler has order 1, not order={order!r}.")
        return 1

    def at_start(self, values: Sequence[Array]) -> tuple[list[EulerModes], EulerState]:
        modes = []
        for number, term in enumerate(self.terms):
            lift, origin = term.memory.lift, term.origin(values[0])
            y = np.zeros((lift.size, len(origin)), origin.dtype)
            y[lift.seeds][: len(term.derivatives)] = term.derivatives
            modes.append(
                EulerModes(term=number, origin=origin, now=y, change=0 * y, drive=0 * origin)
            )
        return modes, EulerState(h=math.inf, earlier=values[0])

    def attempt(self, state: State, step: Step) -> Attempt:
        pairs, offsets = zip(state.modes, self.terms, strict=True), np.zeros(1)
        modes = [_ModeStep(own, term.memory.lift, step.h) for own, term in pairs]
        posed = self.pose(state, step, offsets, modes)
        known = Interpolant(step.t, [-step.h], state.value[None])
        return self.solve(posed, 1, lambda: state.value, 2.0, lambda: (offsets, known))

    def local_error(self, attempt: Attempt, order: int) -> LocalError:
        start, h, last_h = attempt.start, attempt.step.h, attempt.start.method.h
        duration, share, drifts = attempt.step.repeats * h, h / (h + last_h), []
        for modes, term in zip(attempt.modes, attempt.terms, strict=True):
            defect = share * (modes.change(term.drive()) / h - modes.start.change / last_h)
            drifts.append(term.memory.persistence(duration) @ defect)
        bend = attempt.value - start.value - h / last_h * (start.value - start.method.earlier)
        gain = max(t.memory.accumulation(t.relation, duration, h) for t in attempt.terms)
        of_term = partial(_term_error, attempt.terms, drifts, duration)
        return LocalError(share * bend / 4, drifts, 0.5, 2 * gain, of_term)

    def advanced(self, attempt: Attempt) -> tuple[list[EulerModes], EulerState]:
        modes = []
        for own, term in zip(attempt.modes, attempt.terms, strict=True):
            change = own.change(drive := term.drive()[0])
            modes.append(replace(own.start, now=own.start.now + change, change=change, drive=drive))
        return modes, EulerState(h=attempt.step.h, earlier=attempt.start.value)

    def polynomial(self, state: State) -> tuple[list[float], Array]:
        return [-state.method.h, 0.0], np.array([state.method.earlier, state.value])

    def sample(self, state: State, term: int, before: float) -> _Sample:
        own, share = state.modes[term], before / state.method.h
        return _Sample(lambda weights: weights @ (own.now - share * own.change), lambda: own.drive)


def _term_error(
    terms: Sequence[TermStep], drifts: Sequence[Array], duration: float, number: int
) -> TermError:
    term = terms[number]
    error = term.memory.value_error(drifts[number], duration)
    return TermError(term, error, 2 / term.relation.gains.min())
