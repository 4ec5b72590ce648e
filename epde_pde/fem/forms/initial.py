"""The initial value and the initial velocity."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import owned_count
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.values import interpolator
from epde_pde.lift.algebra import Operator


class InitialData:
    """Reads ``u`` and ``du0`` when a run starts."""

    def __init__(self, u: fem.Function, du0: Any, data: MovingData, comm: MpiCommunicator) -> None:
        self._u, self._du0, self._data, self._comm = u, du0, data, comm
        self._velocity: fem.Function | None = None
        self._interpolate: Callable[[float], None] | None = None

    def prepare_for(self, operators: Sequence[Operator]) -> None:
        """Check ``du0``, if one of these ``operators`` needs it."""
        V, du0, highest = self._u.function_space, self._du0, max(operators, key=lambda o: o.order)
        if highest.order <= 1 or self._velocity is not None:
            return
        if du0 is None:
            raise ValueError(f"{highest} needs the initial velocity: pass du0, or du0=0 for rest.")
        if isinstance(du0, fem.Function) and du0.function_space == V:
            self._velocity = du0
        else:
            self._velocity = fem.Function(V)
            if not (isinstance(du0, int | float) and du0 == 0):
                self._interpolate = interpolator("du0", du0, self._velocity)

    def take(self, start: float, evolving: Array) -> tuple[Array, Array]:
        """Return a copy of the initial value, and of the velocity as one row or none.

        Only the dofs that are ``evolving`` need a value within the bounds.
        """
        owned, bounds, ties = (
            owned_count(self._u.function_space),
            self._data.bounds,
            self._data.ties,
        )
        initial = self._u.x.array[:owned].copy()
        velocity: Array = np.zeros((0, owned))
        with self._comm.together():
            if self._interpolate:
                self._interpolate(start)
            if self._velocity is not None:
                velocity = self._velocity.x.array[None, :owned].copy()
            for name, values in (("The initial value in u", initial), ("du0", velocity)):
                if not np.isfinite(values).all():
                    raise ValueError(f"{name} holds NaN or infinity; give finite values.")
            if bounds:
                bounds.evaluate(start)
        initial = ties.merged(initial)
        if bounds:
            bounds.join_images()
            values = ties.expanded(initial)
            with self._comm.together():
                bounds.check("The initial value", values[evolving], evolving)
        return initial, np.reshape([ties.merged(row) for row in velocity], velocity.shape)
