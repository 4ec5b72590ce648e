"""The modes of a term whose order varies, advanced by Radau IIA."""

from __future__ import annotations

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.variable import STRONGEST_MEMORY, VariableLift
from epde_pde.stepping.methods.collocation import Overlap
from epde_pde.stepping.methods.stage_modes import StageModes
from epde_pde.stepping.problem import Reading


class VariableStageModes(StageModes):
    """The modes of an ordinary derivative, and a `reading` of each stage's orders from them.

    The stages of mode j are P_j (w_j + excess), with the matrix P_j = (Z + s_j)⁻¹ Z.
    """

    lift: VariableLift
    reading: Reading

    def read_at(self, times: Array) -> None:
        """Take the orders at the stages of the step that is prepared."""
        lift, z = self.lift, self._rule.eigenvalues / self._h
        orders = np.array([lift.orders_at(time) for time in times.tolist()]).T
        lift.orders, (weights, direct) = orders[:, -1], lift.weights(orders)
        filtered = np.einsum("osj,jst->ost", weights, self._filters)
        matrices = filtered + direct[..., None] * self.differentiation
        free = np.linalg.solve(matrices, weights * self._filters.sum(axis=-1).T)
        self._kernels = lift.weights(np.append(lift.orders, [STRONGEST_MEMORY] * lift.moves))
        symbols = z * (self._kernels[1][:, None] + self._kernels[0] @ self._decay.T)
        gains = 1 / symbols
        own = gains[: len(orders)]
        decoupled = bool((orders == orders[:, -1:]).all())
        self.reading = Reading(own, matrices, free @ self._y, decoupled)
        kernels = lift.kernel_over_gain(float(z[0].real), self._h)
        lasting = 1 + self._rule.jump_error * self._h * kernels
        self.lasting, self.reach = float(lasting.max()), gains[:, :1].real
        self.reach = self.reach * np.append(lasting, [lasting.max()] * lift.moves)[:, None]
        self.roughness = float((np.abs(matrices).sum(axis=2) * own[:, :1].real).max())

    def commit(self, excess: Array, keep_step: bool) -> None:
        super().commit(excess, keep_step=True)  # for the next step's estimate

    def errors(self, excess: Array, slope_error: Array, overlap: Overlap, last_h: float) -> Array:
        """Return the error of the polynomial through D u for each order that is judged.

        The orders stand still in it, as only the modes remember anything.
        """
        (weights, direct), (_, backward, constant) = self._kernels, overlap
        filters = backward[1:] @ self._filters
        errors = (weights * (backward[0] + filters.sum(axis=1))) @ self._y
        errors += (weights @ filters) @ excess + direct[:, None] * slope_error
        inner = np.eye(self._rule.stages)[-2]
        return errors - constant * self._read(weights, last_h, inner)

    def derivatives(self, orders: Array, slope: Array, h: float, stages: Array | None) -> Array:
        """Return D u for each of these ``orders``, at the time that `mode` would."""
        weights, direct = self.lift.weights(orders)
        return self._read(weights, h, stages) + direct[:, None] * slope

    def _read(self, weights: Array, h: float, stages: Array | None) -> Array:
        if stages is None or not len(self._earlier):
            return weights @ self._y
        filters = stages @ self._rule.resolvents(h * self.lift.rates)[1]
        return (weights * filters.sum(axis=1)) @ self._earlier + (weights @ filters) @ self._excess

    def _eliminate(self, h: float) -> None:
        super()._eliminate(h)
        self._decay = 1 / (self._rule.eigenvalues[:, None] / h + self.lift.rates)
        self._filters = self._rule.resolvents(h * self.lift.rates)[1]
