"""The initial value and the initial velocity."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import owned_count
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.forms.values import interpolator


class InitialData:
    """Checks ``du0`` at once, but reads it and ``u`` only when the run starts."""

    def __init__(self, residual: Residual, du0: Any, start: float, comm: MpiCommunicator) -> None:
        self._u, self._start, self._comm = residual.u, start, comm
        self._velocity: fem.Function | None = None
        self._interpolate = None
        V, highest = residual.u.function_space, max(residual.operators, key=lambda o: o.order)
        if highest.order <= 1:
            return
        if du0 is None:
            raise ValueError(f"{highest} needs the initial velocity: pass du0, or du0=0 for rest.")
        if isinstance(du0, fem.Function) and du0.function_space == V:
            self._velocity = du0
        else:
            self._velocity = fem.Function(V)
            if not (isinstance(du0, int | float) and du0 == 0):
                self._interpolate = interpolator("du0", du0, self._velocity)

    def take(self) -> tuple[Array, Array]:
        """Return a copy of the initial value, and of the velocity as one row or none."""
        owned = owned_count(self._u.function_space)
        initial = self._u.x.array[:owned].copy()
        velocity: Array = np.zeros((0, owned))
        with self._comm.together():
            if self._interpolate:
                self._interpolate(self._start)
            if self._velocity is not None:
                velocity = self._velocity.x.array[None, :owned].copy()
            for name, values in (("The initial value in u", initial), ("du0", velocity)):
                if not np.isfinite(values).all():
                    raise ValueError(f"{name} holds NaN or infinity; give finite values.")
        return initial, velocity
