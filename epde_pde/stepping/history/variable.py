"""The modes of a term whose order varies, advanced by BDF."""

from __future__ import annotations

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.variable import STRONGEST_MEMORY, VariableLift
from epde_pde.stepping.history.modes import History
from epde_pde.stepping.problem import Reading


class VariableHistory(History):
    """The history of an ordinary derivative, and a `reading` of each order from its modes."""

    lift: VariableLift
    reading: Reading
    _forecasts = False

    def read_at(self, time: float) -> None:
        """Take the orders for the step that will be prepared next."""
        self.lift.orders = orders = self.lift.orders_at(time)
        self._kernels = self.lift.weights(np.append(orders, [STRONGEST_MEMORY] * self.lift.moves))

    def persistence(self, horizon: float) -> Array:
        """Return `Lift.persistence` for each order, and then for `STRONGEST_MEMORY` if it moves.

        A defect moves u − u₀ as under an ordinary derivative. The other modes take that back, as
        far as they share the defect.
        """
        weights, direct = self._kernels
        shares = weights / (self.lift.rates + 1 / horizon)
        rows = -shares
        rows[:, 0] = direct + shares[:, 1:].sum(axis=1)
        return rows * (horizon / (direct + shares.sum(axis=1)))[:, None]

    def accumulation(self, horizon: float, h: float) -> float:
        return float((1 / self.lift.symbols(1 / horizon) / self.reading.gains[:, 0]).max())

    def derivatives(self, orders: Array, weights: Array, slopes: Array) -> Array:
        """Return D u for each of these ``orders``, at the time that `derivative` would."""
        kernels, direct = self.lift.weights(orders)
        modes = self._weighted(kernels @ self._states, weights)
        return modes + direct[:, None] * self.derivative(weights, slopes)

    def _outputs(self, free: Array) -> Array:
        """One pass over the vectors gives u and the shifts of all orders."""
        weights, direct = (each[: len(self.lift.orders)] for each in self._kernels)
        gains = self.gains / (direct + weights @ self._decay[:, 0])
        rows = self.basis.expand(np.vstack([free[:1], gains[:, None] * weights @ free]))
        self.reading = Reading(gains[:, None], 1 / gains[:, None, None], rows[1:, None])
        return rows[:1].copy()  # a view would keep all the rows alive
