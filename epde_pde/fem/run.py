"""A run in progress: its lifts, its history and its place in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.memory import check_memory
from epde_pde.fem.backend.spaces import set_owned
from epde_pde.fem.system import System
from epde_pde.fem.theta import ThetaFields
from epde_pde.lift.lift import Lift
from epde_pde.stepping.control.adaptive import march_of
from epde_pde.stepping.history.basis import BLOCK
from epde_pde.stepping.methods.bdf import stored_vectors
from epde_pde.stepping.methods.bdf_schemes import bdf_for
from epde_pde.stepping.methods.method import Setup
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import State, Term, Vectors

_HOLD = 1.8  # a step grows only by this factor or more, which saves factorizations


def check_room(system: System, lifts: Sequence[Lift]) -> None:
    """Refuse lifts whose history cannot fit in memory."""
    counts = [stored_vectors(lift, system.order) + BLOCK for lift in lifts]
    lengths = [len(system.values(system.u)[index]) for index in system.indices]
    recent = system.order + 2  # the last values, and the initial one
    entries = int(np.dot(counts, lengths)) + recent * system.owned
    check_memory(entries, sum(counts) + recent, system.comm)


class Run:
    """Takes steps, and keeps in ``u`` the solution at ``t``, which may lie inside the last step."""

    def __init__(
        self,
        system: System,
        plan: Plan,
        terms: Sequence[Term],
        initial: Array,
        first_result: float,
        horizon: float,
        rtol: float,
    ) -> None:
        self._system, self.terms, self._initial = system, terms, initial
        self.horizon, self.rtol = horizon, rtol  # how long and how well the lifts serve
        setup = Setup(system.problem, terms, initial, system.norm, system.stats)
        self._method = bdf_for(setup, system.order, plan.grid)
        self._march = march_of(self._method, plan, first_result, _HOLD)
        self.t, self.inside_step, self._shown = plan.start, False, initial

    def move(self, stop: float) -> None:
        """Go to the end of a step, or to ``stop`` if that comes first."""
        integrator, slack = self._march, self._march.plan.slack(stop)
        if self.t < stop - slack and not self.inside_step:
            self._step(stop)
            while integrator.warming_up and integrator.t < stop:
                self._step(stop)
        self.inside_step = integrator.t > stop + slack
        if self.inside_step:
            value = integrator.interpolant()(stop - integrator.plan.start)
            self._system.data.forget()
            self._system.data.move_to(stop)
            boundary = self._system.data.boundary
            value[boundary.dofs] = boundary.values
            self._show(stop, value)
        elif integrator.t >= stop - slack or self.t != integrator.t:
            self._show(stop if integrator.t >= stop - slack else integrator.t, integrator.value)

    def reclaim_u(self) -> bool:
        """Undo any change that the user made to ``u``, and say whether there was one."""
        system = self._system
        if touched := system.comm.any(not np.array_equal(system.values(system.u), self._shown)):
            self._show(self.t, self._shown)
        return touched

    def replan(self, plan: Plan) -> None:
        """Go on with the later end that ``plan`` has."""
        state, self._march = self._march.state(), march_of(self._method, plan, 1.0, _HOLD)
        self._march.restore(state)

    def theta_fields(self, number: int) -> ThetaFields:
        """Return φ_j = u₀ + y_j / (1 − θ_j) for one term; an order above 1 lifts u' in that way."""
        lift, index, derivatives = self.terms[number]
        start = derivatives[-1] if lift.top else self._initial[index]
        before = self._march.t - self.t if self.inside_step else 0.0

        def field(values: Array) -> fem.Function:
            function = fem.Function(self._system.u.function_space, name="phi")
            self._system.values(function)[:] = self._shown
            set_owned(function, values, index)
            return function

        rates = enumerate(lift.levels[-1].rates, lift.rows[-1].start)
        phi = (start + (1 + rate) * self._method.mode(number, row, before) for row, rate in rates)
        return ThetaFields(map(field, phi), field(start), lift.levels[-1])

    def state(self) -> State:
        """Return all that a checkpoint must hold, beside the lifts."""
        return {
            "t": self.t,
            "inside_step": self.inside_step,
            "u": Vectors(self._shown[None], slice(None)),
            "u0": Vectors(self._initial[None], slice(None)),
            "stats": asdict(self._system.stats),
            "bdf": self._method.state(),
            "control": self._march.state(),
            "newton": self._system.problem.state(),
        }

    def restore(self, state: State) -> None:
        """Take up a saved `state`."""
        self._method.restore(state["bdf"])
        self._march.restore(state["control"])
        self._system.problem.restore(state["newton"])
        vars(self._system.stats).update(state["stats"])
        self.inside_step = state["inside_step"]
        self._show(state["t"], state["u"][0])

    def _step(self, stop: float) -> None:
        try:
            self._system.data.forget()
            self._march.step(stop)
        except BaseException:
            self._system.data.set_clock(self.t)
            raise
        self._show(self._march.t, self._march.value)

    def _show(self, t: float, value: Array) -> None:
        self.t, self._shown = t, value
        set_owned(self._system.u, value)
        self._system.data.set_clock(t)
