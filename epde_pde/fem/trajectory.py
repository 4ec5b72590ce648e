"""The steps of a run so far: on all dofs, or in a subspace."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError, log
from epde_pde.fem.backend.memory import check_memory
from epde_pde.fem.backend.parallel import one_blas_thread
from epde_pde.fem.forms.order_field import TooFewNodes
from epde_pde.fem.la.subspace import MOST_VECTORS, Full, Subspace
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.projection import Projection, Unsuited
from epde_pde.fem.solvers.reduced_step import ReducedStep, RepeatSteps
from epde_pde.fem.system import System
from epde_pde.memories.memory import ModeSample
from epde_pde.stepping.constants import LEAST_GROWTH
from epde_pde.stepping.integrators.adaptive import Settings
from epde_pde.stepping.integrators.choice import integrator_for
from epde_pde.stepping.integrators.driver import Request, Trajectory
from epde_pde.stepping.integrators.integrator import Integrator
from epde_pde.stepping.methods.radau import Radau
from epde_pde.stepping.methods.records import Setup
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.state import State
from epde_pde.stepping.terms import Entries, Index, Term
from epde_pde.stepping.tree import Data, Transform, Vectors

FINEST_FRACTION = 1e-9  # of the span: the earliest adaptive result, unless one is asked for
_MOST_TRIES = 6
# With moving data each step passes over all vectors, so they are narrowed while there is room.
_LEAST_FILL, _FILL_GROWTH = 0.35, 2.5
_MOST_SKIPPED = 500  # times max_step; an interrupt undoes all of them
# A full subspace drops what is below this share of the tolerance, and must keep at most this share.
_NEGLIGIBLE, _MOST_KEPT = 1e-4, 0.7


class Origin(NamedTuple):
    """How a run began. Its modes serve from ``resolution`` to ``horizon``, to this ``rtol``."""

    scheme: Scheme
    terms: Sequence[Term]
    initial: Array
    resolution: float
    horizon: float
    rtol: float

    def integrator(self, setup: Setup, plan: Plan, warned: set[str], costly: bool) -> Integrator:
        """Return one for this ``setup``, in which a factorization may be ``costly``."""
        settings = Settings(FINEST_FRACTION, self.resolution, LEAST_GROWTH[costly])
        return integrator_for(self.scheme.on(setup, plan), plan, warned, settings)


@dataclass(frozen=True)
class FullTrajectory(Trajectory):
    """A trajectory whose vectors hold all dofs."""

    system: System
    origin: Origin
    hands_over_on: ClassVar[tuple[type[Exception], ...]] = (TooFewNodes,)

    @staticmethod
    def of(system: System, plan: Plan, origin: Origin, data: Data | None) -> FullTrajectory:
        """Return one at the ``origin``, or in the state that has these ``data``."""
        system.expect_full_steps(plan)
        parts = system.problem, origin.terms, origin.initial, system.norm, system.stats
        setup = Setup(*parts, compressed=True, watched=system.shown.fields)
        integrator = origin.integrator(setup, plan, system.warned, costly=True)
        state = integrator.resumed(data) if data else integrator.start()
        return FullTrajectory(integrator, state, system, origin)

    def stepped(self, request: Request) -> FullTrajectory:
        if self.system.is_in_step:
            self._resume_solvers()
        self.system.is_in_step = True
        try:
            with one_blas_thread():
                following = self._stepped(request)
        except self.hands_over_on as failure:
            following = self._successor(failure)
        self.system.is_in_step = False
        return following

    def sample(self, term: int, t: float) -> ModeSample:
        """Return the modes of a term at a time ``t`` of the last step, for `on_dofs`."""
        return self.integrator.method.sample(self.state, term, self.before_end(t))

    def on_dofs(self, vector: Array, term: int | None = None) -> Array:
        """Return a ``vector`` of the state, for the unknown or a ``term``, on its dofs."""
        return vector

    def data(self) -> Data:
        """Return all that later steps depend on, with vectors on the dofs."""
        return self.state.map(
            lambda own: own._replace(rows=(self.on_dofs(row, own.term) for row in own.rows))
        )

    def _stepped(self, request: Request) -> FullTrajectory:
        stop, next_result, *_, breaks = request
        is_slow = self.integrator.steps_stay_short(self.state, stop)
        if is_slow and (radau := self._handed_over("BDF's steps stay short")):
            return radau
        return self.at(self.integrator.step(self.state, stop, next_result, breaks))

    def _handed_over(self, reason: str) -> FullTrajectory | None:
        """Return the same trajectory for Radau to go on with, if that is allowed and fits."""
        system, plan, state = self.system, self.integrator.plan, self.state
        if not (scheme := system.radau_in_reserve(plan)):
            return None
        vectors = sum(scheme.stored_vectors(memory.lift) for memory in state.memories)
        try:
            check_memory(vectors * system.length, vectors, system.comm)
        except MemoryError:
            return None
        log.info("Radau of order %d takes over at t = %g, as %s", scheme.order, state.t, reason)
        system.change_scheme(plan, scheme)
        system.single.start(self.origin.initial)
        new = FullTrajectory.of(system, plan, self.origin._replace(scheme=scheme), None)
        radau = new.integrator.method
        assert isinstance(radau, Radau)
        if not state.steps:
            return new
        return new.at(radau.taken_over(self.integrator.method, state, state.control.last_h))

    def _resume_solvers(self) -> None:
        self.system.problem.resume(self.state.problem)

    def _successor(self, failure: Exception) -> FullTrajectory:
        """Return what can take the step that ``failure`` has stopped."""
        system, plan = self.system, self.integrator.plan
        if isinstance(failure, TooFewNodes):
            system.widen_orders(plan, self.origin.scheme)
            system.single.start(self.origin.initial)
        data = self.data() if self.state.steps else None
        return FullTrajectory.of(system, plan, self.origin, data)


@dataclass(frozen=True)
class ReducedTrajectory(FullTrajectory):
    """A trajectory whose vectors are coordinates in a subspace that holds u₀.

    ``places`` has the coordinates of each term. The subspace is narrowed beyond ``most_fill``, if
    the trajectory ``has_moved`` since it last was.
    """

    problem: ReducedStep
    places: dict[int | None, Index]
    most_fill: float
    has_moved: bool = False
    hands_over_on = TooFewNodes, Full, Unsuited, ConvergenceError

    @classmethod
    def on(
        cls, projection: Projection, system: System, plan: Plan, origin: Origin
    ) -> ReducedTrajectory:
        """Return one at the ``origin``."""
        subspace, terms = projection.subspace, []
        places: dict[int | None, Index] = {None: slice(None)}
        for number, term in enumerate(origin.terms):
            own = subspace.places(system.norm.count + number)
            places[number] = slice(None) if term.operand.is_unknown else own
            terms.append(term._replace(operand=Entries(places[number], subspace.length)))
        initial = subspace.project(origin.initial)
        problem = ReducedStep(projection, terms, initial, plan.span)
        watched = system.shown.fields
        setup = Setup(problem, terms, initial, projection.norm, system.stats, False, watched)
        integrator = origin.integrator(setup, plan, system.warned, costly=False)
        most_fill = _FILL_GROWTH * subspace.fill
        return cls(integrator, integrator.start(), system, origin, problem, places, most_fill)

    def resumed(self, data: Data, transform: Transform | None = None) -> ReducedTrajectory:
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
        rows = []
        for row in vectors.rows:
            whole = np.zeros(self._subspace.owned)
            whole[self._dofs(vectors.term)] = row
            rows.append(self._subspace.absorb(whole)[self.places[vectors.term]])
        return vectors._replace(rows=rows)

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

    def _resume_solvers(self) -> None:
        super()._resume_solvers()
        self.problem.projection.forget_data()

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


def trajectory_for(
    system: System, plan: Plan, origin: Origin, data: Data | None = None
) -> FullTrajectory:
    """Return a trajectory at its origin or with saved ``data``; in a subspace if that pays."""
    system.read_orders(plan, origin.scheme, [term.memory for term in origin.terms])
    system.single.start(origin.initial)
    if system.reducible(origin.scheme, plan):
        try:
            projection = _projection(system, origin.initial)
            reduced = ReducedTrajectory.on(projection, system, plan, origin)
            reduced = reduced.resumed(data) if data else reduced
        except (Full, MemoryError, Unsuited) as reason:
            log.info("The steps are not taken in a subspace: %s", reason)
        else:
            log.info("The steps are taken in a subspace")
            return reduced
    return FullTrajectory.of(system, plan, origin, data)


def _projection(system: System, initial: Array) -> Projection:
    """Return the problem on a subspace that holds the ``initial`` values, or raise `Unsuited`."""
    assert isinstance(system.problem, LinearStep)
    sets = [*(system.norm.fields.entries or ()), *system.indices, system.data.boundary.dofs]
    subspace = Subspace(sets, system.length, 64 if system.data.may_move else 8, system.comm)
    # Each term has a dense matrix over the coordinates of all fields, and each step reads them all.
    entries = (len(system.residual.terms) + 1) * subspace.length**2
    if entries > MOST_VECTORS * system.space.size:
        raise Unsuited("with so many fields and terms, its matrices would outweigh its vectors")
    check_memory(2 * (MOST_VECTORS * system.length + entries), MOST_VECTORS, system.comm)
    subspace.absorb(initial)
    return Projection(system.problem, subspace)
