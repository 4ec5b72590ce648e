"""`TimeStepper.gradient`: its checks, and the passes that it takes until it is accurate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError, log
from epde_pde.fem.adjoint.backward import BackwardPass, Dependence
from epde_pde.fem.adjoint.controls import BoundaryControls, EquationControls, InitialControls
from epde_pde.fem.adjoint.data_log import kept
from epde_pde.fem.adjoint.derivatives import Target
from epde_pde.fem.adjoint.lagrangian import Lagrangian
from epde_pde.fem.adjoint.misfits import Measurement
from epde_pde.fem.adjoint.step import AdjointStep
from epde_pde.fem.adjoint.tape import Tape
from epde_pde.fem.backend.parallel import one_blas_thread
from epde_pde.fem.forms.changes import data_in, values_of
from epde_pde.fem.forms.initial import InitialData
from epde_pde.fem.forms.order_field import TooFewNodes
from epde_pde.fem.system import System
from epde_pde.stepping.adjoint.graded_steps import COARSEST
from epde_pde.stepping.adjoint.orders import stencil_for
from epde_pde.stepping.adjoint.replay import Replay
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.plan import Plan

# Halving the steps gains a factor of 4 or more, so a pass that is within so many times rtol of the
# last is within 30 times rtol of the exact derivative.
_AGREEMENT = 100.0
_MOST_CHANGE = 5e-3  # passes that differ by more have not begun to converge, whatever rtol allows
_SCALES = COARSEST / 2.0 ** np.arange(9)  # of the steps in each pass
_CANCELLATION = 1e-2  # a derivative is followed down to this share of the terms that it adds up

Result = dict[Target, Array]


class Gradients:
    """Differentiates the runs of a ``system``, and keeps what it has compiled for the next."""

    def __init__(self, system: System, initial: InitialData) -> None:
        if system.data.bounds:
            raise NotImplementedError(
                "tape=True does not go with bounds, under which J has kinks. Use a smooth penalty."
            )
        if system.residual.laplacians:
            raise NotImplementedError(
                "tape=True does not go with fractional_laplacian. For a few parameters, take "
                "differences between runs, with stepper.reset()."
            )
        self._system, self._initial_data = system, initial
        self._measurements: list[dict[Any, Measurement]] = []
        self._lagrangian: Lagrangian | None = None
        self._dependence: tuple[Any, Dependence] | None = None

    def new_tape(self, plan: Plan) -> Tape:
        """Return one for a new run. It need not compile the misfits of the last one again."""
        last = next(filter(None, self._measurements), {})
        tape = Tape(self._system, plan, self._initial_data, last)
        self._measurements = [tape.measurements, last]
        return tape

    def of(self, tape: Tape, given: Any, tick: Callable[[float], None]) -> tuple[float, Any]:
        """Return J and its derivatives by the ``given`` controls, in the same arrangement.

        Each step backward calls ``tick``.
        """
        self._tick = tick
        system, controls = self._system, list(dict.fromkeys(_listed(given)))
        value = math.fsum(misfit.value for misfit in tape.misfits)
        functions = [*system.u, *system.shown.functions()]
        try:
            with kept(map(values_of, functions)), one_blas_thread():
                self._check(tape, controls)
                result = self._converged(tape, self._compiled(tape, controls))
        finally:
            system.data.note_user_turn()
        return value, _arranged(given, result)

    def _check(self, tape: Tape, controls: Sequence[Target]) -> None:
        system = self._system
        measurements = dict.fromkeys(misfit.measurement for misfit in tape.misfits)
        sources = [*system.data.sources(), *self._initial_data.sources()]
        sources += [each for measurement in measurements for each in measurement.data]
        for number, control in enumerate(controls):
            if control not in {*system.u}:
                with tape.log.rewinding():
                    self._check_control(f"Control {number}", control, sources, tape)
        tape.log.check_callbacks([each for each in controls if each not in {*system.u}])

    def _check_control(
        self, name: str, control: Target, sources: Sequence[Target], tape: Tape
    ) -> None:
        system, array = self._system, values_of(control)
        if control is system.data.t:
            raise ValueError(f"{name} is the time t, which the stepper sets. Leave it out.")
        views = (np.may_share_memory(array, values_of(x)) for x in sources if x is not control)
        of_u = (np.may_share_memory(array, values_of(each)) for each in system.u)
        if system.comm.any(any(views) or any(of_u)):
            raise ValueError(
                f"{name} shares its values with another function, as one from sub() or split() "
                "does. Give the whole function as the control, and take its parts with ufl.split."
            )
        in_bcs = any(np.may_share_memory(array, each) for each in system.data.boundary.data())
        if not system.comm.any(in_bcs or control in {*sources}):
            raise ValueError(
                f"{name} is not in F, bcs, du0 or a misfit. Give the very constant or function "
                "that they hold, or u for the initial value."
            )
        pairs = (zip(each.measurement.data, each.data, strict=False) for each in tape.misfits)
        seen = {id(values): values for own in pairs for source, values in own if source is control}
        differs = any(not np.array_equal(values, array) for values in seen.values())
        if system.comm.any(differs) or tape.log.was_changed(control):
            raise ValueError(
                f"{name} has changed during the run. A control must keep its value from the start "
                "to the last misfit; write one that moves as an expression in t and controls."
            )

    def _compiled(self, tape: Tape, controls: Sequence[Target]) -> Dependence:
        system = self._system
        if not self._lagrangian or self._lagrangian.assembler is not system.single.setup.assembler:
            self._lagrangian = Lagrangian(system)
        sources = data_in(system.residual.form, system.residual.functions)
        moving = {x for x in sources if x is system.data.t or tape.log.was_changed(x)}
        if system.data.is_updated:  # it may also set them between the times that the log has
            moving |= {*sources} - {*controls}
        inertial = [operator.order > 1 for operator in tape.plan.operators]
        key = {*controls}, moving, inertial, self._lagrangian
        if not self._dependence or self._dependence[0] != key:
            of_data = [each for each in controls if each not in {*system.u}]
            self._dependence = key, Dependence(
                controls, self._lagrangian,
                EquationControls(system, self._lagrangian, of_data, moving),
                BoundaryControls(system, of_data),
                InitialControls(system, self._initial_data, controls),
            )  # fmt: skip
        return self._dependence[1]

    def _converged(self, tape: Tape, dependence: Dependence) -> Result:
        """Halve the steps until two passes agree, unless they are those of the run itself."""
        if tape.schedule.is_exact or not any(misfit.steps for misfit in tape.misfits):
            return self._pass(tape, dependence, 1.0)
        last, excess = None, math.inf
        for scale in _SCALES:
            try:
                result = self._pass(tape, dependence, scale)
            except ConvergenceError:  # the steps may be too long for its iteration
                if scale == _SCALES[-1]:
                    raise
                continue
            excess = self._disagreement(last, result, tape) if last else math.inf
            if excess <= 1:
                return result
            last = result
        self._system.comm.warn(
            f"The gradient still changes by {excess:.2g} times what rtol allows when its steps "
            "are halved. Give breakpoints for the jumps and kinks of all data, also of those that "
            "a control of zero hides, and a max_step that resolves the waves that it would raise."
        )
        return result

    def _disagreement(self, last: Result, result: Result, tape: Tape) -> float:
        """Return the largest change of a derivative, over what is allowed."""
        comm, ratios = self._system.comm, []
        rounding = 1e4 * EPS * sum(abs(misfit.value) for misfit in tape.misfits)
        for control, (values, terms) in result.items():
            sizes = np.abs([values - last[control][0], values, _CANCELLATION * terms])
            own = np.abs(values_of(control)).ravel()[: len(values)] * (
                control not in {*self._system.u}
            )
            if isinstance(control, fem.Function):
                sizes = comm.maximum(np.fmin(sizes.max(axis=1, initial=0.0), np.inf))[:, None]
                own = comm.sum(np.array([own.sum()]))
            # A derivative that is zero is mere noise, but then its control cannot move J.
            noise = np.divide(rounding, own, out=np.zeros_like(own), where=own > 0)
            allowed = min(_AGREEMENT * tape.plan.rtol, _MOST_CHANGE) * sizes[1:].max(axis=0) + noise
            ratios += [*np.divide(sizes[0], allowed, out=sizes[0].copy(), where=allowed > 0)]
        return float(np.max(ratios, initial=0.0))

    def _pass(self, tape: Tape, dependence: Dependence, scale: float) -> Result:
        system, coordinates = self._system, tape.vectors.coordinates()
        backward = BackwardPass(system, tape, dependence, coordinates)
        solvers = system.comm.branch()
        try:
            with tape.log.rewinding():
                dependence.equations.orders.refresh()
                for misfit in (each for each in tape.misfits if not each.steps):
                    backward.totals.add(backward.shares_of(misfit))
                if later := [each for each in tape.misfits if each.steps]:
                    replay = self._replay(tape, dependence, coordinates)
                    tape.schedule.lead(replay, coordinates, later, scale)
                    step = AdjointStep(system, dependence.lagrangian, tape.vectors, solvers)
                    backward.run(replay.solves, step, self._tick)
                    log.info("A backward pass of %d steps took %s", replay.state.steps, step.stats)
        except TooFewNodes:
            raise NotImplementedError(
                "The order spreads wider between the steps than in any of them. Give a max_step."
            ) from None
        finally:
            system.comm.disown(solvers)
        return backward.totals.finished(system.comm)

    def _replay(self, tape: Tape, dependence: Dependence, coordinates: Array) -> Replay:
        plan, memories = tape.plan, [term.memory for term in tape.origin.terms]
        window = plan.window(tape.origin.resolution)
        terms = dependence.equations.orders.terms
        stencils = {term: stencil_for(memories[term], plan.rule, window) for term in terms}
        start, ignore_jumps = coordinates[tape.start], dependence.equations.ignore_jumps
        return Replay(self._system.scheme, plan, memories, stencils, start, ignore_jumps)


def _listed(controls: Any) -> list[Target]:
    if isinstance(controls, list | tuple):
        return [each for own in controls for each in _listed(own)]
    if not isinstance(controls, fem.Constant | fem.Function):
        raise TypeError(
            f"controls must list fem.Constants and fem.Functions, but holds {controls!r:.60}. For "
            "a number or an expression, put a fem.Constant into the form."
        )
    return [controls]


def _arranged(given: Any, result: Result) -> Any:
    if isinstance(given, list | tuple):
        return [_arranged(each, result) for each in given]
    values = result[given][0]
    if isinstance(given, fem.Constant):
        return values.reshape(given.ufl_shape).copy()
    derivative = fem.Function(given.function_space, name=f"dJ/d{given.name}")
    derivative.x.array[: len(values)] = values
    derivative.x.scatter_forward()
    return derivative
