"""What the user sees of a run: the time, ``u``, and the derivatives that `bind` has exposed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError
from epde_pde.fem.backend.spaces import parts_of, set_owned
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import FullTrajectory
from epde_pde.stepping.integrators.driver import Moment, Observer, Trajectory
from epde_pde.stepping.terms import Index


class View(NamedTuple):
    """The time, and the owned and ghost entries of ``u``."""

    t: float
    values: Array
    ghosts: Array


class Display(Observer):
    """Puts each moment of a run into the functions of a ``system``, and keeps the last `view`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.view: View | None = None
        self._data_are_within_step = False

    def observe(self, moment: Moment) -> None:
        self.present(moment.trajectory, moment.t)
        self._keep(moment.t)

    def present(self, trajectory: Trajectory, t: float) -> None:
        """Show a time ``t`` of the last step for a moment, and leave `view` as it is."""
        assert isinstance(trajectory, FullTrajectory)
        data = self._system.data
        if trajectory.before_end(t):
            elapsed = t - trajectory.integrator.plan.start
            values = trajectory.on_dofs(trajectory.interpolant()(elapsed))
            self._data_are_within_step = True
            data.move_to(t)
            values[data.boundary.dofs] = data.boundary.values
        else:
            if self._data_are_within_step:
                data.move_to(trajectory.state.t)
            values = trajectory.value()
        self._fill(trajectory, t, data.bounds.clipped(values))

    def fail(self, error: ConvergenceError) -> None:
        self.restore()
        error.solution = self._system.u

    def show(self, trajectory: FullTrajectory | None, t: float, values: Array) -> None:
        """Show the time ``t``, the stepper's ``values``, and the terms of the ``trajectory``."""
        self._fill(trajectory, t, values)
        self._keep(t)

    def restore(self) -> None:
        """Put the `view` back into ``u`` and ``t``. This needs no other rank."""
        if view := self.view:
            self._system.u.x.array[:] = np.concatenate([view.values, view.ghosts])
            self._system.data.set_clock(view.t)

    def was_changed(self, dofs: Index = slice(None)) -> bool:
        """Say whether the user has set any of these ``dofs`` of ``u`` since, on any rank."""
        system, view = self._system, self.view
        own = system.values(system.u)[dofs]
        return view is not None and system.comm.any(not np.array_equal(own, view.values[dofs]))

    def reset(self, initial: Array) -> None:
        """Put ``initial`` into each component of ``u`` that the user has not set since."""
        system = self._system
        system.fill(start := fem.Function(system.u.function_space), initial)
        values, own = system.values(start), system.values(system.u).copy()
        for part in parts_of(system.u.function_space):
            for component in part.components:
                dofs = part.dofs(system.owned, frozenset([component]))
                if not self.was_changed(dofs):
                    own[dofs] = values[dofs]
        set_owned(system.u, own)

    def show_terms(self, trajectory: FullTrajectory, t: float) -> None:
        """Fill the fields of the terms that are shown with their values at the time ``t``."""
        system = self._system
        if not trajectory.state.steps:
            self.clear_terms()
            return
        for term, field in system.shown.items():
            index, sample = system.indices[term], trajectory.sample(term, t)
            if term not in system.interpolated:
                (row,) = trajectory.origin.terms[term].memory.at(np.array([t])).value(sample)
                system.fill(field, trajectory.on_dofs(row, term), index)
                continue
            order, sums = system.residual.orders[term], system.interpolated[term].values()
            nodes = order.nodes_at(t)
            shares = [nodes.shares(each.orders()) for each in sums]
            for each in sums:
                each.function.x.array[:] = 0
            rows = order.memory.with_orders(nodes.orders[:, None]).value(sample)
            for number, row in enumerate(rows):
                system.fill(field, trajectory.on_dofs(row, term), index)
                for each, own in zip(sums, shares, strict=True):
                    each.add(own[number])

    def clear_terms(self) -> None:
        """Set those fields to zero."""
        system = self._system
        sums = (each.function for known in system.interpolated.values() for each in known.values())
        for field in (*system.shown.values(), *sums):
            field.x.array[:] = 0

    def _fill(self, trajectory: FullTrajectory | None, t: float, values: Array) -> None:
        system = self._system
        if trajectory and system.shown:
            self.show_terms(trajectory, t)
        system.fill(system.u, values)
        system.data.set_clock(t)
        self._data_are_within_step = bool(trajectory and trajectory.before_end(t))

    def _keep(self, t: float) -> None:
        self.view = View(t, *np.split(self._system.u.x.array.copy(), [self._system.owned]))
