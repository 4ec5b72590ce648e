"""A power of L = M⁻¹ K, on some components of a long vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.la import matrices
from epde_pde.fem.la.pencil import Pencil

# The accuracy of a Jacobian's Laplacian, and of a solve with it. Less would take more solves for
# each of Newton's iterations, and more would take more of those.
ROUGH = 2e-3
_SOLVER_MARGIN = 100.0  # what an iterative solver leaves is noise, unlike the error of a rule


class Family(NamedTuple):
    """The ``dofs`` of each of some components, all of which fit the vectors of a ``pencil``."""

    dofs: list[Array]
    pencil: Pencil


class SpectralPower:
    """L^s x = L^(s−1) M⁻¹ K x, for s = ``power``, to a relative ``tolerance``.

    Each of the ``components`` has its free dofs and their pencil. The whole ``stiffness`` also has
    columns for the Dirichlet dofs, so it removes the harmonic lifting of their values by itself.

    Attributes
    ----------
    source
        Whether x is u, for 0, or else which derivative.
    largest
        A bound on its eigenvalues.
    """

    def __init__(
        self,
        stiffness: PETSc.Mat,
        mass: PETSc.Mat,
        components: Sequence[tuple[Array, Pencil]],
        power: float,
        source: int,
        tolerance: float,
    ) -> None:
        self.stiffness, self.mass, self.components = stiffness, mass, components
        self.power, self.source, self._tolerance = power, source, tolerance
        self.largest = max(pencil.basis.high for _, pencil in components) ** power
        self._rules: dict[tuple[Pencil, float], Array] = {}
        self._last: tuple[Array, Array] | None = None

    def __call__(self, values: Array) -> Array:
        """Return L^s ``values``, which is zero outside the free dofs. Do not alter it."""
        comm = self.components[0][1].comm
        if self._last is None or comm.any(not np.array_equal(values, self._last[0])):
            self._last = values.copy(), self._applied(values, self._tolerance)
        return self._last[1]

    def roughly(self, values: Array, rtol: float) -> Array:
        """Do so to about ``rtol``, for real or complex ``values``."""
        tolerance = ROUGH * 10.0 ** round(
            math.log10(min(rtol / ROUGH, 1.0))
        )  # which takes few rules
        apply = partial(self._applied, tolerance=max(tolerance, self._tolerance))
        return matrices.by_parts(apply, values)

    def transposed(self, loads: Array) -> Array:
        """Return the transpose of L^s times ``loads``."""
        return matrices.times(self.stiffness, self._lower_power(loads, self._tolerance))

    def as_if_eigenvector(self, values: Array) -> Array:
        """Return what L^s would make of each component, if that had only its mean eigenvalue."""
        result = np.zeros(len(values))
        for dofs, pencil in self.components:
            if pencil.comm.any(values[dofs].any()):
                mean = max(pencil.rayleigh_quotient(values[dofs]), 0.0)
                result[dofs] = mean**self.power * values[dofs]
        return result

    def _applied(self, values: Array, tolerance: float) -> Array:
        values = values.copy()
        for dofs, pencil in self.components:  # K would turn a large mean into rounding
            values[dofs] = pencil.without_null(values[dofs])
        return self._lower_power(matrices.times(self.stiffness, values), tolerance)

    def _lower_power(self, loads: Array, tolerance: float) -> Array:
        """Return L^(s−1) M⁻¹ ``loads``."""
        result, rtol = np.zeros(len(loads)), tolerance / _SOLVER_MARGIN
        for dofs, pencil in self.components:
            if (pencil, tolerance) not in self._rules:
                rule = pencil.comm.broadcast(pencil.basis.power(self.power - 1, tolerance))
                self._rules[pencil, tolerance] = rule
            # The rule damps the highest eigenvalues most, and so lets their errors count more.
            exact = rtol * (pencil.basis.low / pencil.basis.high) ** (1 - self.power)
            image = pencil.over_mass(loads[dofs], exact)
            result[dofs] = pencil.function(self._rules[pencil, tolerance], image, rtol)
        return result
