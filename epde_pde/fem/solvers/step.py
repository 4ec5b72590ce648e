"""What a linear and a nonlinear step share: a matrix, and the questions that it can answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import proxy

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.assembly import Assembler
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.la import matrices
from epde_pde.fem.la.border import border_for
from epde_pde.fem.la.defaults import Work
from epde_pde.fem.la.free_modes import FreeModes
from epde_pde.fem.la.krylov import Ksp
from epde_pde.fem.la.linear_solver import LinearSolver
from epde_pde.fem.la.nonlocal_solver import NonlocalSolver
from epde_pde.fem.la.options import Options
from epde_pde.fem.solvers.affine_part import AffinePart
from epde_pde.fem.solvers.laplacians import Laplacians
from epde_pde.fem.solvers.structure import Structure
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.problem import Sample, Stats, StepEquation
from epde_pde.stepping.terms import Index
from epde_pde.stepping.tree import Node


@dataclass(frozen=True, kw_only=True)
class StepSetup:
    """The equations, and how to solve them. The derivative d_i acts on the dofs ``indices[i]``."""

    residual: Residual
    indices: Sequence[Index]
    data: MovingData
    norm: ErrorNorm
    comm: MpiCommunicator
    stats: Stats
    options: Options
    assembler: Assembler
    structure: Structure
    laplacians: Laplacians
    linear_rtol: float
    work: Work


class PetscStep(ABC):
    """A single stage, with the matrix A = Σ weights_i blocks_i for weights 1, 1 / g₁, 1 / g₂, ...

    Block 0 is ∂F/∂u, and block i is the mass matrix ∂F/∂d_i. It answers the questions of a
    `Problem`. The vectors of the steps begin with the dofs, and a residual has only those.

    The last blocks are ∂F/∂w for each fractional Laplacian w. `NonlocalSolver` explains them.
    """

    is_linear = False
    _equation: StepEquation

    def __init__(self, setup: StepSetup) -> None:
        self._indices, self._data = setup.indices, setup.data
        self.setup, self._comm, self._stats = setup, setup.comm, setup.stats
        space, fields = setup.residual.space, setup.norm.count - len(setup.residual.operands)
        self._owned, self._length = space.owned, setup.residual.length
        self._norm = setup.norm.of_first(fields, self._owned)
        self._assembler = setup.assembler
        ksp = Ksp(
            self._new_matrix(), space, setup.options, setup.comm, setup.stats,
            rtol=setup.linear_rtol, work=setup.work,
            blocks=setup.structure.preconditioner(setup.comm) or border_for(space, setup.comm),
        )  # fmt: skip
        this = proxy(self)  # with no cycle, a dropped problem frees its matrices at once
        free = FreeModes(space, self._comm, self._assembler)
        parts = ksp, free, self._norm, self._comm, lambda z: this._has_inertia(z)
        self.laplacians = setup.laplacians
        self.solver = NonlocalSolver(this, *parts) if self.laplacians else LinearSolver(*parts)
        self.affine = AffinePart(setup.assembler, self._owned, setup.comm, setup.stats)
        self.blocks: dict[int, PETSc.Mat] = {}  # none for an empty form
        self.weights: Sequence[float] = []  # of the blocks, in the solver's matrix
        self.matrix_revision = 0  # how often the stored blocks or the Laplacians have changed

    @abstractmethod
    def residual(self, change: Array) -> Array:
        """Return F at this δ, in an array that the next call may reuse."""

    @abstractmethod
    def renew_jacobian(self, change: Array, rescale: bool) -> None:
        """Take the Jacobian at this δ, or raise `StepFailure`."""

    @abstractmethod
    def has_jacobian(self, drift: float = 0.0) -> bool:
        """Say whether the solver holds a Jacobian that serves, for gains within this ``drift``."""

    @abstractmethod
    def drop_jacobian(self) -> None:
        """Note that the solver's Jacobian serves no longer."""

    @abstractmethod
    def resume(self, carried: Any) -> None:
        """Go on from the ``problem`` of a state, and trust nothing that may be half done."""

    def pose(self, equation: StepEquation) -> None:
        """Take up an ``equation``, with the data of its time."""
        self.read(float(equation.times[0]))
        self._equation = equation
        self._step_weights = self.weights_for([float(gain[0]) for gain in equation.gains])

    def weights_for(self, gains: Sequence[Any]) -> list[Any]:
        """Return the weight of each block, in a stage with these ``gains``."""
        return self._all_weights([1.0, *(1 / gain for gain in gains)])

    def _all_weights(self, weights: Sequence[Any]) -> list[Any]:
        """Append those of the Laplacians to the ``weights`` of u and of each d_i."""
        return [*weights, *(each.largest * weights[each.source] for each in self.laplacians)]

    def read(self, now: float) -> bool:
        """Bring `affine` to the time ``now``, and say whether one of its blocks has changed."""
        self._data.move_to(now)
        self.read_laplacians()
        self.matrix_revision += (changed := self.affine.read(self._data.user_turns))
        return changed

    def read_laplacians(self) -> None:
        """Bring the `laplacians` to the data as they stand."""
        self.matrix_revision += self.laplacians.read(self._data.user_turns)

    def data_terms(self) -> Array:
        """Return a sum of the terms of F that may hold data, with the functions as they stand."""
        load = self._assembler.load
        return load.assembled(load.factors()) + self._assembler.nonlinear()

    def completed(self, change: Array) -> Array:
        """Return a δ with these changes of the dofs, in which all else follows from them."""
        return change

    def linearized(self, update: Array) -> Array:
        """Return an ``update`` of the dofs, with what the Jacobian makes of it for all else."""
        return update

    def jacobian_has_held(self, tolerance: Array) -> bool:
        """Say whether the last two residuals already show what `jacobian_holds` would."""
        return False

    def jacobian_holds(self, change: Array, nudge: Array, tolerance: Array) -> bool:
        """Say whether the equations at ``change`` answer a ``nudge`` as the Jacobian says."""
        return True

    def borrowing_u(self) -> AbstractContextManager[None]:
        """Return a context in which `residual` may alter the user's ``u``."""
        return nullcontext()

    def start(self, initial: Array) -> None:
        """Note the ``initial`` values, which settle whatever the equations leave free."""
        self.solver.free.initial = initial[: self._owned]

    def linearize_at(self, values: Array) -> None:  # noqa: B027  (a linear A is the same anywhere)
        pass

    def carried_at_start(self) -> Node | None:
        return None

    def carried_on(self, carried: Any, polynomial: Any) -> Any:
        return carried

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        wholes = [np.zeros(self._length) for _ in shifts]
        for whole, index, shift in zip(wholes, self._indices, shifts, strict=True):
            whole[index] = shift
        return self.linearized(self._solved(self._push(wholes), self.solver.ksp.rough_rtol(rtol)))

    def rounding(self, magnitudes: Array, change: Array) -> Array:
        """Random signs stand in for absolute values, so that plain products will do."""
        before, boundary = self._signs[0], self._data.boundary
        # A boundary value is rounded like u itself, and its derivative takes that over the gain.
        values = before * np.abs(change[: self._owned])
        values[boundary.dofs] += before[boundary.dofs] * np.abs(boundary.values)
        inertia = self.inertia([values] * len(self._indices))
        sample = self.rounding_beside(magnitudes[: self._owned], inertia)
        sample[boundary.dofs] = EPS * boundary.values
        return self.linearized(sample)

    def rounding_beside(self, magnitudes: Array, inertia: Array | float) -> Array:
        """Return what the rounding of ∂F/∂u · u, and of terms like ``inertia``, leaves in δ."""
        before, after = self._signs
        values = before * magnitudes
        values[self.solver.held] = 0
        stiffness = self.solver.times(values) - self.inertia([values] * len(self._indices))
        return self._solved(EPS * after * (np.abs(stiffness) + np.abs(inertia)), rtol=1e-1)

    def inertia(self, changes: Sequence[Array]) -> Array:
        """Return Σ ∂F/∂d_i changes_i / g_i."""
        total = np.zeros(self._owned)
        for number, change in enumerate(self._and_their_images(changes), 1):
            if number in self.blocks:
                total += self.weights[number] * matrices.times(self.blocks[number], change)
        return total

    def difference(self, samples: Sequence[Sample]) -> Array:
        equation, total, gap = self._equation, np.zeros(self._owned), np.zeros(self._length)
        with self.borrowing_u():
            for weight, t, values in samples:
                self._data.note_user_turn()
                self.pose(equation._replace(times=np.array([t])))
                change = self.with_boundary_values(values - equation.base[0])
                total += weight * self.residual(change)
                gap += weight * (self.completed(change) - change)
        return self.linearized(self._solved(total, rtol=1e-1)) - gap

    def with_boundary_values(self, change: Array) -> Array:
        """Return a copy of δ that meets the Dirichlet conditions of the posed equation."""
        boundary, change = self._data.boundary, change.copy()
        change[boundary.dofs] = boundary.values - self._equation.base[0, boundary.dofs]
        return change

    def _new_matrix(self) -> PETSc.Mat:
        return self._comm.own(self._assembler.jacobian.new_matrix())

    def _push(self, shifts: Sequence[Array]) -> Array:
        """Return Σ ∂F/∂d_i shifts_i / g_i, for shifts of the whole operands."""
        return self.inertia(shifts)

    def _and_their_images(self, changes: Sequence[Array]) -> list[Array]:
        """Append to the ``changes`` of each d_i what they make of each w, over its weight."""
        further = np.zeros((len(self.laplacians), len(changes[0])))
        for row, each in zip(further, self.laplacians, strict=True):
            if each.source:
                row[: self._owned] = each(changes[each.source - 1][: self._owned]) / each.largest
        return [*changes, *further]

    def _fields(self, change: Array) -> Array:
        """Return u, d₁, d₂, ... as whole vectors, at this δ."""
        fields, offsets = np.zeros((len(self._indices) + 1, self._length)), self._equation.offsets
        fields[0] = self._equation.base[0] + change
        weights = self._step_weights[1 : len(fields)]
        terms = zip(fields[1:], self._indices, offsets, weights, strict=True)
        for field, index, offset, weight in terms:
            field[index] = weight * (change[index] if offset is None else change[index] + offset[0])
        return fields

    def _and_laplacians(self, fields: Sequence[Array] | Array) -> list[Array]:
        """Append the value of each Laplacian to u, d₁, d₂, ..."""
        images = (each(fields[each.source][: self._owned]) for each in self.laplacians)
        return [*fields, *images]

    def _solved(self, right: Array, rtol: float) -> Array:
        self._stats.solves += 1
        return self.solver.free.removed_from(self.solver.solve(right, rtol=rtol))

    def _masses_of_derivatives(self) -> dict[int, PETSc.Mat]:
        return {n: block for n, block in self.blocks.items() if 0 < n <= len(self._indices)}

    def _has_inertia(self, vector: Array) -> bool:
        columns = self.solver.columns
        shuffled = irregular(self._owned, self._comm.rank) * columns
        shuffled *= self._norm.sizes(vector / columns).max()
        for block in self._masses_of_derivatives().values():
            its, usual = (self._norm.sizes(matrices.times(block, x)) for x in (vector, shuffled))
            if (its > 1e-8 * usual).any():
                return True
        return False

    @cached_property
    def _signs(self) -> tuple[Array, Array]:
        return irregular(self._owned, 2 * self._comm.rank), irregular(
            self._owned, 2 * self._comm.rank + 1
        )
