"""The user's right-hand side, Jacobian and mass matrix, checked."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from epde_pde.checks import Array, finite_array
from epde_pde.errors import StepFailure
from epde_pde.ode.differences import Differences
from epde_pde.stepping.problem import Stats

Matrix = Any  # a dense or a sparse one
MOST_DENSE_UNKNOWNS = 10_000


class Equation:
    """mass · D y = fun(t, y). It is complex if y₀ or anything it returns at the start is.

    If there is a ``past`` at the start, fun and jac take one after y.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: Array,
        *,
        args: tuple[Any, ...],
        jac: Any,
        jac_sparsity: Any,
        mass: Any,
        vectorized: bool,
        past: Array | None,
        stats: Stats,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function fun(t, y), not {fun!r}.")
        self._fun, self._args, self._jac, self._stats = fun, args, jac, stats
        start = [y0] if past is None else [y0, past]
        _check_arguments(fun, len(args), past is not None)
        self._vectorized = self._takes_times = vectorized
        self._checked_times: Array = np.zeros(0)
        self.size = len(y0)
        self.mass = None if mass is None else self._matrix("mass", mass)
        self.mass_diagonal = np.ones(self.size) if self.mass is None else abs(self.mass.diagonal())
        self.constant_jacobian = jac is not None and not callable(jac)
        if self.constant_jacobian:
            self._jac = self._matrix("jac", jac)
        elif jac is None:
            pattern = None if jac_sparsity is None else self._matrix("jac_sparsity", jac_sparsity)
            if pattern is None and self.size > MOST_DENSE_UNKNOWNS:
                raise ValueError(
                    f"Without a Jacobian the limit is {MOST_DENSE_UNKNOWNS:,} unknowns, not "
                    f"{self.size:,}. Pass a sparse jac, or its pattern as jac_sparsity."
                )
            self._differences = Differences(pattern)

        self.dtype: type = complex
        try:
            first = self.evaluate(t0, *(each.copy() for each in start))
        except (ZeroDivisionError, StepFailure):  # no step needs fun at the start itself
            first = np.full(1, np.inf)
        self.singular_at_start = not np.isfinite(first).all()
        parts: tuple[Any, ...] = (*start, first, self.mass, self._jac)
        self.dtype = complex if any(map(np.iscomplexobj, parts)) else float

    def __call__(self, times: Array, stages: Array, *past: Array) -> Array:
        """Return fun at each time, and at each row of the other arguments."""
        at_once = self._takes_times and len(times) > 1
        values = self._at_all_times(times, stages, *past) if at_once else None
        return self._one_by_one(times, stages, *past) if values is None else values

    def _at_all_times(self, times: Array, *rows: Array) -> Array | None:
        """Return fun from one call, or None.

        SciPy's ``vectorized`` promises nothing about t, and a sum over pulses might run over the
        times too. So the first and the last stage of each step are checked by themselves.
        """
        with suppress(TypeError, ValueError, IndexError, ArithmeticError, StepFailure):
            values, ends = self._columns(times, *rows), [0, -1]
            if np.array_equal(times, self._checked_times):
                return values
            alone = self._one_by_one(times[ends], *(each[ends] for each in rows))
            if not (np.abs(values[ends] - alone) > 1e-9 * np.abs(alone).max(axis=0)).any():
                self._checked_times = times
                return values
        self._takes_times = False
        return None

    def _columns(self, t: Array | float, *rows: Array) -> Array:
        """Return a vectorized fun at each of the ``rows``, which it takes along its last axis."""
        self._stats.residuals += 1
        value = np.asarray(self._fun(t, *(np.moveaxis(each, 0, -1) for each in rows), *self._args))
        return value.reshape(self.size, len(rows[0])).T.astype(self.dtype, casting="same_kind")

    def _one_by_one(self, times: Array, stages: Array, *past: Array) -> Array:
        values: Array = np.empty(stages.shape, self.dtype)
        for row, each in enumerate(zip(times.tolist(), stages, *past, strict=True)):
            values[row] = self.evaluate(*each)
        return values

    @property
    def differential(self) -> Array:
        """For each component, whether its derivative appears in the equations."""
        return np.full(self.size, True) if self.mass is None else abs(self.mass).sum(axis=0) > 0

    def times_mass(self, rows: Array) -> Array:
        """Return the mass matrix times a vector, or times each row."""
        return rows if self.mass is None else (self.mass @ rows.T).T

    def jacobian(
        self, t: float, arguments: Sequence[Array], typical: Array, inertia: Array
    ) -> Matrix:
        """Return ∂fun/∂y at these ``arguments``: y, and perhaps the past.

        Differences go by the ``typical`` sizes, or by how far fun moves y against ``inertia``.
        """
        if self.constant_jacobian:
            return self._jac
        self._stats.jacobians += 1
        y, *past = arguments
        if self._jac is None:

            def at(rows: Array) -> Array:
                others = [np.broadcast_to(each, (len(rows), *each.shape)) for each in past]
                with suppress(TypeError, ValueError, OverflowError):  # the loop will say why
                    if self._vectorized:
                        return self._columns(t, rows, *others)
                return self._one_by_one(np.full(len(rows), t), rows, *others)

            return self._differences(at, y, typical, inertia)
        return self._matrix("jac", self._jac(t, y, *past, *self._args), given=False)

    def evaluate(self, t: float, y: Array, *past: Array) -> Array:
        """Return fun at one time."""
        self._stats.residuals += 1
        try:
            given = [each[..., None] for each in (y, *past)] if self._vectorized else (y, *past)
            value = np.asarray(self._fun(t, *given, *self._args))
        except OverflowError:
            raise StepFailure("fun overflowed") from None
        if value.shape != y.shape or value.dtype.kind != "f":
            return self._checked(value, t)
        return value

    def _checked(self, value: Array, t: float) -> Array:
        if value.dtype.kind not in "biufc":
            raise TypeError(f"fun must return numbers, but returned {value!r}.")
        if value.size != self.size or value.squeeze().ndim > 1:
            raise ValueError(
                f"fun returned shape {value.shape}, but must return one value for each of the "
                f"{self.size} components of y0."
            )
        if value.dtype.kind == "c" and self.dtype is float:
            raise ValueError(f"fun turned complex at t = {t:g}; give a complex y0 if it may.")
        return value.reshape(self.size)

    def _matrix(self, name: str, value: Any, given: bool = True) -> Matrix:
        if sparse.issparse(value):
            matrix = sparse.csc_array(value)
            if given:
                finite_array(name, matrix.data, allow_complex=True)
        else:
            matrix = finite_array(name, value, allow_complex=True) if given else np.array(value)
            if matrix.size == 1:
                matrix = matrix.reshape(1, 1)
        if matrix.shape != (self.size, self.size):
            raise ValueError(
                f"{name} has shape {matrix.shape}, but must be a {self.size} × {self.size} matrix "
                "to match y0."
            )
        return matrix


def _check_arguments(fun: Callable[..., Any], extra: int, delayed: bool) -> None:
    try:
        signature = inspect.signature(fun, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function may not tell
        return
    try:
        signature.bind(*range(2 + delayed + extra))
    except TypeError:
        call = f"fun(t, y{', past' * delayed}{', *args' * bool(extra)})"
        mend = "With lags it takes past after y" if delayed else "Pass any others in args"
        mend += ", or give lags if one is the past" * (not delayed)
        raise TypeError(f"fun{signature} cannot be called as {call}. {mend}.") from None
