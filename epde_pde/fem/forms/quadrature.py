"""The degrees of quadrature rules, and the points at which a form reads its coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.analysis import extract_type

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import is_macro


def named_degree(integral: ufl.Integral) -> int | None:
    """Return the degree that ``integral`` asks for. A negative one leaves the choice to FFCx."""
    degree = integral.metadata().get("quadrature_degree", -1)
    return degree if degree >= 0 else None


def estimated_degree(integral: ufl.Integral) -> int:
    """Return about the degree that FFCx would choose for ``integral`` by itself."""
    curved = not integral.ufl_domain().is_piecewise_linear_simplex_domain()
    return int(np.max(estimate_total_polynomial_degree(integral.integrand()))) + 2 * curved


def with_degree(integral: ufl.Integral, degree: int) -> ufl.Integral:
    """Return ``integral`` with a rule of this ``degree``, unless it names one."""
    if named_degree(integral) is not None:
        return integral
    return integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})


def has_macro_element(x: Any) -> bool:
    """Say whether a form or an expression holds a function that kinks inside the cells."""
    return any(map(is_macro, extract_elements(x)))


def with_macro_rules(form: ufl.Form) -> ufl.Form:
    """Return ``form`` with rules that stay right for macro elements when its terms are parted.

    Basix's rule of degree 0 has one point for a whole macro cell, and a product of gradients
    would get that by itself. So each integral names the highest degree of its kind, at least 1.
    """
    if not has_macro_element(form):
        return form
    for gradient in extract_type(form, ufl.classes.Grad):
        for element in extract_elements(gradient):
            _check_derivatives(element)
    integrals = []
    for integral in form.integrals():
        alike = form.integrals_by_type(integral.integral_type())
        degrees = [estimated_degree(each) for each in alike if named_degree(each) is None]
        integrals.append(with_degree(integral, max([1, *degrees])))
    return ufl.Form(integrals)


def cell_integral(density: Any, cell: basix.CellType) -> ufl.Form:
    """Return ∫ ``density`` dx. FFCx takes a rule for macro cells only from a test function."""
    form = density * ufl.dx
    if not has_macro_element(form):
        return form
    degree = max(1, *map(estimated_degree, expand_derivatives(form).integrals()))
    points, weights = basix.make_quadrature(cell, degree, polyset_type=basix.PolysetType.macroedge)
    rule = {"quadrature_points": points.tolist(), "quadrature_weights": weights.tolist()}
    return density * ufl.dx(metadata=rule | {"quadrature_rule": "custom"})


def sampling_degree(expression: Any) -> int:
    """Return the degree of a Lagrange element that holds ``expression``, if any does.

    None holds a macro element, but that of twice its degree has the same nodes.
    """
    degree = int(np.max(estimate_total_polynomial_degree(expand_derivatives(expression))))
    return 2 * max(degree, 1) if has_macro_element(expression) else degree


def quadrature_points(integrals: Iterable[ufl.Integral], element: Any) -> Array:
    """Return those of all ``integrals`` that name their rule, on the cell and on its facets.

    ``element`` is that of the test function.
    """
    cell = element.cell_type
    polyset = basix.PolysetType.macroedge if is_macro(element) else basix.PolysetType.standard
    found = [np.zeros((0, basix.geometry(cell).shape[1]))]
    for integral in integrals:
        rule, degree = integral.metadata(), named_degree(integral)
        if degree is None and "quadrature_points" not in rule:
            continue
        for kind, corners in _entities(cell, on_facets=integral.integral_type() != "cell"):
            if (points := rule.get("quadrature_points")) is None:
                name = rule.get("quadrature_rule", "default").replace("vertex", "default")
                scheme = basix.quadrature.string_to_type(name)
                points = basix.make_quadrature(kind, degree, scheme, polyset)[0]
            vertices = basix.geometry(kind)
            axes = [
                np.abs(vertices - unit).sum(axis=1).argmin() for unit in np.eye(len(vertices.T))
            ]
            found.append(corners[0] + points @ (corners[axes] - corners[0]))
    return np.unique(np.vstack(found), axis=0)


def _check_derivatives(element: Any) -> None:
    """Basix 0.9 and 0.11 tabulate garbage for them on intervals, quadrilaterals and hexahedra."""
    for part in element.sub_elements:
        _check_derivatives(part)
    if is_macro(element) and not element.sub_elements:
        step, point = 1e-6, np.full(len(basix.geometry(element.cell_type).T), 0.1)
        points = np.array([point, point + step * np.eye(len(point))[0]])
        (here, there), (slope, _) = element.basix_element.tabulate(1, points)[:2]
        if not np.allclose((there - here) / step, slope, atol=1e-3):
            raise ValueError(
                f"F takes a gradient in {element}, which this release of Basix gets wrong. Use a "
                "Lagrange element on the refined mesh."
            )


def _entities(cell: basix.CellType, on_facets: bool) -> Iterator[tuple[basix.CellType, Array]]:
    corners, dim = basix.geometry(cell), len(basix.topology(cell)) - 1
    if not on_facets:
        yield cell, corners
    elif dim > 1:
        kinds = basix.cell.subentity_types(cell)[dim - 1]
        yield from zip(
            kinds, (corners[each] for each in basix.topology(cell)[dim - 1]), strict=True
        )
