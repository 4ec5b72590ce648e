"""Which BDF formula each step uses: on a given grid, and on adaptive steps."""

from __future__ import annotations

from collections.abc import Sequence

from epde_pde.checks import Array
from epde_pde.stepping.grids import Grid
from epde_pde.stepping.methods.bdf import Bdf
from epde_pde.stepping.methods.method import Setup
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
        super().__init__(setup, order)
        self._corrected = grid.starts_uniformly(order)
        self._lowered = grid.lowered_orders(order)

    def attempt(self, t: float, h: float) -> None:
        corrections = START_CORRECTIONS[self.highest_order]
        if self._corrected and self.taken < len(corrections):
            self._corrected_step(t, h, corrections[self.taken])
        else:
            self.order = min(self._lowered.get(t, self.highest_order), self.taken + 1)
            self._step(t, h, variable_bdf(self._ratios(h, self.order - 1)))

    def _corrected_step(self, t: float, h: float, weight: float) -> None:
        """Take a step from a constant past, with its whole forcing weighted by 1 + ``weight``.

        Sources, boundary values and u₀ alike are weighted by adding their response to the
        result. That sum overshoots in stiff components and misses the boundary values, so it only
        feeds the modes. The value reported is a true solve, with the response in its history.
        """
        self.order = self.taken + 1
        uniform = variable_bdf((1.0,) * (self.highest_order - 1))
        outputs = self._prepare(h, uniform, 1 + weight)
        histories = [output[:1] for output in outputs]

        def solve(histories: Sequence[Array]) -> tuple[Array, list[Array]]:
            return self._solve(t, histories, lambda: self.value)

        solves = self.stats.solves
        _, response = solve([history.initial[None] for history in self.histories])
        _, excess = solve(histories) if self.taken or len(self.tracks) > 1 else (_, response)
        self.stats.start_solves += self.stats.solves - solves
        self.stats.solves = solves
        value, _ = solve([past + weight * r for past, r in zip(histories, response, strict=True)])
        self._hold(value, [e + weight * r for e, r in zip(excess, response, strict=True)], outputs)


class AdaptiveBdf(Bdf):
    """BDF that chooses its order, and changes order or step only after k + 1 equal steps."""

    def reset(self) -> None:
        super().reset()
        self._steady = 0

    def attempt(self, t: float, h: float) -> None:
        ratios = self._ratios(h, self.order)
        self._step(t, h, fixed_leading_bdf(ratios) if self.order > 1 else variable_bdf(()))

    def sharpness(self, steps_per_elapsed: float) -> float:
        # Local errors add up over the steps in the solution's own time scale.
        most = 4 * self.tracks[0].norm.rtol ** (-1 / self.highest_order)
        return max(min(steps_per_elapsed, most) / 3, 1.0)

    def growth(self, error: float, hold: float) -> float:
        self._steady += 1
        order = self.order
        if self._steady <= order and order > 1:
            return 1.0
        factors = {order: self.ideal_factor(error, order)}
        for other in (order - 1, order + 1):
            if 1 <= other <= min(self.highest_order, self.taken - 1):
                other_error = self._misprediction(other) * (order + 1) / (other + 1)
                factors[other] = self.ideal_factor(other_error, other)
        best = max(factors, key=factors.__getitem__)
        if factors[best] < hold and factors[order] >= 0.9:
            return 1.0
        self.order, self._steady = best, 0
        return factors[best]

    def shrinkage(self, error: float, repeated: bool) -> float:
        factor = super().shrinkage(error, repeated)
        self.order, self._steady = max(self.order - repeated, 1), 0
        return factor

    def state(self) -> State:
        return {**super().state(), "steady": self._steady}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._steady = state["steady"]
