"""What the user sees of a run: the time, ``u``, and the derivatives that `bind` has exposed."""

from __future__ import annotations

from itertools import starmap
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import FullTrajectory
from epde_pde.stepping.integrators.driver import Moment, Observer, Trajectory


class View(NamedTuple):
    """The time, and a snapshot of ``u``."""

    t: float
    arrays: list[Array]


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
        error.solution = self._system.u.as_given()

    def show(self, trajectory: FullTrajectory | None, t: float, values: Array) -> None:
        """Show the time ``t``, the stepper's ``values``, and the terms of the ``trajectory``."""
        self._fill(trajectory, t, values)
        self._keep(t)

    def restore(self) -> None:
        """Put the `view` back into ``u`` and ``t``. This needs no other rank."""
        if view := self.view:
            self._system.u.restore(view.arrays)
            self._system.data.set_clock(view.t)

    def was_changed(self) -> bool:
        """Say whether the user has set any dof of ``u`` since, on any rank."""
        system = self._system
        now = system.space.owned_parts([each.x.array for each in system.u])
        pairs = zip(now, self._owned_parts(), strict=True)
        return system.comm.any(not all(starmap(np.array_equal, pairs)))

    def values(self) -> Array:
        """Return the owned dofs in the `view`."""
        return np.concatenate(self._owned_parts())

    def reset(self, initial: Array) -> None:
        """Put ``initial`` into each component of ``u`` that the user has not set since."""
        system = self._system
        system.fill(start := ProductFunction.zero(system.space), initial)
        values, own, shown = start.values(), system.u.values(), self.values()
        for dofs in (system.space.dofs([n]) for n in range(system.space.component_count)):
            if not system.comm.any(not np.array_equal(own[dofs], shown[dofs])):
                own[dofs] = shown[dofs] = values[dofs]
        system.u.set(own)

    def show_terms(self, trajectory: FullTrajectory, t: float) -> None:
        """Fill the fields of the terms that are shown with their values at the time ``t``."""
        system = self._system
        if not trajectory.state.steps:
            self.clear_terms()
            return
        for term in system.shown.fields:
            sample, order = trajectory.sample(term, t), system.residual.orders.get(term)
            memory, nodes = trajectory.origin.terms[term].memory, None
            if order and order.in_space:
                memory = order.memory.with_orders((nodes := order.nodes_at(t)).orders[:, None])
            else:
                memory = memory.at(np.array([t]))
            rows = np.zeros((len(values := memory.value(sample)), system.length))
            rows[:, system.indices[term]] = [trajectory.on_dofs(row, term) for row in values]
            system.shown.take(term, rows, nodes, system.fill)

    def show_laplacians(self) -> None:
        """Fill the fields of the fractional Laplacians that are shown, from ``u`` as it stands."""
        system, single = self._system, self._system.single
        for number, field in system.shown.laplacians.items():
            single.read_laplacians()
            values = single.setup.assembler.unknowns_of(system.u.values())
            system.fill(field, single.laplacians[number](values))

    def clear_terms(self) -> None:
        """Set those fields to zero."""
        for function in self._system.shown.functions():
            function.x.array[:] = 0

    def _owned_parts(self) -> list[Array]:
        assert self.view is not None
        return self._system.space.owned_parts(self.view.arrays)

    def _fill(self, trajectory: FullTrajectory | None, t: float, values: Array) -> None:
        system = self._system
        if trajectory and system.shown.fields:
            self.show_terms(trajectory, t)
        system.fill(system.u, values)
        system.data.set_clock(t)
        self.show_laplacians()
        self._data_are_within_step = bool(trajectory and trajectory.before_end(t))

    def _keep(self, t: float) -> None:
        self.view = View(t, self._system.u.snapshot())
