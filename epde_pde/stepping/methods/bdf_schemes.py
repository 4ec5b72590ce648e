"""Which BDF formula each step uses: on a given grid, and on adaptive steps."""

from __future__ import annotations

from functools import partial

from epde_pde.stepping.grids import Grid
from epde_pde.stepping.methods.bdf import Bdf
from epde_pde.stepping.methods.records import Setup, Step
from epde_pde.stepping.polynomials import START_CORRECTIONS, fixed_leading_bdf, variable_bdf
from epde_pde.stepping.problem import State


def bdf_for(setup: Setup, order: int, grid: Grid | None) -> Bdf:
    """Return BDF on ``grid``, or adaptive BDF if there is none."""
    return GridBdf(setup, order, grid) if grid else AdaptiveBdf(setup, order)


class GridBdf(Bdf):
    """BDF of one order on a given grid.

    A uniform start is corrected, so that linear problems keep their order in spite of t^α.
    Any other start raises the order step by step.
    """

    def __init__(self, setup: Setup, order: int, grid: Grid) -> None:
        super().__init__(setup, order, cutoff=min(setup.norm.rtol, 1e-9))
        self._initial = setup.initial
        self._corrected = grid.starts_uniformly(order)
        self._lowered = grid.lowered_orders(order)

    def attempt(self, step: Step) -> None:
        corrections, taken = START_CORRECTIONS[self.highest_order], self.smooth_steps
        if self._corrected and taken < len(corrections):
            self._corrected_step(step, corrections[taken])
        else:
            self.order = min(self._lowered.get(step.t, self.highest_order), taken + 1)
            self._take(step, variable_bdf(self._ratios(self.order - 1, step.h)))

    def _corrected_step(self, step: Step, weight: float) -> None:
        """Take a step from a constant past, with its whole forcing weighted by 1 + ``weight``.

        Sources, boundary values and u₀ alike are weighted by adding their response to the
        result. That sum overshoots in stiff components and misses the boundary values, so it only
        feeds the modes. The value reported is a true solve, with the response in its history.
        """
        self.order = self.smooth_steps + 1
        uniform = variable_bdf((1.0,) * (self.highest_order - 1))
        outputs = self._prepare(step, uniform, 1 + weight)
        histories = [output[:1] for output in outputs]

        solve = partial(self._solve_for, degree=0)
        solves, at_rest = self.stats.solves, not self.smooth_steps and len(self.controlled) == 1
        _, response = solve([history.initial[None] for history in self.histories], from_rest=True)
        excess = response if at_rest else solve(histories)[1]
        self.stats.start_solves += self.stats.solves - solves
        self.stats.solves = solves
        shifted = [
            past  # the response holds a jump, which must not be weighted in what is reported
            if lift.is_integral or lift.jumps_within(step.h)
            else past + weight * (r - lift.from_zero * self._initial[entries])
            for past, r, (lift, entries, _) in zip(histories, response, self.terms, strict=True)
        ]
        value, _ = solve(shifted)
        self._hold(value, [e + weight * r for e, r in zip(excess, response, strict=True)], outputs)


class AdaptiveBdf(Bdf):
    """BDF that chooses its order, and changes order or step only after k + 1 equal steps."""

    def __init__(self, setup: Setup, order: int) -> None:
        # The error estimate is a high difference of the modes, summed over all steps.
        super().__init__(setup, order, cutoff=1e-6 * setup.norm.rtol)
        self._equal_steps = 0

    def attempt(self, step: Step) -> None:
        ratios = self._ratios(self.order, step.h)
        self._take(step, fixed_leading_bdf(ratios) if self.order > 1 else variable_bdf(()))

    @property
    def settled(self) -> bool:
        if len(self.controlled) > 1:  # a velocity is itself made of the last k + 1 values
            return self._equal_steps > 2 * self.order
        return self.order == 1 or self._equal_steps >= self.order

    def other_orders(self) -> list[int]:
        highest = min(self.highest_order, self.smooth_steps - 1)
        return [other for other in (self.order - 1, self.order + 1) if 1 <= other <= highest]

    def change_order(self, order: int) -> None:
        self.order, self._equal_steps = max(order, 1), 0

    def state(self) -> State:
        return {**super().state(), "equal_steps": self._equal_steps}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._equal_steps = state["equal_steps"]

    def _commit(self) -> None:
        super()._commit()
        self._equal_steps += 1
