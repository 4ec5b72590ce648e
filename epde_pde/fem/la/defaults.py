"""Which PETSc solver suits a matrix, unless the user says otherwise."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

DIRECT = ("lu", "cholesky")
_MOST_DIRECT_DOFS = {1: np.inf, 2: 400_000, 3: 30_000}  # by the dimension of the mesh
# MUMPS factorizes a large matrix faster than PETSc's own Cholesky, but substitutes more slowly.
_MOST_DOFS_TO_REFACTORIZE = 100_000


def default_options(
    V: fem.FunctionSpace, given: dict[str, Any], *, definite: bool, lasting: bool
) -> dict[str, Any]:
    """Return the options that go under the ``given`` ones, for a matrix on ``V``.

    ``lasting`` says that one factorization will serve many steps.
    """
    size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    small = size <= _MOST_DIRECT_DOFS[V.mesh.topology.dim]
    wants_direct = given.get("ksp_type") == "preonly" or "pc_factor_mat_solver_type" in given
    direct = small or wants_direct or not _suits_multigrid(V)
    factorization = "cholesky" if definite else "lu"
    if given.get("pc_factor_mat_solver_type", "mumps") not in ("mumps", "petsc"):
        factorization = "lu"
    preconditioner = given.get("pc_type", factorization if direct else "gamg")
    defaults = {
        "pc_type": preconditioner,
        "ksp_type": "preonly" if preconditioner in DIRECT else "cg" if definite else "gmres",
        # These three are absolute, or misled by a good guess.
        "ksp_atol": 1e-300,
        "ksp_divtol": 1e300,
        "pc_factor_zeropivot": 1e-300,
    }
    if preconditioner in DIRECT:
        native = definite and (lasting or size <= _MOST_DOFS_TO_REFACTORIZE)
        package = "petsc" if native and V.mesh.comm.size == 1 else _pivoting_package()
        if package == "superlu_dist":
            defaults["pc_type"] = "lu"
        defaults["pc_factor_mat_solver_type"] = package
        if given.get("pc_factor_mat_solver_type", package) == "petsc":
            defaults["pc_factor_mat_ordering_type"] = "nd"
    return defaults


def _suits_multigrid(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    return not element.is_mixed and element.family_name == "P"


def _pivoting_package() -> str:
    return next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), "petsc")
