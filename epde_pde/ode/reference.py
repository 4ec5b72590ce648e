"""``estimate_error`` in `solve_fde`: a second solve, for the times of the first."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError
from epde_pde.ode.result import Recorder, Solution
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.global_error import ErrorReport, reference_options, tolerance_of_result
from epde_pde.stepping.integrators.driver import Moment, Observer
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan


class Reference(Observer):
    """Notes the tolerance of each result of a ``recorder``, and in the end estimates its error."""

    def __init__(self, recorder: Recorder, plan: Plan, scheme: Scheme) -> None:
        self._recorder, self._plan, self._scheme = recorder, plan, scheme
        self._tolerances: list[Array] = []

    def observe(self, moment: Moment) -> None:
        if new := self._recorder.count - len(self._tolerances):
            scale = moment.trajectory.state.scale
            self._tolerances += [tolerance_of_result(scale, scale.last)] * new

    def error(
        self, solution: Solution, solve: Callable[..., Solution], atol: Any, costly: bool
    ) -> Array:
        """Return the error of ``solution``. ``solve(**options)`` repeats it with other options."""
        plan, times, error = self._plan, solution.t, np.full_like(solution.y, np.nan)
        if not times.size or times[-1] <= plan.start:
            return np.zeros_like(error)
        options = reference_options(plan, atol) | {"t_span": (plan.start, times[-1])}
        if (grid := options.get("times")) is not None:  # an event may have ended the run early
            options["times"] = np.append(grid[grid < times[-1]], times[-1])
        if not plan.grid:  # the quickest way to many digits, whatever way the user has chosen
            options |= {"order": None} | ({} if costly else {"method": "Radau"})
        report = ErrorReport(plan, self._scheme.order, Communicator())
        try:
            with report.listening():
                exact = solve(t_eval=times, **options).y
        except ConvergenceError as failure:
            exact = failure.solution.y
            report.distrust(f"it is NaN after t = {failure.t:.6g}, where the second run fails")
        error[:, : exact.shape[1]] = report.factor * (solution.y[:, : exact.shape[1]] - exact)
        tolerances = np.maximum(self._tolerances, plan.rtol * np.abs(solution.y.T))
        report.judge(times, np.abs(error.T), tolerances, "y[{}]".format)
        return error
