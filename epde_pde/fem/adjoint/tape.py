"""What a run keeps for a gradient: its solutions, compressed, and the terms of J."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl

from epde_pde.checks import Array
from epde_pde.fem.adjoint.data_log import DataLog
from epde_pde.fem.adjoint.misfits import (
    FormMeasurement,
    Measurement,
    Misfit,
    probed,
    unknowns_of,
    weighted_residuals,
)
from epde_pde.fem.backend.memory import check_fits
from epde_pde.fem.forms.changes import values_of
from epde_pde.fem.forms.initial import InitialData
from epde_pde.fem.io.probes import Probes
from epde_pde.fem.system import System
from epde_pde.fem.trajectory import FullTrajectory, Origin
from epde_pde.stepping.adjoint.compression import BATCH, CompressedVectors
from epde_pde.stepping.adjoint.schedules import GivenSchedule, RefinedSchedule, Schedule
from epde_pde.stepping.integrators.driver import Moment, Observer
from epde_pde.stepping.norm import TINY
from epde_pde.stepping.plan import Plan

_SHARE = 0.3  # of the tolerance, by which a kept solution may err; less would keep solvers' noise
# A tape seldom needs more vectors than this, and its backward pass takes about twice as many again.
_USUAL_VECTORS = 100
_LESS_MEMORY = "Shrink it with a larger rtol, a shorter run or a coarser mesh, or use more nodes."


class Tape(Observer):
    """Follows one run of a ``system``. ``compiled`` has the measurements of an earlier one.

    Attributes
    ----------
    start, origin
        The numbers in `vectors` of the initial value and velocity, and how the run began.
    """

    needs_each_step = True
    origin: Origin

    def __init__(
        self, system: System, plan: Plan, initial: InitialData, compiled: dict[Any, Measurement]
    ) -> None:
        self._system, self.plan, self._compiled = system, plan, compiled
        count = min(plan.grid.count, _USUAL_VECTORS) if plan.grid else _USUAL_VECTORS
        check_fits(
            3 * count * system.length, "A tape with its backward pass", _LESS_MEMORY, system.comm
        )
        self.vectors = CompressedVectors(
            system.norm.fields.entries or (), system.length, system.comm
        )
        self.log = DataLog(system.data, map(values_of, initial.sources()), system.comm)
        self.schedule: Schedule = (
            GivenSchedule(self.vectors) if plan.grid else RefinedSchedule(self.vectors, plan)
        )
        self.misfits: list[Misfit] = []
        self.start: list[int] = []
        self.measurements: dict[Any, Measurement] = {}
        self._meshes = [V.mesh.ufl_domain() for V in system.space.spaces]
        self._shapes: list[Array] = []
        self._fault: str | None = None

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Enclose the steps of one call."""
        self._shapes = self._shapes or [*map(values_of, self._meshes)]
        self.log.resume()
        try:
            yield
        finally:
            self.log.pause()

    def observe(self, moment: Moment) -> None:
        trajectory, system = moment.trajectory, self._system
        assert isinstance(trajectory, FullTrajectory)
        state, self.plan, before = trajectory.state, trajectory.integrator.plan, self.schedule.steps
        if moment.is_terminal:
            self.spoil(
                "a terminal event has stopped the run, and the time of that depends on the "
                "controls. Make the event not terminal, or stop at a fixed time"
            )
        is_fixed = all(map(np.array_equal, map(values_of, self._meshes), self._shapes))
        if system.comm.any(not is_fixed):
            self.spoil("the mesh has moved. Write its motion into the form, on a fixed mesh")
        if self._fault:
            return
        if not self.start:
            self.origin, velocity = trajectory.origin, np.zeros(system.length)
            for term, index in zip(self.origin.terms, system.indices, strict=True):
                if term.memory.derivatives:
                    velocity[index] = term.derivatives[0]
            self.start = [self._stored(self.origin.initial), self._stored(velocity)]
        # A control may only act on what has changed, which can be little beside u itself.
        change = system.norm.rtol * system.norm.sizes(state.value - self.origin.initial) + TINY
        tolerances = _SHARE * np.minimum(state.scale.tolerance(state.scale.last), change)
        self.schedule.note(trajectory, self.log.epoch, tolerances)
        if self.schedule.steps > before:
            self.log.note_step()
        if self.schedule.steps // BATCH > before // BATCH:  # those are about to be compressed
            entries = BATCH * system.scheme.basis.stages * system.length + self.log.entries
            check_fits(
                entries + self.vectors.entries, "The growing tape", _LESS_MEMORY, system.comm
            )

    def spoil(self, reason: str) -> None:
        """Note a ``reason`` why the run has no gradient."""
        self._fault = self._fault or reason

    def check(self, steps: int) -> None:
        """Refuse a run of so many ``steps`` that has no gradient."""
        if self.schedule.steps != steps:
            self.spoil("an exception has kept a step from the tape. Call reset, and run again")
        if self._fault:
            raise NotImplementedError(f"This run has no gradient, as {self._fault}.")
        if not self.misfits:
            raise ValueError("J has no terms yet; call add_misfit at the times that it is to have.")

    def add(
        self, t: float, what: Any, values: Any, weights: Any, bind: Callable[[Any], Any]
    ) -> None:
        """Do as `TimeStepper.add_misfit` does, at the time ``t``."""
        system = self._system
        if (measurement := self.measurements.get(what) or self._compiled.get(what)) is None:
            is_form = isinstance(what, ufl.Form)
            measurement = FormMeasurement(bind(what), system) if is_form else probed(what, system)
        if isinstance(measurement, FormMeasurement):
            value, residuals = measurement.value(), np.zeros(0)
        else:
            assert isinstance(what, Probes)
            found = what()
            with system.comm.together():
                value, residuals = weighted_residuals(found, values, weights)
        if not np.isfinite(value):
            raise ValueError(f"The misfit at t = {t:.6g} is {value}; see that its data are finite.")
        self.measurements[what], data = measurement, measurement.snapshot()
        steps, rows = self.schedule.steps if t > self.plan.start else 0, []
        if not steps:
            data = [*data, *system.u.snapshot()]
        elif measurement.reads_fields:
            bound = (each.vector() for each in measurement.values.values())
            rows = [*map(self._stored, (unknowns_of(system.u, system), *bound))]
        self.misfits.append(Misfit(t, steps, value, measurement, data, rows, residuals))

    def _stored(self, vector: Array) -> int:
        norm = self._system.norm
        return self.vectors.add(vector, _SHARE * norm.rtol * norm.sizes(vector) + TINY)
