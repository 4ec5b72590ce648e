"""Functions of L = M⁻¹ K, for a stiffness matrix K and a mass matrix M, by shifted solves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count, islice

import numpy as np
from petsc4py import PETSc
from scipy.linalg import eigh

from epde_pde.checks import Array
from epde_pde.errors import StepFailure, log
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.la import matrices
from epde_pde.fem.la.defaults import Defaults, Work
from epde_pde.fem.la.krylov import Ksp
from epde_pde.fem.la.options import Options
from epde_pde.lift.rational import RationalBasis
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.problem import Stats

# An end of the spectrum takes so many iterations, and is then moved outward by this factor. An
# eigenvalue beyond that would have outgrown all others, even from a share of 1e-7 in the start.
_ITERATIONS, _MARGIN = 12, 2.0
_GAP = 10.0  # inverse iteration counts only with a shift this far below what it finds
_MOST_PIECES = 50  # of a mesh; each takes a vector
_ROUNDING = 100 * EPS  # of an eigenvalue, beside the diagonal; and the most that a solve can give


class Pencil:
    """The symmetric matrices ``stiffness`` and ``mass``, on some dofs of a scalar ``space``.

    Its solvers take the ``options``, and suit the ``work`` that each will do.

    Attributes
    ----------
    null
        The eigenvectors for 0, as orthonormal rows: one for each piece of the mesh with no wall.
    basis
        Rational functions for all other eigenvalues.
    """

    def __init__(
        self,
        stiffness: PETSc.Mat,
        mass: PETSc.Mat,
        space: ProductSpace,
        options: Options,
        work: Work,
        comm: MpiCommunicator,
        stats: Stats,
    ) -> None:
        self.stiffness, self.mass, self.comm, self._stats = stiffness, mass, comm, stats
        self._space, self._options, self._work = space, options, work
        self._right, self._solution = map(comm.own, mass.createVecs())
        self._solvers: dict[float, Ksp] = {}
        self._diagonals = matrices.diagonal(stiffness), matrices.diagonal(mass)
        self.null: Array = np.zeros((0, mass.getLocalSize()[0]))
        self.null_loads = self.null
        self._mass_solver = comm.own(_conjugate_gradients(mass))
        low, pole = self._lowest()
        high = self._highest() if len(self.null) < mass.getSize()[0] else low
        self.basis = RationalBasis.between(low / _MARGIN, high * _MARGIN, pole)
        log.info("fractional_laplacian has eigenvalues from %.3g to %.3g", low, high)

    def function(self, coefficients: Array, values: Array, rtol: float) -> Array:
        """Return Σ coefficients_n φ_n(L) ``values``, without any part in `null`."""
        parts = zip(coefficients, self.cascade(values, rtol), strict=False)
        return self.without_null(sum((a * part for a, part in parts), np.zeros(len(values))))

    def cascade(self, values: Array, rtol: float) -> Iterator[Array]:
        """Yield φ_n(L) ``values`` for n = 0, 1, ... Each takes a solve, to ``rtol``."""
        yield (values := self.without_null(values))
        poles = self.basis.poles
        for number in count():
            pole = float(poles[number % len(poles)])
            yield (part := 2 * pole * self._shifted_solve(pole, values, rtol))
            values = values - part

    def over_mass(self, load: Array, rtol: float) -> Array:
        """Return M⁻¹ ``load``."""
        self._right.array_w[:] = load
        self._mass_solver.setTolerances(rtol=max(rtol, _ROUNDING))
        self._mass_solver.solve(self._right, self._solution)
        if self._mass_solver.getConvergedReason() < 0:
            raise StepFailure("fractional_laplacian was given NaN or infinity")
        return self._solution.array_r.copy()

    def without_null(self, values: Array) -> Array:
        """Return ``values`` less their mean in each piece that has no wall."""
        if not len(self.null):
            return values
        return values - self.comm.sum(self.null_loads @ values) @ self.null

    def rayleigh_quotient(self, vector: Array) -> float:
        """Return the mean eigenvalue of a ``vector``."""
        local = [vector @ matrices.times(each, vector) for each in (self.stiffness, self.mass)]
        energy, square = self.comm.sum(np.array(local))
        return float(energy / square)

    @cached_property
    def ritz_pairs(self) -> tuple[Array, Array]:
        """Two mean eigenvalues for each pole, and orthonormal rows that lie around them."""
        vectors = self.null
        size = min(2 * len(self.basis.poles) + 1, self.mass.getSize()[0] - len(vectors))
        for part in islice(self.cascade(self._random(), 1e-8), size):
            vectors = self._extended(vectors, part)
        vectors = vectors[len(self.null) :]
        images = np.reshape([matrices.times(self.stiffness, z) for z in vectors], vectors.shape)
        values, rotation = self.comm.broadcast(eigh(self.comm.sum(vectors @ images.T)))
        return np.maximum(values, self.basis.low), rotation.T @ vectors

    def _highest(self) -> float:
        vector = self._random()
        for _ in range(_ITERATIONS):
            vector = self._normalized(self.over_mass(matrices.times(self.stiffness, vector), 1e-2))
        return self.rayleigh_quotient(vector)

    def _lowest(self) -> tuple[float, float]:
        """Find `null`. Return the least other eigenvalue, and the shift that has shown it."""
        size = self.mass.getSize()[0]
        stiffness, mass = self.comm.sum(np.sum(self._diagonals, axis=1))
        if not stiffness > 0:
            return 1.0, 1.0
        lowest = stiffness / mass / size ** (2 / self._space.largest.mesh.topology.dim)
        shift, ones = lowest / (3 * _GAP), np.ones(len(self._diagonals[0]))
        leak = np.abs(matrices.times(self.stiffness, ones)) > _ROUNDING * self._diagonals[0]
        if not self.comm.any(leak.any()):
            self._add_null(ones)
        vector = self._random()
        while len(self.null) < size:
            vector = self._inverse_iteration(shift, vector)
            lowest = self.rayleigh_quotient(vector)
            if lowest <= _ROUNDING * self.comm.sum(np.array([self._diagonals[0] @ vector**2]))[0]:
                self._add_null(self._inverse_iteration(shift, vector))
                vector = self._random()
            elif lowest < _GAP * shift:
                self.comm.disown(self._solvers.pop(shift).comm)
                shift = lowest / (3 * _GAP)
            else:
                break
        return max(lowest, _GAP * shift), shift

    def _inverse_iteration(self, shift: float, vector: Array) -> Array:
        for _ in range(_ITERATIONS // 2):  # the gap makes it more than twice as quick
            solution = self._shifted_solve(shift, self.without_null(vector), 1e-8)
            vector = self._normalized(self.without_null(solution))
        return vector

    def _add_null(self, vector: Array) -> None:
        if len(self.null) == _MOST_PIECES:
            raise ValueError(
                f"fractional_laplacian finds more than {_MOST_PIECES} separate pieces with no "
                "wall. See that its coefficient is positive everywhere, and the mesh connected."
            )
        self.null = self._extended(self.null, vector)
        self.null_loads = np.array([matrices.times(self.mass, each) for each in self.null])

    def _extended(self, rows: Array, vector: Array) -> Array:
        """Return orthonormal ``rows`` with one more, so that they span ``vector``."""
        for _ in range(2):
            vector = vector - self.comm.sum(rows @ matrices.times(self.mass, vector)) @ rows
            vector = self._normalized(vector)
        return np.vstack([rows, vector])

    def _normalized(self, vector: Array) -> Array:
        square = self.comm.sum(np.array([vector @ matrices.times(self.mass, vector)]))[0]
        return vector / (math.sqrt(square) or 1.0)

    def _random(self) -> Array:
        """Return a vector with about the same share of each eigenvector."""
        masses = self._diagonals[1]
        return irregular(len(masses), self.comm.rank + len(self.null)) / np.sqrt(masses)

    def _shifted_solve(self, shift: float, values: Array, rtol: float) -> Array:
        """Return (L + ``shift``)⁻¹ ``values``."""
        solver = self._solvers.get(shift) or self._new_solver(shift)
        self._solution.array_w[:] = values
        self.mass.mult(self._solution, self._right)
        self._solution.zeroEntries()
        solver.solve(self._right, self._solution, max(rtol, _ROUNDING))
        return self._solution.array_r.copy()

    def _new_solver(self, shift: float) -> Ksp:
        owner = self.comm.branch()
        matrix = owner.own(self.stiffness.copy())
        matrix.axpy(shift, self.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        options = self._options.within("fractional_laplacian_")
        options.given = options.given or Defaults(self._space, {}, self._work).whole_copies()
        solver = Ksp(matrix, self._space, options, owner, Stats(), rtol=_ROUNDING, work=self._work)
        solver.set_up()
        self._stats.factorizations += 1
        self._solvers[shift] = solver
        return solver


def _conjugate_gradients(mass: PETSc.Mat) -> PETSc.KSP:
    """The diagonal leaves a mass matrix with a small condition number, on any mesh."""
    solver = PETSc.KSP().create(mass.comm)
    solver.setOperators(mass)
    solver.setType(PETSc.KSP.Type.CG)
    solver.getPC().setType(PETSc.PC.Type.JACOBI)
    solver.setTolerances(atol=1e-300, divtol=1e300)
    return solver
