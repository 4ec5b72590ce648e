"""Values that a user gives as a number, a UFL expression or a Python function."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_type

from epde_pde.checks import Array, finite_array
from epde_pde.fem.backend.spaces import interpolation_points, is_global
from epde_pde.fem.forms.other_meshes import check_expression_on
from epde_pde.fem.forms.quadrature import sampling_degree


def interpolator(
    name: str, value: Any, target: fem.Function, cells: Array | None = None
) -> Callable[[float], None]:
    """Return a function of time that interpolates ``value`` into ``target``, on ``cells``."""
    V = target.function_space
    shape = tuple(V.value_shape)
    if V.ufl_element().is_mixed:
        raise ValueError(f"{name} cannot be interpolated into a mixed space; give it part by part.")
    if is_global(V):
        return _setter(name, value, target)
    if isinstance(value, ufl.core.expr.Expr):
        if value.ufl_shape != shape:
            raise ValueError(f"{name} has shape {value.ufl_shape}, but its space has {shape}.")
        if ufl.domain.extract_domains(value):
            check_expression_on(V.mesh, name, value)
            expression = compiled_expression(value, V)
            chosen = np.arange(len(V.dofmap.list), dtype=np.int32) if cells is None else cells
            # For a twin of the mesh, DOLFINx 0.9 needs the cells of both.
            return lambda t: target.interpolate(expression, chosen, chosen)
        value = np.reshape([float(value[index]) for index in np.ndindex(shape)], shape)

    function = _of_space_and_time(name, value, math.prod(shape))

    def interpolate(t: float) -> None:
        if len(V.dofmap.list if cells is None else cells):
            target.interpolate(lambda x: _at_points(name, function(x, t), shape, x), cells)

    return interpolate


def _setter(name: str, value: Any, target: fem.Function) -> Callable[[float], None]:
    """Do the same for a global unknown, which has no points to interpolate at."""

    def write(t: float) -> None:
        numbers = value.value if isinstance(value, fem.Constant) else value
        target.x.array[:] = finite_array(name, numbers).ravel()

    return write


def check_free_of(u: Iterable[fem.Function], name: str, value: Any) -> None:
    """Refuse a ``value`` that depends on the unknown."""
    is_expression = isinstance(value, ufl.core.expr.Expr)
    if is_expression and {*u} & {*ufl.algorithms.extract_coefficients(value)}:
        raise ValueError(f"{name} depends on u; write that condition into the form.")


def check_has_values_in_cells(expression: Any) -> None:
    """Refuse what `bind` has made of a `Dt` on facets, which it tells apart by their normals."""
    if extract_type(expression, ufl.classes.ReferenceNormal):
        raise ValueError(
            "F has this Dt only in ds, so it has no values in the cells. Use it in a form over ds."
        )


def compiled_expression(value: Any, V: fem.FunctionSpace) -> fem.Expression:
    """Return ``value``, ready to be interpolated into ``V``."""
    return fem.Expression(value, interpolation_points(V), comm=V.mesh.comm)


class Sample:
    """A UFL ``expression`` as a discontinuous `function`, of its own degree up to ``highest``."""

    def __init__(self, expression: Any, domain: mesh.Mesh, highest: int) -> None:
        if not isinstance(expression, ufl.core.expr.Expr):
            raise TypeError(f"A field must be a UFL expression, not {expression!r:.60}.")
        check_expression_on(domain, f"The expression {expression!s:.60}", expression)
        check_has_values_in_cells(expression)
        degree = min(sampling_degree(expression), highest)
        element = basix.ufl.element(
            "DG", domain.basix_cell(), degree, shape=expression.ufl_shape or None
        )
        self.function = fem.Function(fem.functionspace(domain, element))
        self._expression = compiled_expression(expression, self.function.function_space)

    def update(self, cells: Array | None = None) -> None:
        """Take the present values, in some ``cells`` or in all."""
        self.function.interpolate(self._expression, cells)


def _of_space_and_time(name: str, value: Any, size: int) -> Callable[[Array, float], Any]:
    if not callable(value):
        constant = finite_array(name, value).ravel()
        if len(constant) not in (1, size):
            raise ValueError(f"{name} has {len(constant)} components, but its space has {size}.")
        return lambda x, t: np.broadcast_to(constant, size)[:, None]
    return value if _takes_time(value) else lambda x, t: value(x)


def _takes_time(function: Callable[..., Any]) -> bool:
    """Say whether there is a second parameter. One with a default keeps it, unless it is t."""
    try:
        signature = inspect.signature(function)
        name = list(signature.bind("x", "t").arguments)[-1]
    except (TypeError, ValueError):
        return False
    return name == "t" or signature.parameters[name].default is inspect.Parameter.empty


def _at_points(name: str, result: Any, shape: tuple[int, ...], x: Array) -> Array:
    """Return one row for each component, where a component may be a plain number."""
    values = np.empty((math.prod(shape), x.shape[1]))
    try:
        if len(shape) > 1:
            result = np.reshape(result, (len(values), -1))
        for row, component in zip(values, result if shape else [result], strict=True):
            row[:] = np.asarray(component).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must return {len(values)} real component(s), each a number or an array like "
            f"x[0], but returned {result!r:.100}."
        ) from error
    return values
