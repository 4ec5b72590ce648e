"""The lift of an operator: local equations for its modes, and their exact elimination."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Operator
from epde_pde.lift.modes import Modes
from epde_pde.lift.rules import Rule, Window


class Elimination(NamedTuple):
    """An implicit step z Δy = carry − s y_new + q, solved for the modes; one row for each z.

    Let ``free = y + decay · (carry − s y)`` be the new state if nothing drove it, and d the
    operator applied to u. Then

        (u − u₀, u', ...) = outputs @ free + gains · d
        Δy = decay · (carry − s y + (feedback @ free)[ports]) + drive · d
    """

    decay: Array
    outputs: Array
    gains: Array
    drive: Array
    feedback: Array | None


class StageRelation(NamedTuple):
    """A step with several stages, solved for the modes.

    With y their state before it, and d the operator applied to u, the stages are

        (u − u₀, u', ...) = outputs @ y + responses @ d
        q = (feedback @ y + drive @ d)[ports]
    """

    outputs: Array
    responses: Array
    drive: Array
    feedback: Array


class Lift:
    """The local system y_j' + s_j y_j = q_j that stands for an operator.

    For orders up to 1, every q_j is d = D u, and u = u₀ + Σ c_j y_j. Terms with orders in
    (m, m + 1] lift the m-th derivative in the same way, and their q sum to d. A *link* row
    integrates each derivative to the one below, and a constant *seed* row holds its initial value.
    Rows with the same q form a *port*.
    """

    def __init__(self, levels: Sequence[Modes]) -> None:
        self.levels = tuple(levels)
        self.top = top = len(levels) - 1
        sizes = [len(modes) for modes in levels]
        edges = np.cumsum([0, *sizes])
        self.rows = [slice(edges[m], edges[m + 1]) for m in range(top + 1)]
        self.mode_count = int(edges[-1])
        self.size = self.mode_count + 2 * top
        self.seeds = slice(self.mode_count + top, self.size)
        self.rates = np.concatenate([*(modes.rates for modes in levels), np.zeros(2 * top)])
        self.ports = np.repeat(np.arange(2 * top + 2), [*sizes, *[1] * top, top])
        self._sums = np.zeros((top + 1, self.size))
        for level, modes in enumerate(levels):
            self._sums[level, self.rows[level]] = modes.gains
        # The weights that read each level's sum, each link and each seed from the rows.
        self._reading = np.vstack([self._sums, np.eye(2 * top, self.size, self.mode_count)])

    @classmethod
    def of(cls, operator: Operator, rule: Rule, window: Window) -> Lift:
        """Lift ``operator`` with the modes that ``rule`` chooses."""
        parts = map(operator.acting_on_derivative, range(operator.initial_derivatives + 1))
        nothing = Modes(np.zeros(0), np.zeros(0))
        return cls([rule.modes(part, window) if part else nothing for part in parts])

    @property
    def total(self) -> Array:
        """The weights with which the rows add up to u − u₀."""
        return np.eye(1, self.size, self.mode_count)[0] if self.top else self._sums[0]

    def kernel(self, level: int, age: float) -> float:
        """Return Σ c_j exp(−s_j age): what is left in that derivative of an impulse of this age.

        Below the top level a derivative is integrated, and so nothing fades.
        """
        top = self.levels[-1]
        return float(top.gains @ np.exp(-top.rates * age)) if level == self.top else 1.0

    def persistence(self, duration: float) -> Array:
        """Return how far u, u', ... move if each row's equation errs by 1 for this long."""
        weights = self._sums / (self.rates + 1 / duration)
        links = np.arange(self.top)
        weights[links, self.mode_count + links] = duration
        return weights

    def eliminate(self, z: Array) -> Elimination:
        """Solve the modes' equations for each leading coefficient in ``z``."""
        decay = 1 / (z[:, None] + self.rates)
        level_gains = decay @ self._sums.T
        if not self.top:
            return Elimination(decay, self._sums[None], level_gains, decay, None)

        matrices = 1 / z[:, None, None], decay[..., None, None]
        outputs, gains, drive, feedback = self.relate_stages(*matrices, np.ones((1, self.size)))
        drive = decay * drive[:, self.ports, 0, 0]
        return Elimination(decay, outputs[:, :, 0], gains[..., 0, 0], drive, feedback[:, :, 0])

    def relate_stages(self, integration: Array, resolvents: Array, free: Array) -> StageRelation:
        """Solve the modes' equations for a method whose derivative at the stages is the matrix Z.

        ``integration`` is Z⁻¹, and ``resolvents[j]`` is (Z + s_j)⁻¹; both may be stacks of steps.
        ``free[:, j]`` holds the stages of row j if it begins at 1 and nothing drives it.
        """
        top, size, (*steps, count, _) = self.top, self.size, integration.shape
        flat = self._sums @ resolvents.reshape(*steps, size, count * count)
        gains = flat.reshape(*steps, top + 1, count, count)
        if not top:
            return StageRelation(
                free * self._sums[:, None], gains, np.eye(count)[None], np.zeros(0)
            )
        level_gains = np.moveaxis(gains, -3, 0)

        # Each quantity is a matrix that acts on (y, the stages of the top level's q). Integrating
        # downward from the top keeps its digits where differencing u would lose them.
        rows = np.zeros((3 * top + 2, count, size + count))
        rows[:-1, :, :size] = free * self._reading[:, None]
        rows[-1, :, size:] = np.eye(count)
        sums, links, seeds, top_drive = *np.split(rows[:-1], [top + 1, 2 * top + 1]), rows[-1]
        drives = np.zeros((2 * top + 2, *steps, count, size + count), resolvents.dtype)
        outputs = np.zeros_like(drives[: top + 1])
        drives[top] = top_drive
        change = sums[top] + level_gains[top] @ top_drive
        for level in reversed(range(top)):
            outputs[level + 1] = drives[top + 1 + level] = seeds[level] + change
            change = links[level] + integration @ outputs[level + 1]
            if self.levels[level]:
                drives[level] = np.linalg.solve(level_gains[level], change - sums[level])
        outputs[0] = change

        total = drives[: top + 1].sum(axis=0)
        both = np.concatenate([outputs, drives])
        per_d = both[..., size:] @ np.linalg.inv(total[..., size:])  # trade the top q for d
        per_y = both[..., :size] - per_d @ total[..., :size]
        per_d, per_y = (np.moveaxis(each, 0, -3) for each in (per_d, per_y))
        (outputs, feedback), (gains, drive) = (np.split(x, [top + 1], -3) for x in (per_y, per_d))
        return StageRelation(outputs, gains, drive, feedback)
