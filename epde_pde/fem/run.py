"""A run in progress: its history, its place in time, and what it writes on the way."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError
from epde_pde.fem.backend.interrupts import HeldInterrupt
from epde_pde.fem.backend.memory import check_memory
from epde_pde.fem.backend.parallel import one_blas_thread
from epde_pde.fem.display import View, clear_derivatives, show_derivatives
from epde_pde.fem.forms.initial import InitialData
from epde_pde.fem.io import checkpoint
from epde_pde.fem.io.autosave import Autosave
from epde_pde.fem.io.series import Series
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import FINEST_FRACTION, Origin, Trajectory, trajectory_for
from epde_pde.lift.lift import Lift
from epde_pde.lift.variable import lift_of
from epde_pde.stepping.initial import check_initial_data
from epde_pde.stepping.integrators.integrator import EVERY_STEP
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Term, Vectors
from epde_pde.stepping.progress import Progress
from epde_pde.stepping.snapshot import Snapshot

_LATE_MISS = 30.0  # times the tolerance; the estimate is a bound, and mostly some times too large


class Run:
    """Takes steps, and keeps in ``u`` the solution at ``t``, which may lie inside the last step.

    After an exception at any moment, it stands at a whole step. Each step notes what undoes it,
    and whatever else changes does so in one assignment.
    """

    def __init__(
        self, system: System, plan: Plan, scheme: Scheme, initial: InitialData, progress: bool
    ) -> None:
        self.system, self.plan, self._scheme = system, plan, scheme
        self.scheme_is_free = False  # whether a checkpoint may bring its own
        self._initial_data = initial
        self._resolution = FINEST_FRACTION * plan.span
        self.lifts = self._new_lifts()
        self._progress = Progress(progress and system.comm.rank == 0)
        self.series: list[Series] = []
        self.autosave: Autosave | None = None
        self._state: Trajectory | None = None
        self._view: View | None = None
        self._undo: tuple[Snapshot, Any] | None = None
        self._resumed = self._busy = self._solvers_in_doubt = False

    @property
    def t(self) -> float:
        """The time at which ``u`` holds the solution."""
        return self._view.t if self._view else self.plan.start

    @property
    def has_started(self) -> bool:
        """Whether the initial value has been read."""
        return self._state is not None

    def close(self) -> None:
        """End all output. Put the initial value back, where the user has not set ``u`` anew."""
        with self._attending():
            system = self.system
            self._finish_output()
            if self.autosave:
                self.autosave.release_signal()
            if self._state and self._view:
                self._view.replace(system, self._state.origin.initial)
            clear_derivatives(system)

    def watch(self, terms: Collection[int]) -> None:
        """Bring the fields of these ``terms``, which are new in `System.shown`, to the time `t`."""
        with self._attending():
            if self._state:
                self._show_derivatives(self.t)
                if max(map(self._state.integrator.derivative_error, terms), default=0) > _LATE_MISS:
                    self.system.comm.warn(
                        "The steps so far have kept u to the tolerance, but perhaps not its Dt. "
                        "Call bind before the first step, and they will do so."
                    )

    def advance(self, stop: float, one_step: bool = False) -> None:
        """Go to ``stop``, or only as far as the next step that is a result."""
        with self._attending() as interrupt:
            self._open(stop)
            while self.t < stop:
                at_a_result = self._move(stop, one_step, interrupt)
                interrupt.deliver()
                if one_step and at_a_result:
                    break
            if self.t >= self.plan.end:
                self._finish_output()
                if self.autosave:
                    self.autosave.finish(self._save)

    def extend(self, end: float) -> None:
        """Go on with a later ``end``."""
        with self._attending(), self.system.comm.checking():
            state = self._started()
            self.plan = state.integrator.plan = self.plan.extended(end, state.origin.horizon)

    def modes(self, term: int) -> tuple[Lift, Array, Iterator[Array]]:
        """Return a term's lift, the value from which its top modes start, and those modes now."""
        with self._attending():
            trajectory = self._started()
        lift, index, derivatives = trajectory.origin.terms[term]
        before = self._before_step_ends(self.t)
        rows = range(lift.rows[-1].start, lift.rows[-1].stop)
        start = trajectory.origin.initial[index] * (not lift.from_zero and not lift.is_integral)
        start = derivatives[-1] if lift.derivatives else start
        return lift, start, (trajectory.mode(term, row, before) for row in rows)

    def save(self, path: Path) -> None:
        """Write a checkpoint."""
        with self._attending():
            self._save(path)

    def load(self, path: Path, check_scheme: Callable[[str, int], Any]) -> None:
        """Take up a checkpoint. If it is refused, nothing has changed.

        ``check_scheme(method, order)`` refuses what the user could not have asked for either.
        """

        def check(lifts: Sequence[Lift], scheme: Scheme) -> None:
            try:
                if scheme != self._scheme:
                    check_scheme(*scheme)
            except ValueError as error:
                raise ValueError(
                    f"{path} was saved by {scheme.method} of order {scheme.order}, and a run keeps "
                    f"its method, but this stepper cannot take that one. {error}"
                ) from None
            self._check_room(lifts, scheme)

        with self._attending():
            subject, system = (
                self._subject(None if self.scheme_is_free else self._scheme),
                self.system,
            )
            scheme, terms, horizon, rtol, run = checkpoint.load(path, subject, check)
            if system.data.bounds:
                self._check_bounds(path, run["t"], run["u"][0])
            if scheme != self._scheme:
                system.change_scheme(self.plan, scheme)
                self._scheme = scheme
            origin = Origin(scheme, terms, run["u0"][0], self._resolution, horizon, rtol)
            state = trajectory_for(system, self.plan, origin, run)
            system.problem.restore(run.get("newton", {}))
            vars(system.stats).update(run["stats"])
            self._state, self._resumed = state, True
            self._show(run["t"], run["u"][0])
            for series in self.series:
                series.is_open = False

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

    @property
    def _inside_step(self) -> bool:
        return self._before_step_ends(self.t) > 0

    def _before_step_ends(self, t: float) -> float:
        end = self._started().integrator.t
        return end - t if end > t + self.plan.slack(t) else 0.0

    def _finish_output(self) -> None:
        self._progress.close()
        for series in self.series:
            series.writer.finish()

    @contextmanager
    def _attending(self) -> Iterator[HeldInterrupt]:
        """Hold Ctrl-C back, and clear up after any exception: now, or else at the next call."""
        if self._busy:
            self._roll_back()
        self.system.data.note_user_turn()
        with HeldInterrupt(self.system.comm) as interrupt:
            try:
                yield interrupt
            except BaseException:
                if self._busy:
                    self._roll_back()
                raise

    def _roll_back(self) -> None:
        """Undo a step that was begun. This needs no other rank, as none may have come here."""
        if self._undo and self._state:
            snapshot, memory = self._undo
            self._solvers_in_doubt = True
            snapshot.restore()
            self.system.problem.recall(memory)
            self.system.stats.steps = self._state.integrator.steps
            self._undo = None
        if self._view:
            self._view.restore(self.system)
        self.system.data.set_clock(self.t)
        self._busy = False

    def _open(self, stop: float) -> None:
        """Start the run unless it is to stay where it is, and write the frames that are due."""
        comm, finished = self.system.comm, self.t >= self.plan.end
        if stop > self.t:
            self._started(self._due(stop))
        if self._view and (stop > self.t or finished) and self._view.was_changed(self.system):
            self._show(self.t, self._view.values)
            comm.warn(
                "This run is finished, so u is reset to its result. To start another from new "
                "values, call stepper.reset() first."
                if finished
                else "u was changed between steps, and is reset: its past is part of the solution."
            )
        for series in self.series:
            if not series.is_open:
                series.open(self.t, keep_frames=self._resumed)
            series.visit(self.t)

    def _due(self, stop: float) -> float:
        return min([stop, *(series.next_after(self.t) for series in self.series)])

    def _move(self, stop: float, one_step: bool, interrupt: HeldInterrupt) -> bool:
        """Go to the end of a step or to the next time due. Say if that is a result in a loop."""
        due = self._due(stop)
        slack = self.plan.slack(due)
        was_inside = self._inside_step
        if self.t < due - slack and not was_inside:
            every_step = one_step or any(series.every_step for series in self.series)
            self._step(due, EVERY_STEP if every_step else due, interrupt)
        trajectory = self._started()
        before, integrator, value = self.t, trajectory.integrator, trajectory.value()
        if integrator.t > due + slack:
            value = integrator.interpolant()(due - self.plan.start)
            self._busy = True
            self.system.data.move_to(due)
            value[self.system.data.boundary.dofs] = self.system.data.boundary.values
        elif was_inside and self.system.data.bounds:  # they still stand at a time within the step
            self._busy = True
            self.system.data.move_to(integrator.t)
        value = self.system.data.bounds.clipped(value)
        self._show(due if integrator.t >= due - slack else integrator.t, value)
        self._progress.show(integrator.t, self.plan)
        if self.t < due and (integrator.warming_up or self.t == before):
            return False
        for series in self.series:
            series.visit(self.t)
        if self.t < stop and self._inside_step:
            return False
        if self.autosave:
            self.autosave.after_step(self._save)
        return True

    def _step(self, stop: float, next_result: float, interrupt: HeldInterrupt) -> None:
        """Take a step or, if none of them is looked at or saved, perhaps many."""
        trajectory = self._started()

        def look() -> None:
            self._progress.show(trajectory.integrator.t, self.plan)
            interrupt.deliver()

        if self._solvers_in_doubt:
            trajectory.recover()
            self._solvers_in_doubt = False
        self._busy, watched = True, next_result == EVERY_STEP or self.autosave is not None
        self._undo = trajectory.integrator.snapshot(), self.system.problem.memory()
        try:
            with one_blas_thread():
                trajectory.step(stop, next_result, watched, look)
        except trajectory.gives_way_on as failure:
            self._undo[0].restore()
            self._state = trajectory.successor(failure)
        except ConvergenceError as error:
            self._roll_back()
            error.solution = self.system.u
            self._progress.close()
            if self.autosave:
                self._save(self.autosave.path)
                self.autosave.release_signal()
            raise
        self._undo = None
        if self._state is not trajectory:
            del trajectory  # or its vectors would stay in memory
            self._step(stop, next_result, interrupt)

    def _show(self, t: float, values: Array) -> None:
        self._busy = True
        self._show_derivatives(t)
        self._view = View.shown(self.system, t, values)
        self._busy = False

    def _show_derivatives(self, t: float) -> None:
        if self._state and self.system.shown:
            show_derivatives(self.system, self._state, t, self._before_step_ends(t))

    def _started(self, first_stop: float = math.inf) -> Trajectory:
        if self._state is None:
            plan = self.plan
            if not plan.grid and 0 < first_stop - plan.start < self._resolution:
                self._resolution, self.lifts = first_stop - plan.start, []
            self.lifts = self.lifts or self._new_lifts()
            initial, velocity = self._initial_data.take(plan.start, self.system.evolving)
            pairs = zip(self.lifts, self.system.indices, strict=True)
            terms = [
                Term(lift, index, velocity[: lift.derivatives, index]) for lift, index in pairs
            ]
            is_singular = partial(self.system.is_singular_at, plan.start)
            check_initial_data(terms, initial, self.system.comm, is_singular)
            self.system.data.bounds.warn_of_impacts(
                [t.entries for t in terms if t.lift.derivatives]
            )
            horizon = plan.rule.horizon(plan.window(self._resolution))
            self._show(plan.start, initial)
            origin = Origin(self._scheme, terms, initial, self._resolution, horizon, plan.rtol)
            self._state = trajectory_for(self.system, plan, origin)
        return self._state

    def _new_lifts(self) -> list[Lift]:
        plan, window = self.plan, self.plan.window(self._resolution)
        lifts = [lift_of(operator, plan.rule, window) for operator in plan.operators]
        for n, operator in enumerate(plan.operators):  # a fit may round otherwise on other ranks
            lifts[n] = lifts[n] if operator.varying else self.system.comm.broadcast(lifts[n])
        self._check_room(lifts, self._scheme)
        return lifts

    def _check_room(self, lifts: Sequence[Lift], scheme: Scheme) -> None:
        """Refuse lifts whose history cannot fit in memory."""
        system, counts = self.system, [scheme.stored_vectors(lift) for lift in lifts]
        lengths = [len(system.values(system.u)[index]) for index in system.indices]
        recent = scheme.order + 2  # the last values, and the initial one
        entries = int(np.dot(counts, lengths)) + recent * system.owned
        check_memory(entries, sum(counts) + recent, system.comm)

    def _subject(self, scheme: Scheme | None) -> checkpoint.Subject:
        system = self.system
        return checkpoint.Subject(
            system.u.function_space, system.data.ties.translations, system.residual.components,
            system.indices, system.norm.fields.differential, self.plan, scheme, system.comm,
            system.residual.fingerprint,
        )  # fmt: skip

    def _save(self, path: Path) -> None:
        trajectory = self._started()
        scheme, terms, initial, _, horizon, rtol = trajectory.origin
        assert self._view is not None
        run = trajectory.state() | {
            "t": self.t,
            "u": Vectors([self._view.values], 1, slice(None)),
            "u0": Vectors([initial], 1, slice(None)),
            "stats": asdict(self.system.stats),
            "newton": self.system.problem.state(),
        }
        contents = checkpoint.Contents(scheme, terms, horizon, rtol, run)
        checkpoint.save(path, self._subject(scheme), contents)
