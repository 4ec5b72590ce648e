"""The integrator that a plan asks for."""

from __future__ import annotations

from epde_pde.stepping.integrators.adaptive import AdaptiveIntegrator, Settings
from epde_pde.stepping.integrators.integrator import Integrator
from epde_pde.stepping.integrators.on_grid import GridIntegrator
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.plan import Plan


def integrator_for(method: Method, plan: Plan, warned: set[str], settings: Settings) -> Integrator:
    """Return one for the plan's grid, or else an `AdaptiveIntegrator` with these ``settings``."""
    if plan.grid:
        return GridIntegrator(method, plan, warned)
    return AdaptiveIntegrator(method, plan, warned, settings)
