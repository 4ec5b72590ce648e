"""Finding the expressions in a form that need a history of their own, and their points."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import basix.ufl
import ufl
from dolfinx import mesh
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.renumbering import renumber_indices
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from epde_pde.errors import log
from epde_pde.fem.backend.submeshes import compiled, mesh_of
from epde_pde.fem.forms.blocks import Compiler
from epde_pde.fem.forms.dependence import without_variables
from epde_pde.fem.forms.derivative import TimeOperator
from epde_pde.fem.forms.kernels import terms_of_sum
from epde_pde.fem.forms.points import KINDS, PointOperand, Points, carrier_of, rule_of
from epde_pde.fem.forms.quadrature import estimated_degree


class Use(NamedTuple):
    """The ``row`` of the derivatives that a placeholder takes, for the operand of a ``node``."""

    node: TimeOperator
    row: int


# Returns what stands for a use, given how many gradients act on it, and its side of a facet.
Lookup = Callable[[Use, int, str | None], Any]


def placeholder_for(node: TimeOperator) -> ufl.Coefficient:
    """Return a coefficient of the shape of ``node``, whose gradients UFL will keep."""
    domain = node.ufl_function_space().ufl_domain()
    cell = domain.ufl_coordinate_element().cell_type
    element = basix.ufl.element("Lagrange", cell, 1, shape=node.ufl_shape or None)
    return ufl.Coefficient(ufl.FunctionSpace(domain, element))


def _gradient_of(operand: Any, count: int) -> Any:
    for _ in range(count):
        operand = ufl.grad(operand)
    return without_variables(expand_derivatives(operand))


def substituted(x: Any, uses: Mapping[ufl.Coefficient, Use], lookup: Lookup) -> Any:
    """Return an expression, whose derivatives are expanded, without its placeholders.

    A gradient commutes with an operator in time, so it joins the operand.
    """
    return map_expr_dag(_Substitution(uses, lookup, None), x)


class _Substitution(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, uses: Mapping[Any, Use], lookup: Lookup, side: str | None) -> None:
        super().__init__()
        self._uses, self._lookup, self._side = uses, lookup, side

    def grad(self, node: Any) -> Any:
        inner, count = node, 0
        while isinstance(inner, ufl.classes.Grad):
            inner, count = inner.ufl_operands[0], count + 1
        return self._lookup(self._uses[inner], count, self._side) if inner in self._uses else node

    coefficient = grad

    def restricted(self, node: Any) -> Any:
        on_side = _Substitution(self._uses, self._lookup, node.side())
        return map_expr_dag(on_side, node.ufl_operands[0])(node.side())


class PointOperands:
    """All that have been found in a form, whose meshes these ``maps`` join."""

    def __init__(self, maps: list[Any], options: dict[str, Any]) -> None:
        self._maps, self._options = list(maps), options
        self._carriers: dict[Any, tuple[mesh.Mesh, mesh.Mesh]] = {}
        self._points: dict[Any, Points] = {}
        self._found: dict[Any, PointOperand] = {}
        self._ranks: dict[PointOperand, tuple[Any, ...]] = {}

    def __iter__(self) -> Iterator[PointOperand]:
        """Checkpoints rely on their order, so it is not the one in which UFL sorts its terms."""
        return iter(sorted(self._found.values(), key=self._ranks.__getitem__))

    def __len__(self) -> int:
        return len(self._found)

    @property
    def compiler(self) -> Compiler:
        """What compiles a form that may hold them."""
        return partial(compiled, maps=self._maps, options=self._options)

    def parted(
        self, form: ufl.Form, uses: Mapping[ufl.Coefficient, Use]
    ) -> Iterator[tuple[ufl.Integral, Points | None]]:
        """Yield the terms of ``form``. Those that hold a placeholder have a rule of their own.

        Terms of one measure share a rule, and so a history. Unless the measure names one, it is
        what UFL would choose for them with each operand in place of its derivative.
        """
        groups: dict[Any, list[ufl.Integral]] = {}
        for integral in form.integrals():
            if uses.keys().isdisjoint(extract_coefficients(integral)):
                yield integral, None
                continue
            for term in map(integral.reconstruct, terms_of_sum(integral.integrand())):
                if uses.keys().isdisjoint(extract_coefficients(term)):
                    yield term, None
                else:
                    groups.setdefault(_measure_of(term), []).append(term)
        operands = {each: use.node.operand for each, use in uses.items()}
        for key, terms in groups.items():
            if key not in self._points:
                plain = expand_derivatives(ufl.replace(ufl.Form(terms), operands))
                self._points[key] = self._points_for(terms[0], plain)
            points = self._points[key]
            for term in terms:
                yield term.reconstruct(metadata=points.measure.metadata()), points

    def find(self, node: TimeOperator, gradients: int, side: Any, points: Points) -> PointOperand:
        """Return the operand of ``node`` at these ``points``, which may be a new one."""
        expression = _gradient_of(node.operand, gradients)
        if (key := (renumber_indices(expression), side, id(points))) not in self._found:
            self._found[key] = PointOperand(expression, side, points, node)
        operand, where = self._found[key], (points.kind, str(points.measure.subdomain_id()))
        rank = node.count(), gradients, str(side), where, len(points.rule[1])
        self._ranks[operand] = min(rank, self._ranks.get(operand, rank))
        return operand

    def like(self, node: TimeOperator, gradients: int) -> list[PointOperand]:
        """Return those that are the operand of ``node``, at any points."""
        wanted = renumber_indices(_gradient_of(node.operand, gradients))
        return [operand for key, operand in self._found.items() if key[0] == wanted]

    def arrange(self, first: int) -> int:
        """Give each its entries, from the ``first`` on, and return where they end."""
        for operand in self:
            operand.entries = slice(first, first := first + len(operand))
        return first

    def _points_for(self, term: ufl.Integral, plain: ufl.Form) -> Points:
        domain, kind = term.ufl_domain(), term.integral_type()
        if kind not in KINDS:
            raise ValueError(
                f"F has a Dt or It of a general expression in a {kind} integral, but only dx, ds "
                "and dS can keep its history."
            )
        if (domain, kind) not in self._carriers:
            carrier, maps = carrier_of(whole := mesh_of(domain), kind)
            self._carriers[domain, kind], self._maps = (whole, carrier), self._maps + maps
        whole, carrier = self._carriers[domain, kind]
        degree = max(map(estimated_degree, plain.integrals()), default=0)
        rule = rule_of(term, carrier, degree)
        log.info("A history is kept at %d points in each %s", len(rule[1]), kind.replace("_", " "))
        return Points(term, whole, carrier, rule, self.compiler)


def _measure_of(term: ufl.Integral) -> Any:
    tags, rule = id(term.subdomain_data()), str(sorted(term.metadata().items()))
    return term.ufl_domain(), term.integral_type(), term.subdomain_id(), tags, rule
