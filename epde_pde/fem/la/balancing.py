"""Factors for the rows and columns of each field, which make a mixed system safe to pivot in."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.la import matrices
from epde_pde.fem.la.krylov import Ksp
from epde_pde.stepping.norm import ErrorNorm

_SWEEPS = 30  # of Sinkhorn's iteration, which comes near the balance from any start
_MOST_NEWTON_STEPS = 100  # each weakens a one-way coupling by a factor of up to e
_PIVOT_THRESHOLD = 0.01  # MUMPS takes no pivot below this share of the largest entry
_ROUNDING = 1e-13  # a sum below this share of its terms is zero
_WIDEST = 230.0  # the logarithm of the largest factor, so that products of three do not overflow


def balance(ksp: Ksp, magnitudes: PETSc.Mat, norm: ErrorNorm) -> tuple[Array, Array]:
    """Return factors for the rows and columns of each field that bring their sums near 1.

    The scaled matrix is the same in any units. The start is Curtis and Reid's fit of the blocks'
    logarithms; Sinkhorn's iteration then takes away the pull of blocks that are negligible.

    That leaves a one-way coupling about as large as the entries of the field that it drives. But
    those nearly cancel on smooth functions, so each link of a chain would multiply the condition
    number, and pivoting would mix the rounding of the last field into the first. Newton's method
    therefore goes on until such couplings are small beside what is left after that cancellation.
    It does so only for a direct solver, as an iterative one would overlook the driven fields.
    """
    count, matrix = norm.count, ksp.matrix
    members = np.array([norm.spread(row) for row in np.eye(count)])
    products = [matrices.times(each, member) for each in (magnitudes, matrix) for member in members]
    local = [members.sum(axis=1), *(members @ product for product in products)]
    totals = norm.comm.sum(np.array(local)).T
    dofs, (blocks, signed) = totals[:, 0], np.hsplit(totals[:, 1:], 2)
    rows, columns = np.nonzero(blocks)
    if not np.isfinite(blocks).all() or len({*rows}) < count or len({*columns}) < count:
        return np.ones(count), np.ones(count)
    pairs = np.hstack([np.eye(count)[rows], np.eye(count)[columns]])
    entries = np.log(blocks[rows, columns])
    logarithms = np.linalg.lstsq(pairs, -entries, rcond=None)[0][count:]
    right = np.exp(logarithms / max(1.0, 2 * np.abs(logarithms).max() / _WIDEST))
    for _ in range(_SWEEPS):
        left = dofs / (blocks @ right)
        right = dofs / (left @ blocks)
    main = np.arange(count), (blocks * right).argmax(axis=1)
    # A block that takes constants to zero is taken for a Laplacian on a uniform mesh.
    shares = np.abs(signed[main]) / blocks[main]
    shares = np.where(shares > _ROUNDING, shares, dofs ** (-2 / ksp.dim))
    tolerance = max(_PIVOT_THRESHOLD * (shares * dofs).min(), _ROUNDING * dofs.sum())
    logarithms = np.log([*left, *right])
    if ksp.direct:
        logarithms = _refined(logarithms, pairs, entries, np.tile(dofs, 2), tolerance)
    of_rows, of_columns = np.split(logarithms / np.log(2), 2)
    # Powers of 2 round nothing. A symmetric matrix has one ratio of the two, and stays symmetric.
    ratios, powers = np.exp2(np.round([of_rows - of_columns, of_columns]))
    return ratios * powers, powers


def _refined(start: Array, pairs: Array, entries: Array, sums: Array, tolerance: float) -> Array:
    """Return logarithms of factors that miss the ``sums`` by at most ``tolerance`` in all.

    What a group of fields takes from the others and does not give back is at most that miss. The
    blocks have the logarithms ``entries``, and ``pairs`` marks the row and the column of each.
    """
    logarithms = start
    for _ in range(_MOST_NEWTON_STEPS):
        sizes = np.exp(scaled := entries + pairs @ logarithms)
        if np.abs(miss := sums - sizes @ pairs).sum() <= tolerance:
            return logarithms
        step = np.linalg.lstsq(pairs.T * sizes @ pairs, miss, rcond=None)[0]
        # A block that matters may grow only by a factor of e, or the step would overshoot.
        step /= max(1.0, (pairs @ step / np.maximum(1.0, np.log(tolerance) - scaled)).max())
        if np.abs(logarithms + step).max() > _WIDEST:
            return logarithms
        logarithms = logarithms + step
    return start  # no factors give these sums, as for a singular matrix
