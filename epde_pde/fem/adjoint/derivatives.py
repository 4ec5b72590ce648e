"""The derivatives of a scalar form by constants and functions, and their sums over a run."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.backend.spaces import owned_count
from epde_pde.fem.backend.submeshes import mesh_of
from epde_pde.fem.forms.blocks import Compiler
from epde_pde.fem.forms.changes import data_in, values_of
from epde_pde.fem.forms.kernels import by_kernel, with_products
from epde_pde.fem.forms.periodic import Ties

Target: TypeAlias = Any  # a fem.Constant or a fem.Function
# What a rank adds to the derivative by a target. For a function it is like its array, ghosts and
# all. For a constant it has any number of rows, which add up.
Share: TypeAlias = tuple[Target, Array]


class Derivatives:
    """Those of a scalar ``form`` by the ``targets`` in it. One assembly serves all constants."""

    def __init__(self, form: ufl.Form, targets: Iterable[Target], compiled: Compiler) -> None:
        self._forms: list[tuple[list[Target], fem.Form, int]] = []
        targets = list(targets)
        for own in by_kernel(expand_derivatives(form)):
            present, domain = set(data_in(own)), own.integrals()[0].ufl_domain()
            found = [each for each in targets if each in present]
            forms = [
                ([each], ufl.derivative(own, each, ufl.TestFunction(each.function_space)))
                for each in found
                if isinstance(each, fem.Function)
            ]
            if constants := [each for each in found if isinstance(each, fem.Constant)]:
                forms.append((constants, _by_constants(own, constants, domain)))
            for some, derivative in forms:
                if not (derivative := expand_derivatives(derivative)).empty():
                    dofs = derivative.arguments()[0].ufl_function_space().dofmap
                    size = (
                        dofs.index_map.size_local + dofs.index_map.num_ghosts
                    ) * dofs.index_map_bs
                    self._forms.append((some, compiled(_compilable(derivative)), size))

    def __bool__(self) -> bool:
        return bool(self._forms)

    def __call__(self) -> Iterator[Share]:
        """Assemble them, with all functions and constants as they stand."""
        for targets, form, size in self._forms:
            fem.assemble_vector(array := np.zeros(size), form)
            if isinstance(targets[0], fem.Function):
                yield targets[0], array
            else:
                ends = np.cumsum([math.prod(each.ufl_shape) for each in targets])
                yield from zip(
                    targets, np.split(array.reshape(-1, ends[-1]), ends, 1), strict=False
                )


def _compilable(form: ufl.Form) -> ufl.Form:
    return with_products(map_integrand_dags(_Switches(), form))


class _Switches(MultiFunction):
    """FFCx can fail on a choice between two test functions, so that becomes a sum."""

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Any, condition: Any, one: Any, other: Any) -> Any:
        # A branch with data may be NaN where it is not chosen.
        if all(extract_type(each, ufl.Argument) and not data_in(each) for each in (one, other)):
            return ufl.conditional(condition, 1, 0) * one + ufl.conditional(condition, 0, 1) * other
        return self.reuse_if_untouched(node, condition, one, other)


def _by_constants(form: ufl.Form, constants: Sequence[fem.Constant], domain: Any) -> ufl.Form:
    """Return the linear form whose vector has each cell's derivative by all their entries."""
    variables = {each: ufl.variable(each) for each in constants}
    entries = [(each, index) for each in variables.values() for index in np.ndindex(each.ufl_shape)]
    test = ufl.TestFunction(fem.functionspace(mesh_of(domain), ("DG", 0, (len(entries),))))
    integrals = []
    for integral in form.integrals():
        integrand = ufl.replace(integral.integrand(), variables)
        own = test("+") if integral.integral_type() == "interior_facet" else test
        slopes = (ufl.diff(integrand, each)[index] for each, index in entries)
        total = sum(
            slope * own[n] if own.ufl_shape else slope * own for n, slope in enumerate(slopes)
        )
        integrals.append(integral.reconstruct(total))
    return ufl.Form(integrals)


class Gathering:
    """Makes of the shares for the functions of a ``field`` one vector, like those of the steps."""

    def __init__(self, field: ProductFunction, ties: Ties, length: int) -> None:
        self._sums, self._ties, self._length = field.zero_like(), ties, length
        self._arrays = {f: own.x.array for f, own in zip(field, self._sums, strict=True)}

    def __call__(self, shares: Iterable[Share]) -> Array:
        """Return the vector. Shares for other targets are left out."""
        self._sums.fill(0.0)
        for target, array in shares:
            if target in self._arrays:
                self._arrays[target] += array
        for function in self._sums.functions:
            function.x.scatter_reverse(la.InsertMode.add)
        vector, dofs = self._sums.values(self._length), slice(self._sums.space.owned)
        vector[dofs] = self._ties.folded(vector[dofs])
        return vector


class Totals:
    """The derivatives by some ``controls``, as their shares add up."""

    def __init__(self, controls: Iterable[Target]) -> None:
        # The second row sums the magnitudes, and so shows how much has cancelled in the first.
        self._sums = {each: np.zeros((2, values_of(each).size)) for each in controls}

    def add(self, shares: Iterable[Share], factor: float = 1.0) -> None:
        """Add these ``shares`` times a ``factor``. Those for other targets are left out."""
        for target, array in shares:
            if target in self._sums and array.size:
                sums = self._sums[target]
                rows = array.reshape(-1, sums.shape[1])
                sums[0] += factor * rows.sum(axis=0)
                sums[1] += abs(factor) * np.abs(rows).sum(axis=0)

    def finished(self, comm: MpiCommunicator) -> dict[Target, Array]:
        """Return both rows for each control: for all its entries, or for its owned dofs."""
        return {each: _over_ranks(each, sums, comm) for each, sums in self._sums.items()}


def _over_ranks(target: Target, sums: Array, comm: MpiCommunicator) -> Array:
    if isinstance(target, fem.Constant):
        return comm.sum(sums)
    dofs = target.function_space.dofmap
    vector = la.vector(dofs.index_map, dofs.index_map_bs)
    for row in sums:
        vector.array[:] = row
        vector.scatter_reverse(la.InsertMode.add)
        row[:] = vector.array
    return sums[:, : owned_count(target.function_space)]
