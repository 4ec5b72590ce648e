"""The points of a reference cell at which a form reads its coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import basix
import numpy as np
import ufl

from epde_pde.checks import Array


def quadrature_points(integrals: Iterable[ufl.Integral], cell: basix.CellType) -> Array:
    """Return those of all ``integrals`` that name their rule, on the cell and on its facets."""
    found = [np.zeros((0, basix.geometry(cell).shape[1]))]
    for integral in integrals:
        rule = integral.metadata()
        if "quadrature_degree" not in rule and "quadrature_points" not in rule:
            continue
        for kind, corners in _entities(cell, on_facets=integral.integral_type() != "cell"):
            if (points := rule.get("quadrature_points")) is None:
                name = rule.get("quadrature_rule", "default").replace("vertex", "default")
                scheme = basix.quadrature.string_to_type(name)
                points = basix.make_quadrature(kind, rule["quadrature_degree"], scheme)[0]
            vertices = basix.geometry(kind)
            axes = [
                np.abs(vertices - unit).sum(axis=1).argmin() for unit in np.eye(len(vertices.T))
            ]
            found.append(corners[0] + points @ (corners[axes] - corners[0]))
    return np.unique(np.vstack(found), axis=0)


def _entities(cell: basix.CellType, on_facets: bool) -> Iterator[tuple[basix.CellType, Array]]:
    corners, dim = basix.geometry(cell), len(basix.topology(cell)) - 1
    if not on_facets:
        yield cell, corners
    elif dim > 1:
        kinds = basix.cell.subentity_types(cell)[dim - 1]
        yield from zip(
            kinds, (corners[each] for each in basix.topology(cell)[dim - 1]), strict=True
        )
