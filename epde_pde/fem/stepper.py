"""`TimeStepper`: the public face of the PDE solver."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import proxy

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from epde_pde.checks import Array, increasing_times, real_number, switch
from epde_pde.errors import log
from epde_pde.fem import cahn_hilliard
from epde_pde.fem.adjoint.gradient import Gradients
from epde_pde.fem.backend.memory import release_forms
from epde_pde.fem.forms.assembly import compiler_options
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.derivative import Order, actions_of
from epde_pde.fem.forms.initial import InitialData
from epde_pde.fem.forms.periodic import ties_for
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.io.autosave import Autosave
from epde_pde.fem.io.picture import contents_by_mesh
from epde_pde.fem.io.probes import Probes
from epde_pde.fem.io.series import Series
from epde_pde.fem.la.defaults import SMALL_DOFS
from epde_pde.fem.la.options import Options
from epde_pde.fem.reference import Reference
from epde_pde.fem.run import Run
from epde_pde.fem.solvers.structure import Structure
from epde_pde.fem.system import COSTLY_DOFS, System
from epde_pde.fem.theta import ThetaFields
from epde_pde.fem.trajectory import FINEST_FRACTION
from epde_pde.lift.rules import Rule
from epde_pde.stepping.global_error import ErrorReport, reference_options
from epde_pde.stepping.methods.collocation import RADAU_ORDERS
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Stats


class TimeStepper:
    """Solves F(u, Dt(u, α), t; v) = 0 by BDF or Radau IIA, and PETSc.

    Every method is collective: call it on all ranks of the mesh.

    Parameters
    ----------
    F : ufl.Form or list
        The residual, linear or not, with `Dt` for each time derivative. For several unknowns it is
        a form over a `ufl.MixedFunctionSpace`, or a list with a form for each.
    u : fem.Function or list
        The unknown. It holds the initial value when the first step is taken, and then the solution.
        Several may lie on a mesh and its submeshes, or be global.
    t_span : (start, end)
        Memory begins at ``start``.
    t : fem.Constant, optional
        The time in ``F`` and in boundary values, which the stepper sets.
    bcs : sequence
        DOLFINx's Dirichlet conditions, or those of `dirichletbc`.
    dt, times
        A uniform step, or a grid such as `graded` makes. With neither, steps are adaptive.
    method : "BDF" or "Radau", optional
        By default BDF. On adaptive steps, Radau IIA takes small linear problems and orders above
        1.68, and takes over where BDF's steps stay short.
    order : int, optional
        For BDF 1 to 5: 2 by default on given steps. On adaptive steps it is the highest order used,
        by default the highest that is stable. For Radau 5, 9 or 13: by default 5 on given steps,
        and else the one that suits ``rtol``.
    rtol, atol : optional
        The time error wanted: atol + rtol · max |u| in each field. ``rtol`` defaults to 1e-6.
        ``atol`` is a number, or one for each unknown or part. Without it, a field is followed
        down to 1e-3 of its usual size. With ``dt`` or ``times`` they set only the θ-rule and the
        solvers, and ``rtol`` defaults to 1e-9.
    du0
        For orders above 1, ∂u/∂t at the start: a function, a UFL expression, g(x) or a number.
        Several unknowns take a list.
    update : callable, optional
        ``update(now)`` is called before the solve for the time ``now``. A rejected step makes
        time go back, so set values from ``now`` alone.
    rule : Rule, optional
        The θ-rule: by default a `WindowRule` for this run. `GaussJacobi` is the paper's.
    petsc_options, petsc_options_prefix, jit_options, form_compiler_options
        As in DOLFINx's own solvers.
    progress : bool
        Whether rank 0 shows a progress bar.
    max_step : float, optional
        The longest adaptive step, for data with pulses that a step might jump over.
    breakpoints : sequence, optional
        Times at which the data jump or kink. Adaptive steps land on them, and each side sees its
        own limit; ``u`` there is the limit from before.
    periodic : sequence, optional
        Translations, such as ``[(1, 0), (0, 1)]``, that carry a part of the boundary onto another.
        The solution is the same on both.
    bounds : (low, high), optional
        Numbers, functions or None; or one such pair for each part of ``u``. The dofs keep within
        them, and each step is a variational inequality.
    events : callable or sequence, optional
        Each ``g(t)`` returns a number, the same on all ranks, and may read ``u``, `Probes` or bound
        forms. Its zeros go into `t_events`, and its attributes ``terminal`` and ``direction`` are
        as in SciPy. At a terminal one `solve` returns, and the next call goes on from there.
    estimate_error : bool
        Whether a second, more accurate run goes beside this one, to give `error`.
    entity_maps : sequence, optional
        The map that `dolfinx.mesh.create_submesh` returns, for each submesh in ``F``.
    tape : bool
        Whether to keep the solution of each step, compressed, for `add_misfit` and `gradient`.

    Raises
    ------
    ConvergenceError
        From a step that fails, on every rank. ``u`` and the stepper stay at the last good step.

    Examples
    --------
    D^½ u = −u has the solution exp(t) erfc(√t):

    >>> from mpi4py import MPI
    >>> from dolfinx import mesh
    >>> from epde_pde.fem import Dt
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> stepper = TimeStepper((Dt(u, 0.5) + u) * v * ufl.dx, u, (0, 1))
    >>> print(f"{stepper.solve().x.array[0]:.5f}")
    0.42758
    """

    _solved_with: int | None  # a checksum of the data, when `solve` last returned

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        t_span: tuple[float, float],
        *,
        t: fem.Constant | None = None,
        bcs: Sequence[Any] = (),
        dt: float | None = None,
        times: ArrayLike | None = None,
        method: str | None = None,
        order: int | None = None,
        rtol: float | None = None,
        atol: ArrayLike | None = None,
        du0: Any = None,
        update: Callable[[float], Any] | None = None,
        rule: Rule | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        jit_options: dict[str, Any] | None = None,
        progress: bool = False,
        max_step: float | None = None,
        breakpoints: ArrayLike | None = None,
        periodic: ArrayLike | None = None,
        bounds: Any = None,
        form_compiler_options: dict[str, Any] | None = None,
        events: Callable[[float], Any] | Sequence[Callable[[float], Any]] | None = None,
        estimate_error: bool = False,
        entity_maps: Sequence[Any] | None = None,
        tape: bool = False,
    ) -> None:
        bcs = list(bcs) if isinstance(bcs, Iterator) else bcs  # a second run reads them again
        arguments = {name: value for name, value in locals().items() if name != "self"}
        compiler = compiler_options(jit_options, form_compiler_options)
        residual = Residual(F, u, t, update is not None, entity_maps, compiler)
        self._comm = comm = residual.comm
        self._method, self._order, self._progress, self._events = method, order, progress, events
        with comm.checking():
            self._plan = Plan(
                t_span, residual.operators, dt=dt, times=times, rtol=rtol, rule=rule,
                max_step=max_step, breakpoints=breakpoints,
            )  # fmt: skip
            self._options = Options(petsc_options, petsc_options_prefix)
            ties = ties_for(periodic, residual.form, residual.space, comm)
            structure = cahn_hilliard.recognized(residual, self._options) or Structure()
            data = MovingData(residual, t, update, bcs, structure.bounds(bounds), ties, comm)
        data.try_update(self._plan.start, self._plan.end, self._plan.breakpoints)
        structure.admit(data)
        self._initial_data = InitialData(residual, du0, data)
        plan, scheme = self._planned(residual, data)
        # A subspace holds only what later results need, and not the solution of each step.
        self._system = System(residual, data, structure, atol, comm, not switch("tape", tape))
        self._gradients = Gradients(self._system, self._initial_data) if tape else None
        self._reference: Reference | None = None
        if switch("estimate_error", estimate_error):
            arguments |= {"progress": False, "events": None, "estimate_error": False, "tape": False}
            if not plan.grid:  # the quickest way to many digits, whatever way the user has chosen
                arguments |= {"order": None, "method": None if scheme.method == "BDF" else method}
            with warnings.catch_warnings(action="ignore"):  # they would be given twice
                second = TimeStepper(**arguments | reference_options(plan, atol))
            self._reference = Reference(second, self._system)
        self._begin(plan, scheme)
        release_forms()

    @property
    def t(self) -> float:
        """The time at which ``u`` holds the solution."""
        return self._run.t

    @property
    def stats(self) -> Stats:
        """The work so far: ``steps``, ``rejected``, ``solves``, ``factorizations`` and more."""
        return self._system.stats

    @property
    def periodic(self) -> Array:
        """The translations under which the solution is periodic, one in each row."""
        return self._system.data.ties.translations.copy()

    @property
    def t_events(self) -> list[Array] | None:
        """For each of the ``events``, the times at which it has been zero so far."""
        events, t = self._run.events, self.t
        if events is None:
            return None
        return [np.array([time for time in own if time <= t]) for own in events.times]

    @property
    def error(self) -> Any:
        """With ``estimate_error``: ``u`` minus the solution that has no error in time, at `t`.

        It is always the same function, so `Probes` and `record` can take it once and for all.
        """
        self._run.update_error()
        return self._reference.error.as_given() if self._reference else None

    def solve(self) -> Any:
        """Go to the end of ``t_span`` or to a terminal event, and return ``u``."""
        repeated, before = self.t >= self._run.plan.end, self._solved_with
        u = self.advance(self._run.plan.end)
        self._solved_with = self._system.data.checksum()
        if repeated and self._comm.any(before not in (None, self._solved_with)):
            self._comm.warn(
                "This run is finished, so u is still its result, though an order or a coefficient "
                "has changed. To solve again, call stepper.reset() first."
            )
        return u

    def __iter__(self) -> Iterator[float]:
        """Take one step at a time, and yield the time at which ``u`` then holds the solution.

        The loop ends after a terminal event.
        """
        stopped = False
        if self.t >= self._run.plan.end:
            self.solve()  # which takes no step, but may have something to say
        while self.t < self._run.plan.end and not stopped:
            stopped = self._ready().advance(self._run.plan.end, one_step=True)
            yield self.t

    def advance(self, time: float) -> Any:
        """Go to ``time`` or to a terminal event before it, and return ``u``.

        Adaptive steps land on it. Given steps keep to their grid, and ``u`` is interpolated.
        """
        self._advance("time", [real_number("time", time)])
        return self._system.u.as_given()

    def at(self, times: ArrayLike) -> Iterator[float]:
        """Show the solution at each of the ``times`` in turn, and yield that time.

        The steps land only on the last, and ``u`` is interpolated at the others, so many times cost
        no more steps than one. In return, you must change no data before the last.

        Examples
        --------
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from epde_pde.fem import Dt
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> stepper = TimeStepper((Dt(u, 0.5) + u - 1) * v * ufl.dx, u, (0, 4))
        >>> [f"{u.x.array[0]:.4f}" for now in stepper.at([1, 4])]  # 1 − exp(t) erfc(√t)
        ['0.5724', '0.7446']
        """
        wanted = increasing_times("times", np.atleast_1d(times)).tolist()
        self._check_times("times", wanted)

        def shown() -> Iterator[float]:
            for time in wanted:
                if self._advance("times", [time, wanted[-1]]):
                    return  # at a terminal event
                yield self.t

        return shown()

    def extend(self, end: float) -> None:
        """Move the end of ``t_span`` later: with the default rule, to 10 times the first span."""
        self._ready().extend(end)

    def reset(self) -> None:
        """Go back to the start of the first ``t_span``, with nothing compiled again.

        Each component of ``u`` that you have not set since gets its initial value. ``u``, ``du0``
        and the order's constants and functions are read at the next step. `stats` begin at zero,
        `record` and `autosave` end, and what `bind` has returned stays valid. Only an order that
        spreads wider over the mesh than before has the form compiled again.

        Examples
        --------
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from epde_pde.fem import Dt
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
        >>> u, v, alpha = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
        >>> stepper = TimeStepper((Dt(u, alpha) - 1) * v * ufl.dx, u, (0, 1))
        >>> for alpha.value in (1.0, 0.5):
        ...     stepper.reset()
        ...     print(f"{stepper.solve().x.array[0]:.4f}")  # 1 / Γ(1 + α)
        1.0000
        1.1284
        """
        plan, scheme = self._planned(self._system.residual, self._system.data)
        self._run.close()
        self._begin(plan, scheme)

    def bind(self, x: Any) -> Any:
        """Return the UFL expression or form ``x``, with each `Dt` as a field that holds its value.

        The fields follow the stepper, so `fem.form`, `fem.Expression` and `Probes` can take the
        result once and for all. They are zero at the start. Adaptive steps from now on keep them to
        the tolerance too, so bind before the first step. A `fractional_laplacian` of ``F`` gets its
        value in the same way.

        Examples
        --------
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from epde_pde.fem import Dt
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> stepper = TimeStepper((Dt(u, 0.5) + u - 1) * v * ufl.dx, u, (0, 1))
        >>> uptake = fem.form(stepper.bind(Dt(u, 0.5) * ufl.dx))
        >>> _ = stepper.solve()
        >>> print(f"{fem.assemble_scalar(uptake):.4f}")  # exp(1) erfc(1)
        0.4276
        """
        if not isinstance(x, ufl.Form | ufl.core.expr.Expr):
            raise TypeError(f"bind takes a UFL form or expression, not {x!r:.60}.")
        shown, before = self._system.shown, set(self._system.shown.fields)
        bound = shown.bound(x)
        self._run.watch(sorted(shown.fields.keys() - before))
        return bound

    def add_misfit(
        self,
        x: ufl.Form | Probes,
        values: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        """Add a term to J, at the time `t`. This needs ``tape=True``; `gradient` has an example.

        ``x`` is a scalar UFL form, which counts as it stands now. It may hold ``u``, its `Dt`s, and
        any constants and functions. Or ``x`` is `Probes`, and the term is
        ½ Σ weights (x() − values)². The ``weights`` default to 1.
        """
        if not isinstance(x, ufl.Form | Probes):
            raise TypeError(f"add_misfit takes a UFL form, not compiled, or Probes; got {x!r:.60}.")
        if isinstance(x, ufl.Form) and (values is not None or weights is not None):
            raise TypeError("values and weights go with Probes. Write those of a form into it.")
        self._taped().tape.add(self.t, x, values, weights, self.bind)

    def gradient(self, controls: Any) -> tuple[float, Any]:
        """Return J, the sum of the misfits so far, and its derivative by each of the ``controls``.

        A control is a `fem.Constant` or a `fem.Function` in ``F``, its orders, ``bcs``, ``du0`` or
        a misfit, and ``u`` stands for the initial value. For a constant the derivative is an array
        of its shape. For a function it is a new function whose dofs are ∂J/∂(its dofs).

        One backward pass serves all controls. On given steps it gives the derivative of the J that
        was computed. On adaptive steps it is repeated on finer steps until it meets ``rtol``.

        Examples
        --------
        D^α u = 1 gives u(1) = 1 / Γ(1 + α), whose derivative by α is −ψ(1 + α) / Γ(1 + α):

        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from epde_pde.fem import Dt
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
        >>> u, v, alpha = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.5)
        >>> stepper = TimeStepper((Dt(u, alpha) - 1) * v * ufl.dx, u, (0, 1), tape=True)
        >>> _ = stepper.solve()
        >>> stepper.add_misfit(u * ufl.dx)
        >>> J, (by_alpha,) = stepper.gradient([alpha])
        >>> print(f"{J:.4f} {by_alpha:.4f}")
        1.1284 -0.0412
        """
        run = self._taped()
        assert self._gradients is not None
        result = run.gradient(self._gradients, controls)
        release_forms()
        return result

    def theta_fields(self, alpha: Order | None = None) -> ThetaFields:
        """Return φ(·, θ_j) at the time `t`, as new functions; every run keeps them.

        ``alpha`` chooses the operator if ``F`` has several. Parts of a mixed space that it does not
        act on hold ``u``. For an order above 1 the fields lift ∂u/∂t.
        """
        run = self._ready()
        if alpha is None and len(operators := list(run.plan.operators)) > 1:
            raise ValueError(f"alpha must name one of the operators of F: {operators}.")
        term = 0 if alpha is None else self._system.residual.term_of(actions_of(alpha)[0])
        if run.plan.operators[term].varying:
            raise ValueError("theta_fields are defined for a constant order, but this one varies.")
        return ThetaFields.of(self._system, run.trajectory(), term, self.t)

    def record(
        self,
        path: str | os.PathLike[str],
        times: ArrayLike | None = None,
        *,
        names: str | Sequence[str] | None = None,
        fields: Mapping[str, Any] | None = None,
    ) -> None:
        """Write ``u`` for ParaView to a ``.pvd`` or ``.bp`` file, at ``times`` or at every step.

        ``names`` has one for each unknown or part. ``fields`` names further expressions to write,
        which may hold a `Dt`. Each further mesh gets a file of its own, such as ``run_w.pvd`` for
        an unknown named w. A run resumed by `load` keeps the frames up to its checkpoint; a ``.bp``
        then goes on in a second file.
        """
        if not isinstance(fields, Mapping | None):
            raise TypeError(f'fields must be a dict like {{"stress": sigma}}, not {fields!r:.60}.')
        bound = {name: self.bind(x) for name, x in (fields or {}).items()}
        first, *others = contents_by_mesh(self._system.u, names, bound)
        path = Path(path)
        files = {path: first}
        files |= {path.with_stem(f"{path.stem}_{next(iter(c.parts))}"): c for c in others}
        series = [Series(*each, times, self._run.plan, self._comm) for each in files.items()]
        self._check_rule(series[0].times[series[0].times > self.t][:1])
        self._run.series += series

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. The file at ``path`` is replaced only once the new one is whole."""
        self._ready().save(Path(path))

    def load(self, path: str | os.PathLike[str]) -> None:
        """Resume from a checkpoint of the same problem; ``t_span`` may end later than it did."""
        run, system = self._ready(), self._system
        run.load(Path(path), partial(self._scheme, system.residual, system.data, run.plan))

    def continue_from(self, other: TimeStepper) -> None:
        """Take up the time, solution and memory of a stepper on another mesh or element.

        Both need the same operators and start, and ``other``'s mesh must cover this one. Each mode
        is interpolated, so each new dof gets the whole past of its point. ``other`` is unchanged.

        Examples
        --------
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from epde_pde.fem import Dt
        >>> def stepper_on(cells):
        ...     domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
        ...     V = fem.functionspace(domain, ("Lagrange", 1))
        ...     u, v = fem.Function(V), ufl.TestFunction(V)
        ...     return TimeStepper((Dt(u, 0.5) + u - 1) * v * ufl.dx, u, (0, 1))
        >>> coarse, fine = stepper_on(2), stepper_on(9)
        >>> _ = coarse.advance(0.5)
        >>> fine.continue_from(coarse)
        >>> print(f"{fine.solve().x.array[0]:.5f}")  # 1 − exp(1) erfc(1)
        0.57242
        """
        if not isinstance(other, TimeStepper):
            raise TypeError(f"other must be a TimeStepper, not {other!r:.60}.")
        run, system = self._ready(), self._system
        run.continue_from(
            other._ready(), partial(self._scheme, system.residual, system.data, run.plan)
        )

    def autosave(
        self,
        path: str | os.PathLike[str],
        *,
        seconds: float | None = None,
        steps: int | None = None,
    ) -> None:
        """`save` every so many ``seconds`` (600 by default) or ``steps``, and when the run ends.

        It also saves before a `ConvergenceError`. On SIGTERM it finishes the step, saves, and exits
        with status 143.
        """
        if self._run.autosave:
            self._run.autosave.release_signal()
        this, path = proxy(self), Path(path)  # with no cycle, a dropped stepper frees its memory
        self._run.autosave = Autosave(
            lambda: this._run.write(path), path, seconds, steps, self._comm
        )

    def _check_times(self, name: str, times: Sequence[float]) -> None:
        plan = self._ready().plan
        for time in times:
            if not self.t - plan.slack(self.t) <= time <= plan.end + plan.slack(plan.end):
                raise ValueError(
                    f"{name} must lie between the stepper's {self.t:.12g} and the end "
                    f"{plan.end:.12g}, not at {time:.12g}. To go past the end, call extend first."
                )

    def _advance(self, name: str, times: Sequence[float]) -> bool:
        """Go to the first of the ``times``, and land on the last. Say if an event came first."""
        self._check_times(name, times)
        time, landing = (min(each, self._run.plan.end) for each in (times[0], times[-1]))
        self._check_rule([time] if self.t < time < self._run.plan.end else [])
        return self._run.advance(time, landing=landing)

    def _planned(self, residual: Residual, data: MovingData) -> tuple[Plan, Scheme]:
        """Return the plan and the scheme for the orders as they are now."""
        plan = copy.copy(self._plan)
        with self._comm.checking():
            plan.operators = residual.present_operators()
        scheme = self._scheme(residual, data, plan, self._method, self._order)
        with self._comm.checking():
            plan.warn_if_inaccurate(plan.end)
            plan.warn_of_first_step(plan.first_result(FINEST_FRACTION, plan.start))
        self._initial_data.prepare_for(plan.operators)
        return plan, scheme

    def _scheme(
        self, residual: Residual, data: MovingData, plan: Plan, method: Any, order: Any
    ) -> Scheme:
        """Return the scheme for a ``method`` and ``order``, from the user or from a checkpoint."""
        with self._comm.checking():
            needs_snes = data.bounds or self._options.are_for_snes
            if method is None and needs_snes and order not in RADAU_ORDERS[1:]:
                method = "BDF"  # Radau does not use SNES
            dofs = residual.space.size
            cheap = residual.is_linear and not residual.laplacians and dofs < SMALL_DOFS
            scheme = Scheme.for_pde(method, order, plan, dofs > COSTLY_DOFS, cheap)
            if data.bounds and scheme.basis.stages > 1:
                raise ValueError("bounds need method='BDF', as Radau's stages are solved together.")
        return scheme

    def _begin(self, plan: Plan, scheme: Scheme) -> None:
        self._run = Run(
            self._system, plan, scheme, self._initial_data, self._progress, self._events
        )
        self._system.scheme_is_free = self._method is None and self._order is None
        if self._method is None:
            log.info("The method is %s of order %d", *scheme)
        self._system.renew(plan, scheme, self._options, self._run.memories)
        self._run.tape = self._gradients.new_tape(plan) if self._gradients else None
        if reference := self._reference:
            reference.begin(ErrorReport(plan, scheme.order, self._comm), plan.start)
            self._run.reference, reference.series = reference, self._run.series
        self._system.data.set_clock(plan.start)
        self._solved_with = None

    def _ready(self) -> Run:
        """Return the run. Until it has started, it takes up any new order."""
        run, system = self._run, self._system
        if not run.has_started and system.residual.present_operators() != run.plan.operators:
            self._begin(*self._planned(system.residual, system.data))
            self._run.series[:], self._run.autosave = run.series, run.autosave
            if run.tape and self._run.tape:
                self._run.tape.misfits = run.tape.misfits
        return self._run

    def _taped(self) -> Any:
        if not self._gradients:
            raise ValueError(
                "A gradient needs the steps of the run; pass tape=True to TimeStepper."
            )
        return self._ready()

    def _check_rule(self, times: Iterable[float]) -> None:
        for time in times:
            with self._comm.checking():
                self._run.plan.warn_if_inaccurate(time)
