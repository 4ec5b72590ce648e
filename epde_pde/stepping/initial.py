"""What initial values can mean to a derivative of Riemann and Liouville's kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.terms import Term


def check_initial_data(
    terms: Sequence[Term],
    initial: Array,
    comm: Communicator,
    is_singular: Callable[[], bool],
    read: Sequence[Array] | None = None,
) -> None:
    """Refuse data that make a term unbounded, and warn of data that no term keeps.

    A source that ``is_singular`` at the start may hold u at its initial value all the same. Each
    term has ``read`` some entries of u: by default, those of its operand.
    """
    kept, lost, unbounded = np.zeros(len(initial), bool), np.zeros(len(initial), bool), False
    for number, (memory, operand, derivatives) in enumerate(terms):
        values = operand.values(initial)
        if memory.differentiates and (memory.keeps_initial_value or values.any()):
            marked = kept if memory.keeps_initial_value else lost
            marked[read[number] if read else operand.embed(np.ones(len(values), bool))] = True
        if memory.operator.needs_rest:
            unbounded |= bool(values.any() or derivatives.any())
    unbounded, ignored = comm.maximum(np.array([unbounded, initial[lost & ~kept].any()]))
    if unbounded:
        raise ValueError(
            "RiemannLiouville of an order above 1 needs zero initial values and derivatives, as "
            "others make it too singular at the start. Caputo takes any."
        )
    if ignored and not is_singular():
        comm.warn(
            "The initial value has no effect: RiemannLiouville takes the unknown for zero before "
            "the start, and no other derivative acts on it. To start from that value, use Caputo."
        )
