"""A run on a mesh: how it starts, who observes its driver, and how it is saved and resumed."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError, log
from epde_pde.fem.adjoint.gradient import Gradients
from epde_pde.fem.adjoint.tape import Tape
from epde_pde.fem.backend.interrupts import HeldInterrupt
from epde_pde.fem.backend.memory import check_memory
from epde_pde.fem.continuation import carried_over, within_bounds
from epde_pde.fem.display import Display
from epde_pde.fem.events import PdeEvents
from epde_pde.fem.forms.initial import InitialData
from epde_pde.fem.io import checkpoint
from epde_pde.fem.io.autosave import Autosave
from epde_pde.fem.io.series import Series
from epde_pde.fem.projected import trajectory_for
from epde_pde.fem.reference import Reference
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import FINEST_FRACTION, FullTrajectory, Origin
from epde_pde.memories.kinds import memory_of
from epde_pde.memories.memory import Memory
from epde_pde.stepping.initial import check_initial_data
from epde_pde.stepping.integrators.driver import Driver, Observer
from epde_pde.stepping.integrators.progress import Progress
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.terms import Entries, Term
from epde_pde.stepping.tree import Vectors

_LATE_MISS = 30.0  # times the tolerance; the estimate is a bound, and mostly some times too large


class Run:
    """Keeps in ``u`` the solution at `t`, which may lie inside the last step.

    After an exception at any moment, it stands at a whole step and shows an accepted solution.
    """

    def __init__(
        self,
        system: System,
        plan: Plan,
        scheme: Scheme,
        initial: InitialData,
        progress: bool,
        events: Any,
    ) -> None:
        self.system, self.plan = system, plan
        self._initial_data, self._resolution = initial, FINEST_FRACTION * plan.span
        self.memories = self._new_memories(scheme)
        self._display = Display(system)
        self._progress = Progress(plan, progress and system.comm.rank == 0)
        self.events = None if events is None else PdeEvents(events, self._display, system.comm)
        self.reference: Reference | None = None
        self.tape: Tape | None = None
        self.series: list[Series] = []
        self.autosave: Autosave | None = None
        self._driver: Driver | None = None
        self._checksum: int | None = None  # of the data, while an adaptive step is ahead of t
        self._is_resumed = self._is_changing_u = False

    @property
    def t(self) -> float:
        """The time at which ``u`` holds the solution."""
        return view.t if (view := self._display.view) else self.plan.start

    @property
    def has_started(self) -> bool:
        """Whether the initial value has been read."""
        return self._driver is not None

    def trajectory(self) -> FullTrajectory:
        """Return the steps so far. This starts the run."""
        with self._user_call():
            return self._trajectory()

    def advance(
        self, stop: float, *further: Observer, one_step: bool = False, landing: float = -math.inf
    ) -> bool:
        """Do as `Driver.advance` does, with the run's own observers and any ``further`` ones."""
        with self._user_call() as interrupt, self.tape.recording() if self.tape else nullcontext():
            self._open(stop)
            stopped = False
            if self.reference:
                self.reference.landing = max(stop, landing)
            self._check_data_are_unchanged()
            if self._driver and stop > self.t:
                first = self._display, self.tape, self.events, *further, self.reference
                last = self._progress, *self.series, self.autosave, interrupt
                observers = [*filter(None, (*first, *last))]
                try:
                    with self._changing_u():
                        self._driver.t = self.t
                        if self.events:
                            self.events.begin_at(self.t, self.plan.start)
                        stopped = self._driver.advance(observers, stop, one_step, landing)
                except ConvergenceError:
                    self.update_error()  # before the user mends the data
                    raise
                if self.reference and one_step:
                    self.reference.landing = self.t
                self.update_error()
                self._note_data()
            if stopped or self.t >= self.plan.end:
                self._finish_output()
                if self.autosave:
                    self.autosave.finish()
            return stopped

    def update_error(self) -> None:
        """Bring the `reference` to the time `t`."""
        if self.reference and self.has_started:
            self.reference.follow(self._trajectory(), self.t)

    def gradient(self, gradients: Gradients, controls: Any) -> tuple[float, Any]:
        """Do as `TimeStepper.gradient` does."""
        assert self.tape is not None
        with self._user_call() as interrupt:
            self.tape.check(self._trajectory().state.steps if self.has_started else 0)
            try:
                return gradients.of(self.tape, controls, interrupt.tick)
            finally:
                self.system.data.set_clock(self.t)

    def extend(self, end: float) -> None:
        """Go on with a later ``end``."""
        with self._user_call():
            with self.system.comm.checking():
                trajectory = self._trajectory()
                plan = self.plan.extended(end, trajectory.origin.horizon)
            if self.reference:
                self.reference.extend(trajectory, self.t, end)
            self.plan = self._progress.plan = trajectory.integrator.plan = plan

    def watch(self, terms: Collection[int]) -> None:
        """Bring the fields of these ``terms``, which are new in `Shown`, to the time `t`."""
        with self._user_call():
            if self.has_started:
                self._display.show_terms(trajectory := self._trajectory(), self.t)
                self._display.show_laplacians()
                errors = (trajectory.integrator.term_error(trajectory.state, n) for n in terms)
                if max(errors, default=0) > _LATE_MISS:
                    self.system.comm.warn(
                        "The steps so far have kept u to the tolerance, but perhaps not its Dt. "
                        "Call bind before the first step, and they will do so."
                    )

    def close(self) -> None:
        """End all output. Put the initial value back, where the user has not set ``u`` anew."""
        with self._user_call():
            self._finish_output()
            if self.autosave:
                self.autosave.release_signal()
            if self.has_started:
                self._display.reset(self._trajectory().origin.initial)
            self._display.clear_terms()

    def save(self, path: Path) -> None:
        """Write a checkpoint for the user."""
        with self._user_call():
            self.write(path)

    def write(self, path: Path) -> None:
        """Write a checkpoint, also from within `advance`."""
        if self.reference:
            self.reference.save(self._trajectory(), self.t, path)
        checkpoint.save(path, self._subject(), self._contents())

    def load(self, path: Path, check_scheme: Callable[[str, int], Any]) -> None:
        """Take up a checkpoint. If it is refused, nothing has changed.

        ``check_scheme(method, order)`` refuses what the user could not have asked for either.
        """
        with self._user_call():
            subject = self._subject(to_load=True)
            check = partial(self._check_scheme, f"{path} was saved", check_scheme)
            contents = checkpoint.load(path, subject, check)
            if self.system.data.bounds:
                self._check_bounds(path, contents.run["t"], contents.run["u"][0])
            self._take_up(contents, jumps=False)
            if self.reference:
                self.reference.load(self._trajectory(), self.t, path)

    def continue_from(self, other: Run, check_scheme: Callable[[str, int], Any]) -> None:
        """Take up the state of an ``other`` run. If it is refused, nothing has changed."""
        with other._user_call():
            other.update_error()
            contents = other._contents()
        with self._user_call():
            new = self.system, self._subject(to_load=True)
            contents = carried_over(contents, (other.system, other._subject()), new)
            memories = [term.memory for term in contents.terms]
            self._check_scheme("other was run", check_scheme, memories, contents.scheme)
            if self.system.data.bounds:
                contents.run["u"] = within_bounds(self.system, contents.run["t"], contents.run["u"])
            self._take_up(contents, jumps=True)
            if self.events and other.events:
                self.events.continue_from(other.events, self.t)
            if self.reference:
                self.reference.continue_from(self._trajectory(), self.t, other.reference)

    def _contents(self) -> checkpoint.Contents:
        trajectory, view = self._trajectory(), self._display.view
        scheme, terms, initial, _, horizon, rtol = trajectory.origin
        assert view is not None
        shown = np.pad(self._display.values(), (0, self.system.length - self.system.space.owned))
        run = {"t": view.t, "u": Vectors([shown], 1, None), "u0": Vectors([initial], 1, None)}
        run |= {"stats": asdict(self.system.stats), "state": trajectory.data()}
        run |= {"events": self.events.data()} if self.events else {}
        return checkpoint.Contents(scheme, terms, horizon, rtol, run)

    def _take_up(self, contents: checkpoint.Contents, jumps: bool) -> None:
        """Go on from ``contents``. If the solution ``jumps`` there, adaptive steps start anew."""
        system, (scheme, terms, horizon, rtol, run) = self.system, contents
        if scheme != system.scheme:
            log.info("The run goes on with its own method, %s of order %d", *scheme)
            system.change_scheme(self.plan, scheme)
        origin = Origin(scheme, terms, run["u0"][0], self._resolution, horizon, rtol)
        trajectory = trajectory_for(system, self.plan, origin, run["state"])
        if jumps:
            trajectory = trajectory.at(trajectory.integrator.at_jump(trajectory.state))
        system.problem.resume(trajectory.state.problem)
        for name in system.stats.keys():  # noqa: SIM118  (it is no dict)
            setattr(system.stats, name, run.get("stats", {}).get(name, 0))
        self._driver, self._is_resumed = Driver(trajectory, run["t"]), True
        with self._changing_u():
            self._display.show(trajectory, run["t"], run["u"][0])
        self._note_data()
        if self.tape:
            self.tape.spoil("it was taken up by load or continue_from. Run it from its start")
        if self.events:
            self.events.take_up(run.get("events", {}))
        for series in self.series:
            series.is_open = False

    def _check_scheme(
        self,
        origin: str,
        check: Callable[[str, int], Any],
        memories: Sequence[Memory],
        scheme: Scheme,
    ) -> None:
        try:
            if scheme != self.system.scheme:
                check(*scheme)
        except ValueError as error:
            raise ValueError(
                f"{origin} by {scheme.method} of order {scheme.order}, and a run keeps its method, "
                f"but this stepper cannot take that one. {error}"
            ) from None
        self._check_room(memories, scheme)

    def _check_bounds(self, path: Path, t: float, values: Array) -> None:
        """Refuse a saved solution outside the bounds. At a jump, either side will do."""
        data, slack = self.system.data, self.plan.slack(t)
        check = partial(
            data.check_within_bounds, f"The solution in {path}", values, self.system.evolving
        )
        try:
            for side in (max(t - slack, self.plan.start), min(t + slack, self.plan.end)):
                with suppress(ValueError):
                    return check(side)
            check(t)
        except BaseException:
            data.update_if_defined(self.t)  # a refusal must leave the user's data as they were
            raise

    def _note_data(self) -> None:
        is_ahead = not self.plan.grid and self._trajectory().before_end(self.t)
        self._checksum = self.system.data.checksum() if is_ahead else None

    def _check_data_are_unchanged(self) -> None:
        before, self._checksum = self._checksum, None
        if before is not None and self.system.comm.any(before != self.system.data.checksum()):
            self.system.comm.warn(
                f"The data were changed at t = {self.t:.6g}, but at() has already stepped on to "
                f"{self._trajectory().state.t:.6g} with the old ones. Use advance to stop "
                "for a change."
            )

    def _finish_output(self) -> None:
        self._progress.close()
        for series in self.series:
            series.writer.finish()

    @contextmanager
    def _user_call(self) -> Iterator[HeldInterrupt]:
        """Hold Ctrl-C back, and restore ``u`` after an exception: now, or else at the next call."""
        self._restore_u()
        self.system.data.note_user_turn()
        with HeldInterrupt(self.system.comm) as interrupt:
            try:
                yield interrupt
            finally:
                self._restore_u()

    @contextmanager
    def _changing_u(self) -> Iterator[None]:
        self._is_changing_u = True
        yield
        self._is_changing_u = False

    def _restore_u(self) -> None:
        if self._is_changing_u:
            self._display.restore()
            self.system.data.set_clock(self.t)
            self._is_changing_u = False

    def _open(self, stop: float) -> None:
        """Start the run unless it is to stay where it is, and write the frames that are due."""
        finished, view = self.t >= self.plan.end, self._display.view
        if stop > self.t:
            self._trajectory(min([stop, *(series.next_stop(self.t) for series in self.series)]))
        if view and (stop > self.t or finished) and self._display.was_changed():
            self._display.restore()
            self.system.comm.warn(
                "This run is finished, so u is reset to its result. To start another from new "
                "values, call stepper.reset() first."
                if finished
                else "u was changed between steps, and is reset: its past is part of the solution."
            )
        for series in self.series:
            if not series.is_open:
                series.open(self.t, keep_frames=self._is_resumed)
            series.visit(self.t)

    def _trajectory(self, first_stop: float = math.inf) -> FullTrajectory:
        self._driver = self._driver or Driver(self._start(first_stop), self.plan.start)
        assert isinstance(self._driver.trajectory, FullTrajectory)
        return self._driver.trajectory

    def _start(self, first_stop: float) -> FullTrajectory:
        plan, system = self.plan, self.system
        if not plan.grid and 0 < first_stop - plan.start < self._resolution:
            self._resolution, self.memories = first_stop - plan.start, []
        self.memories = self.memories or self._new_memories(system.scheme)
        initial, velocity = self._initial_data.take(plan.start, plan.span, system.evolving)
        pairs = list(zip(self.memories, system.indices, strict=True))
        terms = [
            Term(m, Entries(index, system.length), velocity[: m.derivatives, index])
            for m, index in pairs
        ]
        read = [system.space.dofs(system.residual.under([n])) for n in range(len(terms))]
        is_singular = partial(system.is_singular_at, plan.start)
        check_initial_data(terms, initial, system.comm, is_singular, read)
        if inertial := [read[n] for n, memory in enumerate(self.memories) if memory.derivatives]:
            system.data.bounds.warn_of_impacts(np.concatenate(inertial))
        with self._changing_u():
            self._display.show(None, plan.start, initial)
        horizon = plan.rule.horizon(plan.window(self._resolution))
        origin = Origin(system.scheme, terms, initial, self._resolution, horizon, plan.rtol)
        return trajectory_for(system, plan, origin)

    def _new_memories(self, scheme: Scheme) -> list[Memory]:
        """All ranks take the modes of the first, as a fit may round otherwise on the others."""
        plan, window, comm = self.plan, self.plan.window(self._resolution), self.system.comm
        memories = [memory_of(operator, plan.rule, window) for operator in plan.operators]
        if comm.size > 1:
            memories = [own.loaded(own.operator, comm.broadcast(own.saved())) for own in memories]
        self._check_room(memories, scheme)
        return memories

    def _check_room(self, memories: Sequence[Memory], scheme: Scheme) -> None:
        """Refuse modes that cannot fit in the machine's memory."""
        system, counts = self.system, [scheme.stored_vectors(each.lift) for each in memories]
        lengths = list(map(system.length_of, system.indices))
        recent = scheme.order + 2  # the last values, and the initial one
        entries = int(np.dot(counts, lengths)) + recent * system.length
        check_memory(entries, sum(counts) + recent, system.comm)

    def _subject(self, to_load: bool = False) -> checkpoint.Subject:
        system = self.system
        scheme = None if to_load and system.scheme_is_free else system.scheme
        return checkpoint.Subject(
            system.space, list(system.residual.operands), system.data.ties.translations,
            system.residual.components, system.indices, system.norm.fields.differential, self.plan,
            scheme, system.comm, system.residual.fingerprint,
        )  # fmt: skip
