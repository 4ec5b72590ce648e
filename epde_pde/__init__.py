"""Time-fractional equations in fixed memory, by the EPDE θ-lift of Ding and Mao.

`solve_fde` solves equations without a mesh; `epde_pde.fem` solves PDEs on DOLFINx.
"""

from epde_pde.errors import AccuracyWarning, ConvergenceError
from epde_pde.lift.algebra import Operator
from epde_pde.lift.operators import (
    Caputo,
    Distributed,
    Exponential,
    Kernel,
    RiemannLiouville,
    Tempered,
    VariableOrder,
)
from epde_pde.lift.rules import GaussJacobi, WindowRule
from epde_pde.ode.result import Solution
from epde_pde.ode.solve import solve_fde
from epde_pde.ode.volterra import solve_volterra
from epde_pde.signals.calculus import differentiate, integrate
from epde_pde.stepping.grids import graded

__all__ = [
    "AccuracyWarning",
    "Caputo",
    "ConvergenceError",
    "Distributed",
    "Exponential",
    "GaussJacobi",
    "Kernel",
    "Operator",
    "RiemannLiouville",
    "Solution",
    "Tempered",
    "VariableOrder",
    "WindowRule",
    "differentiate",
    "graded",
    "integrate",
    "solve_fde",
    "solve_volterra",
]
__version__ = "0.1.0"
