"""The three-stage Radau IIA method, of order 5."""

from __future__ import annotations

import math

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.methods.method import LocalError, Method, Setup, Step
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import StageBasis, Term

NODES = np.array([0.0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
_POWERS = np.arange(4)
_TO_MONOMIALS = np.linalg.inv(NODES[:, None] ** _POWERS)
_LARGEST_NODAL_VALUE = 0.0183  # max |Π (x − c_i)| on [0, 1]
# On y' = iωy, a step errs by (hω)⁶ / 7200 and its cubic by e = 7.6e-4 (hω)⁴: that is 6.6 e^1.5.
# A sixth of that is counted: the repeats are generous, and the controller aims at half its bound.
_STEP_ERROR = 6.6 / 6
_JUMP_ERROR = 6.0  # ∫ d over a jump errs by up to this many times h × the cubic's estimated error
_SLOPE_ERROR = 4.5  # the cubic's slope errs by this many times its own error over the gain
_DIFFERENCE_GAIN = 3.0  # by which the estimate magnifies noise in the stages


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
        self._lift, self.initial = term.lift, initial
        self._y = np.zeros((term.lift.size, len(initial)), initial.dtype)
        self._y[term.lift.seeds] = term.derivatives
        self._h = 0.0

    def prepare(self, h: float) -> Array:
        """Return u, u', ... at the stages if the term's derivative were zero there."""
        if h != self._h:
            self._eliminate(h)
        outputs = self._outputs @ self._y
        outputs[0] += self.initial
        return outputs

    def commit(self, excess: Array) -> None:
        """Finish the step, in which the stages came out ``excess`` above the prepared ones."""
        increment = self._drive @ excess
        increment += self._loss * self._y
        if self._coupling is not None:
            increment += self._coupling @ self._y
        increment += self._y
        self._y = increment

    def _eliminate(self, h: float) -> None:
        self._h, lift, z = h, self._lift, _EIGENVALUES / h
        to_stages, from_stages = RADAU_STAGES
        decay, outputs, gains, drive, feedback = lift.eliminate(z)
        kept, last = (z[:, None] * decay)[:, None], to_stages[-1]
        self.gains = gains[:, 0]
        to_derivative = from_stages / gains[:, :1]
        self.differentiation = (to_stages @ to_derivative).real
        self._outputs = (to_stages @ (outputs * kept).swapaxes(0, 1)).real.copy()
        self._drive = ((drive.T * last) @ to_derivative).real.copy()
        self._loss = (-lift.rates * (last @ decay).real)[:, None]
        self._coupling = None
        if feedback is not None:
            self.responses = ((to_stages * gains.T[:, None]) @ to_derivative).real
            coupling = (last[:, None] * decay)[..., None] * (feedback * kept)[:, lift.ports]
            self._coupling = coupling.sum(axis=0).real.copy()
        # An error in d reaches u at once through the fast modes, and for good through the slow.
        top_gain = float(lift.levels[-1](z[0].real))
        self.lasting = 1 + _JUMP_ERROR * h * lift.kernel(lift.top, h) / top_gain
        self.reach = self.lasting * gains[0].real[:, None]


class Radau(Method):
    """Collocation by cubics. It estimates their error between the nodes, for u and for d = D u."""

    order = 3

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._modes = [_StageModes(term, self.value[term.entries]) for term in self.terms]
        # At the four nodes of the last step: each controlled quantity, and then each term's d.
        starts = [norm.last_values for norm, *_ in self.controlled]
        starts += [0 * modes.initial for modes in self._modes]
        self._accepted = [np.tile(start, (4, 1)) for start in starts]
        self._last_h, self._ratio = math.inf, -1.0
        self._slope_error = 0.0 if self.norm.fields.differential.all() else _SLOPE_ERROR

    def attempt(self, step: Step) -> None:
        self._step, h = step, step.h
        if h / self._last_h != self._ratio:
            self._set_ratio(h / self._last_h)
        outputs = [modes.prepare(h) for modes in self._modes]

        def guess() -> Array:
            return self._predictor @ self._accepted[0] if self.smooth_steps > 1 else self.value

        times, gains = step.t + h * (NODES[1:] - 1), [modes.gains for modes in self._modes]
        values, self.excess = self._solve(times, [output[0] for output in outputs], gains, guess)
        stages = [values]
        for _, level, term in self.controlled[1:]:
            driven = self._modes[term].responses[level] @ self.excess[term]
            stages.append(
                np.array([self.embed(row, term) for row in outputs[term][level] + driven])
            )
        self.ends = [values[2] for values in stages]
        stages += [m.differentiation @ e for m, e in zip(self._modes, self.excess, strict=True)]
        self._pending = [
            np.concatenate([old[3:], new]) for old, new in zip(self._accepted, stages, strict=True)
        ]

    def local_error(self, order: int) -> LocalError:
        errors = [
            self._backward @ new - self._constant * old[2]
            for old, new in zip(self._accepted, self._pending, strict=True)
        ]
        count, growth = len(self.controlled), self._growth()
        drifts = [m.reach * error for m, error in zip(self._modes, errors[count:], strict=True)]
        for (_, level, term), error in zip(self.controlled[1:], errors[1:], strict=False):
            drifts[term][level] += growth * error[self.terms[term].entries]
        if self._slope_error:  # a field with no derivative of its own may be made of u's
            for drift, (_, entries, _) in zip(drifts, self.terms, strict=True):
                drift[0] += self._slope_error * errors[0][entries]
        return LocalError(
            growth * errors[0], drifts, growth * _DIFFERENCE_GAIN / 4, self._noise_gain()
        )

    def interpolant(self, elapsed: float) -> Interpolant:
        return Interpolant(elapsed, ((NODES - 1) * self._last_h).tolist(), self._accepted[0])

    def shift_start(self, term: int, jump: Array) -> None:
        self._modes[term].initial = self._modes[term].initial + jump

    def parts(self) -> list[object]:
        return list(self._modes)

    def _commit(self) -> None:
        for modes, excess in zip(self._modes, self.excess, strict=True):
            modes.commit(excess)
        self._accepted, self._last_h = self._pending, self._step.h

    def _growth(self) -> float:
        """Return the sum of the steps' own errors and the cubic's, over the cubic's.

        The cubic's is e = rtol / growth, so growth = 1 + _STEP_ERROR · repeats · √e, or about this.
        """
        return 1 + (_STEP_ERROR**2 * self._step.repeats**2 * self.norm.rtol) ** (1 / 3)

    def _noise_gain(self) -> float:
        lasting = max(modes.lasting for modes in self._modes)
        return _DIFFERENCE_GAIN * (lasting + self._slope_error + self._growth())

    def _set_ratio(self, ratio: float) -> None:
        """Prepare the prediction and the error estimate for this ratio to the last step."""
        self._ratio = ratio
        self._predictor = (1 + ratio * NODES[1:, None]) ** _POWERS @ _TO_MONOMIALS
        # How far the new cubic misses the last step's inner stage gives the fourth derivative.
        x = (NODES[2] - 1) / ratio if ratio else -1.0
        nodal = x * (x - NODES[1]) * (x - NODES[2]) * (x - 1)
        # After a sharp cut of the step, that distant stage must not dilute a jump within it.
        self._constant = _LARGEST_NODAL_VALUE / nodal * max(1.0, -x)
        self._backward = self._constant * x**_POWERS @ _TO_MONOMIALS
