"""Which BDF formula each step uses: on a given grid, and on adaptive steps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from epde_pde.memories.memory import ModeStep
from epde_pde.stepping.grids import Grid
from epde_pde.stepping.methods.bdf import Bdf, step_ratios
from epde_pde.stepping.methods.records import Attempt, Setup, TermStep
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import START_CORRECTIONS, fixed_leading_bdf, variable_bdf
from epde_pde.stepping.problem import Step
from epde_pde.stepping.state import State


class GridBdf(Bdf):
    """BDF of one order on a given grid.

    A uniform start is corrected, so that linear problems keep their order in spite of t^α.
    Any other start raises the order step by step.
    """

    def __init__(self, setup: Setup, order: int, grid: Grid) -> None:
        super().__init__(setup, order)
        self.cutoff, self._lowered = min(setup.norm.rtol, 1e-9), grid.lowered_orders(order)
        self._corrections = START_CORRECTIONS[order] if grid.starts_uniformly(order) else ()

    def attempt(self, state: State, step: Step) -> Attempt:
        if (taken := state.smooth_steps) == state.steps < len(self._corrections):
            return self._corrected_attempt(state, step, self._corrections[taken])
        order = min(self._lowered.get(step.t, self.order), taken + 1)
        formula = variable_bdf(step_ratios(state, order - 1, step.h))
        return self.solve_formula(self.pose_formula(state, step, formula), order)

    def _corrected_attempt(self, state: State, step: Step, weight: float) -> Attempt:
        """Take a step from a constant past, with its whole forcing weighted by 1 + ``weight``.

        Sources, boundary values and u₀ alike are weighted by adding their response to the
        result. That sum overshoots in stiff components and misses the boundary values, so it only
        feeds the modes. The value reported is a true solve, with the response in its history.
        """
        uniform, stats = variable_bdf((1.0,) * (self.order - 1)), self.setup.stats
        posed, solves = self.pose_formula(state, step, uniform, 1 + weight), stats.solves

        def solved(terms: Iterable[TermStep]) -> Attempt:
            return self.solve_formula(posed._replace(terms=list(terms)), state.smooth_steps + 1, 0)

        response = solved(map(_from_constant_past, posed.terms, posed.modes))
        at_rest = not state.smooth_steps and len(self.controlled) == 1
        plain = response if at_rest else solved(posed.terms)
        stats.start_solves, stats.solves = stats.start_solves + stats.solves - solves, solves

        shifted, terms = list(posed.terms), []
        for number, (own, answer) in enumerate(zip(plain.terms, response.terms, strict=True)):
            terms.append(own._replace(excess=own.excess + weight * answer.excess))
            plain.modes[number].corrected_excess = terms[-1].excess[0]
            # A jump in the response must not be weighted in what is reported.
            history = own.relation.history
            if history is not None and not own.memory.jumps_within(step.h):
                start = self.terms[number].operand.values(self.setup.initial)
                moved = answer.excess + (posed.modes[number].origin - start)
                relation = own.relation._replace(history=history + weight * moved)
                shifted[number] = own._replace(relation=relation)
        reported = solved(shifted)
        stages = [reported.stages[0], *self.velocities(posed.modes, terms)]
        auxiliary = tuple(each.stages[0] for each in (response, plain)[: 2 - at_rest])
        return reported._replace(stages=stages, auxiliary=auxiliary)


class AdaptiveBdf(Bdf):
    """BDF that chooses its order, and changes order or step only after k + 1 equal steps."""

    def __init__(self, setup: Setup, order: int) -> None:
        super().__init__(setup, order)
        # The error estimate is a high difference of the modes, summed over all steps.
        self.cutoff = 1e-6 * setup.norm.rtol

    @classmethod
    def for_plan(cls, setup: Setup, order: int, plan: Plan) -> Bdf:
        return GridBdf(setup, order, plan.grid) if plan.grid else cls(setup, order)

    def attempt(self, state: State, step: Step) -> Attempt:
        order = state.method.order
        ratios = step_ratios(state, order, step.h)
        formula = fixed_leading_bdf(ratios) if order > 1 else variable_bdf(())
        return self.solve_formula(self.pose_formula(state, step, formula), order)

    def is_settled(self, attempt: Attempt) -> bool:
        order, equal_steps = attempt.order, attempt.start.method.equal_steps
        if len(self.controlled) > 1:  # a velocity is itself made of the last k + 1 values
            return equal_steps > 2 * order
        return order == 1 or equal_steps >= order

    def other_orders(self, attempt: Attempt) -> list[int]:
        highest = min(self.order, attempt.start.smooth_steps - 1)
        return [other for other in (attempt.order - 1, attempt.order + 1) if 1 <= other <= highest]

    def with_new_step(self, state: State, more_order: int) -> State:
        order = max(state.method.order + more_order, 1)
        return replace(state, method=replace(state.method, order=order, equal_steps=0))


def _from_constant_past(term: TermStep, modes: ModeStep) -> TermStep:
    """Return the term as it would be if all its modes were zero."""
    history = None if term.relation.history is None else modes.origin[None]
    return term._replace(relation=term.relation._replace(history=history, shifts=None))
