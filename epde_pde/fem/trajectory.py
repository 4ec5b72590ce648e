"""The steps of a run so far, on all dofs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from epde_pde.checks import Array
from epde_pde.errors import log
from epde_pde.fem.backend.memory import check_memory
from epde_pde.fem.backend.parallel import one_blas_thread
from epde_pde.fem.forms.order_field import TooFewNodes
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
from epde_pde.stepping.terms import Term
from epde_pde.stepping.tree import Data

FINEST_FRACTION = 1e-9  # of the span: the earliest adaptive result, unless one is asked for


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
