"""Expressions whose own history is kept, at the quadrature points of an integral."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_elements

from epde_pde.checks import Array
from epde_pde.fem.backend.product import Piece
from epde_pde.fem.backend.spaces import geometry_nodes, owned_count, unrolled
from epde_pde.fem.backend.submeshes import facet_mesh
from epde_pde.fem.forms.blocks import Compiler
from epde_pde.fem.forms.measures import entities_of
from epde_pde.fem.forms.quadrature import has_macro_element, named_degree

KINDS = "cell", "exterior_facet", "interior_facet"
# A point is known by its place, pulled toward the middle of its cell or facet and of its '+' cell.
_PULLS = 0.25, 0.125


def rule_of(integral: ufl.Integral, carrier: mesh.Mesh, degree: int) -> tuple[Array, Array]:
    """Return the points and weights that ``integral`` names, or else those of this ``degree``."""
    cell, named = carrier.basix_cell(), integral.metadata()
    for element in extract_elements(integral):
        if element.has_custom_quadrature:
            return element.custom_quadrature()
    if integral.integral_type() != "cell" and carrier.ufl_domain() == integral.ufl_domain():
        return np.zeros((1, 0)), np.ones(1)
    if (name := named.get("quadrature_rule", "default")) == "custom":
        return np.array(named["quadrature_points"]), np.array(named["quadrature_weights"])
    if name == "vertex":
        vertices = basix.geometry(cell)
        return vertices, np.full(len(vertices), basix.cell.volume(cell) / len(vertices))
    macro = has_macro_element(integral)
    return basix.make_quadrature(
        cell,
        degree if (own := named_degree(integral)) is None else own,
        basix.quadrature.string_to_type(name),
        basix.PolysetType.macroedge if macro else basix.PolysetType.standard,
    )


def carrier_of(domain: mesh.Mesh, kind: str) -> tuple[mesh.Mesh, list[Any]]:
    """Return a mesh whose cells are what this ``kind`` of integral runs over, and its maps.

    The facets of an interval are vertices, whose values a P1 function on the mesh itself can hold.
    """
    if kind == "cell" or domain.topology.dim == 1:
        return domain, []
    submesh, entity_map = facet_mesh(domain, entities_of(domain, kind, None, "everywhere"))
    return submesh, [entity_map]


class Points:
    """Those of a ``rule`` in the cells or facets of an ``integral`` on a ``domain``.

    DOLFINx can evaluate an expression on facets and across submeshes only by assembly. So the
    values come from a test function that is 1 at one point, and lives on the ``carrier``.

    Attributes
    ----------
    measure
        That of the integral, with the rule.
    """

    def __init__(
        self,
        integral: ufl.Integral,
        domain: mesh.Mesh,
        carrier: mesh.Mesh,
        rule: tuple[Array, Array],
        compiled: Compiler,
    ) -> None:
        self.domain, self.kind, self.carrier = domain, integral.integral_type(), carrier
        self.rule, self.compiled = rule, compiled
        custom = {"quadrature_points": rule[0].tolist(), "quadrature_weights": rule[1].tolist()}
        self.measure = ufl.Measure(
            self.kind,
            domain.ufl_domain(),
            integral.subdomain_id(),
            custom | {"quadrature_rule": "custom"} if rule[0].size else {},
            integral.subdomain_data(),
        )
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}
        weights = fem.assemble_vector(self._form(ufl.as_ufl(1.0))).array
        self._nodes = np.flatnonzero(weights[: owned_count(self.space(()))])
        self._weights = weights[self._nodes, None]

    def __len__(self) -> int:
        return len(self._nodes)

    def space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        """Return the space with a value of this ``shape`` at each point."""
        if shape not in self._spaces:
            cell, (points, weights) = self.carrier.basix_cell(), self.rule
            if points.size:
                element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
            else:
                element = basix.ufl.element("Lagrange", cell, 1, shape=shape or None)
            self._spaces[shape] = fem.functionspace(self.carrier, element)
        return self._spaces[shape]

    def places(self, shape: tuple[int, ...]) -> Array | slice:
        """Return the entries of the owned points in a function of that `space`."""
        size = math.prod(shape)
        is_whole = len(self) == owned_count(self.space(()))
        return slice(len(self) * size) if is_whole else unrolled(self._nodes, size)

    def sampler(self, expression: Any) -> Callable[[], Array]:
        """Return what evaluates an ``expression``, with the components of each point together."""
        shape = expression.ufl_shape
        size, places = math.prod(shape), self.places(shape)
        if isinstance(expression, ufl.classes.Zero):
            return lambda: np.zeros(len(self) * size)
        form, dofs = self._form(expression), self.space(shape).dofmap.index_map

        def sample() -> Array:
            array = np.zeros((dofs.size_local + dofs.num_ghosts) * size)
            fem.assemble_vector(array, form)
            return (array[places].reshape(-1, size) / self._weights).ravel()

        return sample

    def on_one_side(self, expression: Any) -> Any:
        """Return an ``expression`` that is the same on both sides of a facet, as FFCx needs it."""
        return expression("+") if self.kind == "interior_facet" else expression

    @cached_property
    def coordinates(self) -> Array:
        """A place in three dimensions by which each point is known, on any number of ranks."""
        domain, dim = self.domain, self.domain.geometry.dim
        centres = fem.Function(fem.functionspace(domain, ("DG", 0, (dim,))))
        means = domain.geometry.x[geometry_nodes(domain)].mean(axis=1)[:, :dim]
        centres.x.array.reshape(-1, dim)[centres.function_space.dofmap.list[:, 0]] = means
        both = self.on_one_side(ufl.as_tensor([ufl.SpatialCoordinate(domain), centres]))
        x, centre = (
            self.sampler(both)().reshape(-1, len(self.rule[1]), 2, dim).transpose(2, 0, 1, 3)
        )
        x = x + _PULLS[0] * (x.mean(axis=1, keepdims=True) - x) + _PULLS[1] * (centre - x)
        return np.pad(x.reshape(-1, dim), ((0, 0), (0, 3 - dim)))

    def as_weights(self, values: Array) -> Array:
        """Return the entries of a function whose `paired` form weighs each point by ``values``."""
        return (values.reshape(len(self), -1) / self._weights).ravel() if len(self) else values

    def _form(self, expression: Any) -> fem.Form:
        test = ufl.TestFunction(self.space(expression.ufl_shape))
        return self.compiled(self.paired(expression, test))

    def paired(self, expression: Any, test: Any) -> ufl.Form:
        """Return the sum of ``expression`` · ``test`` over the points, with the rule's weights.

        The size of the cell or facet is divided out, so that the mesh may move.
        """
        if self.kind == "cell":
            test = test / abs(ufl.JacobianDeterminant(self.domain))
        elif self.rule[0].size:
            test = test / abs(ufl.classes.FacetJacobianDeterminant(self.domain))
        return ufl.inner(expression, self.on_one_side(test)) * self.measure


class PointOperand:
    """The values of an ``expression`` at some ``points``, on one ``side`` of interior facets.

    It is the operand of a ``node``, which is a `Dt` or an `It`, or a gradient of that operand.

    Attributes
    ----------
    terms
        Those that act on it.
    entries
        Where its values lie in the vectors of the steps, behind the dofs.
    """

    entries: slice

    def __init__(self, expression: Any, side: str | None, points: Points, node: Any) -> None:
        self.expression, self.side, self.points, self._node = expression, side, points, node
        self.terms: set[int] = set()
        self.size = math.prod(expression.ufl_shape)

    def __len__(self) -> int:
        return len(self.points) * self.size

    @property
    def name(self) -> str:
        """What messages call it."""
        return f"the expression in {self._node.name}({self._node.operand!s:.40}, ...)"

    def new_function(self) -> fem.Function:
        """Return one that can hold its values."""
        return fem.Function(self.points.space(self.expression.ufl_shape))

    def piece(self, function: fem.Function) -> Piece:
        """Return such a ``function`` as a piece of a vector."""
        return Piece(function, self.entries, self.points.places(self.expression.ufl_shape))

    def sampler(self, expression: Any) -> Callable[[], Array]:
        """Return what evaluates an ``expression`` at its points, and on its side."""
        return self.points.sampler(expression(self.side) if self.side else expression)

    def paired(self, expression: Any, weights: fem.Function) -> ufl.Form:
        """Return Σ ``weights`` · ``expression`` over its points, for `set_weights` to fill."""
        if isinstance(expression, ufl.classes.Zero):
            return ufl.Form([])
        return self.points.paired(expression(self.side) if self.side else expression, weights)

    def set_weights(self, weights: fem.Function, values: Array) -> None:
        """Give a `new_function` these ``values`` in `paired`."""
        weights.x.array[self.piece(weights).places] = self.points.as_weights(values)

    @cached_property
    def values(self) -> Callable[[], Array]:
        """Returns its values, with the functions and data as they stand."""
        return self.sampler(self.expression)
