"""Values at quadrature points, as a polynomial in each cell or on each boundary facet."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from epde_pde.checks import Array
from epde_pde.fem.forms.points import PointOperand, Points

_HIGHEST_DEGREE = 4
_MOST_CONDITION = 3.0  # of a fit; with more, the polynomial would swing between the points


class Fitted:
    """The L² projection of values that are known at the points of some ``operands``.

    It has their integral over each cell or facet, and is NaN in those that have no points.
    ``order`` is that of their term, if it varies.

    Attributes
    ----------
    function, expression
        A discontinuous function, with a row for each facet of a cell if need be, and the value.
    """

    def __init__(self, operands: Sequence[PointOperand], order: Any) -> None:
        points, shape = operands[0].points, operands[0].expression.ufl_shape
        self.operands = [each for each in operands if each.points.domain is points.domain]
        self._order, self._pieces = order, [x.piece(x.new_function()) for x in self.operands]
        cell, degree = points.domain.basix_cell(), min(_degree(x.points) for x in self.operands)
        normals = basix.cell.facet_outward_normals(cell) if points.kind != "cell" else [None]

        def space(shape: tuple[int, ...]) -> fem.FunctionSpace:
            element = basix.ufl.element("DG", cell, degree, shape=(len(normals), *shape))
            return fem.functionspace(points.domain, element)

        sides = [_is_facet_with(normal, points.domain) for normal in normals if normal is not None]

        def chosen(argument: Any) -> Any:
            """FFCx takes no test function inside a conditional."""
            rows = (
                ufl.conditional(is_it, 1, 0) * argument[n, ...] for n, is_it in enumerate(sides)
            )
            return reduce(add, rows) if sides else argument[0, ...]

        self.function, self._chosen = fem.Function(space(shape), name="Dt"), chosen
        self.expression = self.function[0, ...]
        for number, is_it in enumerate(sides):
            self.expression = ufl.conditional(is_it, self.function[number, ...], self.expression)
        test, S = chosen(ufl.TestFunction(self.function.function_space)), space(())
        pairs = zip(self.operands, self._pieces, strict=True)
        self._loads = [
            x.points.compiled(ufl.inner(piece.function, test) * x.points.measure)
            for x, piece in pairs
        ]
        product = chosen(ufl.TrialFunction(S)) * chosen(ufl.TestFunction(S))
        masses = (x.points.compiled(product * x.points.measure) for x in self.operands)
        mass: Any = sum(fem.assemble_matrix(each).to_scipy(ghosted=True).tocsr() for each in masses)
        # The scalar dofs of one cell and one row make a block of the mass matrix.
        blocks = S.dofmap.list[:, None, :] * len(normals) + np.arange(len(normals))[:, None]
        blocks = blocks.reshape(-1, blocks.shape[-1])
        self._blocks = blocks = blocks[mass.diagonal()[blocks].any(axis=1)]
        rows, columns = np.broadcast_arrays(blocks[:, :, None], blocks[:, None, :])
        entries = mass[rows.ravel(), columns.ravel()] if len(blocks) else np.zeros(0)
        self._inverses = np.linalg.pinv(np.asarray(entries).reshape(rows.shape), 1e-10, True)

    def orders(self) -> Array:
        """Return the order at each entry of `values`."""
        pairs = zip(self.operands, self._order_samplers, strict=True)
        return np.concatenate([sample().repeat(x.size) for x, sample in pairs])

    def values(self, vector: Array) -> Array:
        """Return the entries of the operands in a ``vector`` of the steps."""
        return np.concatenate([vector[piece.entries] for piece in self._pieces])

    def fit(self, values: Array) -> None:
        """Make `function` that of these `values`."""
        load, size = np.zeros_like(self.function.x.array), self.operands[0].size
        ends = np.cumsum([len(each) for each in self.operands])[:-1]
        for piece, own, form in zip(self._pieces, np.split(values, ends), self._loads, strict=True):
            piece.function.x.array[piece.places] = own
            fem.assemble_vector(load, form)
        result = self.function.x.array.reshape(-1, size)
        result[:] = np.nan
        result[self._blocks] = self._inverses @ load.reshape(-1, size)[self._blocks]
        self.function.x.scatter_forward()

    def write_into(self, vector: Array) -> None:
        """Put the values of the last `fit` into their entries of a ``vector``."""
        for function, entries, places in self._pieces:
            vector[entries] = function.x.array[places]

    def add_transposed(self, loads: Array, vector: Array) -> None:
        """Add to a ``vector`` the transpose of `fit`, applied to ``loads`` on `function`."""
        weights, forms = self._transposed
        weights.x.array[:] = loads
        weights.x.scatter_reverse(la.InsertMode.add)
        rows = weights.x.array.reshape(-1, self.operands[0].size)
        solved, rows[:] = self._inverses @ rows[self._blocks], 0
        rows[self._blocks] = solved
        for (function, entries, places), form in zip(self._pieces, forms, strict=True):
            fem.assemble_vector(array := np.zeros_like(function.x.array), form)
            vector[entries] += array[places]

    @cached_property
    def _transposed(self) -> tuple[fem.Function, list[fem.Form]]:
        weights, forms = fem.Function(self.function.function_space), []
        for x, piece in zip(self.operands, self._pieces, strict=True):
            test = ufl.TestFunction(piece.function.function_space)
            forms.append(
                x.points.compiled(ufl.inner(self._chosen(weights), test) * x.points.measure)
            )
        return weights, forms

    @cached_property
    def _order_samplers(self) -> list[Any]:
        return [each.sampler(self._order) for each in self.operands]


def _is_facet_with(normal: Array, domain: mesh.Mesh) -> Any:
    """Return the condition that tells a facet of a cell from the others, by its ``normal``."""
    return ufl.dot(ufl.classes.ReferenceNormal(domain), ufl.as_vector(normal)) > 0.99


def _degree(points: Points) -> int:
    """Return the highest degree that the rule of these ``points`` determines well."""
    (places, weights), cell = points.rule, points.carrier.basix_cell()
    for degree in range(_HIGHEST_DEGREE if places.size else 0, 0, -1):
        basis = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, places)
        if np.linalg.cond(basis * weights @ basis.T) < _MOST_CONDITION**2:
            return degree
    return 0
