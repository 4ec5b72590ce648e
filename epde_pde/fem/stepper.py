"""`TimeStepper`: the public face of the PDE solver."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from epde_pde.checks import real_number
from epde_pde.fem.backend.memory import release_forms
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import dof_count
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.io.autosave import Autosave
from epde_pde.fem.io.series import Series
from epde_pde.fem.la.options import Options
from epde_pde.fem.run import Run
from epde_pde.fem.system import System
from epde_pde.fem.theta import ThetaFields
from epde_pde.fem.trajectory import FINEST_FRACTION
from epde_pde.lift.operators import Operator, as_operator
from epde_pde.lift.rules import Rule
from epde_pde.stepping.methods.collocation import RADAU_ORDERS
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Stats

_COSTLY_DOFS = 30_000  # beyond, the factors for each pair of Radau's stages weigh most


class TimeStepper:
    """Solves F(u, Dt(u, α), t; v) = 0 by BDF or Radau IIA, and PETSc.

    Every method is collective: call it on all ranks of the mesh.

    Parameters
    ----------
    F : ufl.Form
        The residual, linear or not, with `Dt` for each time derivative.
    u : fem.Function
        The unknown. It holds the initial value when the first step is taken, and then the solution.
    t_span : (start, end)
        Memory begins at ``start``.
    t : fem.Constant, optional
        The time in ``F`` and in boundary values, which the stepper sets.
    bcs : sequence
        DOLFINx's Dirichlet conditions, or those of `dirichletbc`.
    dt, times
        A uniform step, or a grid such as `graded` makes. With neither, steps are adaptive.
    method : "BDF" or "Radau", optional
        By default BDF, but Radau IIA on adaptive steps for an operator of an order above 1.68.
    order : int, optional
        For BDF 1 to 5: 2 by default on given steps. On adaptive steps it is the highest order used,
        by default the highest that is stable. For Radau 5, 9 or 13: by default 5 on given steps,
        and else the one that suits ``rtol``.
    rtol, atol : optional
        The time error wanted: atol + rtol · max |u| in each field. ``rtol`` defaults to 1e-6.
        ``atol`` is a number, or one for each part of a mixed space. Without it, a field is followed
        down to 1e-3 of its usual size. With ``dt`` or ``times`` they set only the θ-rule and the
        solvers, and ``rtol`` defaults to 1e-9.
    du0
        For orders above 1, ∂u/∂t at the start: a function, a UFL expression, g(x) or a number.
    update : callable, optional
        ``update(now)`` is called before the solve for the time ``now``. A rejected step makes
        time go back, so set values from ``now`` alone.
    rule : Rule, optional
        The θ-rule: by default a `WindowRule` for this run. `GaussJacobi` is the paper's.
    petsc_options, petsc_options_prefix, jit_options
        As in DOLFINx's own solvers.
    progress : bool
        Whether rank 0 shows a progress bar.
    max_step : float, optional
        The longest adaptive step, for data with pulses that a step might jump over.
    breakpoints : sequence, optional
        Times at which the data jump or kink. Adaptive steps land on them, and each side sees its
        own limit; ``u`` there is the limit from before.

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

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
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
    ) -> None:
        residual = Residual(F, u, t)
        self._comm = comm = MpiCommunicator(u.function_space.mesh.comm)
        with comm.checking():
            plan = Plan(
                t_span, residual.operators, dt=dt, times=times, rtol=rtol, rule=rule,
                max_step=max_step, breakpoints=breakpoints,
            )  # fmt: skip
            options = Options(petsc_options, petsc_options_prefix)
            if method is None and any(key.startswith("snes_") for key in options.given):
                method = None if order in RADAU_ORDERS[1:] else "BDF"  # Radau does not use SNES
            scheme = Scheme.for_pde(method, order, plan, dof_count(u.function_space) > _COSTLY_DOFS)
            plan.warn_if_inaccurate(plan.end)
            plan.warn_of_first_step(plan.first_result(FINEST_FRACTION, plan.start))
            data = MovingData(residual, t, update, bcs, comm)
        self._system = System(residual, data, plan.rtol, atol, comm)
        self._run = Run(self._system, plan, scheme, du0, progress)
        self._run.scheme_is_free = method is None and order is None
        self._system.compile(plan, scheme, options, jit_options)
        data.set_clock(plan.start)
        release_forms()

    @property
    def t(self) -> float:
        """The time at which ``u`` holds the solution."""
        return self._run.t

    @property
    def stats(self) -> Stats:
        """The work so far: ``steps``, ``rejected``, ``solves``, ``factorizations`` and more."""
        return self._system.stats

    def solve(self) -> fem.Function:
        """Go to the end of ``t_span``, and return ``u``."""
        return self.advance(self._run.plan.end)

    def __iter__(self) -> Iterator[float]:
        """Take one step at a time, and yield the time at which ``u`` then holds the solution."""
        if self.t >= self._run.plan.end:
            self.solve()  # which takes no step, but may have something to say
        while self.t < self._run.plan.end:
            self._run.advance(self._run.plan.end, one_step=True)
            yield self.t

    def advance(self, time: float) -> fem.Function:
        """Go to ``time``, and return ``u``.

        Adaptive steps land on it. Given steps keep to their grid, and ``u`` is interpolated.
        """
        time, plan = real_number("time", time), self._run.plan
        if not self.t - plan.slack(self.t) <= time <= plan.end + plan.slack(plan.end):
            raise ValueError(
                f"time must lie between the stepper's {self.t:.12g} and the end {plan.end:.12g}, "
                f"not at {time:.12g}. To go past the end, call extend first."
            )
        time = min(time, plan.end)
        self._check_rule([time] if self.t < time < plan.end else [])
        self._run.advance(time)
        return self._system.u

    def extend(self, end: float) -> None:
        """Move the end of ``t_span`` later: with the default rule, to 10 times the first span."""
        self._run.extend(end)

    def theta_fields(self, alpha: float | Operator | None = None) -> ThetaFields:
        """Return φ(·, θ_j) at the time `t`, as new functions; every run keeps them.

        ``alpha`` chooses the operator if ``F`` has several. Parts of a mixed space that it does not
        act on hold ``u``. For an order above 1 the fields lift ∂u/∂t.
        """
        operators = list(self._run.plan.operators)
        chosen = operators if alpha is None else [as_operator(alpha)]
        if len(chosen) > 1 or chosen[0] not in operators:
            raise ValueError(f"alpha must name one of the operators of F: {operators}.")
        term = operators.index(chosen[0])
        lift, start, modes = self._run.modes(term)
        return ThetaFields.of(
            self._system.u, self._system.indices[term], lift.levels[-1], start, modes
        )

    def record(
        self,
        path: str | os.PathLike[str],
        times: ArrayLike | None = None,
        *,
        names: str | Sequence[str] | None = None,
    ) -> None:
        """Write ``u`` for ParaView to a ``.pvd`` or ``.bp`` file, at ``times`` or at every step.

        ``names`` has one for each part of a mixed space. A run resumed by `load` keeps the frames
        up to its checkpoint; a ``.bp`` then goes on in a second file.
        """
        series = Series(Path(path), self._system.u, times, names, self._run.plan, self._comm)
        self._check_rule(series.times[series.times > self.t][:1])
        self._run.series.append(series)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. The file at ``path`` is replaced only once the new one is whole."""
        self._run.save(Path(path))

    def load(self, path: str | os.PathLike[str]) -> None:
        """Resume from a checkpoint of the same problem; ``t_span`` may end later than it did."""
        self._run.load(Path(path))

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
        self._run.autosave = Autosave(Path(path), seconds, steps, self._comm)

    def _check_rule(self, times: Iterable[float]) -> None:
        for time in times:
            with self._comm.checking():
                self._run.plan.warn_if_inaccurate(time)
