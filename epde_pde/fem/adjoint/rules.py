"""Forms with their quadrature rules written out, so that their derivatives keep those rules.

FFCx would give a derivative a rule of its own, and the gradient would then err like the quadrature.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from epde_pde.fem.forms.blocks import blocks_of
from epde_pde.fem.forms.kernels import with_own_rules
from epde_pde.fem.forms.quadrature import has_macro_element, with_degree

Block = tuple[tuple[int, ...], ufl.Form]


def pinned_blocks(forms: Sequence[ufl.Form]) -> list[list[Block]]:
    """Return the blocks of each of the ``forms``, with the rules that their sum would get."""
    together: dict[Any, list[tuple[int, ufl.Form]]] = defaultdict(list)
    for number, form in enumerate(forms):
        for place, block in blocks_of(form):
            together[place, block.integrals()[0].ufl_domain()].append((number, block))
    result: list[list[Block]] = [[] for _ in forms]
    for (place, _), members in together.items():
        numbers, blocks = zip(*members, strict=True)
        for number, block in zip(numbers, pinned(blocks), strict=True):
            result[number].append((place, block))
    return result


def pinned(forms: Sequence[ufl.Form]) -> list[ufl.Form]:
    """Return these ``forms`` on one mesh, each with the rules that their sum is compiled with."""
    forms = [*map(expand_derivatives, forms)]
    total = sum(forms, ufl.Form([]))
    if has_macro_element(total):
        raise NotImplementedError(
            "gradient does not take macro elements. Use a Lagrange element on the refined mesh."
        )
    if not total.empty() and with_own_rules(total) is not total:  # all rules are exact
        return [form if form.empty() else with_own_rules(form) for form in forms]
    alike: dict[Any, list[ufl.Integral]] = defaultdict(list)
    for key, integral in _keyed(total):
        alike[key].append(integral)
    return [ufl.Form([_with_rule(own, alike[key]) for key, own in _keyed(form)]) for form in forms]


def _keyed(form: ufl.Form) -> Iterator[tuple[Any, ufl.Integral]]:
    """Yield each integral for each of its subdomains. UFL adds up those that have the same key."""
    for integral in form.integrals():
        tags, rule = integral.subdomain_id(), str(sorted(integral.metadata().items()))
        for tag in tags if isinstance(tags, tuple) else [tags]:
            yield (integral.integral_type(), tag, rule), integral.reconstruct(subdomain_id=tag)


def _with_rule(integral: ufl.Integral, alike: Sequence[ufl.Integral]) -> ufl.Integral:
    for element in extract_elements(ufl.Form(list(alike))):
        if element.has_custom_quadrature:
            points, weights = (each.tolist() for each in element.custom_quadrature())
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            return integral.reconstruct(metadata=rule | {"quadrature_rule": "custom"})
    if integral.metadata().get("quadrature_rule") in ("custom", "vertex"):
        return integral
    degrees = (np.max(estimate_total_polynomial_degree(each.integrand())) for each in alike)
    scaling = np.max(compute_integrand_scaling_factor(integral)[1])
    return with_degree(integral, int(max(degrees) + scaling))
