"""Forms rewritten so that their kernels run faster, and so that FFCx gets them right."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from epde_pde.fem.forms.dependence import is_polynomial
from epde_pde.fem.forms.quadrature import named_degree

_HIGHEST_POWER = 8


def with_products(form: ufl.Form) -> ufl.Form:
    """Return ``form`` with c · c · c for c³. C's pow takes as long as all the rest of a kernel."""
    return map_integrand_dags(_Products(), form)


class _Products(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, classes.IntValue) and 2 < exponent.value() <= _HIGHEST_POWER:
            return math.prod([base] * exponent.value())
        return self.reuse_if_untouched(node, base, exponent)


def with_own_rules(form: ufl.Form) -> ufl.Form:
    """Return the same ``form``, in which no term takes the many points that another needs.

    UFL gives a whole integral the rule of its highest term. So c³ would make a stiffness matrix
    several times dearer. Only exact rules are changed, and none that the user has chosen.
    """
    domain = form.ufl_domains()[0]
    on_points = any(getattr(each, "is_quadrature", False) for each in extract_elements(form))
    if on_points or not domain.is_piecewise_linear_simplex_domain():
        return form
    integrals = []
    for integral in form.integrals():
        terms = list(terms_of_sum(integral.integrand()))
        if integral.metadata() or not all(map(is_polynomial, terms)):
            return form
        for term in terms:
            degree = estimate_total_polynomial_degree(term)
            degree += degree == 1  # one point would need a kernel of its own; see `by_kernel`
            integrals.append(integral.reconstruct(term, metadata={"quadrature_degree": degree}))
    return ufl.Form(integrals)


def by_kernel(form: ufl.Form) -> list[ufl.Form]:
    """Return parts of a ``form`` that are each safe to compile. Most often each mesh has one.

    Under a rule with one point, FFCx 0.9 to 0.11 takes every value for constant in the cell, and
    then uses it in the other rules of that kernel too. So such terms are set apart.
    """
    by_rule: dict[Any, list[ufl.Integral]] = {}
    for integral in form.integrals():
        rule = integral.subdomain_id(), str(sorted(integral.metadata().items()))
        by_rule.setdefault((integral.ufl_domain(), integral.integral_type(), rule), []).append(
            integral
        )
    parts: dict[Any, list[ufl.Integral]] = {}
    for key, integrals in by_rule.items():
        is_alone = sum(other[:2] == key[:2] for other in by_rule) == 1
        is_safe = is_alone or not _varies_under_one_point(integrals)
        parts.setdefault(key[0] if is_safe else key, []).extend(integrals)
    return [*map(ufl.Form, parts.values())]


def _varies_under_one_point(integrals: list[ufl.Integral]) -> bool:
    highest = max(int(np.max(estimate_total_polynomial_degree(x.integrand()))) for x in integrals)
    points, named = integrals[0].metadata().get("quadrature_points"), named_degree(integrals[0])
    has_one = (highest if named is None else named) <= 1 if points is None else len(points) == 1
    return has_one and highest > 0


def terms_of_sum(integrand: Any) -> Iterator[Any]:
    """Yield the terms that an ``integrand`` adds up."""
    if isinstance(integrand, classes.Sum):
        for operand in integrand.ufl_operands:
            yield from terms_of_sum(operand)
    elif isinstance(integrand, classes.Product):
        one, other = integrand.ufl_operands
        factor, rest = (one, other) if _is_number(one) else (other, one)
        yield from (factor * t for t in terms_of_sum(rest)) if _is_number(factor) else [integrand]
    else:
        yield integrand


def _is_number(factor: Any) -> bool:
    """A sign, or a weight, may stand before a sum."""
    if isinstance(factor, classes.Indexed) and not factor.ufl_free_indices:
        factor = factor.ufl_operands[0]
    return isinstance(factor, classes.ScalarValue | ufl.Constant)
