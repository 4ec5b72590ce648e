"""The unknowns and the equations as a user gives them, checked and brought into one shape."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from epde_pde.fem.backend.product import ProductFunction, ProductSpace
from epde_pde.fem.backend.submeshes import check_version
from epde_pde.fem.forms.blocks import arguments_of


def is_list(value: Any) -> bool:
    """Say whether a ``value`` has an entry for each unknown."""
    return isinstance(value, list | tuple)


def checked_unknowns(u: Any) -> ProductFunction:
    """Return the user's function ``u``, or a list of them, as one."""
    functions = list(u) if is_list(u) and u else [u]
    if len(functions) > 1:
        check_version("A list of unknowns")
    for number, function in enumerate(functions):
        name = f"u[{number}]" if is_list(u) else "u"
        if not isinstance(function, fem.Function) or len(function.function_space.component()):
            raise TypeError(f"{name} must be the whole fem.Function that holds the initial value.")
        if (dtype := function.x.array.dtype) != np.float64:
            raise TypeError(f"{name} holds {dtype}, but TimeStepper needs a real float64 DOLFINx.")
        if any(function is other for other in functions[:number]):
            raise ValueError(
                f"{name} is listed twice; give each unknown a fem.Function of its own."
            )
    return ProductFunction(ProductSpace(each.function_space for each in functions), functions)


def checked_equations(F: Any, u: ProductFunction) -> ufl.Form:
    """Return ``F`` as one form in the test functions that `arguments_of` gives."""
    tests = arguments_of(u.space, 0)
    if is_list(F):
        if len(F) > len(tests):
            raise ValueError(f"F lists {len(F)} forms, but u only {len(tests)} unknown(s).")
        pairs = (pair for pair in zip(F, tests, strict=False) if pair[0] not in (None, 0))
        forms = [_tested(f"F[{test.part() or 0}]", form, [test], u) for form, test in pairs]
        form = sum(forms, ufl.Form([]))
    else:
        form = _tested("F", F, tests, u)
    used = extract_type(form, ufl.Argument)
    for number, test in enumerate(tests):
        if test not in used:
            raise ValueError(
                f"F has no equation for {u.name_of(number)}. Add a term with the test function of "
                "its space, or take it out of the list of unknowns."
            )
    return form


def shares_values(one: Any, u: ProductFunction) -> bool:
    """Say whether a coefficient is one of the unknowns, or a part from their ``sub``."""
    is_function = isinstance(one, fem.Function)
    return is_function and any(
        one is each or np.may_share_memory(one.x.array, each.x.array) for each in u
    )


def _tested(name: str, form: Any, tests: list[ufl.Argument], u: ProductFunction) -> ufl.Form:
    """Return ``form`` with the one of these ``tests`` that each of its own stands for."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, such as Dt(u, 0.5) * v * dx + ..., not {form!r:.60}."
        )
    found, matches = extract_type(form, ufl.Argument), {}
    for own in found:
        alike = [each for each in tests if each.ufl_function_space() == own.ufl_function_space()]
        if len(tests) > 1 and own.part() is not None:
            alike = [each for each in alike if each.part() == own.part()]
        if not own.number() and len(alike) == 1:
            matches[own] = alike[0]
    if not found or len({*matches.values()}) < len(found):
        whose = u.name_of(tests[0].part() or 0)
        wanted = f"one test function, from the space of {whose},"
        if len(tests) > 1 or len({each.part() for each in found}) > 1:
            listed = ", ".join(map(u.name_of, range(len(u.functions))))
            wanted = (
                "the test functions of a ufl.MixedFunctionSpace, in the order of the unknowns (u "
                f"must list them all, and has {listed}),"
            )
        raise ValueError(
            f"{name} must be a residual with {wanted} and no trial function. Write u where the "
            "trial function would stand."
        )
    changed = {own: test for own, test in matches.items() if own != test}
    return ufl.replace(form, changed) if changed else form
