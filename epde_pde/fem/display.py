"""What the user sees of a run: the time, ``u``, and the derivatives that `bind` has exposed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import parts_of, set_owned
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import Trajectory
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


def show_derivatives(system: System, state: Trajectory, t: float, before: float) -> None:
    """Fill the fields of the terms that are shown, at a time ``t`` ``before`` the step's end."""
    if not state.integrator.steps:
        clear_derivatives(system)
        return
    for term, field in system.shown.items():
        index, varying = system.indices[term], system.residual.operators[term].varying
        if term in system.interpolated:
            nodes, sums = (
                system.residual.orders[term].nodes_at(t),
                system.interpolated[term].values(),
            )
            shares = [nodes.shares(each.orders()) for each in sums]
            for each in sums:
                each.function.x.array[:] = 0
            for number, row in enumerate(state.derivatives(term, before, nodes.orders)):
                system.fill(field, row, index)
                for each, own in zip(sums, shares, strict=True):
                    each.add(own[number])
        elif varying:
            (row,) = state.derivatives(term, before, varying[0].orders(t))
            system.fill(field, row, index)
        else:
            system.fill(field, state.derivative(term, before), index)


def clear_derivatives(system: System) -> None:
    """Set those fields to zero."""
    sums = (each.function for known in system.interpolated.values() for each in known.values())
    for field in (*system.shown.values(), *sums):
        field.x.array[:] = 0
