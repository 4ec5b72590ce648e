"""The data of a problem that move with time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.boundary import Boundary
from epde_pde.fem.forms.changes import ChangeDetector
from epde_pde.fem.forms.residual import Residual


class MovingData:
    """All that the user lets vary in time: ``t``, what ``update`` sets, and boundary values."""

    def __init__(
        self,
        residual: Residual,
        t: fem.Constant | None,
        update: Callable[[float], Any] | None,
        bcs: Any,
        comm: MpiCommunicator,
    ) -> None:
        if t is not None and (not isinstance(t, fem.Constant) or t.ufl_shape):
            raise TypeError(f"t must be a scalar fem.Constant that the form uses, not {t!r}.")
        if t is not None and np.asarray(t.value).dtype != np.float64:
            raise TypeError("t must hold a float64; make it with fem.Constant(mesh, 0.0).")
        if update is not None and not callable(update):
            raise TypeError(f"update must be a function update(now), not {update!r}.")
        self.boundary = Boundary(bcs, residual.u)
        self._t, self._update, self._comm = t, update, comm
        self._frozen = ChangeDetector([residual.frozen], comm) if residual.frozen else None
        self._started = False
        self.user_turns = 0  # how often the user's code has run, and may have changed anything
        self._state: tuple[float, int] | None = None  # the time and turn that all is up to date for

    @property
    def may_move(self) -> bool:
        """Whether anything can change while the stepper runs."""
        return self._t is not None or self._update is not None or self.boundary.calls_user

    def note_user_turn(self) -> None:
        """Note that the user's code has run."""
        self.user_turns += 1

    def set_clock(self, now: float) -> None:
        """Set the constant ``t`` alone."""
        if self._t is not None:
            self._t.value = now

    def move_to(self, now: float) -> None:
        """Bring everything to the time ``now``."""
        self.set_clock(now)
        if (now, self.user_turns) == self._state:
            return
        self._state = None
        self.user_turns += self._update is not None or self.boundary.calls_user
        with self._comm.together():
            if self._update is not None:
                self._update(now)
            self.boundary.evaluate(now)
        changed = self._frozen and self._frozen.changed(self.user_turns, not self._started)[0]
        if changed and self._started:
            raise ValueError(
                "A coefficient inside Dt has changed, but a Caputo derivative has no product "
                "rule. Move it out of Dt, or make the product a field of a mixed space."
            )
        self._started, self._state = True, (now, self.user_turns)
