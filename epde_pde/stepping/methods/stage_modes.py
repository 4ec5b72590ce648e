"""The modes of one term, advanced by Radau IIA."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.lift import StageRelation
from epde_pde.stepping.methods.collocation import Collocation
from epde_pde.stepping.problem import State, Term, Vectors


class _Increment(NamedTuple):
    """The modes change by (loss + coupling) y + drive @ excess."""

    loss: Array
    coupling: Array | None
    drive: Array

    def of(self, y: Array, excess: Array) -> Array:
        increment = self.drive @ excess
        increment += self.loss * y
        if self.coupling is not None:
            increment += self.coupling @ y
        return increment


class StageModes:
    """Eliminates the modes from the stages of a step.

    Attributes
    ----------
    gains, differentiation
        The eigenvalues of G, and G⁻¹, where the stages of u are history + G d.
    responses
        For an order above 1, how the stages of u, u', ... answer those of u − history.
    roughness
        How much more noise in u shows in d than the first gain says.
    lasting, reach
        How much more an error in d moves u than the first gain says; and how far, for u, u', ...
    """

    def __init__(self, term: Term, initial: Array, rule: Collocation) -> None:
        self.lift, self._entries, self.initial, self._rule = *term[:2], initial, rule
        self._y: Array = np.zeros((term.lift.size, len(initial)), initial.dtype)
        self._y[term.lift.seeds] = term.derivatives
        self._earlier: Array = np.zeros((0, len(initial)))
        self._excess: Array = self._earlier
        self._h = 0.0

    def prepare(self, h: float) -> Array:
        """Return u, u', ... at the stages if the term's derivative were zero there."""
        if h != self._h:
            self._eliminate(h)
        outputs = self._outputs @ self._y
        outputs[0] += self.initial
        return outputs

    def commit(self, excess: Array, keep_step: bool) -> None:
        """Finish the step, whose stages came out ``excess`` above the prepared ones."""
        if keep_step:
            self._earlier, self._excess = self._y, excess
        increment = self._increment.of(self._y, excess)
        increment += self._y
        self._y = increment

    def mode(self, row: int, h: float, weights: Array | None) -> Array:
        """Return a mode now, or else its stages in the kept step of size ``h``, weighted."""
        if weights is None:
            return self._y[row]
        resolvents, relation = self._relation(h)
        inverse = np.linalg.inv(relation.gains[0])
        loss, coupling, drive = self._increment_to(weights @ resolvents, relation, inverse)
        value = (1 + loss[row]) * self._earlier[row] + drive[row] @ self._excess
        return value if coupling is None else value + coupling[row] @ self._earlier

    def state(self) -> State:
        rows: State = {"initial": [self.initial], "now": self._y}
        rows |= {"earlier": self._earlier, "excess": self._excess}
        return {name: Vectors(each, len(each), self._entries) for name, each in rows.items()}

    def restore(self, state: State) -> None:
        self.initial, self._y = state["initial"][0], state["now"]
        self._earlier, self._excess = state["earlier"], state["excess"]

    def _relation(self, h: float) -> tuple[Array, StageRelation]:
        """Return each row's (Z + s_j)⁻¹, and what they make of the stages of a step of size h."""
        resolvents, filters = self._rule.resolvents(h * self.lift.rates)
        resolvents, free = h * resolvents, filters.sum(axis=2).T
        return resolvents, self.lift.relate_stages(h * self._rule.integration, resolvents, free)

    def _eliminate(self, h: float) -> None:
        lift, rule = self.lift, self._rule
        resolvents, relation = self._relation(h)
        self._outputs, self.differentiation = relation.outputs, np.linalg.inv(relation.gains[0])
        self._increment = self._increment_to(resolvents[:, -1], relation, self.differentiation)
        self.responses = relation.gains @ self.differentiation
        gains = lift.eliminate(z := rule.eigenvalues / h).gains
        self.gains = gains[:, 0]
        self.roughness = float(np.abs(self.differentiation).sum(axis=1).max() * gains[0, 0].real)
        # An error in d reaches u at once through the fast modes, and for good through the slow.
        top_gain = float(lift.levels[-1](float(z[0].real)) if lift.top else gains[0, 0].real)
        self.lasting = 1 + rule.jump_error * h * lift.kernel(lift.top, h) / top_gain
        self.reach, self._h = self.lasting * gains[0].real[:, None], h

    def _increment_to(self, rows: Array, relation: StageRelation, inverse: Array) -> _Increment:
        """Return the change up to some time, given that time's ``rows`` of the resolvents."""
        lift, rows = self.lift, rows[:, None]
        loss = -lift.rates[:, None] * rows.sum(axis=2)
        drive = (rows @ relation.drive[lift.ports])[:, 0] @ inverse
        coupling = (rows @ relation.feedback[lift.ports])[:, 0] if lift.top else None
        return _Increment(loss, coupling, drive)
