"""The modes of one term, advanced by Radau IIA."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.lift import Elimination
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
    """Eliminates the modes from the stages, in extended precision if it must be ``precise``.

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

    def __init__(self, term: Term, initial: Array, rule: Collocation, precise: bool) -> None:
        self.lift, self._entries, self.initial, self._rule = *term[:2], initial, rule
        self._y: Array = np.zeros((term.lift.size, len(initial)), initial.dtype)
        self._y[term.lift.seeds] = term.derivatives
        self._earlier: Array = np.zeros((0, len(initial)))
        self._excess: Array = self._earlier
        self._h = 0.0
        # Each conjugate pair is twice the real part of one of its members.
        half, dtype = (rule.stages + 1) // 2, np.clongdouble if precise else complex
        to_stages, from_stages = (matrix.astype(dtype) for matrix in rule.precise_basis)
        self._to_stages = to_stages[:, :half] * np.append(1, [2] * (half - 1))
        self._from_stages = from_stages[:half]
        self._eigenvalues = rule.eigenvalues[:half].astype(dtype)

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
        elimination = self.lift.eliminate(z := self._eigenvalues / h)
        loss, coupling, drive = self._increment_to(weights @ self._to_stages, z, elimination)
        value = (1 + loss[row]) * self._earlier[row] + drive[row] @ self._excess
        return value if coupling is None else value + coupling[row] @ self._earlier

    def state(self) -> State:
        rows: State = {"initial": [self.initial], "now": self._y}
        rows |= {"earlier": self._earlier, "excess": self._excess}
        return {name: Vectors(each, len(each), self._entries) for name, each in rows.items()}

    def restore(self, state: State) -> None:
        self.initial, self._y = state["initial"][0], state["now"]
        self._earlier, self._excess = state["earlier"], state["excess"]

    def _eliminate(self, h: float) -> None:
        lift, to_stages = self.lift, self._to_stages
        elimination = lift.eliminate(z := self._eigenvalues / h)
        decay, outputs, gains, *_ = elimination
        to_derivative = self._from_stages / gains[:, :1]
        first = gains[:, 0].astype(complex)
        self.gains = np.concatenate([first, first[1:].conj()])
        self.differentiation = real_part(to_stages @ to_derivative)
        self.roughness = float(np.abs(self.differentiation).sum(axis=1).max() * first[0].real)
        self._outputs = real_part(
            to_stages @ (outputs * (z[:, None] * decay)[:, None]).swapaxes(0, 1)
        )
        self._increment = self._increment_to(to_stages[-1], z, elimination)
        if lift.top:
            self.responses = real_part((to_stages * gains.T[:, None]) @ to_derivative)
        # An error in d reaches u at once through the fast modes, and for good through the slow.
        top_gain = float(lift.levels[-1](float(z[0].real)) if lift.top else first[0].real)
        self.lasting = 1 + self._rule.jump_error * h * lift.kernel(lift.top, h) / top_gain
        self.reach, self._h = self.lasting * real_part(gains[0])[:, None], h

    def _increment_to(self, shares: Array, z: Array, elimination: Elimination) -> _Increment:
        """Return the change up to the time that has these ``shares`` of the stage basis."""
        decay, _, gains, drive, feedback = elimination
        coupling = None
        if feedback is not None:
            fed = (feedback * (z[:, None] * decay)[:, None])[:, self.lift.ports]
            coupling = real_part(((shares[:, None] * decay)[..., None] * fed).sum(axis=0))
        return _Increment(
            -(self.lift.rates * real_part(shares @ decay))[:, None],
            coupling,
            real_part(drive.T @ ((shares / gains[:, 0])[:, None] * self._from_stages)),
        )


def real_part(values: Array) -> Array:
    """Return it in double precision."""
    return values.real.astype(float, order="C")
