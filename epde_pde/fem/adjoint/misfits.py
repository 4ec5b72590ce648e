"""The terms of J: forms, and distances of probes from measurements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from epde_pde.checks import Array, finite_array
from epde_pde.fem.adjoint.derivatives import Derivatives, Gathering, Share, Target
from epde_pde.fem.adjoint.interpolation import Interpolation
from epde_pde.fem.adjoint.rules import pinned
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.forms.changes import data_in, values_of
from epde_pde.fem.forms.kernels import by_kernel
from epde_pde.fem.forms.unknowns import shares_values
from epde_pde.fem.io.probes import Probes
from epde_pde.fem.system import System


class BoundValue:
    """The `functions` that show a ``term``: those on the dofs, and its fits among ``sources``."""

    def __init__(self, term: int, sources: set[Target], system: System) -> None:
        self._system, self._field = system, system.shown.fields[term]
        fits = system.shown.fitted.get(term, {}).values()
        self._fits = [fit for fit in fits if fit.function in sources]
        self.functions = [*self._field, *(fit.function for fit in self._fits)]

    def vector(self) -> Array:
        """Return the value as it is shown."""
        vector = unknowns_of(self._field, self._system)
        for fit in self._fits:
            fit.write_into(vector)
        return vector

    def show(self, vector: Array) -> None:
        """Show such a ``vector`` again."""
        self._system.fill(self._field, vector)
        for fit in self._fits:
            fit.fit(fit.values(vector))

    def gathered(self, shares: Sequence[Share]) -> Array:
        """Return the derivative by that vector, given the ``shares`` for the `functions`."""
        vector = Gathering(self._field, self._system.data.ties, self._system.length)(shares)
        for fit in self._fits:
            for array in (array for target, array in shares if target is fit.function):
                fit.add_transposed(array, vector)
        return vector


def unknowns_of(field: ProductFunction, system: System) -> Array:
    """Return a ``field`` as the steps would hold it."""
    vector = field.values(system.length)
    vector[system.data.ties.dofs] = 0
    return vector


class Measurement(ABC):
    """A number that depends on these ``sources``, and that may be added to J many times.

    Attributes
    ----------
    values
        Those of the terms that it reads, through `TimeStepper.bind`.
    data
        The sources other than u and those values.
    """

    reads_fields = True  # whether its derivatives depend on u

    def __init__(self, sources: Sequence[Target], system: System) -> None:
        shown, self._system = system.shown, system
        present = {*sources}
        self.values = {
            term: value
            for term in shown.fields
            if not present.isdisjoint((value := BoundValue(term, present, system)).functions)
        }
        self._fields = [*system.u, *(f for each in self.values.values() for f in each.functions)]
        self.data = [each for each in sources if each not in {*self._fields}]
        in_space = (term for term, order in system.residual.orders.items() if order.in_space)
        if self.values.keys() & {*in_space} or {*shown.functions()} & {*self.data}:
            raise NotImplementedError(
                "A misfit cannot hold a Dt whose order varies in space. Make that Dt an unknown of "
                "its own."
            )
        if system.comm.any(any(shares_values(each, system.u) for each in self.data)):
            raise ValueError(
                "The misfit uses u.sub() or u.split(), which UFL takes for known functions. Get "
                "the parts of u with ufl.split(u)."
            )
        self._snapshot: list[Array] = []

    def snapshot(self) -> list[Array]:
        """Return the values of the `data`. What has not changed since the last is not copied."""
        old, new = self._snapshot, [*map(values_of, self.data)]
        same = [np.array_equal(one, other) for one, other in zip(old, new, strict=False)]
        self._snapshot = [old[n] if same and same[n] else x.copy() for n, x in enumerate(new)]
        return self._snapshot

    @abstractmethod
    def shares(self, residuals: Array, controls: Sequence[Target]) -> Iterator[Share]:
        """Yield its derivatives by u, the `values` and the ``controls``, as these all stand."""


class _FromForm(Measurement):
    _controls: set[Target] | None = None  # for which its derivatives are compiled

    def __init__(self, form: ufl.Form, sources: Sequence[Target], system: System) -> None:
        super().__init__(sources, system)
        self._form = form
        self._compiler = system.residual.operands.compiler

    def shares(self, residuals: Array, controls: Sequence[Target]) -> Iterator[Share]:
        if (own := {*self.data} & {*controls}) != self._controls:
            targets = [*self._fields, *(each for each in self.data if each in own)]
            self._derivatives = Derivatives(self._form, targets, self._compiler)
            self._controls = own
        return self._derivatives()


class FormMeasurement(_FromForm):
    """A scalar ``form``."""

    def __init__(self, form: ufl.Form, system: System) -> None:
        if extract_arguments(form):
            raise ValueError(
                "A misfit must be a number, but this form has a test or trial function."
            )
        domains = dict.fromkeys(each.ufl_domain() for each in form.integrals())
        parts = [ufl.Form([x for x in form.integrals() if x.ufl_domain() == d]) for d in domains]
        exact = sum((own for part in parts for own in pinned([part])), ufl.Form([]))
        super().__init__(exact, data_in(form), system)
        self._parts = [*map(self._compiler, by_kernel(exact))]

    def value(self) -> float:
        """Return it as it stands."""
        own = sum(map(fem.assemble_scalar, self._parts))
        return float(self._system.comm.sum(np.array([own], float))[0])


class _ProbedExpression(_FromForm):
    def __init__(self, probes: Probes, system: System) -> None:
        self._probes, V = probes, probes.function.function_space
        self._dofs = np.unique(probes.matrix.indices)
        self._interpolation = Interpolation("the probes", probes.expression, V, self._dofs)
        super().__init__(self._interpolation.form, data_in(probes.expression), system)

    def shares(self, residuals: Array, controls: Sequence[Target]) -> Iterator[Share]:
        self._interpolation.weigh((self._probes.matrix.T @ residuals.ravel())[self._dofs])
        return super().shares(residuals, controls)


class _ProbedFunction(Measurement):
    reads_fields = False

    def __init__(self, probes: Probes, system: System) -> None:
        array, self._probes = probes.function.x.array, probes
        known = [*system.u, *system.shown.functions()]
        whole = (f for f in known if system.comm.any(np.may_share_memory(f.x.array, array)))
        self._target = next(whole, probes.function)  # the probes may have been given a part of it
        super().__init__([self._target], system)

    def shares(self, residuals: Array, controls: Sequence[Target]) -> Iterator[Share]:
        if self._target not in {*self._fields, *controls}:
            raise ValueError(
                "The probes of a misfit read a function that is neither u nor a control, such as "
                "a copy of u. Give Probes u itself, u.sub(i), or a UFL expression in u."
            )
        yield self._target, self._probes.matrix.T @ residuals.ravel()


def probed(probes: Probes, system: System) -> Measurement:
    """Return the measurement that these ``probes`` make."""
    if probes.expression is None:
        return _ProbedFunction(probes, system)
    return _ProbedExpression(probes, system)


def weighted_residuals(found: Array, values: Any, weights: Any) -> tuple[float, Array]:
    """Return ½ Σ weights (found − values)², and its derivative by what was ``found``."""
    if values is None:
        raise TypeError("add_misfit(probes, values) needs the measured values.")
    weights = finite_array("weights", 1.0 if weights is None else weights)
    if (shape := np.shape(values)) not in ((), found.shape):
        raise ValueError(f"values must have the probes' shape {found.shape}, not {shape}.")
    pairs = zip(weights.shape[::-1], found.shape[::-1], strict=False)
    if weights.ndim > found.ndim or any(n not in (1, m) for n, m in pairs) or (weights < 0).any():
        raise ValueError(
            f"weights must be numbers ≥ 0 that broadcast to the probes' shape {found.shape}; got "
            f"{weights!r:.60}."
        )
    values = finite_array("values whose weight is not 0", np.where(weights > 0, values, 0.0))
    residuals = weights * (found - values)
    return float((residuals * (found - values)).sum() / 2), residuals


class Misfit(NamedTuple):
    """One term of J: the ``value`` of a ``measurement`` at the time ``t``, after so many ``steps``.

    Attributes
    ----------
    data
        The values that its data had. Before the first step, those of u follow them.
    rows
        The numbers on the tape of u and of each of its `terms`, if its derivatives need those.
    residuals
        For probes, its derivative by their values.
    """

    t: float
    steps: int
    value: float
    measurement: Measurement
    data: list[Array]
    rows: list[int]
    residuals: Array

    @property
    def terms(self) -> Sequence[int]:
        """Those whose value it reads."""
        return list(self.measurement.values)
