"""What the user sees of a run: the time, ``u``, and the derivatives that `bind` has exposed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import set_owned
from epde_pde.fem.system import System


class View(NamedTuple):
    """The time, and the owned and ghost entries of ``u``."""

    t: float
    values: Array
    ghosts: Array

    @classmethod
    def shown(cls, system: System, t: float, values: Array) -> View:
        """Put the stepper's ``values`` into ``u``, and return the view that this gives."""
        set_owned(system.u, values := system.data.ties.expanded(values))
        system.data.set_clock(t)
        return cls(t, values, system.u.x.array[len(values) :].copy())

    def restore(self, system: System) -> None:
        """Put the view back into ``u``. This needs no other rank."""
        system.u.x.array[:] = np.concatenate([self.values, self.ghosts])

    def was_changed(self, system: System) -> bool:
        """Say whether the user has set ``u`` since, on any rank."""
        return system.comm.any(not np.array_equal(system.values(system.u), self.values))


def show_derivatives(system: System, derivative: Callable[[int], Array] | None) -> None:
    """Fill the field of each term that is shown with its ``derivative``, or with zero."""
    for term, field in system.shown.items():
        values = derivative(term) if derivative else np.zeros(1)
        system.fill(field, values, system.indices[term])
