"""The steps of a run so far: on all dofs, or in a subspace."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError, log
from epde_pde.fem.backend.memory import check_memory
from epde_pde.fem.backend.spaces import dof_count
from epde_pde.fem.forms.order_field import TooFewNodes
from epde_pde.fem.la.subspace import MOST_VECTORS, Full, Subspace
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.projection import Projection, Unsuited
from epde_pde.fem.solvers.reduced_step import Premature, ReducedStep
from epde_pde.fem.system import System
from epde_pde.stepping.constants import LEAST_GROWTH
from epde_pde.stepping.integrators.choice import integrator_for
from epde_pde.stepping.methods.records import Setup
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Index, State, Term, Vectors

FINEST_FRACTION = 1e-9  # of the span: the earliest adaptive result, unless one is asked for
_MOST_TRIES = 6
# With moving data each step passes over all vectors, so they are narrowed while there is room.
_LEAST_FILL, _FILL_GROWTH = 0.35, 2.5
_LONGEST_STRIDE = 500  # times max_step; an interrupt undoes a whole stride
# A full subspace drops what is below this share of the tolerance, and must keep at most this share.
_NEGLIGIBLE, _MOST_KEPT = 1e-4, 0.7


class Origin(NamedTuple):
    """How a run began. Its lifts serve from ``resolution`` to ``horizon``, to this ``rtol``."""

    scheme: Scheme
    terms: Sequence[Term]
    initial: Array
    resolution: float
    horizon: float
    rtol: float


class Trajectory:
    """An `integrator` whose vectors hold all dofs."""

    gives_way_on: tuple[type[Exception], ...] = (TooFewNodes,)  # for these it has a `successor`

    def __init__(self, system: System, plan: Plan, origin: Origin) -> None:
        self.origin, self._system = origin, system
        problem = system.problem_for(origin.scheme, plan)
        setup = Setup(
            problem, origin.terms, origin.initial, system.norm, system.stats, True, system.shown
        )
        self._begin(setup, plan)

    def step(
        self, stop: float, next_result: float, watched: bool, look: Callable[[], None]
    ) -> None:
        """Take a step, or many if they are not ``watched``; then call ``look`` between them."""
        self.integrator.step(stop, next_result)

    def successor(self, failure: Exception) -> Trajectory:
        """Return what can take the step that ``failure`` has stopped, once that is undone."""
        system, plan = self._system, self.integrator.plan
        state = self.integrator.steps and _mapped(self.state(), lambda v: np.array(list(v.rows)))
        if isinstance(failure, TooFewNodes):
            system.widen_orders(plan, self.origin.scheme)
            system.problem.start(self.origin.initial)
        successor = Trajectory(system, plan, self.origin)
        if state:
            successor.restore(state)
        successor.integrator.warned = self.integrator.warned
        return successor

    def recover(self) -> None:
        """Trust nothing that an exception may have left half done."""
        self._system.problem.recover()

    def value(self) -> Array:
        """Return u after the last step."""
        return self.integrator.method.value

    def mode(self, term: int, row: int, before: float) -> Array:
        """Return a term's mode y_row, ``before`` the end of the last step."""
        return self.integrator.method.mode(term, row, before)

    def derivative(self, term: int, before: float) -> Array:
        """Return a term's operator applied to u, ``before`` the end of the last step."""
        return self.integrator.method.derivative(term, before)

    def derivatives(self, term: int, before: float, orders: Array) -> Iterable[Array]:
        """Return the `derivative` of a term whose order varies, for each of these ``orders``."""
        return self.integrator.method.derivatives(term, before, orders)

    def state(self) -> State:
        """Return all that later steps depend on, with vectors on the dofs."""
        return {
            self.origin.scheme.method.lower(): self.integrator.method.state(),
            "control": self.integrator.state(),
        }

    def restore(self, state: State) -> None:
        """Take up a `state`."""
        self.integrator.method.restore(state[self.origin.scheme.method.lower()])
        self.integrator.restore(state["control"])

    def _begin(self, setup: Setup, plan: Plan, costly: bool = True) -> None:
        self.integrator = integrator_for(
            self.origin.scheme.on(setup, plan),
            plan,
            finest=FINEST_FRACTION,
            resolution=self.origin.resolution,
            least_growth=LEAST_GROWTH[costly],
        )


class ReducedTrajectory(Trajectory):
    """An `integrator` whose vectors are coordinates in a ``subspace`` that holds u₀."""

    gives_way_on = TooFewNodes, Full, Unsuited, ConvergenceError

    def __init__(self, system: System, plan: Plan, origin: Origin, projection: Projection) -> None:
        self.origin, self._system, self._subspace = origin, system, projection.subspace
        subspace, self._most_fill = projection.subspace, _FILL_GROWTH * projection.subspace.fill
        self._terms, self._has_moved = [], False
        for number, term in enumerate(origin.terms, len(system.norm.noise)):
            places = subspace.places(number)
            entries = slice(None) if isinstance(term.entries, slice) else places
            self._terms.append(Term(term.lift, entries, np.zeros((0, len(places)))))
        initial = subspace.project(origin.initial)
        self._problem = ReducedStep(projection, self._terms, initial, plan.span)
        setup = Setup(
            self._problem, self._terms, initial, projection.norm, system.stats, False, system.shown
        )
        self._begin(setup, plan, costly=False)

    def step(
        self, stop: float, next_result: float, watched: bool, look: Callable[[], None]
    ) -> None:
        """Steps that nobody sees need fewer vectors, so they are all taken, or all undone."""
        integrator, until = self.integrator, -math.inf
        crowded = self._has_moved and self._subspace.fill > max(self._most_fill, _LEAST_FILL)
        if crowded and self._system.data.may_move:
            raise Full
        if not watched and not self._system.data.may_move:
            until = min(stop, integrator.t + _LONGEST_STRIDE * integrator.plan.max_step)
        self._problem.unseen_until = until
        start = integrator.snapshot()
        for _ in range(_MOST_TRIES):
            with suppress(Premature):
                integrator.step(stop, next_result)
                while integrator.t < until or (integrator.warming_up and integrator.t < stop):
                    look()
                    integrator.step(stop, next_result)
                self._has_moved = True
                return
            start.restore()
        raise Unsuited("its early steps keep falling short")

    def successor(self, failure: Exception) -> Trajectory:
        successor = self._narrowed() if isinstance(failure, Full) and self._has_moved else None
        if successor is None:
            log.info("The subspace ends at t = %g: %s", self.integrator.t, failure)
            return super().successor(failure)
        successor.integrator.warned = self.integrator.warned
        return successor

    def recover(self) -> None:
        super().recover()
        self._problem.projection.forget_data()

    def value(self) -> Array:
        """Boundary values that have only been rounded on their way are made exact again."""
        value, boundary = self._subspace.expand(super().value()), self._system.data.boundary
        held, exact = value[boundary.dofs], boundary.values
        rounded = np.abs(held - exact) <= 1e-11 * np.abs(exact).max(initial=0.0)
        value[boundary.dofs] = np.where(rounded, exact, held)
        return value

    def mode(self, term: int, row: int, before: float) -> Array:
        return self._on_dofs(super().mode(term, row, before), self._terms[term].entries)

    def derivative(self, term: int, before: float) -> Array:
        return self._on_dofs(super().derivative(term, before), self._terms[term].entries)

    def derivatives(self, term: int, before: float, orders: Array) -> Iterable[Array]:
        rows = super().derivatives(term, before, orders)
        return (self._on_dofs(row, self._terms[term].entries) for row in rows)

    def state(self) -> State:
        def on_dofs(vectors: Vectors) -> Vectors:
            rows = (self._on_dofs(row, vectors.entries) for row in vectors.rows)
            return Vectors(rows, vectors.height, self._dofs(vectors.entries))

        return _mapped(super().state(), on_dofs)

    def restore(self, state: State) -> None:
        """Take up a `state`, or raise `Full`."""

        def in_coordinates(vectors: Vectors) -> Array:
            rows = []
            for row in vectors.rows:
                whole = np.zeros(self._subspace.owned)
                whole[self._dofs(vectors.entries)] = row
                rows.append(self._subspace.absorb(whole))
            return np.reshape(rows, (len(rows), self._subspace.length))[:, vectors.entries]

        bdf = dict(state["bdf"])
        bdf["recent"] = in_coordinates(Vectors(bdf["recent"], 0, slice(None)))
        for number, term in enumerate(self._terms):
            history = bdf[name := f"history{number}"]
            bdf[name] = history | {
                key: in_coordinates(Vectors(history[key], 0, term.entries))
                for key in ("initial", "vectors")
            }
        super().restore(state | {"bdf": bdf})

    def _narrowed(self) -> Trajectory | None:
        """Keep only the directions that the present state needs, if that frees half of them."""
        method, length = self.integrator.method, self._subspace.length
        norm, rows = method.norm, [*self.integrator.interpolant().values, *self._memory()]
        negligible = norm.spread(_NEGLIGIBLE * norm.tolerance(norm.last))
        projection, transfer = self._problem.projection.narrowed(np.array(rows), negligible)
        if projection.subspace.fill > _MOST_KEPT:
            return None

        def moved(vectors: Vectors) -> Array:
            places = np.arange(length)[vectors.entries]
            matrix = transfer[np.ix_(places, places)]
            return np.reshape(list(vectors.rows), (-1, len(places))) @ matrix.T

        narrow = ReducedTrajectory(self._system, self.integrator.plan, self.origin, projection)
        Trajectory.restore(narrow, _mapped(Trajectory.state(self), moved))
        return narrow

    def _memory(self) -> Iterator[Array]:
        """Yield u₀, and what each mode adds to u."""
        method = self.integrator.method
        yield self._subspace.project(self.origin.initial)
        for number, term in enumerate(self._terms):
            for row, gain in enumerate(term.lift.importance):
                yield method.embed(gain * method.mode(number, row, 0.0), number)

    def _dofs(self, entries: Index) -> Index:
        pairs = zip(self._terms, self.origin.terms, strict=True)
        return next((whole.entries for own, whole in pairs if own.entries is entries), slice(None))

    def _on_dofs(self, values: Array, entries: Index) -> Array:
        coordinates = np.zeros(self._subspace.length)
        coordinates[entries] = values
        return self._subspace.expand(coordinates)[self._dofs(entries)]


def trajectory_for(
    system: System, plan: Plan, origin: Origin, state: State | None = None
) -> Trajectory:
    """Return a trajectory at its origin or in a saved ``state``; in a subspace if that pays."""
    system.read_orders(plan, origin.scheme, [term.lift for term in origin.terms])
    system.problem.start(origin.initial)
    system.norm.start(origin.initial)
    if system.reducible(origin.scheme, plan):
        try:
            reduced = ReducedTrajectory(system, plan, origin, _projection(system, origin.initial))
            _restored(reduced, state)
        except (Full, MemoryError, Unsuited) as reason:
            log.info("The steps are not taken in a subspace: %s", reason)
        else:
            log.info("The steps are taken in a subspace")
            return reduced
    return _restored(Trajectory(system, plan, origin), state)


def _projection(system: System, initial: Array) -> Projection:
    """Return the problem on a subspace that holds the ``initial`` values, or raise `Unsuited`."""
    assert isinstance(system.problem, LinearStep)
    sets = [*(system.norm.fields.entries or ()), *system.indices, system.data.boundary.dofs]
    subspace = Subspace(sets, system.owned, 64 if system.data.may_move else 8, system.comm)
    # Each term has a dense matrix over the coordinates of all fields, and each step reads them all.
    entries = (len(system.residual.terms) + 1) * subspace.length**2
    if entries > MOST_VECTORS * dof_count(system.u.function_space):
        raise Unsuited("with so many fields and terms, its matrices would outweigh its vectors")
    check_memory(2 * (MOST_VECTORS * system.owned + entries), MOST_VECTORS, system.comm)
    subspace.absorb(initial)
    return Projection(system.problem, subspace)


def _restored(trajectory: Trajectory, state: State | None) -> Trajectory:
    if state:
        trajectory.restore(state)
    return trajectory


def _mapped(state: Any, function: Callable[[Vectors], Any]) -> Any:
    """Return ``state`` with ``function`` applied to all its vectors."""
    if isinstance(state, dict):
        return {key: _mapped(value, function) for key, value in state.items()}
    return function(state) if isinstance(state, Vectors) else state
