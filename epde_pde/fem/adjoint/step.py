"""The adjoint of one solve: linear equations for its multipliers."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.adjoint.lagrangian import Lagrangian
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.la import matrices
from epde_pde.fem.la.border import border_for
from epde_pde.fem.la.free_modes import FreeModes
from epde_pde.fem.la.krylov import Ksp
from epde_pde.fem.la.linear_solver import NOT_FINITE, LinearSolver
from epde_pde.fem.la.stages import StageSolver
from epde_pde.fem.solvers.affine_part import StoredBlocks
from epde_pde.fem.solvers.newton_step import AFFORDABLE_ITERATIONS, GAIN_DRIFT
from epde_pde.fem.system import System
from epde_pde.stepping.adjoint.compression import CompressedVectors
from epde_pde.stepping.adjoint.replay import Solve
from epde_pde.stepping.convergence import FIRST_RATE, SLOW_RATE
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.problem import StageBasis, Stats

_MOST_ITERATIONS = 100


class Multipliers(NamedTuple):
    """The solution of an adjoint step. Each array has a row for each stage.

    Attributes
    ----------
    of_equations
        λ, which is zero in the dofs that are held.
    of_values, of_operands
        μ = (∂F/∂d)ᵀ λ for each row of the derivatives, and ν for each term.
    """

    of_equations: Array
    of_values: list[Array]
    of_operands: list[Array]


class AdjointStep:
    """Solves (∂F/∂u)ᵀ λ + Σ (∂x/∂u)ᵀ ν = sources, where ν = Σ matricesᵀ μ − future in each term.

    The equations are those of each stage's own u and data. They are solved by iterating with the
    factors of a transposed Jacobian, which are kept while they serve. ``vectors`` holds u.
    """

    def __init__(
        self,
        system: System,
        lagrangian: Lagrangian,
        vectors: CompressedVectors,
        comm: MpiCommunicator,
    ) -> None:
        self._system, self._lagrangian, self._vectors = system, lagrangian, vectors
        self._comm, options = comm, copy.deepcopy(system.options)
        setup, space, self.stats = system.single.setup, system.space, Stats()
        ksp = Ksp(
            comm.own(lagrangian.transposed.new_matrix()), space, options, comm,
            self.stats, rtol=setup.linear_rtol, work=setup.work, blocks=border_for(space, comm),
        )  # fmt: skip
        norm = system.norm.of_first(system.norm.count - len(system.residual.operands), space.owned)
        free = FreeModes(space, comm, setup.assembler)
        is_regular = not system.single.solver.free.modes  # then no vector is taken for a null one
        self._solver = LinearSolver(ksp, free, norm, comm, lambda vector: is_regular)
        basis = system.scheme.basis
        self._has_stages = basis.stages > 1
        self._stages = StageSolver(self._solver, StageBasis(basis.from_stages.T, basis.to_stages.T))
        self._linear = StoredBlocks(setup.assembler.linear, comm, self.stats)
        self._masses: dict[int, PETSc.Mat] = {}
        self._weights: Array | None = None  # of the blocks in the solver's matrix, while it serves
        self._revision = self._solved_revision = 0  # how often the stored blocks have changed
        self._earlier: list[Array] = []
        self._rounding = 100 * EPS  # of λ, as far as the iterations have shown it

    def solve(
        self, solve: Solve, sources: Array, futures: Sequence[Array], tolerance: float
    ) -> Multipliers:
        """Return the multipliers to this relative ``tolerance``, or raise `StepFailure`."""
        self._solve, self._sources, self._futures = solve, sources, futures
        self._fields: Array | None = None
        self._shown: int | None = None
        values = self._linear_solution() if self._system.is_linear else None
        if values is None:
            values = self._iterated(tolerance)
        self._earlier = [values, *self._earlier[:1]]
        return self._completed(values)

    def residual(self, multipliers: Multipliers) -> Array:
        """Return what they leave of the sources. In a held dof, that is ∂J/∂(its value)."""
        owned, rows = self._system.space.owned, []
        for stage, pull in self.stages(multipliers, bool(self._lagrangian.by_unknown)):
            values = multipliers.of_equations[stage]
            row = (self._sources[stage] - pull - self._lagrangian.by_unknown())[:owned]
            if 0 in self._linear.blocks and self._is_nonzero:
                row -= matrices.times(self._linear.blocks[0], values, transposed=True)
            rows.append(row)
        return np.array(rows)

    def stages(self, multipliers: Multipliers, fills: bool) -> Iterator[tuple[int, Array]]:
        """Bring the data to each stage in turn, and the functions too if it ``fills`` them.

        Yield the stage, and the sum of each term's ν as one vector.
        """
        system, lagrangian = self._system, self._lagrangian
        for stage, values in enumerate(multipliers.of_equations):
            pull = np.zeros(system.length)
            for index, own in zip(system.indices, multipliers.of_operands, strict=True):
                pull[index] += own[stage]
            self._show(stage, fills)
            if fills:
                lagrangian.set_multipliers(values)
                lagrangian.set_operand_multipliers(pull)
            yield stage, pull

    def _completed(self, values: Array | None) -> Multipliers:
        """Return the multipliers that go with λ, which is zero if its ``values`` are None."""
        system, lagrangian, solve = self._system, self._lagrangian, self._solve
        terms, owned, stages = system.residual.terms, system.space.owned, len(solve.times)
        self._is_nonzero, whole = values is not None, np.zeros((len(terms), stages, system.length))
        for stage, own in enumerate(() if values is None else values):
            self._show(stage, fills := any(lagrangian.by_values))
            if fills:
                lagrangian.set_multipliers(own)
                whole[:, stage] = [derivative() for derivative in lagrangian.by_values]
            for number, block in self._linear.blocks.items():
                if number:
                    whole[number - 1, stage, :owned] += matrices.times(block, own, transposed=True)
        of_values = [rows[:, system.indices[term]] for rows, term in zip(whole, terms, strict=True)]
        of_operands = [-future for future in self._futures]
        for term, matrix, own in zip(terms, solve.matrices, of_values, strict=True):
            of_operands[term] += matrix.T @ own if self._is_nonzero else 0.0
        values = np.zeros((stages, owned)) if values is None else values
        return Multipliers(values, of_values, of_operands)

    def _linear_solution(self) -> Array | None:
        """Return λ from a single solve, or None if the stages have matrices of their own."""
        self._show(0, False)
        first, residual = self._revision, self.residual(self._completed(None))
        if self._revision != self._solved_revision or not self._serves(0.0):
            self._factorize()
        is_exact = first == self._revision and self._solve.decoupled
        return self._correction(residual) if is_exact else None

    def _iterated(self, tolerance: float) -> Array:
        values, last, scale, is_fresh = self._guess(), np.inf, 0.0, False
        needs_factors = not self._serves(GAIN_DRIFT[self._has_stages])
        for count in range(1, _MOST_ITERATIONS):
            residual = self.residual(self._completed(values))
            if needs_factors:
                self._factorize()
                last, is_fresh = np.inf, True
            update = self._correction(residual)
            values = update if values is None else values + update
            sizes = (np.abs(x / self._solver.columns).max(initial=0.0) for x in (update, values))
            size, own = self._comm.maximum(np.array([*sizes]))
            scale = max(own, size if count == 1 else scale)  # λ may be zero, unlike its guess
            rate, last = max(size / last, FIRST_RATE) if last < np.inf else 1.0, size
            allowed = max(tolerance, self._rounding) * scale
            if size <= allowed or size * rate <= allowed * (1 - rate):
                if count > AFFORDABLE_ITERATIONS[self._has_stages]:
                    self._weights = None
                return values
            needs_factors = not is_fresh and count > 1 and rate > SLOW_RATE
            if is_fresh and rate > 1 and size <= self._system.norm.rtol**0.5 * scale:
                self._rounding = 2 * size / scale  # the iteration can gain no more
        raise StepFailure("the iteration for its multipliers did not converge")

    def _guess(self) -> Array | None:
        if self._has_stages or len(self._earlier) < 2:
            return None
        return 2 * self._earlier[0] - self._earlier[1]

    def _correction(self, residual: Array) -> Array:
        if self._comm.any(not np.isfinite(residual).all()):
            raise StepFailure(NOT_FINITE)
        assert self._weights is not None
        self.stats.solves += 1
        update = self._stages.solve(residual, self._masses, self._weights, self._weights_of)
        return np.array([*map(self._solver.free.removed_from, update)])

    def _weights_of(self, row: int) -> list[complex]:
        return [1.0, *(1 / gains[row] for gains in self._solve.gains)]

    def _step_weights(self) -> Array:
        return np.real(self._weights_of(0))

    def _serves(self, drift: float) -> bool:
        kept = self._weights
        return kept is not None and np.abs(self._step_weights() / kept - 1).max() <= drift

    def _factorize(self) -> None:
        """Take the Jacobian of the last stage."""
        form, weights = self._lagrangian.transposed, self._step_weights()
        self._show(len(self._solve.times) - 1, not self._system.is_linear)
        is_kept = self._system.is_linear and self._revision == self._solved_revision
        for number in range(1, len(weights)) if self._has_stages and not is_kept else ():
            if number not in self._masses:
                self._masses[number] = self._comm.own(form.new_matrix())
            form.block(self._masses[number], number)
        form.matrix(self._solver.matrix, weights)
        self._solver.changed(self._system.data.boundary.dofs, weights.tolist())
        self._weights, self._solved_revision = weights, self._revision

    def _show(self, stage: int, fills: bool) -> None:
        system, solve = self._system, self._solve
        system.data.move_to(float(solve.times[stage]))
        self._revision += self._linear.read(system.data.user_turns)
        if fills and stage != self._shown:
            if self._fields is None:
                rows = np.concatenate([[solve.coordinates], *(x.coordinates for x in solve.values)])
                vectors = self._vectors.expanded(np.concatenate(rows))
                self._fields = vectors.reshape(*rows.shape[:2], system.length)
            for function, values in zip(system.residual.unknowns, self._fields, strict=True):
                system.fill(function, values[stage])
            self._shown = stage
