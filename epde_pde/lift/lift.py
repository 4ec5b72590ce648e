"""The lift of an operator: local equations for its modes, and their exact elimination."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Integral, Operator
from epde_pde.lift.modes import Modes
from epde_pde.lift.rules import Rule, Window

_INSTANT = 1e20  # rate · time; only the trace of an ordinary derivative is so fast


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


class Lift:
    """The local system y_j' + s_j y_j = q_j that stands for an operator.

    For orders up to 1, every q_j is d = D u, and u = u₀ + Σ c_j y_j. Terms with orders in
    (m, m + 1] lift the m-th derivative in the same way, and their q sum to d. A *link* row
    integrates each derivative to the one below, and a constant *seed* row holds its initial value.
    Rows with the same q form a *port*.

    An operator that counts `from_zero` has 0 in place of u₀. So has one that `is_integral`, and
    there u and d change places: u drives the modes, and they add up to the integral.

    Attributes
    ----------
    derivatives
        How many derivatives of u it holds, and needs at the start.
    """

    def __init__(self, levels: Sequence[Modes], operator: Operator) -> None:
        self.levels = tuple(levels)
        self.from_zero, self.is_integral = operator.from_zero, operator.is_integral
        self.needs_rest = operator.needs_rest
        self.top = top = len(levels) - 1
        self.derivatives = 0 if self.is_integral else top
        sizes = [len(modes) for modes in levels]
        edges = np.cumsum([0, *sizes])
        self.rows = [slice(edges[m], edges[m + 1]) for m in range(top + 1)]
        self.mode_count = int(edges[-1])
        self.size = self.mode_count + 2 * top
        self.seeds = slice(first := self.mode_count + top, first + self.derivatives)
        self.rates = np.concatenate([*(modes.rates for modes in levels), np.zeros(2 * top)])
        self.ports = np.repeat(np.arange(2 * top + 2), [*sizes, *[1] * top, top])
        self._sums = np.zeros((top + 1, self.size))
        for level, modes in enumerate(levels):
            self._sums[level, self.rows[level]] = modes.gains

    @classmethod
    def of(cls, operator: Operator, rule: Rule, window: Window) -> Lift:
        """Lift ``operator`` with the modes that ``rule`` chooses."""
        own = operator.derivative if isinstance(operator, Integral) else operator
        parts = map(own.acting_on_derivative, range(own.initial_derivatives + 1))
        nothing = Modes(np.zeros(0), np.zeros(0))
        return cls([rule.modes(part, window) if part else nothing for part in parts], operator)

    @property
    def total(self) -> Array:
        """The weights with which the rows add up to u − u₀, or to the integral."""
        return np.eye(1, self.size, self.mode_count)[0] if self.top else self._sums[0]

    @property
    def importance(self) -> Array:
        """About how much each mode of the lowest level adds to u."""
        return self.levels[0].gains

    def symbols(self, z: float) -> Array:
        """Return 1 / `gain` for each order that a step reads from these modes."""
        return np.array([1 / (self.gain(z) if self.top or self.is_integral else self.levels[0](z))])

    def gain(self, z: float) -> float:
        """Return g, with which u = history + g d after a step whose leading coefficient is z."""
        gain = float(self.eliminate(np.array([z])).gains[0, 0])
        return 1 / gain if self.is_integral else gain

    def jumps_within(self, h: float) -> bool:
        """Say whether much of a step of size ``h`` comes at once, as under a bounded kernel."""
        return not (self.top or self.is_integral) and self._instant(h) > self.gain(1 / h) / 100

    def fading(self, level: int, age: float, later: float) -> float:
        """Return what is left, at a ``later`` age, of a derivative's error at this one."""
        first, last = (self.kernel(level, t) + self._instant(t) / t for t in (age, later))
        return min(last / (first or 1.0), 1.0)  # a mode may count as instant only at the later age

    def _instant(self, h: float) -> float:
        """Return the gain of the modes that act at once, for a step of size ``h``."""
        modes = self.levels[-1]
        instant = modes.rates * h > _INSTANT
        return 0.0 if self.top else float((modes.gains[instant] / modes.rates[instant]).sum())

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

        # Each quantity is a row of coefficients of (free, q of the top level). Integrating
        # downward from the top keeps its digits where differencing u would lose them.
        top, unit = self.top, np.eye(2 * self.top + 1, self.size + 1, self.mode_count)
        links, seeds, top_drive = unit[:top], unit[top:-1], unit[-1]
        sums = np.pad(self._sums, ((0, 0), (0, 1)))
        drives = np.zeros((len(z), 2 * top + 2, self.size + 1), z.dtype)
        outputs = np.zeros((len(z), top + 1, self.size + 1), z.dtype)
        drives[:, top] = top_drive
        change = sums[top] + level_gains[:, top, None] * top_drive
        for level in reversed(range(top)):
            outputs[:, level + 1] = drives[:, top + 1 + level] = seeds[level] + change
            change = links[level] + outputs[:, level + 1] / z[:, None]
            if self.levels[level]:
                drives[:, level] = (change - sums[level]) / level_gains[:, level, None]
        outputs[:, 0] = change

        total = drives[:, : top + 1].sum(axis=1, keepdims=True)
        for rows in (drives, outputs):  # trade the top level's q for d
            rows[..., -1] /= total[..., -1]
            rows[..., :-1] -= rows[..., -1:] * total[..., :-1]
        drive = decay * drives[:, self.ports, -1]
        return Elimination(decay, outputs[..., :-1], outputs[..., -1], drive, drives[..., :-1])
