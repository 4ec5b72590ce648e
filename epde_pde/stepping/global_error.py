"""The error of a whole run, from a second and more accurate one: the *reference*."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import RoundingWarning
from epde_pde.lift.rules import WindowRule
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.norm import TINY, Scale
from epde_pde.stepping.plan import TIGHTEST_ADAPTIVE_RTOL, Plan

# The reference has tolerances so many times tighter. With 10, its own error can be as large as the
# run's, because neither falls steadily with the tolerance. With more it would cost over 3 runs.
TIGHTENING = 100.0
_ALARM = 5.0  # times the tolerance
_LONGEST_HORIZON = 1e4  # spans, in place of the endless one of the paper's rule
_SATURATED = 0.1  # of the solution; a larger error no longer falls in proportion to rtol


def reference_options(plan: Plan, atol: Any) -> dict[str, Any]:
    """Return the keywords that make the reference: tighter tolerances and θ-rule, halved steps."""
    horizon = min(plan.rule.horizon(plan.window(plan.span)), _LONGEST_HORIZON * plan.span)
    options = {
        "rtol": max(plan.rtol / TIGHTENING, TIGHTEST_ADAPTIVE_RTOL),
        "atol": None if atol is None else np.divide(atol, TIGHTENING),
        "rule": WindowRule(longest=horizon),
    }
    return options | (plan.grid.halved() if plan.grid else {})


def tolerance_of_result(scale: Scale, sizes: Array) -> Array:
    """Return the tolerance for fields of these ``sizes``. Near a zero, their mean size counts."""
    mean = scale.area / (scale.duration or 1.0)
    return scale.tolerance(np.maximum(sizes, mean))


class ErrorReport:
    """Turns the differences from a reference into errors, and warns of them at most once each."""

    def __init__(self, plan: Plan, order: int, comm: Communicator) -> None:
        self._plan, self._comm, self._warned = plan, comm, set[str]()
        # Halved steps leave the share 2^(−order) of the error in the reference.
        self.factor = 1 / (1 - 2.0**-order) if plan.grid else 1.0
        if not plan.grid and plan.rtol / TIGHTEST_ADAPTIVE_RTOL < TIGHTENING / 2:
            self._doubt = f"rtol = {plan.rtol:g} is so near rounding that no run is much better"
        else:
            self._doubt = ""

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Run the reference, whose warnings would only repeat those of the run, but for one."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
        if self._comm.broadcast(any(each.category is RoundingWarning for each in caught)):
            self._doubt = self._doubt or "rounding outweighs the tolerance of the second run"

    def distrust(self, reason: str) -> None:
        """Say why the estimate cannot be trusted."""
        self._warn_once("doubt", f"The error estimate cannot be trusted: {reason}.")

    def judge(
        self, times: Array, errors: Array, tolerances: Array, name: Callable[[int], str]
    ) -> None:
        """Warn if an error is far above its tolerance. Both have a row for each time."""
        if self._doubt:
            self.distrust(self._doubt)
        ratios, rtol = np.nan_to_num(errors / (tolerances + TINY)), self._plan.rtol
        if self._plan.grid or not (ratios > _ALARM).any():
            return
        first = times[(ratios > _ALARM).any(axis=1).argmax()]
        row, field = np.unravel_index(ratios.argmax(), ratios.shape)
        worst = float(ratios[row, field])
        better = 10.0 ** math.floor(math.log10(rtol / worst / 3))
        mend = (
            f"For the accuracy that you asked for, use rtol={better:.0e}, and lower any atol alike"
        )
        if better < TIGHTEST_ADAPTIVE_RTOL:
            mend = "No rtol may be small enough for the accuracy that you asked for; try rtol=1e-13"
        if worst * rtol > _SATURATED:
            mend += ". As all digits are lost, the estimate cannot be trusted, and it may take less"
        self._warn_once(
            "large",
            f"The estimated error exceeds {_ALARM:g} times the tolerance at t = {first:.6g}. It is "
            f"{worst:.3g} times the tolerance in {name(int(field))} at t = {times[row]:.6g}, as "
            f"happens when a solution magnifies or adds up the errors of the steps. {mend}.",
        )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self._comm.warn(message)
