"""The three-stage Radau IIA method, of order 5."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.methods.method import Method, Setup
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import StageBasis, StepEquation, Term

NODES = np.array([0.0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
_POWERS = np.arange(4)
_TO_MONOMIALS = np.linalg.inv(NODES[:, None] ** _POWERS)
_LARGEST_NODAL_VALUE = 0.0183  # max |Π (x − c_i)| on [0, 1]


def _diagonalize() -> tuple[Array, StageBasis]:
    """Split the collocation derivative into three implicit Euler steps from the same state."""
    derivative = (_POWERS * NODES[1:, None] ** (_POWERS - 1)) @ _TO_MONOMIALS
    eigenvalues, vectors = np.linalg.eig(derivative[:, 1:])
    real, upper = np.argmin(abs(eigenvalues.imag)), np.argmax(eigenvalues.imag)
    ordered = [real, upper, 3 - real - upper]
    vectors = vectors[:, ordered]
    vectors = vectors * np.linalg.solve(vectors, np.ones(3))
    return eigenvalues[ordered], StageBasis(vectors, np.linalg.inv(vectors))


_EIGENVALUES, RADAU_STAGES = _diagonalize()


class _StageModes:
    """The modes of one term, and their elimination from the three stages."""

    def __init__(self, term: Term, initial: Array) -> None:
        self._lift, self._initial = term.lift, initial
        self._y = np.zeros((term.lift.size, len(initial)), initial.dtype)
        self._y[term.lift.seeds] = term.derivatives
        self._h = 0.0

    def prepare(self, h: float) -> Array:
        """Return u, u', ... at the stages if the term's derivative were zero there."""
        if h != self._h:
            self._eliminate(h)
        outputs = self._outputs @ self._y
        outputs[0] += self._initial
        return outputs

    def commit(self, excess: Array) -> None:
        """Finish the step, in which the stages came out ``excess`` above the prepared ones."""
        increment = self._drive @ excess
        increment += self._loss * self._y
        if self._coupling is not None:
            increment += self._coupling @ self._y
        self._y += increment

    def _eliminate(self, h: float) -> None:
        self._h, lift, z = h, self._lift, _EIGENVALUES / h
        to_stages, from_stages = RADAU_STAGES
        decay, outputs, gains, drive, feedback = lift.eliminate(z)
        kept, last = (z[:, None] * decay)[:, None], to_stages[-1]
        self.gains = gains[:, 0]
        to_derivative = from_stages / gains[:, :1]
        self._outputs = (to_stages @ (outputs * kept).swapaxes(0, 1)).real.copy()
        self._drive = ((drive.T * last) @ to_derivative).real.copy()
        self._loss = (-lift.rates * (last @ decay).real)[:, None]
        self._coupling = None
        if feedback is not None:
            self.responses = ((to_stages * gains.T[:, None]) @ to_derivative).real
            coupling = (last[:, None] * decay)[..., None] * (feedback * kept)[:, lift.ports]
            self._coupling = coupling.sum(axis=0).real.copy()


class Radau(Method):
    """Collocation by cubics. The error estimate is that of the cubic between its nodes."""

    order = 3
    blindness = 20.0

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._modes = [_StageModes(term, self.value[term.entries]) for term in self.terms]
        # Each track's values at the four nodes of the last step.
        self._accepted = [np.tile(track.initial, (4, 1)) for track in self.tracks]
        self._last_h, self._taken, self._ratio = math.inf, 0, -1.0

    def attempt(self, t: float, h: float) -> None:
        self._h = h
        if h / self._last_h != self._ratio:
            self._set_ratio(h / self._last_h)
        outputs = [modes.prepare(h) for modes in self._modes]
        base, offsets = self._base([output[0] for output in outputs])

        def guess() -> Array:
            predicted = self._predictor @ self._accepted[0] if self._taken > 1 else self.value
            return predicted - base

        gains = [modes.gains for modes in self._modes]
        change = self.problem.solve(
            StepEquation(t + h * (NODES[1:] - 1), base, gains, offsets, guess)
        )
        self._pending_excess = excess = self._excess(change, offsets)
        stages = [base + change]
        for _, _, _, level, term in self.tracks[1:]:
            stages.append(outputs[term][level] + self._modes[term].responses[level] @ excess[term])
        self._ends = [values[2] for values in stages]
        self._pending = [
            np.concatenate([old[3:], new]) for old, new in zip(self._accepted, stages, strict=True)
        ]

    def error(self, sharpness: Sequence[float]) -> float:
        errors = []
        for n, (old, new) in enumerate(zip(self._accepted, self._pending, strict=True)):
            norm, miss = self.tracks[n].norm, self._backward @ new - old[2]
            errors.append(norm.step_error(miss, norm.scale(new[3], sharpness[n] * self._constant)))
        return max(errors)

    def accept(self) -> None:
        for modes, excess in zip(self._modes, self._pending_excess, strict=True):
            modes.commit(excess)
        for track, values in zip(self.tracks, self._pending, strict=True):
            track.norm.accept(values[3])
        self._accepted, self._last_h = self._pending, self._h
        self._taken += 1
        self.value = self._accepted[0][3]

    def interpolant(self, elapsed: float) -> Interpolant:
        return Interpolant(elapsed, ((NODES - 1) * self._last_h).tolist(), self._accepted[0])

    def _set_ratio(self, ratio: float) -> None:
        """Prepare the prediction and the error estimate for this ratio to the last step."""
        self._ratio = ratio
        self._predictor = (1 + ratio * NODES[1:, None]) ** _POWERS @ _TO_MONOMIALS
        # How far the new cubic misses the last step's inner stage gives the fourth derivative.
        x = (NODES[2] - 1) / ratio if ratio else -1.0
        self._backward = x**_POWERS @ _TO_MONOMIALS
        nodal = x * (x - NODES[1]) * (x - NODES[2]) * (x - 1)
        # After a sharp cut of the step, that distant stage must not dilute a jump within it.
        self._constant = _LARGEST_NODAL_VALUE / nodal * max(1.0, -x)
