"""The initial value and the initial velocity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.forms.values import interpolator
from epde_pde.fem.system import System
from epde_pde.lift.lift import Lift
from epde_pde.stepping.problem import Term


class InitialData:
    """Checks ``du0`` at once, but reads it and ``u`` only when the run starts."""

    def __init__(self, system: System, du0: Any, start: float) -> None:
        self._system, self._start = system, start
        self._velocity: fem.Function | None = None
        self._interpolate = None
        V, highest = system.u.function_space, max(system.residual.operators, key=lambda o: o.order)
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

    def take(self, lifts: Sequence[Lift]) -> tuple[Array, list[Term]]:
        """Return a copy of the initial value, and a term for each lift."""
        system = self._system
        initial = system.values(system.u).copy()
        velocity: Array = np.zeros((0, system.owned))
        with system.comm.together():
            if self._interpolate:
                self._interpolate(self._start)
            if self._velocity is not None:
                velocity = system.values(self._velocity)[None].copy()
            for name, values in (("The initial value in u", initial), ("du0", velocity)):
                if not np.isfinite(values).all():
                    raise ValueError(f"{name} holds NaN or infinity; give finite values.")
        pairs = zip(lifts, system.indices, strict=True)
        return initial, [Term(lift, index, velocity[: lift.top, index]) for lift, index in pairs]
