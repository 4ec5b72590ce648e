"""The scheme of Ding and Mao as printed, with its cases, stability region and energy."""

from epde_pde.paper.cases import Case, case
from epde_pde.paper.scheme import Run, solve
from epde_pde.paper.stability import (
    discrete_energy,
    energy_bound,
    spectral_radius,
    stability_region,
)

__all__ = [
    "Case",
    "Run",
    "case",
    "discrete_energy",
    "energy_bound",
    "solve",
    "spectral_radius",
    "stability_region",
]
