"""The interface of an integrator: a function from one state to the next."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from epde_pde.stepping.control import probes
from epde_pde.stepping.control.diagnosis import Diagnosis
from epde_pde.stepping.control.segment import Segment
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.state import State
from epde_pde.stepping.tree import Data, Node, Transform, unchanged

EVERY_STEP = -math.inf  # as the time of the next result: all steps are results


class Integrator(ABC):
    """Chooses the steps of a ``method``. It warns only of topics that are not yet in ``warned``."""

    def __init__(self, method: Method, plan: Plan, warned: set[str]) -> None:
        self.method, self.plan, self.diagnosis = method, plan, Diagnosis(method, plan, warned)

    def start(self) -> State:
        """Return the state at the start."""
        state = self.method.start(self.plan.start)
        return replace(state, control=self._new_control(state))

    def resumed(self, data: Data, transform: Transform = unchanged) -> State:
        """Return the state that `Node.map` has listed. What is optional and missing begins anew."""
        start = self.start()
        state = start.filled(data, transform)
        if state.scales is start.scales:
            scales = start.scale.after(state.value, state.elapsed), *start.scales[1:]
            state = replace(state, scales=scales)
        if state.control is start.control:
            state = replace(state, control=self._new_control(state))
        return state

    def step(self, state: State, stop: float, next_result: float, breaks: bool = False) -> State:
        """Return the state after a step toward the time ``stop``, or raise `ConvergenceError`.

        Nobody will look at the solution before the time ``next_result``. If it ``breaks``, the
        data may jump at ``stop``, so even a given step must not pass that.
        """
        if not state.steps:
            state = self._with_checked_initial_values(state)
        return self._step(state, stop, next_result, breaks)

    def at_jump(self, state: State) -> State:
        """Return ``state``, given that the solution is not smooth across its time."""
        return state

    def is_warming_up(self, state: State) -> bool:
        """Say whether the last step only serves later ones, and is too rough to report."""
        return False

    def steps_stay_short(self, state: State, stop: float) -> bool:
        """Say whether the error keeps the steps from growing, with room for longer ones ahead."""
        return False

    def reach(self, state: State) -> float:
        """Return the latest time whose solution the last step gives."""
        return state.t

    def interpolant(self, state: State) -> Interpolant:
        """Return the solution over the last step, as a function of elapsed time."""
        return self.method.interpolant(state, state.elapsed)

    def term_error(self, state: State, term: int) -> float:
        """Return the last step's error in a term's value over its tolerance, or 0 if unknown."""
        return 0.0

    @abstractmethod
    def _new_control(self, state: State) -> Node:
        """Return a ``control`` that knows nothing of the steps before ``state``."""

    @abstractmethod
    def _step(self, state: State, stop: float, next_result: float, breaks: bool) -> State:
        """Do what `step` says."""

    def _with_checked_initial_values(self, state: State) -> State:
        plan, norm = self.plan, self.method.norm
        limits = Segment.at(plan.start, plan).limits
        wrong, sizes = probes.contradicted_fields(self.method, state, plan.span, limits)
        if not wrong.any():
            return state
        self.diagnosis.warn_once(
            "initial",
            "The initial values contradict an algebraic equation, so the one given for "
            f"{norm.fields.names(wrong)} is dropped. A field with no time derivative follows from "
            "the others: give those the initial values that fit it, or leave it at zero.",
        )
        # From that value, Newton's method would never quite reach a solution that is zero.
        vanishes = wrong & (sizes <= EPS * norm.sizes(state.value))
        return replace(state, value=np.where(norm.spread(vanishes), 0, state.value))
