"""Newton's matrix, dense or sparse, and its LU factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.ode.equation import Matrix
from epde_pde.stepping.terms import Index

Solver = Callable[[Array], Array]
_SINGULAR = "Newton's matrix is singular; with a mass matrix the index must be 1"


def shifted(mass: Matrix, diagonal: Array, jacobian: Matrix) -> Matrix:
    """Return mass · diag(diagonal) − jacobian, as sparse as the Jacobian."""
    if sparse.issparse(jacobian):
        scaled = sparse.dia_array((diagonal[None], [0]), shape=jacobian.shape)
        return (scaled if mass is None else sparse.csc_array(mass) @ scaled) - jacobian
    if mass is None:
        return np.diag(diagonal) - jacobian
    return (mass.toarray() if sparse.issparse(mass) else mass) * diagonal - jacobian


def coupled(
    mass: Matrix, terms: Sequence[tuple[Index, Array]], jacobians: Sequence[Matrix]
) -> Matrix:
    """Return Newton's matrix for all stages at once, given each term's entries and G⁻¹."""
    count, size = len(jacobians), jacobians[0].shape[0]
    inverse = np.zeros((count, count, size))
    for entries, differentiation in terms:
        inverse[..., entries] += differentiation.reshape(count, count, -1)
    if sparse.issparse(jacobians[0]):
        return sparse.bmat(
            [
                [shifted(mass, diagonal, jacobian * (i == j)) for j, diagonal in enumerate(row)]
                for i, (row, jacobian) in enumerate(zip(inverse, jacobians, strict=True))
            ]
        )
    mass = np.eye(size) if mass is None else mass.toarray() if sparse.issparse(mass) else mass
    dtype, stages = np.result_type(mass, jacobians[0], float), np.arange(count)
    blocks = np.multiply(inverse[:, None], mass[:, None], dtype=dtype)
    blocks[stages, :, stages] -= jacobians
    return blocks.reshape(count * size, count * size)


def factorize(matrix: Matrix, sizes: Array) -> Solver:
    """Return a function that solves with ``matrix``, for unknowns of about these ``sizes``.

    Each row is divided by the size of its terms (Skeel's scaling), so units choose no pivot.
    """
    terms = abs(matrix) @ sizes
    scales = 1 / terms if terms.min() > 1e-150 and terms.max() < 1e150 else np.ones(len(terms))
    if sparse.issparse(matrix):
        if not np.isfinite(matrix.data).all():
            raise StepFailure("fun returned NaN or infinity")
        scaled = sparse.csc_matrix(matrix.multiply(scales[:, None]))
        # Built anew, it has the 32-bit indices that SuperLU needs and SciPy 1.11.1 does not supply.
        scaled = sparse.csc_matrix((scaled.data, scaled.indices, scaled.indptr), scaled.shape)
        try:
            solve = splu(scaled).solve
        except RuntimeError:
            raise StepFailure(_SINGULAR) from None
        return lambda right: solve(scales * right)
    decompose, substitute = (
        (lapack.zgetrf, lapack.zgetrs)
        if matrix.dtype.kind == "c"
        else (lapack.dgetrf, lapack.dgetrs)
    )
    factors, pivots, zero_pivot = decompose(scales[:, None] * matrix, overwrite_a=True)
    if zero_pivot:
        raise StepFailure(_SINGULAR)
    return lambda right: substitute(factors, pivots, scales * right)[0]
