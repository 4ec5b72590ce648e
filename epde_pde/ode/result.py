"""The result of `solve_fde`, and how it is gathered step by step."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.integrators.driver import Moment, Observer
from epde_pde.stepping.integrators.integrator import EVERY_STEP
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import Stats


class DenseSolution:
    """The solution at any time of the run: shape (n,) for a number, (n, m) for m times.

    ``ts`` holds the times of the steps that are results, from ``t_min`` to ``t_max``.
    """

    def __init__(self, ts: Array, y0: Array, interpolants: list[Interpolant]) -> None:
        self.ts, self.t_min, self.t_max = ts, float(ts[0]), float(ts[-1])
        self._interpolants = [Interpolant(0.0, [0.0], y0[None]), *interpolants]
        self._ends = np.array([interpolant.end for interpolant in self._interpolants])

    def __call__(self, t: Any) -> Array:
        times = np.asarray(t, dtype=float)
        slack = 1e-12 * (self.t_max - self.t_min)
        if times.ndim > 1 or not ((times >= self.t_min) & (times <= self.t_max + slack)).all():
            raise ValueError(f"t must be a time or a 1-D array in [{self.t_min}, {self.t_max}].")
        elapsed = np.atleast_1d(times) - self.t_min
        owners = np.minimum(np.searchsorted(self._ends, elapsed), len(self._ends) - 1)
        y0 = self._interpolants[0].values[0]
        result = np.empty((len(y0), len(elapsed)), y0.dtype)
        by_owner = np.argsort(owners)
        for group in np.split(by_owner, np.flatnonzero(np.diff(owners[by_owner])) + 1):
            if group.size:
                result[:, group] = self._interpolants[owners[group[0]]](elapsed[group])
        return result if times.ndim else result[:, 0]


@dataclass
class Solution(Mapping[str, Any]):
    """What `solve_fde` returns, with the attributes of `scipy.integrate.solve_ivp`'s result.

    Like that, it is also a mapping from their names.

    Attributes
    ----------
    t, y
        The times, shape (m,), and the solution at them, shape (n, m).
    sol
        With ``dense_output``, the solution as a function of time.
    t_events, y_events
        With ``events``, the times and values found for each.
    nfev, njev, nlu
        Calls of ``fun``, Jacobians and factorizations. ``stats`` has these and the steps.
    status, message, success
        0 at the end of ``t_span``, 1 at a terminal event, −1 inside a `ConvergenceError`.
    error
        With ``estimate_error``, ``y`` minus the exact solution.
    """

    t: Array
    y: Array
    sol: DenseSolution | None
    t_events: list[Array] | None
    y_events: list[Array] | None
    status: int
    message: str
    stats: Stats
    error: Array | None = None
    success: bool = field(init=False)
    nfev: int = field(init=False)
    njev: int = field(init=False)
    nlu: int = field(init=False)

    def __post_init__(self) -> None:
        self.success, stats = self.status >= 0, self.stats
        self.nfev, self.njev, self.nlu = stats.residuals, stats.jacobians, stats.factorizations

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


class Recorder(Observer):
    """Keeps the solution at ``t_eval``, or else at every step, and its interpolants if asked."""

    def __init__(self, start: float, y0: Array, t_eval: Array | None, dense: bool) -> None:
        self._start, self._y0, self._t_eval = start, y0, t_eval
        self._interpolants: list[Interpolant] | None = [] if dense else None
        self._reached, self._dense_times = start, [start]
        self._times = [start] if t_eval is None or start in t_eval[:1] else []
        self._values = [y0[:, None][:, : len(self._times)]]

    @property
    def count(self) -> int:
        """The number of results so far."""
        return len(self._times)

    def next_result(self, t: float) -> float:
        if self._t_eval is None or self._interpolants is not None:
            return EVERY_STEP
        done = len(self._times)
        return float(self._t_eval[done]) if done < len(self._t_eval) else np.inf

    def observe(self, moment: Moment) -> None:
        trajectory, t, is_result, _, is_terminal = moment
        self._reached, state = t, trajectory.state
        if self._interpolants is not None:
            self._interpolants.append(trajectory.interpolant())
            self._dense_times += [t] * is_result
        if self._t_eval is not None:
            done, reach = len(self._times), t if is_terminal else trajectory.integrator.reach(state)
            if done < len(self._t_eval) and self._t_eval[done] <= reach:
                due = self._t_eval[done : np.searchsorted(self._t_eval, reach, side="right")]
                self._times.extend(due)
                self._values.append(trajectory.interpolant()(due - self._start))
        elif is_result and t > self._times[-1]:
            value = trajectory.interpolant()(t - self._start) if t < state.t else state.value.copy()
            self._times.append(t)
            self._values.append(value[:, None])

    def gathered(self) -> tuple[Array, Array, DenseSolution | None]:
        """Return ``t``, ``y`` and ``sol``."""
        dense = None
        if self._interpolants is not None:
            dense = DenseSolution(
                np.unique([*self._dense_times, self._reached]), self._y0, self._interpolants
            )
        return np.array(self._times), np.hstack(self._values), dense
