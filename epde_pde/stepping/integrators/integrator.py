"""What it means to go through time, step by step."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from epde_pde.stepping.control import probes
from epde_pde.stepping.control.segment import Segment
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import State
from epde_pde.stepping.snapshot import Snapshot

EVERY_STEP = -math.inf  # as the time of the next result: all steps are results


class Integrator(ABC):
    """Takes steps with a method. ``elapsed`` is ``t`` minus the start, with all its digits."""

    def __init__(self, method: Method, plan: Plan) -> None:
        self.method, self.plan = method, plan
        self.t, self.elapsed, self.steps = plan.start, 0.0, 0
        self.warned: frozenset[str] = frozenset()

    def step(self, stop: float, next_result: float) -> None:
        """Take a step toward the time ``stop``, or raise `ConvergenceError`.

        Nobody will look at the solution before the time ``next_result``.
        """
        if not self.steps:
            self._check_initial_values()
        self._step(stop, next_result)

    @property
    def finished(self) -> bool:
        """Whether the end of the span is reached."""
        return self.t >= self.plan.end

    @property
    def warming_up(self) -> bool:
        """Whether the last step only serves later ones, and is not accurate enough to report."""
        return False

    @property
    def reach(self) -> float:
        """The latest time whose solution the last step gives."""
        return self.t

    def interpolant(self) -> Interpolant:
        """Return the solution over the last step, as a function of elapsed time."""
        return self.method.interpolant(self.elapsed)

    def derivative_error(self, term: int) -> float:
        """Return the last step's error in a term's D u over its tolerance, or 0 if unknown."""
        return 0.0

    def parts(self) -> list[object]:
        """Return all objects that a step changes."""
        method = self.method
        norms = (each.norm for each in method.controlled)
        return [self, method, *method.parts(), *norms, *filter(None, [method.past])]

    def snapshot(self) -> Snapshot:
        """Return what undoes the next step, however far that gets."""
        return Snapshot(self.parts())

    def state(self) -> State:
        return {"t": self.t, "elapsed": self.elapsed, "steps": self.steps}

    def restore(self, state: State) -> None:
        self.t, self.elapsed, self.steps = state["t"], state["elapsed"], state["steps"]

    @abstractmethod
    def _step(self, stop: float, next_result: float) -> None:
        """Do what `step` says."""

    def _check_initial_values(self) -> None:
        plan, fields = self.plan, self.method.norm.fields
        limits = Segment.at(plan.start, plan).limits
        if (wrong := probes.contradicted_fields(self.method, plan.start, plan.span, limits)).any():
            self._warn_once(
                "initial",
                "The initial values contradict an algebraic equation, so the one given for "
                f"{fields.names(wrong)} is dropped. A field with no time derivative follows from "
                "the others: give those the initial values that fit it, or leave it at zero.",
            )
            # Newton's method would never quite reach a solution that is zero from there.
            norm, value = self.method.norm, self.method.value
            vanishes = wrong & (norm.sizes(self.method.ends[0]) <= EPS * norm.sizes(value))
            self.method.guess_anew(np.where(norm.spread(vanishes), 0, value))

    def _arrive(self, t: float, elapsed: float, steps: int = 1) -> None:
        """Note that the method has accepted some ``steps``."""
        self.method.compress()
        if self.method.past:
            self.method.past.forget()
        self.t, self.elapsed, self.steps = t, elapsed, self.steps + steps
        self.method.stats.steps = self.steps

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self.warned |= {topic}
            self.method.norm.comm.warn(message)
