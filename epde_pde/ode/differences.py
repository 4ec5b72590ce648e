"""Jacobians by finite differences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from epde_pde.checks import Array

_RELATIVE_STEP = 2.0**-26
_MOST_WIDENING = 1e5  # more would bend the differences of a stiff nonlinear equation
_SMALLEST = 1e-250
_RETRIES = 6  # enough for units that differ by 1e30


class Differences:
    """Forward differences. With a sparsity pattern, columns that share no row move together.

    The function that it is given takes a point in each row, and returns a row for each.
    """

    def __init__(self, pattern: Any) -> None:
        self._pattern = None if pattern is None else sparse.coo_array(pattern)
        if self._pattern is not None:
            self._colours = _colour_columns(sparse.csc_array(pattern != 0, dtype=float))

    def __call__(
        self, fun: Callable[[Array], Array], y: Array, typical: Array, inertia: Array
    ) -> Any:
        centre, size = fun(y[None].copy())[0], np.maximum(np.abs(y), typical)
        coming = np.abs(centre) / np.where(inertia > 0, inertia, np.inf)
        # As in SUNDIALS, a step must also show beside the rounding of a large source.
        size = np.fmax(size, np.minimum(coming / _MOST_WIDENING, _MOST_WIDENING * size))
        if not size.min() > _SMALLEST:  # a component at rest has no size yet
            size = np.where(size > _SMALLEST, size, np.nan_to_num(coming, posinf=0.0))
            size = np.where(size > _SMALLEST, size, size.max() if size.max() > _SMALLEST else 1.0)
        jacobian = self._quotients(fun, y, centre, size)
        # An equation with no derivative must feel something, unless its source has drowned it.
        for _ in range(_RETRIES if not (inertia > 0).all() else 0):
            if not ((abs(jacobian) @ np.ones(len(y)) == 0) & ~(inertia > 0)).any():
                break
            size = np.where(inertia > 0, size, _MOST_WIDENING * size)
            jacobian = self._quotients(fun, y, centre, size)
        return jacobian

    def _quotients(
        self, fun: Callable[[Array], Array], y: Array, centre: Array, size: Array
    ) -> Any:
        steps = (y + np.copysign(_RELATIVE_STEP * size, y.real)) - y  # away from zero, and exact
        colours = np.arange(len(y)) if self._pattern is None else self._colours
        changes = fun(y + steps * (colours == np.arange(colours.max() + 1)[:, None])) - centre
        if self._pattern is None:
            return changes.T / steps
        rows, columns = self._pattern.row, self._pattern.col
        entries = changes[colours[columns], rows] / steps[columns] * (self._pattern.data != 0)
        return sparse.csc_array((entries, (rows, columns)), shape=self._pattern.shape)


def _colour_columns(pattern: Any) -> Array:
    """Give each column the first colour that no column sharing a row with it has."""
    neighbours = sparse.csr_array(pattern.T @ pattern)
    starts, indices = neighbours.indptr.tolist(), neighbours.indices.tolist()
    colours = [-1] * pattern.shape[1]
    for column in range(len(colours)):
        taken = {colours[other] for other in indices[starts[column] : starts[column + 1]]}
        colours[column] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(colours)
