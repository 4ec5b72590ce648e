"""The choice of a method and its order."""

from __future__ import annotations

from typing import Any, NamedTuple

from epde_pde.checks import whole_number
from epde_pde.errors import warn
from epde_pde.lift.lift import Lift
from epde_pde.stepping.history.basis import BLOCK
from epde_pde.stepping.methods.bdf import BDF_STAGES, stored_vectors
from epde_pde.stepping.methods.bdf_schemes import bdf_for
from epde_pde.stepping.methods.collocation import RADAU_ORDERS, collocation
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.radau import Radau
from epde_pde.stepping.methods.records import Setup
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import StageBasis

# BDF-k is stable at any step for α up to π / (π − its stability angle), here rounded down.
STABLE_UP_TO = {1: 2.0, 2: 2.0, 3: 1.91, 4: 1.68, 5: 1.40}
# Radau's orders 9 and 13 are the quickest from these tolerances on, in a small or a costly system.
_LOOSEST_RTOLS = {False: (1e-3, 1e-6), True: (1e-5, 1e-9)}


class Scheme(NamedTuple):
    """A ``method``, "BDF" or "Radau", of some ``order``. For adaptive BDF that is the highest."""

    method: str
    order: int

    @classmethod
    def checked(cls, method: Any, order: Any, plan: Plan, costly: bool) -> Scheme:
        """Return what the user asks for. A ``costly`` system pays for each stage in full."""
        if not isinstance(method, str) or method.lower() not in ("radau", "bdf"):
            raise ValueError(
                "method must be 'Radau' (with order=5, 9 or 13) or 'BDF' (with order=1 to 5), "
                f"not {method!r}."
            )
        if method.lower() == "bdf":
            return cls("BDF", _bdf_order(order, plan))
        if order is None:
            suited = sum(plan.rtol <= loosest for loosest in _LOOSEST_RTOLS[costly])
            order = RADAU_ORDERS[0 if plan.grid else suited]
        if order not in RADAU_ORDERS:
            raise ValueError(
                f"Radau has order 5, 9 or 13, not order={order!r}. For 1 to 4 pass method='BDF'."
            )
        return cls("Radau", int(order))

    @classmethod
    def for_pde(cls, method: Any, order: Any, plan: Plan, costly: bool) -> Scheme:
        """Without a ``method`` that is BDF, unless only its low orders are stable."""
        if method is None:
            wave = order is None and not plan.grid and stable_bdf_order(plan) <= 3
            method = "Radau" if wave or order in RADAU_ORDERS[1:] else "BDF"
        return cls.checked(method, order, plan, costly)

    @property
    def basis(self) -> StageBasis:
        """The basis in which its stages decouple."""
        return BDF_STAGES if self.method == "BDF" else collocation(self.order).basis

    def stored_vectors(self, lift: Lift) -> int:
        """Return how many vectors a term's history is expected to take."""
        if self.method == "BDF":
            return stored_vectors(lift, self.order) + BLOCK
        return 3 * lift.size + 6 * self.order  # the old modes, the new ones and their difference

    def on(self, setup: Setup, plan: Plan) -> Method:
        """Return the method, at the start of a run."""
        if self.method == "BDF":
            return bdf_for(setup, self.order, plan.grid)
        return Radau(setup, self.order)


def stable_bdf_order(plan: Plan) -> int:
    """Return the highest order of BDF that is stable for these operators at any step."""
    return max(k for k, limit in STABLE_UP_TO.items() if min(plan.order, 2) <= limit)


def _bdf_order(order: Any, plan: Plan) -> int:
    stable = stable_bdf_order(plan)
    if order is None:
        order = 2 if plan.grid else stable
    order = whole_number("order", order, 1, 5)
    if order > stable:
        warn(
            f"BDF of order={order} can be unstable for alpha = {plan.order:g}; it is safe up to "
            f"alpha = {STABLE_UP_TO[order]}. Use order={stable} or method='Radau', unless the "
            "problem is damped."
        )
    if not plan.grid and plan.rtol ** (-1 / order) > 2e6:
        raise ValueError(
            f"Adaptive BDF of order={order} reaches rtol = {2e6**-order:.0e} at best within "
            f"the limit of 1e8 steps, not {plan.rtol:g}. Raise order or rtol."
        )
    return order
