"""The steps of a linear run so far, in the coordinates of a subspace."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError, log
from epde_pde.fem.backend.memory import check_memory
from epde_pde.fem.forms.order_field import TooFewNodes
from epde_pde.fem.la.subspace import MOST_VECTORS, Full, Subspace
from epde_pde.fem.solvers.galerkin_step import GalerkinStep
from epde_pde.fem.solvers.laplacians import FEW_SOLVES, MANY_SOLVES
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.projection import Projection, Unsuited
from epde_pde.fem.solvers.reduced_step import ReducedStep, RepeatSteps
from epde_pde.fem.solvers.spectral_projection import SpectralProjection
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import FullTrajectory, Origin
from epde_pde.stepping.integrators.driver import Request
from epde_pde.stepping.methods.records import Setup
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.state import State
from epde_pde.stepping.terms import Entries, Index
from epde_pde.stepping.tree import Data, Transform, Vectors

_MOST_TRIES = 6
# With moving data each step passes over all vectors, so they are narrowed while there is room.
_LEAST_FILL, _FILL_GROWTH = 0.35, 2.5
_MOST_SKIPPED = 500  # times max_step; an interrupt undoes all of them
# A full subspace drops what is below this share of the tolerance, and must keep at most this share.
_NEGLIGIBLE, _MOST_KEPT = 1e-4, 0.7


@dataclass(frozen=True)
class ProjectedTrajectory(FullTrajectory, ABC):
    """A trajectory whose vectors are coordinates in a subspace that holds u₀.

    ``places`` has the coordinates of each term.
    """

    problem: GalerkinStep
    places: dict[int | None, Index]
    kind_of_step: ClassVar[type[GalerkinStep]] = GalerkinStep
    hands_over_on = TooFewNodes, Full, Unsuited, ConvergenceError

    @staticmethod
    @abstractmethod
    def suits(system: System, plan: Plan, scheme: Scheme) -> bool:
        """Say whether it is worth a try."""

    @staticmethod
    @abstractmethod
    def projection_for(full: LinearStep, system: System, plan: Plan, origin: Origin) -> Projection:
        """Return the problem on a subspace that holds the initial values, or raise `Unsuited`."""

    @classmethod
    def on(cls, projection: Projection, system: System, plan: Plan, origin: Origin) -> Self:
        """Return one at the ``origin``."""
        subspace, terms = projection.subspace, []
        places: dict[int | None, Index] = {None: slice(None)}
        for number, term in enumerate(origin.terms):
            own = subspace.places(system.norm.count + number)
            places[number] = slice(None) if term.operand.is_unknown else own
            terms.append(term._replace(operand=Entries(places[number], subspace.length)))
        initial = subspace.project(origin.initial)
        problem = cls.kind_of_step(projection, terms, initial, plan.span)
        watched = system.shown.fields
        setup = Setup(problem, terms, initial, projection.norm, system.stats, False, watched)
        integrator = origin.integrator(setup, plan, system.warned, costly=False)
        return cls(integrator, integrator.start(), system, origin, problem, places)

    def resumed(self, data: Data, transform: Transform | None = None) -> Self:
        """Return the trajectory that has these ``data`` on the dofs, or raise `Full`."""
        return self.at(self.integrator.resumed(data, transform or self._in_coordinates))

    def value(self) -> Array:
        """Boundary values that have only been rounded on their way are made exact again."""
        value, boundary = self.on_dofs(self.state.value), self.system.data.boundary
        held, exact = value[boundary.dofs], boundary.values
        rounded = np.abs(held - exact) <= 1e-11 * np.abs(exact).max(initial=0.0)
        value[boundary.dofs] = np.where(rounded, exact, held)
        return value

    def on_dofs(self, vector: Array, term: int | None = None) -> Array:
        coordinates = np.zeros(self._subspace.length)
        coordinates[self.places[term]] = vector
        return self._subspace.expand(coordinates)[self._dofs(term)]

    @property
    def _subspace(self) -> Subspace:
        return self.problem.projection.subspace

    def _dofs(self, term: int | None) -> Index:
        return slice(None) if term is None else self.system.indices[term]

    def _in_coordinates(self, vectors: Vectors) -> Vectors:
        def padded(row: Array) -> Array:
            whole = np.zeros(self._subspace.owned)
            whole[self._dofs(vectors.term)] = row
            return whole

        rows = self._coordinates(map(padded, vectors.rows))
        return vectors._replace(rows=[row[self.places[vectors.term]] for row in rows])

    @abstractmethod
    def _coordinates(self, rows: Iterable[Array]) -> list[Array]:
        """Return those of some vectors of a saved state."""

    def _resume_solvers(self) -> None:
        super()._resume_solvers()
        self.problem.projection.forget_data()


@dataclass(frozen=True)
class ReducedTrajectory(ProjectedTrajectory):
    """Its subspace grows with the residual of the steps.

    It is narrowed beyond ``most_fill``, if the trajectory ``has_moved`` since it last was.
    """

    problem: ReducedStep
    most_fill: float = 0.0
    has_moved: bool = False
    kind_of_step = ReducedStep

    @staticmethod
    def suits(system: System, plan: Plan, scheme: Scheme) -> bool:
        return system.reducible(scheme, plan)

    @staticmethod
    def projection_for(full: LinearStep, system: System, plan: Plan, origin: Origin) -> Projection:
        full.laplacians.expect(MANY_SOLVES)
        subspace = _subspace(
            system, origin.initial, 64 if system.data.may_move else 8, MOST_VECTORS
        )
        if _entries(system, subspace) > MOST_VECTORS * system.space.size:
            raise Unsuited("with so many fields and terms, its matrices would outweigh its vectors")
        return Projection(full, subspace)

    @classmethod
    def on(cls, projection: Projection, system: System, plan: Plan, origin: Origin) -> Self:
        trajectory = super().on(projection, system, plan, origin)
        return replace(trajectory, most_fill=_FILL_GROWTH * projection.subspace.fill)

    def _coordinates(self, rows: Iterable[Array]) -> list[Array]:
        return [*map(self._subspace.absorb, rows)]

    def _stepped(self, request: Request) -> FullTrajectory:
        """Steps that nobody sees need fewer vectors, so they are all taken, or all undone."""
        integrator, (stop, next_result, may_skip_steps, tick, breaks) = self.integrator, request
        may_move, until = self.system.data.may_move, -math.inf
        if may_move and self.has_moved and self._subspace.fill > max(self.most_fill, _LEAST_FILL):
            raise Full
        if may_skip_steps and not may_move:
            until = min(stop, next_result, self.state.t + _MOST_SKIPPED * integrator.plan.max_step)
        self.problem.next_result = until

        def step(state: State) -> State:
            if self.system.stats.solves > 2 * state.steps + MOST_VECTORS:
                raise Unsuited("it takes more solves than steps on all dofs would")
            return integrator.step(state, stop, next_result, breaks)

        for _ in range(_MOST_TRIES):
            with suppress(RepeatSteps):
                state = step(self.state)
                # BDF would stir up the fastest modes, which Radau would then have to follow.
                oscillates = self.problem.oscillates and not self.state.steps
                if oscillates and (radau := self._handed_over("the problem oscillates")):
                    return radau
                while state.t < until or (integrator.is_warming_up(state) and state.t < stop):
                    tick(state.t)
                    state = step(state)
                return replace(self, state=state, has_moved=True)
        raise Unsuited("its early steps keep falling short")

    def _successor(self, failure: Exception) -> FullTrajectory:
        if isinstance(failure, Full) and self.has_moved and (narrow := self._narrowed()):
            return narrow
        log.info("The subspace ends at t = %g: %s", self.state.t, failure)
        return super()._successor(failure)

    def _narrowed(self) -> ReducedTrajectory | None:
        """Keep only the directions that the present state needs, if that frees enough of them."""
        method, scale, length = self.integrator.method, self.state.scale, self._subspace.length
        rows = [*self.interpolant().values, self._subspace.project(self.origin.initial)]
        for number, (memory, operand, _) in enumerate(method.terms):  # what each mode adds to u
            modes = method.sample(self.state, number, 0.0).modes(np.diag(memory.importance))
            rows.extend(operand.embed(modes))
        negligible = method.norm.spread(_NEGLIGIBLE * scale.tolerance(scale.last))
        projection, transfer = self.problem.projection.narrowed(np.array(rows), negligible)
        if projection.subspace.fill > _MOST_KEPT:
            return None

        def moved(vectors: Vectors) -> Vectors:
            places = np.arange(length)[self.places[vectors.term]]
            rows = np.reshape(list(vectors.rows), (-1, len(places)))
            return vectors._replace(rows=rows @ transfer[np.ix_(places, places)].T)

        narrow = ReducedTrajectory.on(projection, self.system, self.integrator.plan, self.origin)
        return narrow.resumed(self.state.map(), moved)


@dataclass(frozen=True)
class SpectralTrajectory(ProjectedTrajectory):
    """Its subspace is made beforehand, from the data and a fractional Laplacian."""

    @staticmethod
    def suits(system: System, plan: Plan, scheme: Scheme) -> bool:
        return system.may_be_spectral(scheme, plan)

    @staticmethod
    def projection_for(full: LinearStep, system: System, plan: Plan, origin: Origin) -> Projection:
        full.laplacians.expect(FEW_SOLVES)
        subspace = _subspace(system, origin.initial, 8, 2 * MOST_VECTORS)
        memories = [term.memory for term in origin.terms]
        times = plan.window(origin.resolution).shortest, plan.span
        return SpectralProjection(full, subspace, memories, origin.initial, times)

    def resumed(self, data: Data, transform: Transform | None = None) -> Self:
        if data["steps"]:  # at the start itself, the data may have no value
            self.problem.projection.read(data["t"])
        return super().resumed(data, transform)

    def _coordinates(self, rows: Iterable[Array]) -> list[Array]:
        """A vector from other data would need a Krylov space of its own."""
        subspace, norm = self._subspace, self.system.norm
        coordinates, size, lost = [], 0.0, 0.0
        for row in rows:
            coordinates.append(own := subspace.project(row))
            size = max(size, norm.sizes(row).max())
            lost = max(lost, norm.sizes(row - subspace.expand(own)).max())
        if lost > norm.rtol * size:
            raise Unsuited("its state does not come from the present data")
        return coordinates

    def _stepped(self, request: Request) -> FullTrajectory:
        stop, next_result, *_, breaks = request
        return self.at(self.integrator.step(self.state, stop, next_result, breaks))

    def _successor(self, failure: Exception) -> FullTrajectory:
        log.info("The Krylov space of the data ends at t = %g: %s", self.state.t, failure)
        plan, data = self.integrator.plan, self.data if self.state.steps else lambda: None
        return _first_of([ReducedTrajectory], self.system, plan, self.origin, data)


def trajectory_for(
    system: System, plan: Plan, origin: Origin, data: Data | None = None
) -> FullTrajectory:
    """Return a trajectory at its origin or with saved ``data``; in a subspace if that pays."""
    system.read_orders(plan, origin.scheme, [term.memory for term in origin.terms])
    system.single.start(origin.initial)
    return _first_of([SpectralTrajectory, ReducedTrajectory], system, plan, origin, lambda: data)


def _first_of(
    kinds: Sequence[type[ProjectedTrajectory]],
    system: System,
    plan: Plan,
    origin: Origin,
    data: Callable[[], Data | None],
) -> FullTrajectory:
    """Return the first of these ``kinds`` that can take up the run, or else one on all dofs.

    Each try asks for the ``data`` anew, as their vectors may be made only once, on demand.
    """
    for kind in (each for each in kinds if each.suits(system, plan, origin.scheme)):
        assert isinstance(system.single, LinearStep)
        try:
            projection = kind.projection_for(system.single, system, plan, origin)
            reduced = kind.on(projection, system, plan, origin)
            reduced = reduced.resumed(saved) if (saved := data()) else reduced
        except (Full, MemoryError, Unsuited) as reason:
            log.info("The steps are not taken in a subspace: %s", reason)
        else:
            log.info("The steps are taken in a subspace")
            return reduced
    return FullTrajectory.of(system, plan, origin, data())


def _subspace(system: System, initial: Array, few: int, most: int) -> Subspace:
    """Return one that holds the ``initial`` values. `Subspace` explains ``few`` and ``most``."""
    sets = [*(system.norm.fields.entries or ()), *system.indices, system.data.boundary.dofs]
    subspace = Subspace(sets, system.length, few, system.comm, most)
    vectors = most * system.length + _entries(system, subspace)
    check_memory(2 * vectors, most, system.comm)
    subspace.absorb(initial)
    return subspace


def _entries(system: System, subspace: Subspace) -> int:
    """Each term has a dense matrix over the coordinates of all fields, and each step reads them."""
    return (len(system.residual.terms) + 1) * subspace.length**2
