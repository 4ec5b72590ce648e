"""A preconditioner for a matrix with fractional Laplacians, which knows nothing of the form.

Let Â be the sparse matrix in which each Laplacian is replaced by its largest eigenvalue. With
constant coefficients, Â⁻¹ A is a function G of L, with a row and a column for each field. So we
measure G on a few vectors across the spectrum, and fit one cycle of rational functions to G⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.la import matrices
from epde_pde.fem.la.spectral_power import ROUGH, Family
from epde_pde.lift.rational import least_squares


class SpectralFilter:
    """G(L)⁻¹ on a ``family``, where ``response`` is Â⁻¹ A for a vector of one eigenvalue.

    The fit weighs the fields as if each were measured in its ``units``.
    """

    def __init__(self, family: Family, response: Callable[[Array], Array], units: Array) -> None:
        (self._dofs, self._pencil), comm = family, family.pencil.comm
        eigenvalues, vectors = self._pencil.ritz_pairs
        self._units, count = units, len(self._dofs)
        symbols = []  # the transposes of G, one below the other
        for vector in vectors:
            load = matrices.times(self._pencil.mass, vector)
            for dofs in self._dofs:
                probe = np.zeros(len(units))
                probe[dofs] = vector
                image = response(units * probe) / units
                symbols.append([load @ image[own] for own in self._dofs])
        symbol = comm.sum(np.reshape(symbols, (len(vectors), count, 1, count)))
        values = self._pencil.basis(eigenvalues, len(self._pencil.basis.poles) + 1)
        system = (values[:, None, :, None] * symbol).reshape(-1, values.shape[1] * count)
        fit = least_squares(system, np.tile(np.eye(count), (len(vectors), 1)))
        self._coefficients = comm.broadcast(fit.reshape(-1, count, count))

    def apply(self, values: Array) -> None:
        """Filter the family's entries of ``values``, but for their means where there is no wall."""
        given = [values[dofs] / self._units[dofs] for dofs in self._dofs]
        changes = np.zeros((len(given), len(given[0])), values.dtype)
        for number, field in enumerate(given):
            parts = matrices.by_parts(self._cycle, field)
            changes += self._coefficients[:, number].T @ parts
            changes[number] -= parts[0]
        for dofs, change in zip(self._dofs, changes, strict=True):
            values[dofs] += self._units[dofs] * matrices.by_parts(self._pencil.without_null, change)

    def _cycle(self, field: Array) -> Array:
        return np.array([*islice(self._pencil.cascade(field, ROUGH**2), len(self._coefficients))])
