"""The choice of a method and its order."""

from __future__ import annotations

from typing import Any, NamedTuple

from epde_pde.lift.lift import Lift
from epde_pde.stepping.methods import bdf, bdf_schemes, radau
from epde_pde.stepping.methods.collocation import RADAU_ORDERS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Setup
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import StageBasis

METHODS: dict[str, type[Method]] = {
    "BDF": bdf_schemes.AdaptiveBdf,
    "Radau": radau.Radau,
}


class Scheme(NamedTuple):
    """One of the `METHODS`, of some ``order``. For adaptive BDF that is the highest."""

    method: str
    order: int

    @classmethod
    def checked(cls, method: Any, order: Any, plan: Plan, costly: bool) -> Scheme:
        """Return what the user asks for. A ``costly`` system pays for each stage in full."""
        for name, kind in METHODS.items():
            if isinstance(method, str) and method.lower() == name.lower():
                return cls(name, kind.checked_order(order, plan, costly))
        raise ValueError(f"method must be {' or '.join(map(repr, METHODS))}, not {method!r}.")

    @classmethod
    def for_pde(cls, method: Any, order: Any, plan: Plan, costly: bool, cheap: bool) -> Scheme:
        """Without a ``method`` that is BDF, unless stages are ``cheap`` or it needs a low order."""
        if method is None:
            is_free = order is None and not plan.grid
            suits_radau = is_free and (cheap or bdf.stable_bdf_order(plan) <= 3)
            method = "Radau" if suits_radau or order in RADAU_ORDERS[1:] else "BDF"
        return cls.checked(method, order, plan, costly)

    @property
    def basis(self) -> StageBasis:
        """The basis in which its stages decouple."""
        return METHODS[self.method].stage_basis(self.order)

    def stored_vectors(self, lift: Lift) -> int:
        """Return how many vectors a term's history is expected to take."""
        return METHODS[self.method].stored_vectors(lift, self.order)

    def on(self, setup: Setup, plan: Plan) -> Method:
        """Return the method for a run."""
        return METHODS[self.method].for_plan(setup, self.order, plan)
