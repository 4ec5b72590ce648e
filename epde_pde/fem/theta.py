"""The fields φ(·, θ_j) of the lift."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import FullTrajectory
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

    def __init__(self, fields: Iterable[fem.Function], start: fem.Function, modes: Modes) -> None:
        super().__init__(fields)
        self._start = start
        self.theta, self.weights = modes.theta, modes.weights
        self.rates, self.gains = modes.rates, modes.gains

    @classmethod
    def of(cls, system: System, trajectory: FullTrajectory, term: int, t: float) -> ThetaFields:
        """Return φ_j = start + y_j / (1 − θ_j) at the time ``t``, for a ``term``'s top modes."""
        (u, *others), own = system.u, trajectory.origin.terms[term]
        if others or max(system.residual.components[term]) >= system.space.component_count:
            raise ValueError(
                "theta_fields are functions like u, so they need a single unknown, and an operator "
                "whose expressions are all linear in it."
            )
        lift, sample = own.memory.lift, trajectory.sample(term, t)
        start = [own.origin(trajectory.origin.initial), *own.derivatives][-1]
        modes, rows = lift.levels[-1], np.eye(lift.size)[lift.rows[-1], None]
        values = (trajectory.on_dofs(sample.modes(row)[0], term) for row in rows)

        def field(values: Array) -> fem.Function:
            function = fem.Function(u.function_space, name="phi")
            function.x.array[:] = u.x.array
            system.fill(ProductFunction(system.space, [function]), values, system.indices[term])
            return function

        phi = (start + (1 + rate) * y for rate, y in zip(modes.rates, values, strict=True))
        return cls(map(field, phi), field(start), modes)

    def modes(self) -> Iterator[tuple[float, float, Array]]:
        """Yield c_j, s_j and the array of y_j = (1 − θ_j) (φ_j − u₀), with y_j' + s_j y_j = D u."""
        for gain, rate, phi in zip(self.gains, self.rates, self, strict=True):
            yield gain, rate, (phi.x.array - self._start.x.array) / (1 + rate)
