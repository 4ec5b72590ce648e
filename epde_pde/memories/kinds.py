"""Which memory serves which kind of operator."""

from __future__ import annotations

from epde_pde.lift.algebra import Operator
from epde_pde.lift.rules import Rule, Window
from epde_pde.memories import by_entry, caputo, integral, variable_order
from epde_pde.memories.memory import Memory

MEMORIES: dict[str, type[Memory]] = {
    "Caputo": caputo.CaputoMemory,
    "from zero": caputo.RiemannLiouvilleMemory,
    "above 1": caputo.HigherOrderMemory,
    "integral": integral.IntegralMemory,
    "variable": variable_order.VariableOrderMemory,
    "by entry": by_entry.ByEntryMemory,
}


def memory_of(operator: Operator, rule: Rule, window: Window) -> Memory:
    """Return the memory for one of an operator's `parts`, with the modes that ``rule`` chooses."""
    return MEMORIES[operator.kind].of(operator, rule, window)
