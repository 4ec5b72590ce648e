"""The derivative of a term by its order, as a difference between memories of nearby orders."""

from __future__ import annotations

import math

from epde_pde.lift.algebra import Integral
from epde_pde.lift.operators import Caputo
from epde_pde.lift.rules import Rule, Window
from epde_pde.memories.kinds import memory_of
from epde_pde.memories.memory import Memory
from epde_pde.memories.variable_order import VariableOrderMemory
from epde_pde.stepping.adjoint.replay import Stencil
from epde_pde.stepping.polynomials import lagrange_slopes

# The difference errs by about (_SPACING log t)², and by the rule's _TOLERANCE over _SPACING.
_SPACING, _TOLERANCE = 1e-5, 1e-13


def stencil_for(memory: Memory, rule: Rule, window: Window) -> Stencil:
    """Return that of a ``memory`` whose order is a number, or varies. It passes no whole order."""
    if isinstance(memory, VariableOrderMemory):
        shifts = [0.0, -_SPACING, -2 * _SPACING]
        memories: list[Memory] = [*map(memory.shifted, shifts)]
    else:
        order, tight = abs(memory.operator.order), window._replace(tolerance=_TOLERANCE)
        above, below = math.ceil(order) - order, order - math.ceil(order) + 1
        side = 1.0 if above > below else -1.0
        steps = [-1, 1] if min(above, below) > _SPACING else [0, side, 2 * side]
        shifts = [_SPACING * each for each in steps]
        operators = (Caputo(order + shift) for shift in shifts)
        is_integral = isinstance(memory.operator, Integral)
        memories = [memory_of(Integral(x) if is_integral else x, rule, tight) for x in operators]
    return list(zip(lagrange_slopes(shifts, 0.0), memories, strict=True))
