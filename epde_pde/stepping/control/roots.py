"""Noticing a given step that is too long to tell the true root of its equations from a false one.

Where the solution can grow like D u = λu, a step has the matrix 1/g − λ. The true root is the one
that shorter steps lead to, so on the way to it that matrix stays positive. In a system, this asks
that the response to a shift of the history, 1 / (1 − gλ), has no eigenvalue in the left half-plane.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from epde_pde.errors import StepFailure
from epde_pde.stepping.control.spectrum import response_spectrum
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt
from epde_pde.stepping.norm import TINY
from epde_pde.stepping.tree import Node

# A new Jacobian is checked once the step has grown or the solution has moved by this share, or
# after this many factorizations. To check them all would triple the cost of multigrid runs.
_CHANGE, _MOST_UNCHECKED = 0.25, 10


@dataclass(frozen=True, kw_only=True, eq=False)
class RootCheck(Node):
    """The count of ``factorizations`` and the step ``h`` at the last check, and what has ``moved``.

    An old Jacobian needs no second look: Newton's method would diverge with it if a sign had
    changed.
    """

    factorizations: int = 0
    h: float = 0.0
    moved: float = 0.0

    def after(self, method: Method, attempt: Attempt, renewed: bool) -> tuple[RootCheck, bool]:
        """Also say whether the root may be false. The attempt may have ``renewed`` its Jacobian."""
        norm, stats, start, h = method.norm, method.setup.stats, attempt.start, attempt.step.h
        if not (unchecked := stats.factorizations - self.factorizations):
            return self, False
        sizes = np.maximum(norm.sizes(attempt.value), start.scale.peak) + TINY
        weights = norm.spread(norm.fields.differential / sizes)
        direction = weights * (attempt.value - start.value)
        moved = float(norm.sizes(direction).max())
        is_similar = h < (1 + _CHANGE) * self.h and self.moved + moved < _CHANGE
        if is_similar and unchecked < _MOST_UNCHECKED:
            return replace(self, moved=self.moved + moved), False

        def grows_too_fast() -> bool:
            values, uncertainty = response_spectrum(method, attempt, direction, weights)
            return bool((values.real < -uncertainty).any())

        doubt = False
        with suppress(StepFailure):
            doubt = grows_too_fast()
            if renewed and moved > _CHANGE and not doubt:  # it may have leapt over such a place
                method.problem.linearize_at(start.value)
                doubt = grows_too_fast()
        return RootCheck(factorizations=stats.factorizations, h=h), doubt
