"""`fractional_laplacian`, and the places in a form where it has a meaning."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from epde_pde.checks import finite_array, positive_number, real_number
from epde_pde.fem.backend.product import ProductFunction, ProductSpace
from epde_pde.fem.backend.spaces import Part, is_global, is_macro
from epde_pde.fem.forms.blocks import arguments_of
from epde_pde.fem.forms.derivative import Placeholder, TimeOperator, number_of, varies_in_space
from epde_pde.fem.forms.unknowns import shares_values

# All that may stand between an unknown and some of its components.
_SELECTING = (
    classes.Coefficient,
    classes.Indexed,
    classes.MultiIndex,
    classes.ListTensor,
    classes.ComponentTensor,
)


def fractional_laplacian(u: Any, s: Any, coefficient: Any = 1) -> ufl.Coefficient:
    """Return (−∇·κ∇)^s u in the spectral sense, for use in a UFL residual.

    If −∇·κ∇ has the eigenvalues λ_k and the orthonormal eigenfunctions φ_k, this is

        Σ λ_k^s (u − g, φ_k) φ_k.

    The φ_k meet the stepper's Dirichlet and periodic conditions on ``u``, and have no flux through
    the rest of the boundary. The function g has the Dirichlet values, and ∇·κ∇g = 0.

    Parameters
    ----------
    u
        An unknown in a continuous Lagrange space, some of its components, or a `Dt` or `It` of
        those. Each component is taken by itself.
    s
        A number in (0, 1], or an expression in `fem.Constant`s.
    coefficient
        κ: a positive number or UFL expression, or a symmetric positive definite tensor.

    Examples
    --------
    With no flux, u' + (−Δ)^½ u = 0 takes cos πx to exp(−πt) cos πx:

    >>> from mpi4py import MPI
    >>> from dolfinx import fem, mesh
    >>> from epde_pde.fem import Dt, Probes, TimeStepper
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 16), ("Lagrange", 2))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.interpolate(lambda x: np.cos(np.pi * x[0]))
    >>> F = (Dt(u) + fractional_laplacian(u, 0.5)) * v * ufl.dx
    >>> _ = TimeStepper(F, u, (0, 1)).solve()
    >>> print(f"{Probes(u, [0.0])()[0]:.4f}")
    0.0432
    """
    return FractionalLaplacian(u, s, coefficient)


class FractionalLaplacian(Placeholder):
    """The operator on a ``field``, or on the `TimeOperator` ``in_time`` of that."""

    name = "fractional_laplacian"

    def __init__(self, operand: Any, s: Any, coefficient: Any) -> None:
        self.in_time = operand if isinstance(operand, TimeOperator) else None
        self.field = _checked_field(operand.operand if self.in_time is not None else operand)
        self.power, self.coefficient = _checked_power(s), _checked_coefficient(coefficient)
        super().__init__(operand)
        dim = self.ufl_function_space().ufl_domain().ufl_coordinate_element().reference_value_size
        if self.coefficient.ufl_shape not in ((), (dim, dim)):
            raise ValueError(
                f"coefficient has the shape {self.coefficient.ufl_shape}, but must be a scalar or "
                f"a {dim} × {dim} tensor."
            )

    @property
    def key(self) -> tuple[str, str]:
        """What tells its operator from others, whatever its constants may come to hold."""
        return repr(self.power), repr(self.coefficient)

    def __str__(self) -> str:
        return f"{self.name}({self.operand}, {self.power})"


class Laplacian(NamedTuple):
    """An operator of a residual, on these ``components`` of u or of a d_i.

    ``source`` is 0 for u, and else i.
    """

    power: Any
    coefficient: Any
    source: int
    components: set[int]


def laplacians_in(x: Any, u: ProductFunction) -> list[FractionalLaplacian]:
    """Return each one in a form or an expression, and refuse those that have no meaning."""
    nodes = [each for each in extract_coefficients(x) if isinstance(each, FractionalLaplacian)]
    for node in nodes:
        if not all(each in u.functions for each in extract_coefficients(node.field)):
            raise ValueError(
                f"{node} does not act on the u that was given to TimeStepper, and only an unknown "
                "has the boundary conditions that define it. Take parts of u with ufl.split(u), "
                "and make any other function an unknown of its own."
            )
        if any(shares_values(each, u) for each in extract_coefficients(node.coefficient)):
            raise ValueError(
                f"The coefficient in {node} depends on u, but may only depend on x and t. A factor "
                "that depends on u may stand before the operator."
            )
    for integral in x.integrals() if isinstance(x, ufl.Form) else ():
        if integral.integral_type() != "cell" and {*nodes} & {*extract_coefficients(integral)}:
            raise ValueError(
                "fractional_laplacian has no values on facets, so write it under dx. It needs no "
                "boundary term: it has no flux wherever bcs and periodic say nothing."
            )
    return nodes


def present_power(power: Any) -> float:
    """Return the number that ``power`` holds now, or refuse it."""
    if not 0 < (s := number_of(power)) <= 1:
        mend = "The power 0 is u itself"
        if s > 1:
            mend = "For a higher power, write inner(grad(fractional_laplacian(u, s - 1)), grad(v))"
        elif s < 0:
            mend = "For (−Δ)^(−s) f, add an unknown w with fractional_laplacian(w, s) = f"
        raise ValueError(f"s must lie in (0, 1] in fractional_laplacian, but is {s:g}. {mend}.")
    return s


def _part_with(space: ProductSpace, component: int) -> Part:
    """Return the part of ``space`` that holds a ``component``, if the operator can act on that."""
    part = next(part for part in space.parts if component in part.components)
    element = part.element
    is_lagrange = not is_global(part.space) and element.family_name == "P"
    is_plain = len(part.components) == element.block_size  # unlike a symmetric tensor
    if not (is_lagrange and is_plain) or element.discontinuous or is_macro(element):
        raise ValueError(
            f"fractional_laplacian cannot act on {element}. Use a continuous Lagrange element."
        )
    return part


def stiffness_and_mass(
    space: ProductSpace, laplacians: Iterable[Laplacian]
) -> dict[str, tuple[ufl.Form, ufl.Form]]:
    """Return the forms of −∇·κ∇ and of 1 for each κ, on the components that it serves."""
    forms: dict[str, tuple[ufl.Form, ufl.Form]] = {}
    uses = {
        (repr(x.coefficient), c): x.coefficient for x in laplacians for c in sorted(x.components)
    }
    for (key, component), coefficient in uses.items():
        unknown = (part := _part_with(space, component)).unknown
        test, trial = (arguments_of(space, number)[unknown] for number in (0, 1))
        if test.ufl_shape:
            place = np.unravel_index(component - space.first_component(unknown), test.ufl_shape)
            test, trial = (each[tuple(map(int, place))] for each in (test, trial))
        flux, dx = coefficient * ufl.grad(trial), ufl.dx(domain=part.space.mesh)
        stiffness, mass = forms.get(key, (ufl.Form([]), ufl.Form([])))
        forms[key] = stiffness + ufl.inner(flux, ufl.grad(test)) * dx, mass + trial * test * dx
    return forms


def _checked_field(field: Any) -> Any:
    if not isinstance(field, ufl.core.expr.Expr):
        raise TypeError(f"fractional_laplacian takes the unknown u, not {field!r:.60}.")
    if extract_arguments(field):
        raise ValueError(
            "fractional_laplacian cannot act on a trial or test function. Put the whole power on "
            "the fem.Function that is the unknown, as in fractional_laplacian(u, s) * v * dx."
        )
    nodes = list(unique_pre_traversal(field))
    is_part = all(isinstance(n, _SELECTING) and not isinstance(n, Placeholder) for n in nodes)
    if not is_part or field.ufl_free_indices:
        raise ValueError(
            f"fractional_laplacian acts on an unknown, on its components or on a Dt of those, and "
            f"not on {field!s:.60}, which has no boundary conditions. Write constant factors and "
            "sums outside it, and make any other expression an unknown of its own."
        )
    return field


def _checked_power(s: Any) -> Any:
    if not isinstance(s, ufl.core.expr.Expr):
        s = ufl.as_ufl(real_number("s", s))
    if s.ufl_shape or varies_in_space(s) or extract_arguments(s):
        raise ValueError(
            "s must be one number for the whole mesh, as it is a power of the whole operator. Give "
            "a number or a scalar fem.Constant, and each component an operator of its own."
        )
    present_power(s)
    return s


def _checked_coefficient(coefficient: Any) -> Any:
    if isinstance(coefficient, np.ndarray | list | tuple) and np.ndim(coefficient):
        coefficient = ufl.as_tensor(finite_array("coefficient", coefficient).tolist())
    if not isinstance(coefficient, ufl.core.expr.Expr):
        return ufl.as_ufl(positive_number("coefficient", coefficient))
    holds_operator = any(isinstance(c, Placeholder) for c in extract_coefficients(coefficient))
    if holds_operator or extract_arguments(coefficient) or isinstance(coefficient, classes.Zero):
        raise ValueError(
            f"coefficient must be positive, and known beforehand, but is {coefficient!s:.60}. Give "
            "a number, or an expression in x, t and data."
        )
    return coefficient
