"""The fields φ(·, θ_j) of the lift."""

from __future__ import annotations

from collections.abc import Iterable

from dolfinx import fem

from epde_pde.lift.modes import Modes


class ThetaFields(list[fem.Function]):
    """The functions φ_j = φ(·, θ_j), which solve (1 − θ_j) φ_j' + θ_j (φ_j − u₀) = D u.

    Attributes
    ----------
    theta, weights : ndarray
        The rule's nodes θ_j and weights w_j, with u = u₀ + Σ w_j (φ_j − u₀).
    rates, gains : ndarray
        s_j = θ_j / (1 − θ_j) and c_j = w_j / (1 − θ_j), which keep their digits near θ = 1.
    """

    def __init__(self, fields: Iterable[fem.Function], modes: Modes) -> None:
        super().__init__(fields)
        self.theta, self.weights = modes.theta, modes.weights
        self.rates, self.gains = modes.rates, modes.gains
