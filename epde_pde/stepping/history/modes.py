"""The modes of one term, advanced by BDF."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.lift import Elimination, Lift
from epde_pde.stepping.history.basis import BLOCK, PlainBasis
from epde_pde.stepping.state import TermModes
from epde_pde.stepping.tree import TRANSIENT, Data, Transform, Vectors, unchanged


class _LastStep(NamedTuple):
    """What the last step leaves to save work. Its drive was ``factor`` times ``excess``."""

    z: float
    elimination: Elimination
    excess: Array
    factor: float
    coming: Callable[[Array], Array] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class History(TermModes):
    """The modes y_j and their last few increments, as ``coefficients`` in a ``basis``.

    ``coefficients[0]`` stands for y, and ``coefficients[i]`` for its i-th last increment. Working
    with increments keeps rounding errors from drifting over millions of steps.
    """

    # The basis lists these two, as it alone knows its vectors.
    coefficients: Array = field(metadata=TRANSIENT)
    basis: PlainBasis = field(metadata=TRANSIENT)
    last: _LastStep | None = field(default=None, metadata=TRANSIENT)

    @classmethod
    def at_rest(
        cls, term: int, lift: Lift, origin: Array, seeds: Array, order: int, basis: PlainBasis
    ) -> History:
        """Return modes that are zero, but for the initial derivatives in ``seeds``."""
        coefficients: Array = np.zeros((order + 1, lift.size, basis.columns), basis.dtype)
        for row, seed in zip(coefficients[0, lift.seeds], seeds, strict=False):
            basis, row[:] = basis.add(seed, 1.0)
        return cls(term=term, origin=origin, coefficients=coefficients, basis=basis)

    def compressed(self, weights: Array | None) -> History:
        """Return the same modes in a smaller basis."""
        coming = self.last.coming if self.last else None
        basis, coefficients = self.basis.compress(self.coefficients, weights, coming)
        return replace(self, coefficients=coefficients, basis=basis)

    def rows(self) -> Array:
        modes = self.basis.expand(self.coefficients.reshape(-1, self.coefficients.shape[-1]))
        return np.vstack([self.origin, modes])

    def map(self, transform: Transform = unchanged) -> Data:
        rows, count, data = self.basis.listed(self.coefficients)
        data["vectors"] = transform(Vectors(rows, count, self.term))
        return super().map(transform) | data

    def filled(self, data: Data, transform: Transform = unchanged) -> History:
        rows, count, _ = transform(self._vectors(data["vectors"]))
        basis, coefficients = self.basis.filled(rows, count, data)
        return replace(super().filled(data, transform), coefficients=coefficients, basis=basis)


class BdfModeStep:
    """A `ModeStep` by the formula y' ≈ z Δy − Σ carry_i Δy_i, over the last increments Δy_i.

    In the corrected start on uniform steps, a ``corrected_excess`` drives the modes.
    """

    corrected_excess: Array | None = None

    def __init__(
        self, history: History, lift: Lift, z: float, carry: Array, seed_weight: float
    ) -> None:
        self._history, self._basis, last = history, history.basis.with_room(), history.last
        self._coefficients = coefficients = history.coefficients
        if more := self._basis.columns - coefficients.shape[-1]:
            self._coefficients = coefficients = np.pad(coefficients, ((0, 0), (0, 0), (0, more)))
        self.z, self.origin, self._is_repeated = np.array([z]), history.origin, False
        if last and last.z == z:
            self._elimination, self._is_repeated = last.elimination, True
        else:
            self._elimination = lift.eliminate(self.z)
        self.gains, self._decay = self._elimination.gains, self._elimination.decay.T
        self.responses, self.differentiation = self.gains.T[..., None], 1 / self.gains[:, :1]

        self._free_increment = partial(_free_increment, self._decay, lift.rates[:, None], carry)
        self._increment = self._free_increment(coefficients)
        self._free = coefficients[0] + self._increment
        if seed_weight != 1:
            self._free[lift.seeds] *= seed_weight
        if (feedback := self._elimination.feedback) is not None:
            self._increment += self._decay * (feedback[0] @ self._free)[lift.ports]
        self._outputs: Array | None = None

    def outputs(self) -> Array:
        if self._outputs is None:
            self._outputs = self._basis.expand(self._elimination.outputs[0] @ self._free)[:, None]
            self._outputs[0] += self.origin
        return self._outputs

    def free(self, weights: Array) -> Array:
        return self._basis.expand(weights[:, 0] @ self._free)[:, None]

    def filters(self) -> Array:
        return self.z * self._decay[..., None]

    def misprediction(
        self, excess: Array, factor: float, predictor: Array, weights: Array
    ) -> Array:
        """Return ``weights`` @ (y − its prediction), if the drive is ``factor`` times ``excess``.

        ``predictor`` holds the weights of the last values of y.
        """
        predicted = _combined(np.cumsum(predictor)[:-1] - 1, self._coefficients)
        driven = factor * (weights @ self._elimination.drive[0, :, None])
        return self._basis.expand(weights @ (self._increment - predicted)) + driven * excess

    def advanced(self, excess: Array, factor: float) -> History:
        """Return the modes after the step, if the drive is ``factor`` times ``excess``."""
        driving = excess if self.corrected_excess is None else self.corrected_excess
        basis, drive = self._basis.add(driving, factor)
        increment = self._increment + self._elimination.drive.T * drive
        coefficients = _pushed(self._coefficients, increment)
        coming = None
        if self._is_repeated and self._outputs is not None and len(self._outputs) == 1:
            coming = partial(_coming_outputs, self._free_increment, self._elimination.outputs[0])
        last = _LastStep(float(self.z[0]), self._elimination, excess, factor, coming)
        return History(
            term=self._history.term, origin=self.origin, coefficients=coefficients, basis=basis,
            last=last,
        )  # fmt: skip


class BdfSample(NamedTuple):
    """A `ModeSample`: y is Σ weights_i y(i steps ago), and y' the same with the ``slopes``."""

    history: History
    lift: Lift
    weights: Array
    slopes: Callable[[], list[float]]

    def modes(self, weights: Array) -> Array:
        rows = weights @ self.history.coefficients[: len(self.weights)]
        shares = (1 - np.cumsum(self.weights))[:-1]
        return self.history.basis.expand(rows[0] - np.tensordot(shares, rows[1:], 1))

    def drive(self) -> Array:
        """Each level's part of q is y' + s y for any mode. The fastest relies least on y'."""
        (history, lift, weights, slopes), coefficients = self, self.history.coefficients
        if history.last and weights[0] == 1 and not weights[1:].any():
            return history.last.factor * history.last.excess
        total: Array = np.zeros(coefficients.shape[-1], coefficients.dtype)
        for rows in (rows for rows in lift.rows if rows.stop > rows.start):
            row = rows.start + lift.rates[rows].argmax()
            shares = np.cumsum(slopes()) - lift.rates[row] * (1 - np.cumsum(weights))
            total += lift.rates[row] * coefficients[0, row]
            total += shares[:-1] @ coefficients[1 : len(weights), row]
        return history.basis.expand(total)


def _free_increment(decay: Array, rates: Array, carry: Array, coefficients: Array) -> Array:
    return decay * (_combined(carry, coefficients) - rates * coefficients[0])


def _coming_outputs(
    increment: Callable[[Array], Array], output: Array, coefficients: Array
) -> Array:
    """Return what these modes will add to x in the next steps, if those are like the last."""
    outputs = []
    for _ in range(BLOCK):
        coefficients = _pushed(coefficients, increment(coefficients))
        outputs.append(output @ coefficients[0])
    return np.concatenate(outputs)


def _combined(weights: Array, coefficients: Array) -> Array:
    """Return the sum of the last increments, with these weights."""
    increments = coefficients[1 : len(weights) + 1].reshape(len(weights), coefficients[0].size)
    return (weights @ increments).reshape(coefficients[0].shape)


def _pushed(coefficients: Array, increment: Array) -> Array:
    result = np.empty_like(coefficients)
    np.add(coefficients[0], increment, out=result[0])
    result[1], result[2:] = increment, coefficients[1:-1]
    return result
