"""The modes of one term, advanced by BDF."""

from __future__ import annotations

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.history.basis import BLOCK, PlainBasis
from epde_pde.stepping.problem import State, Term, Vectors


class History:
    """The modes y_j and their last few increments, as coefficients in a basis.

    Working with increments keeps rounding errors from drifting over millions of steps.
    """

    _forecasts = True  # whether equal steps will ask the same of the vectors

    def __init__(self, term: Term, initial: Array, order: int, basis: PlainBasis) -> None:
        self.lift, self.index, self.initial, self.basis = term.lift, term.entries, initial, basis
        self._rates = self.lift.rates[:, None]
        # Row 0 is y, and row j is its j-th last increment.
        self._states: Array = np.zeros((order + 1, self.lift.size, basis.columns), basis.dtype)
        for seed, derivative in zip(
            self._states[0, self.lift.seeds], term.derivatives, strict=True
        ):
            seed[:] = basis.add(derivative, 1.0)
        self._z, self._steady = 0.0, False
        self._carry: Array = np.zeros(0)

    def prepare(self, z: float, carry: Array, seed_weight: float) -> Array:
        """Return u, u', ... after a step in which the term's derivative is zero.

        The step's formula is y' ≈ z Δy − Σ carry_j Δy_j.
        """
        self.basis.make_room()
        if more := self.basis.columns - self._states.shape[-1]:
            self._states = np.pad(self._states, ((0, 0), (0, 0), (0, more)))
        self._steady, self._carry = z == self._z, carry
        if not self._steady:
            self._z, self._elimination = z, self.lift.eliminate(np.array([z]))
            self._decay = self._elimination.decay.T
            self.level_gains = self._elimination.gains[0]
            self.gains = self.level_gains[:1]
            self.differentiation = 1 / self.gains[None]
        self._increment = self._free_increment(self._states)
        free = self._states[0] + self._increment
        if seed_weight != 1:
            free[self.lift.seeds] *= seed_weight
        if (feedback := self._elimination.feedback) is not None:
            self._increment += self._decay * (feedback[0] @ free)[self.lift.ports]
        outputs = self._outputs(free)
        outputs[0] += self.initial
        return outputs

    def persistence(self, horizon: float) -> Array:
        """Return how far u, u', ... move if each row's equation errs by 1 for this long."""
        return self.lift.persistence(horizon)

    def accumulation(self, horizon: float, h: float) -> float:
        """Return how much further an error in d moves u over the ``horizon`` than in the step."""
        if self.lift.is_integral:
            return 1.0
        if self.lift.top:
            return horizon / h
        return float(self.lift.levels[0](1 / horizon) / self.gains[0])

    def misprediction(self, excess: Array, predictor: Array, weights: Array) -> Array:
        """Return ``weights`` @ (y − its prediction), for the step that `commit` would finish.

        ``predictor`` holds the weights of the last values of y.
        """
        predicted = _combined(np.cumsum(predictor)[:-1] - 1, self._states)
        driven = weights @ self._elimination.drive[0] / self.gains[0]
        return self.basis.expand(weights @ (self._increment - predicted)) + driven[:, None] * excess

    def commit(self, excess: Array) -> None:
        """Finish the prepared step, in which u came out ``excess`` above the prepared value."""
        derivative = self.basis.add(excess, 1 / self.gains[0])
        increment = self._increment + self._elimination.drive.T * derivative
        self._states = _pushed(self._states, increment)

    def compress(self) -> None:
        """Shrink the basis, if that is due."""
        if self.basis.full:
            foreseen = self._forecasts and self._steady and not self.lift.top
            coming = self._coming_outputs if foreseen else None
            self._states = self.basis.compress(self._states, coming)

    def mode(self, row: int, weights: Array) -> Array:
        """Return Σ weights_j y_row(j steps ago)."""
        return self._weighted(self._states[:, row], weights)

    def derivative(self, weights: Array, slopes: Array) -> Array:
        """Return d where these weights of the last steps give y, and these ``slopes`` give y'.

        Each level's part of d is y' + s y for any of its modes. The fastest relies least on y'.
        """
        lift = self.lift
        if lift.is_integral:
            return self._weighted(lift.total @ self._states, weights)
        total: Array = np.zeros(self.basis.columns, self.basis.dtype)
        for rows in (rows for rows in lift.rows if rows.stop > rows.start):
            row = rows.start + lift.rates[rows].argmax()
            y, increments = self._states[0, row], self._states[1 : len(weights), row]
            shares = np.cumsum(slopes) - lift.rates[row] * (1 - np.cumsum(weights))
            total[: len(y)] += lift.rates[row] * y + shares[:-1] @ increments
        return self.basis.expand(total)

    def state(self) -> State:
        initial = Vectors([self.initial], 1, self.index)
        return {"initial": initial, **self.basis.state(self._states, self.index)}

    def restore(self, state: State) -> None:
        self._states, self.initial = self.basis.restore(state), state["initial"][0]

    def _outputs(self, free: Array) -> Array:
        return self.basis.expand(self._elimination.outputs[0] @ free)

    def _weighted(self, states: Array, weights: Array) -> Array:
        """Return Σ weights_j x(j steps ago), given x and its last increments."""
        shares = (1 - np.cumsum(weights))[:-1]
        return self.basis.expand(states[0] - np.tensordot(shares, states[1 : len(weights)], 1))

    def _free_increment(self, states: Array) -> Array:
        return self._decay * (_combined(self._carry, states) - self._rates * states[0])

    def _coming_outputs(self, states: Array) -> Array:
        """Return what these modes will add to u in the next steps, if those are like the last."""
        outputs = []
        for _ in range(BLOCK):
            states = _pushed(states, self._free_increment(states))
            outputs.append(self._elimination.outputs[0] @ states[0])
        return np.concatenate(outputs)


def _combined(weights: Array, states: Array) -> Array:
    """Return the sum of the last increments, with these weights."""
    increments = states[1 : len(weights) + 1].reshape(len(weights), states[0].size)
    return (weights @ increments).reshape(states[0].shape)


def _pushed(states: Array, increment: Array) -> Array:
    result = np.empty_like(states)
    np.add(states[0], increment, out=result[0])
    result[1], result[2:] = increment, states[1:-1]
    return result
