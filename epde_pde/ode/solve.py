"""`solve_fde`: it checks its arguments, and hands the equation to the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epde_pde.checks import Array, switch
from epde_pde.errors import ConvergenceError
from epde_pde.lift.algebra import Operator
from epde_pde.lift.operators import as_invertible
from epde_pde.lift.rules import Rule
from epde_pde.memories.kinds import memory_of
from epde_pde.ode import inputs
from epde_pde.ode.delays import DelayedStep, Delays
from epde_pde.ode.equation import Equation
from epde_pde.ode.events import OdeEvents
from epde_pde.ode.forcing import ForcedEntries, Forcing
from epde_pde.ode.reference import Reference
from epde_pde.ode.result import Recorder, Solution
from epde_pde.ode.step import OdeStep
from epde_pde.room import check_room, described, rooms
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.constants import LEAST_GROWTH
from epde_pde.stepping.initial import check_initial_data
from epde_pde.stepping.integrators.adaptive import Settings
from epde_pde.stepping.integrators.choice import integrator_for
from epde_pde.stepping.integrators.driver import Driver, Trajectory
from epde_pde.stepping.integrators.integrator import Integrator
from epde_pde.stepping.integrators.progress import Progress
from epde_pde.stepping.methods.records import Setup
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.norm import ErrorNorm, Fields
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Stats
from epde_pde.stepping.terms import Entries, Term

_FINEST_FRACTION = 1e-12  # of the span: the earliest result, unless t_eval asks for another
_LONGEST_PLAIN = 64  # shorter unknowns gain nothing from a compressed history
_COSTLY_FACTORIZATION = 100  # from this many unknowns on, a step size is held for longer
_WORK_VECTORS = 30  # the least that the stages and Newton's method take beside the history
_SURELY_FITS = 2**24  # bytes; a small run does not spend its time on reading the limits
_LESS_MEMORY = (
    "It takes less with a larger rtol, method='BDF', a sparse jac, or a short t_eval without "
    "dense_output."
)


def solve_fde(
    fun: Callable[..., ArrayLike],
    t_span: tuple[float, float],
    y0: ArrayLike | Forcing,
    alpha: float | Operator | Sequence[float | Operator],
    *,
    method: str = "Radau",
    rtol: float | None = None,
    atol: ArrayLike | None = None,
    dt: float | None = None,
    times: ArrayLike | None = None,
    order: int | None = None,
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Any = None,
    jac: Any = None,
    mass: Any = None,
    dy0: ArrayLike | None = None,
    args: tuple[Any, ...] = (),
    rule: Rule | None = None,
    progress: bool = False,
    jac_sparsity: Any = None,
    max_step: float | None = None,
    breakpoints: ArrayLike | None = None,
    first_step: float | None = None,
    vectorized: bool = False,
    lags: ArrayLike | None = None,
    history: Callable[[float], ArrayLike] | ArrayLike | None = None,
    estimate_error: bool = False,
) -> Solution:
    """Solve mass · D^alpha y = fun(t, y, *args), with memory that begins at ``t_span[0]``.

    Parameters
    ----------
    fun, t_span, y0, args, t_eval, dense_output, events, jac, jac_sparsity, max_step
        As in `scipy.integrate.solve_ivp`. ``y0`` may be a number, and may be complex.
    alpha
        The Caputo order or an operator, or one of those for each component.
    method : "Radau" or "BDF"
        Radau IIA of order 5, 9 or 13, or BDF of order 1 to 5.
    rtol, atol
        The accuracy wanted: atol + rtol·|y| in each component. ``rtol`` defaults to 1e-6.
        Without ``atol``, a component is followed down to 1e-3 of its usual size.
        With ``dt`` or ``times`` they set only the θ-rule and Newton's method, and ``rtol``
        defaults to 1e-9.
    dt, times
        A uniform step, or a grid such as `graded` makes. With neither, steps are adaptive.
    order
        On given steps it is 5 for Radau and 2 for BDF by default. On adaptive steps Radau takes the
        one that suits ``rtol``, and BDF goes up to the highest that is stable for ``alpha``.
    mass
        A constant matrix, dense or sparse. It may be singular if the index is 1.
    dy0
        For orders above 1: y' at the start, shape (n,), or y', y'', ..., shape (m, n).
    rule
        The θ-rule: by default a `WindowRule` for this run. `GaussJacobi` is the paper's.
    progress
        Whether to show a progress bar.
    breakpoints
        Times at which ``fun`` jumps or kinks. Adaptive steps land on them, and each side sees its
        own limit.
    first_step
        A limit on the first adaptive step, which is usually far shorter anyway.
    vectorized
        Whether ``fun`` takes a ``y`` of shape (n, k). If it also takes a ``t`` of shape (k,), one
        call evaluates all stages of a step.
    lags, history
        Constant delays. ``fun`` and ``jac`` then take (t, y, past, *args), where ``past[i]`` is
        y(t − lags[i]). ``history(t)``, or a constant, gives y before the start; by default ``y0``.
    estimate_error
        Whether to solve a second time, more accurately, to give the result its ``error``.

    Returns
    -------
    Solution
        With ``t``, ``y``, ``sol``, ``t_events``, ``y_events`` and the work counters.

    Raises
    ------
    ConvergenceError
        If the solve fails. It carries the time reached and the solution so far.
    MemoryError
        Before the first step, if the history and the results at ``t_eval`` cannot fit.

    Examples
    --------
    D^½ y = −y has the solution exp(t) erfc(√t):

    >>> sol = solve_fde(lambda t, y: -y, (0, 4), 1.0, 0.5, t_eval=[1, 4])
    >>> sol.y.round(5)
    array([[0.42758, 0.2554 ]])
    """
    arguments: dict[str, Any] = dict(locals())
    forcing = y0 if isinstance(y0, Forcing) else None
    stats, initial = Stats(), forcing.initial if forcing else inputs.initial_value(y0)
    groups = inputs.components_by_operator(alpha, len(initial), not (forcing or rule))
    if forcing:  # an integral starts from rest
        dy0 = np.zeros((max(each.initial_derivatives for each in groups), len(initial)))
    plan = Plan(
        t_span, list(groups), dt=dt, times=times, rtol=rtol, rule=rule, max_step=max_step,
        breakpoints=breakpoints,
    )  # fmt: skip
    costly = len(initial) >= _COSTLY_FACTORIZATION
    scheme = Scheme.checked(method, order, plan, costly)
    derivatives = inputs.initial_derivatives(dy0, list(groups), len(initial))
    atol = inputs.absolute_tolerance(atol, len(initial))
    requested = inputs.evaluation_times(t_eval, plan.start, plan.end)
    args = inputs.extra_arguments(args)
    if first_step is not None:
        plan.limit_first_step(first_step)

    initial = initial.astype(np.result_type(initial, derivatives))
    resolution = _resolution(plan, requested)
    lifted = [
        (memory_of(part, plan.rule, plan.window(resolution)), index)
        for operator, index in groups.items()
        for part in (as_invertible(operator) if forcing else operator).parts()
    ]
    size = sum(scheme.stored_vectors(own.lift) * initial[index].nbytes for own, index in lifted)
    size += (_WORK_VECTORS + 2 * (0 if requested is None else len(requested))) * initial.nbytes
    if size > _SURELY_FITS:
        check_room([(size, rooms())], f"A run with {len(initial):,} components", _LESS_MEMORY)
    delays = None if lags is None else Delays(lags, history, initial, plan)
    if history is not None and not delays:
        raise ValueError("history is only read through a delay; give lags too, or leave it out.")
    with np.errstate(all="ignore"):
        equation = Equation(
            fun, plan.start, initial, args=args, jac=jac, jac_sparsity=jac_sparsity, mass=mass,
            vectorized=vectorized, past=delays.at_start if delays else None, stats=stats,
        )  # fmt: skip
    if delays:
        plan.step_on_echoes(delays.lags, breakpoints, requested, not equation.differential.all())
    initial, derivatives = initial.astype(equation.dtype), derivatives.astype(equation.dtype)
    fields = Fields(None, equation.differential, "y[{}]".format, len(initial))
    norm = ErrorNorm(plan.rtol, atol, Communicator(), fields)

    terms = []
    for memory, index in lifted:
        operand = ForcedEntries(index, forcing) if forcing else Entries(index, len(initial))
        terms.append(Term(memory, operand, derivatives[: memory.derivatives, index]))
    check_initial_data(terms, initial, norm.comm, lambda: equation.singular_at_start)
    parts = equation, [index for _, index in lifted], scheme.basis, stats
    problem = DelayedStep(delays, *parts) if delays else OdeStep(*parts)
    setup = Setup(problem, terms, initial, norm, stats, compressed=len(initial) > _LONGEST_PLAIN)
    settings = Settings(_FINEST_FRACTION, resolution, LEAST_GROWTH[costly])
    recorder = Recorder(plan.start, initial, requested, dense_output)
    estimate_error = switch("estimate_error", estimate_error)
    reference = Reference(recorder, plan, scheme) if estimate_error else None
    solution = _run(
        integrator_for(scheme.on(setup, plan), plan, set(), settings),
        recorder,
        None if events is None else OdeEvents(events, args, plan.start, initial),
        Progress(plan, progress),
        reference,
    )
    if reference:
        arguments |= {"events": None, "dense_output": False, "first_step": None}
        arguments |= {"estimate_error": False, "args": args}
        again = partial(solve_fde, **arguments)
        solution.error = reference.error(solution, again, atol, costly)
    return solution


def _resolution(plan: Plan, requested: Array | None) -> float:
    """Return the shortest time that the θ-rule must serve, and check a rule that is given."""
    shortest = _FINEST_FRACTION * plan.span
    plan.warn_if_inaccurate(plan.end)
    if requested is None:
        plan.warn_of_first_step(plan.first_result(_FINEST_FRACTION, plan.start))
    elif (later := requested[requested > plan.start]).size:
        plan.warn_if_inaccurate(later[0])
        shortest = min(shortest, float(later[0]) - plan.start)
    return shortest


def _run(
    integrator: Integrator,
    recorder: Recorder,
    events: OdeEvents | None,
    progress: Progress,
    reference: Reference | None,
) -> Solution:
    def solution(status: int, message: str) -> Solution:
        t_events, y_events = (None, None) if events is None else events.gathered()
        stats = integrator.method.setup.stats
        return Solution(*recorder.gathered(), t_events, y_events, status, message, stats)

    driver = Driver(Trajectory(integrator, integrator.start()), integrator.plan.start)
    try:
        with np.errstate(all="ignore"):  # a trial step may overflow; that only rejects it
            stopped = driver.advance([*filter(None, [recorder, events, reference, progress])])
    except ConvergenceError as error:
        error.solution = solution(-1, str(error))
        raise
    except MemoryError as error:  # the factors and the number of steps were not known beforehand
        raise MemoryError(
            f"The run is out of memory at t = {driver.t:g}: only {described(min(rooms()))}. "
            f"{_LESS_MEMORY}"
        ) from error
    finally:
        progress.close()
    if stopped:
        return solution(1, "A terminal event occurred.")
    return solution(0, "The solver reached the end of t_span.")
