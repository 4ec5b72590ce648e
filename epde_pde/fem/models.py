"""Ready models. Each gives the residual for `TimeStepper`, with its energy and mass."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from ufl import dx, grad, inner

from epde_pde.checks import Array, positive_number, real_number
from epde_pde.fem.forms.derivative import Dt, Order, operator_of
from epde_pde.fem.metrics import DualNorm, PlainNorm, integral
from epde_pde.fem.stepper import TimeStepper


class Model:
    """A gradient flow D u = −δE/δu of the ``energy`` E, in some metric.

    Attributes
    ----------
    residual : ufl.Form
        The ``F`` to give to `TimeStepper`.
    """

    def __init__(
        self,
        residual: ufl.Form,
        u: fem.Function,
        alpha: Order,
        density: Any,
        mobility: Any,
        conserved: bool = False,
    ) -> None:
        self.residual, self._u, self._alpha = residual, u, alpha
        self._norms: dict[bytes, Callable[[Any], float]] = {}  # by the periodic translations
        self._density, self._mobility, self._conserved = density, mobility, conserved

    def energy(self) -> float:
        """Return the free energy E of ``u``. With memory it need not fall at each step."""
        return self._energy()

    def mass(self) -> float:
        """Return ∫ u dx (for Cahn–Hilliard, of the concentration)."""
        return self._mass()

    def lifted_energy(self, stepper: TimeStepper) -> float:
        """Return E + ½ Σ c_j s_j ‖y_j‖², whose rate of change is −Σ c_j ‖y_j'‖² ≤ 0.

        The y_j are the modes of the lift. The norm is that of L², or of H⁻¹ for Cahn–Hilliard,
        weighted by 1 / mobility. Boundary values and sources must be constant in time.
        """
        if operator_of(self._alpha).order > 1:
            raise ValueError("The lifted energy is defined for an alpha of at most 1.")
        modes = stepper.theta_fields(self._alpha).modes()
        squared_norm = self._squared_norm(stepper.periodic)
        stored = sum(gain * rate * squared_norm(y) for gain, rate, y in modes)
        return self.energy() + stored / 2

    @cached_property
    def _energy(self) -> Callable[[], float]:
        return integral(self._density, self._u)

    @cached_property
    def _mass(self) -> Callable[[], float]:
        return integral(ufl.split(self._u)[0] if self._conserved else self._u, self._u)

    def _squared_norm(self, periodic: Array) -> Callable[[Any], float]:
        if (key := periodic.tobytes()) not in self._norms:
            V, mobility = self._u.function_space, self._mobility
            self._norms[key] = (
                DualNorm(V, mobility, periodic) if self._conserved else PlainNorm(V, mobility)
            )
        return self._norms[key]


def subdiffusion(u: fem.Function, alpha: Order, diffusivity: Any = 1.0, source: Any = 0.0) -> Model:
    """Return D^α u = ∇·(κ ∇u) + f, with the energy ∫ κ |∇u|² / 2 − f u.

    ``diffusivity`` (κ) and ``source`` (f) are numbers or UFL expressions.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    >>> u = fem.Function(V)
    >>> model = subdiffusion(u, 0.5, source=1.0)
    >>> _ = TimeStepper(model.residual, u, (0, 1)).solve()
    >>> round(model.mass(), 4)  # t^α / Γ(1 + α)
    1.1284
    """
    v, kappa = _scalar_test_function(u), _coefficient("diffusivity", diffusivity, u)
    f = (
        source
        if isinstance(source, ufl.core.expr.Expr)
        else _constant(real_number("source", source), u)
    )
    residual = (Dt(u, alpha) * v + inner(kappa * grad(u), grad(v)) - f * v) * dx
    return Model(residual, u, alpha, inner(kappa * grad(u), grad(u)) / 2 - f * u, 1.0)


def allen_cahn(u: fem.Function, alpha: Order, epsilon: Any, mobility: Any = 1.0) -> Model:
    """Return D^α u = mobility · (ε² Δu + u − u³), with the energy ∫ ε² |∇u|² / 2 + (1 − u²)² / 4.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    >>> round(allen_cahn(fem.Function(V), 0.5, epsilon=0.1).energy(), 12)
    0.25
    """
    v, mobility = _scalar_test_function(u), _coefficient("mobility", mobility, u)
    density, variation = _double_well(u, v, _coefficient("epsilon", epsilon, u))
    return Model((Dt(u, alpha) / mobility * v + variation) * dx, u, alpha, density, mobility)


def cahn_hilliard(u: fem.Function, alpha: Order, epsilon: Any, mobility: Any = 1.0) -> Model:
    """Return D^α c = ∇·(mobility ∇μ), μ = c³ − c − ε² Δc, with the energy of `allen_cahn`.

    ``u`` = (c, μ) lies in a mixed space of two scalar elements. Only c needs an initial value.

    Examples
    --------
    >>> from basix.ufl import element, mixed_element
    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> pair = mixed_element([element("Lagrange", "interval", 1)] * 2)
    >>> u = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), pair))
    >>> u.sub(0).interpolate(lambda x: x[0])
    >>> round(cahn_hilliard(u, 0.5, epsilon=0.1).mass(), 12)
    0.5
    """
    if not isinstance(u, fem.Function) or u.ufl_shape != (2,):
        raise ValueError("u must be a fem.Function (c, μ) on basix.ufl.mixed_element([P, P]).")
    (c, mu), (q, v) = ufl.split(u), ufl.TestFunctions(u.function_space)
    mobility = _coefficient("mobility", mobility, u)
    density, variation = _double_well(c, v, _coefficient("epsilon", epsilon, u))
    residual = (Dt(c, alpha) * q + inner(mobility * grad(mu), grad(q)) + mu * v - variation) * dx
    return Model(residual, u, alpha, density, mobility, conserved=True)


def _double_well(u: Any, v: Any, epsilon: Any) -> tuple[Any, Any]:
    """Return the Ginzburg–Landau energy density, and its variation in the direction ``v``."""
    density = epsilon**2 * inner(grad(u), grad(u)) / 2 + (1 - u**2) ** 2 / 4
    return density, epsilon**2 * inner(grad(u), grad(v)) + (u**3 - u) * v


def _scalar_test_function(u: Any) -> Any:
    if not isinstance(u, fem.Function) or u.ufl_shape:
        raise ValueError("u must be a fem.Function in a scalar space.")
    return ufl.TestFunction(u.function_space)


def _coefficient(name: str, value: Any, u: fem.Function) -> Any:
    if isinstance(value, ufl.core.expr.Expr):
        return value
    return _constant(positive_number(name, value), u)


def _constant(value: float, u: fem.Function) -> fem.Constant:
    return fem.Constant(u.function_space.mesh, value)  # so that a new value needs no compilation
