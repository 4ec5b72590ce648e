"""The modes of one term, advanced by Radau IIA."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from epde_pde.checks import Array
from epde_pde.lift.lift import Lift
from epde_pde.stepping.methods.collocation import Collocation
from epde_pde.stepping.state import TermModes
from epde_pde.stepping.tree import VECTORS


@dataclass(frozen=True, kw_only=True, eq=False)
class StageModes(TermModes):
    """The modes ``now`` and before the last step, and their ``drive`` at the nodes of that step."""

    now: Array = field(metadata=VECTORS)
    earlier: Array = field(metadata=VECTORS)
    drive: Array = field(metadata=VECTORS)

    def rows(self) -> Array:
        return np.vstack([self.origin, self.now])


class _Increment(NamedTuple):
    """The modes change by (loss + coupling) y + drive @ q."""

    loss: Array
    coupling: Array | None
    drive: Array


class StageElimination:
    """The modes of a ``lift``, solved for at the stages of any step of size ``h``."""

    def __init__(self, lift: Lift, rule: Collocation, h: float) -> None:
        resolvents, self.filters = rule.resolvents(h * lift.rates)
        self._lift, self._resolvents, self._ones = lift, h * resolvents, np.ones(rule.stages)
        self.free = (self.filters.reshape(-1, rule.stages) @ self._ones).reshape(lift.size, -1).T
        self.relation = lift.relate_stages(h * rule.integration, self._resolvents, self.free)
        self.differentiation = np.linalg.inv(self.relation.responses[0])
        self.z = rule.eigenvalues / h
        self.gains = lift.eliminate(self.z).gains
        self._to_the_end = self._increment(self._resolvents[:, -1])

    def advanced(self, y: Array, drive: Array) -> Array:
        """Return the modes after a step from ``y``, given the stages of their ``drive``."""
        loss, coupling, driven = self._to_the_end
        result = loss * y
        for matrix, rows in ((driven, drive), (coupling, y)) if y.size else ():
            if matrix is not None:  # BLAS adds the product in place, with no fourth copy of y
                gemm = get_blas_funcs("gemm", dtype=y.dtype)
                result = gemm(1.0, rows.T, matrix.T, 1.0, result.T, overwrite_c=True).T
        result += y
        return result

    def combined(self, y: Array, drive: Array, nodes: Array, weights: Array) -> Array:
        """Return ``weights`` @ the modes of a step from ``y``, summed with a weight per node."""
        loss, coupling, driven = self._increment(nodes[1:] @ self._resolvents)
        of_y = weights * (nodes.sum() + loss.T)
        if coupling is not None:
            of_y += weights @ coupling
        return of_y @ y + weights @ driven @ drive

    def _increment(self, rows: Array) -> _Increment:
        """Return the change up to some time, given that time's ``rows`` of the resolvents."""
        lift, relation = self._lift, self.relation
        loss = -(lift.rates * (rows @ self._ones))[:, None]
        if not lift.top:  # all modes have the same drive
            return _Increment(loss, None, rows)
        coupling, drive = (
            rows[:, None] @ x[lift.ports] for x in (relation.feedback, relation.drive)
        )
        return _Increment(loss, coupling[:, 0], drive[:, 0])


class RadauModeStep:
    """A `ModeStep` from the modes ``start``."""

    def __init__(self, start: StageModes, elimination: StageElimination) -> None:
        self.start, self.elimination, self.origin = start, elimination, start.origin
        self.z, self.gains = elimination.z, elimination.gains
        self.responses = elimination.relation.responses
        self.differentiation = elimination.differentiation
        self._outputs: Array | None = None

    def outputs(self) -> Array:
        if self._outputs is None:
            self._outputs = self.elimination.relation.outputs @ self.start.now
            self._outputs[0] += self.origin
        return self._outputs

    def free(self, weights: Array) -> Array:
        factors = weights * self.elimination.free  # one product is quicker than one for each row
        return np.tensordot(factors, self.start.now, 1)

    def filters(self) -> Array:
        return self.elimination.filters


class RadauSample(NamedTuple):
    """A `ModeSample` made of two functions."""

    modes: Callable[[Array], Array]
    drive: Callable[[], Array]
