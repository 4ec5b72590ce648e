"""Which PETSc solver suits a matrix and the work ahead, unless the user says otherwise."""

from __future__ import annotations

from typing import Any, NamedTuple

from petsc4py import PETSc

from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.la.fields import DIRECT, BlockPreconditioner

SMALL_DOFS = 2000  # with fewer, Python's share of a step outweighs the solves
_MOST_DIRECT_DOFS = {2: 1_000_000, 3: 100_000}  # by the dimension; their factors take some 1 GB
_MOST_COPIED_DOFS = 100_000  # for more, whole factors on each rank would take too much memory
_FIRST_PATIENCE = 120  # iterations, after which a default solver must show progress
_LEAST_SAVING = 3e5  # microseconds; for less, exact factors are preferred


class Work(NamedTuple):
    """What a run will ask of its matrix. An iterative solve must gain about so many ``digits``."""

    factorizations: float
    solves: float
    digits: float = 8.0


class Defaults:
    """Chooses the options that go under the ``given`` ones, for a matrix on a ``space``.

    A preconditioner for its ``blocks`` takes the place of multigrid.
    """

    def __init__(
        self,
        space: ProductSpace,
        given: dict[str, Any],
        work: Work,
        blocks: BlockPreconditioner | None = None,
    ) -> None:
        V, self._is_mixed = space.largest, space.is_mixed
        self._given, self.work, self._element = given, work, V.ufl_element()
        self._size, self._blocks = space.size, blocks
        self._dim, self._ranks = V.mesh.topology.dim, V.mesh.comm.size
        self.patience, self._rung, self._set_ups, self._waiting_time = _FIRST_PATIENCE, 0, 0, 1
        # PETSc's own factors do not pivot. They are tried on a single field, until they fail.
        self.needs_pivoting = self._is_mixed
        # What to try, in turn, where multigrid is chosen. The last is never given up.
        self._ladder = ["python"] if blocks else ["gamg", "bjacobi"]
        # A multiplier may be all that keeps a field from being singular, and only factors can tell.
        has_factors = self._factors_fit or len(space.spaces) > 1
        self._ladder.append("direct" if has_factors else self._ladder[0])
        if given.keys() & {"pc_type", "ksp_type", "ksp_max_it"}:
            del self._ladder[1:]

    @property
    def has_stand_in(self) -> bool:
        """Whether another solver can replace an iterative one that stalls."""
        return self._rung + 1 < len(self._ladder)

    def give_way(self) -> None:
        """Go on to that one."""
        self._rung, self.patience, self._set_ups = self._rung + 1, _FIRST_PATIENCE, 0

    def retries_multigrid(self) -> bool:
        """Note a new matrix. Say whether to try multigrid again, which is done ever more rarely."""
        self._set_ups += 1
        if retried := self._rung > 0 and self._set_ups >= self._waiting_time:
            self._rung, self.patience = 0, _FIRST_PATIENCE
            self._waiting_time *= 4
        return retried

    def options(self, definite: bool) -> dict[str, Any]:
        """Return the options for a matrix that is symmetric and ``definite``, or not."""
        given, costs = self._given, self._microseconds(definite)
        if self._ranks > 1 or (self.needs_pivoting and not definite):  # PETSc's own are also serial
            del costs["petsc"]
        named = given.get("pc_factor_mat_solver_type")
        multigrid = costs.pop("gamg") + _LEAST_SAVING
        iterative = self._dim > 1 and (not self._factors_fit or multigrid < min(costs.values()))
        if self._blocks:
            iterative = self._blocks.beats_factors()
        else:
            iterative &= not self._is_mixed and self._element.family_name == "P"
        preconditioner = self._ladder[self._rung]
        if (
            not iterative
            or named
            or given.get("ksp_type") == "preonly"
            or preconditioner == "direct"
        ):
            preconditioner = "cholesky" if definite and named in (None, "mumps", "petsc") else "lu"
        preconditioner = given.get("pc_type", preconditioner)
        krylov = "cg" if definite and preconditioner != "bjacobi" else "gmres"
        if preconditioner == "fieldsplit" and self._is_mixed:
            krylov = "fgmres"  # the splits may iterate themselves
        defaults = {
            "pc_type": preconditioner,
            "ksp_type": "preonly" if preconditioner in DIRECT else krylov,
            "ksp_max_it": self.patience if self.has_stand_in else 10_000,
            # These three are absolute, or misled by a good guess.
            "ksp_atol": 1e-300,
            "ksp_divtol": 1e300,
            "pc_factor_zeropivot": 1e-300,
            "sub_pc_factor_zeropivot": 1e-300,
        }
        if self._element.block_size == self._dim > 1 and preconditioner == "gamg":
            defaults["pc_gamg_threshold"] = 0.02  # a third fewer iterations on a beam
        if self._blocks and preconditioner == "python":
            defaults |= self._blocks.options(self.work)
        if preconditioner in DIRECT:
            native = costs.get("petsc", float("inf")) <= costs["mumps"]
            package = "petsc" if native else _pivoting_package()
            if package == "superlu_dist":
                defaults["pc_type"] = "lu"
            defaults["pc_factor_mat_solver_type"] = package
            if (named or package) == "petsc":
                defaults["pc_factor_mat_ordering_type"] = "nd"
        return defaults

    def whole_copies(self) -> dict[str, Any]:
        """Return the options with which each rank factorizes a definite matrix whole, if it pays.

        That is so for very many solves on a small mesh, in which MUMPS would mostly wait.
        """
        costs = self._microseconds(definite=True)
        pays = costs["petsc"] == min(costs.values())
        if self._ranks == 1 or self._size > _MOST_COPIED_DOFS or not pays:
            return {}
        return {
            "ksp_type": "preonly",
            "pc_type": "redundant",
            "redundant_pc_type": "cholesky",
            "redundant_pc_factor_mat_ordering_type": "nd",
            "redundant_pc_factor_zeropivot": 1e-300,
        }

    @property
    def _factors_fit(self) -> bool:
        return self._size <= _MOST_DIRECT_DOFS.get(self._dim, self._size)

    def _microseconds(self, definite: bool) -> dict[str, float]:
        """Return each solver's time for the work, from fits to P1 diffusion on one machine.

        A row holds the time of the first set-up, of each further one, and of a solve.
        """
        n, (factorizations, solves, digits), element = float(self._size), self.work, self._element
        if self._dim == 3:
            times = {
                "petsc": (0.011 * n**2, 0.004 * n**2, 0.0045 * n**1.5),
                "mumps": (8.5e-4 * n**2 + 6 * n, 8e-4 * n**2, 0.0045 * n**1.5 + 200),
            }
        else:
            fill = n ** ((self._dim + 1) / 2)
            times = {
                "petsc": (0.04 * fill, 0.013 * fill, 0.1 * n),
                "mumps": (8.5 * n, 2.6 * n, 0.28 * n + 200),
            }
        # Multigrid slows down with each way in which a matrix differs from that of those fits.
        handicap = 1.3 * max(element.embedded_superdegree, 1) ** 1.5 * (1 if definite else 2)
        handicap *= (5 if element.block_size > 1 else 1) * (5 if element.discontinuous else 1)
        share = n / self._ranks**0.5  # it gains more from ranks than factors do
        times["gamg"] = (2 * self._dim * share, 2 * share, 0.12 * digits * handicap * share)
        return {
            name: first + (factorizations - 1) * further + solves * solve
            for name, (first, further, solve) in times.items()
        }


def _pivoting_package() -> str:
    return next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), "petsc")
