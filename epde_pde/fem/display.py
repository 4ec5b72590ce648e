"""What the user sees of a run: the time, ``u``, and the derivatives that `bind` has exposed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import parts_of, set_owned
from epde_pde.fem.system import System
from epde_pde.stepping.problem import Index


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

    def was_changed(self, system: System, dofs: Index = slice(None)) -> bool:
        """Say whether the user has set any of these ``dofs`` of ``u`` since, on any rank."""
        return system.comm.any(not np.array_equal(system.values(system.u)[dofs], self.values[dofs]))

    def replace(self, system: System, values: Array) -> None:
        """Put ``values`` into each component of ``u`` that the user has not set since."""
        values, own = system.data.ties.expanded(values), system.values(system.u).copy()
        for part in parts_of(system.u.function_space):
            for component in part.components:
                dofs = part.dofs(system.owned, frozenset([component]))
                if not self.was_changed(system, dofs):
                    own[dofs] = values[dofs]
        set_owned(system.u, own)


def show_derivatives(system: System, derivative: Callable[[int], Array] | None) -> None:
    """Fill the field of each term that is shown with its ``derivative``, or with zero."""
    for term, field in system.shown.items():
        values = derivative(term) if derivative else np.zeros(1)
        system.fill(field, values, system.indices[term])
