"""Forms taken apart into terms, so that each can be assembled as seldom as it allows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_constants, extract_type

from epde_pde.fem.forms.dependence import NONLINEAR, degree, has_free_term

Terms = dict[Any, Any]  # an expression as a sum, with a key for each term
_MOST_FACTORS = 32  # each takes a vector, and a pass over it in each step
_ONE = ufl.as_ufl(1.0)
_WRAPPERS = (
    classes.IndexSum,
    classes.Indexed,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Conj,
)


def by_uniform_factors(form: ufl.Form) -> dict[Any, ufl.Form]:
    """Return {f: G}, with ``form`` = Σ f G and each f an expression in constants alone."""

    def whole(node: Any) -> Terms | None:
        if not extract_constants(node):
            return {_ONE: node}
        varies = extract_type(node, (classes.FormArgument, classes.GeometricQuantity))
        return None if varies or node.ufl_shape or node.ufl_free_indices else {node: _ONE}

    forms = _split(form, whole, lambda node: _ONE, lambda one, other: one * other)
    return forms if len(forms) <= _MOST_FACTORS else {_ONE: form}


def by_degree(form: ufl.Form, unknowns: Collection[Any]) -> list[ufl.Form]:
    """Return the terms that are free of the ``unknowns``, those linear in them, and the rest."""

    def whole(node: Any) -> Terms | None:
        own = degree(node, unknowns)
        is_pure = own == 0 or (own == 1 and not has_free_term(node, *unknowns))
        return {own: node} if is_pure else None

    forms = _split(form, whole, lambda node: NONLINEAR, lambda a, b: min(a + b, NONLINEAR))
    return [forms.get(own, ufl.Form([])) for own in range(NONLINEAR + 1)]


def _split(
    form: ufl.Form,
    whole: Callable[[Any], Terms | None],
    key_of: Callable[[Any], Hashable],
    of_product: Callable[[Any, Any], Hashable],
) -> dict[Any, ufl.Form]:
    """Multiply out the sums in ``form``, and gather the terms that have the same key.

    ``whole`` gives the terms of a node that need not be taken apart, ``key_of`` the key of one that
    cannot be, and ``of_product`` that of a product, from the keys of its factors.
    """
    known: dict[Any, Terms] = {}
    neutral = next(iter(whole(_ONE) or {}))

    def terms_of(node: Any) -> Terms:
        if node not in known:
            known[node] = whole(node) or _gathered(pieces_of(node) or [(key_of(node), node)])
        return known[node]

    def pieces_of(node: Any) -> list[tuple[Any, Any]]:
        operands = node.ufl_operands
        if isinstance(node, classes.Sum):
            return [piece for operand in operands for piece in terms_of(operand).items()]
        if isinstance(node, classes.Product):
            one, other = (terms_of(operand).items() for operand in operands)
            return [(of_product(a, b), classes.Product(x, y)) for a, x in one for b, y in other]
        if isinstance(node, classes.ListTensor) and not node.ufl_free_indices:
            rows, zero = [*map(terms_of, operands)], ufl.zero(*operands[0].ufl_shape)
            keys = dict.fromkeys(key for row in rows for key in row)
            return [(key, ufl.as_tensor([row.get(key, zero) for row in rows])) for key in keys]
        # A denominator that is left whole must not change what the keys say of a term.
        divides = isinstance(node, classes.Division)
        divides = divides and neutral in (key_of(node), *(whole(operands[1]) or ()))
        if divides or isinstance(node, _WRAPPERS):
            rebuilt = node._ufl_expr_reconstruct_
            inner = terms_of(operands[0]).items()
            return [(key, rebuilt(term, *operands[1:])) for key, term in inner]
        return []

    integrals: dict[Any, list[ufl.Integral]] = {}
    for integral in form.integrals():
        for key, term in terms_of(integral.integrand()).items():
            if not isinstance(term, classes.Zero):
                integrals.setdefault(key, []).append(integral.reconstruct(term))
    return {key: ufl.Form(own) for key, own in integrals.items()}


def _gathered(pieces: list[tuple[Any, Any]]) -> Terms:
    terms: Terms = {}
    for key, term in pieces:
        terms[key] = terms[key] + term if key in terms else term
    return terms
