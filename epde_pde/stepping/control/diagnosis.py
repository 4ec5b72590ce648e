"""Telling the user why adaptive steps fail, or what they cannot control."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import NewtonFailure, StepFailure
from epde_pde.stepping.control.start import Start
from epde_pde.stepping.grids import MOST_STEPS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Step

_CHATTERING = (
    "the solution may be chattering on a switch that depends on it, such as sign(y). "
    "Smoothing the switch mends that, as with tanh(y / width)"
)
_NEGLIGIBLE = 1e-12  # of the largest field: a field so small that stalls a run is taken for noise


class Diagnosis:
    """Looks into the state of ``method``; ``warn_once(topic, message)`` passes on what it finds."""

    RANDOM = (
        "the data differ each time that they are read for the same time, as fresh noise does. "
        "Pass dt= for fixed steps, or draw the noise beforehand and make it a function of time"
    )

    NO_JUMP = (
        "under a bounded kernel the solution must jump here, but it finds no stable value to jump "
        "to, because the right-hand side grows with it faster than k(0). Take a larger k(0), or "
        "add an ordinary or a Caputo derivative"
    )

    def __init__(self, method: Method, warn_once: Callable[[str, str], None]) -> None:
        self._method, self._norm, self._warn_once = method, method.norm, warn_once

    def of_failure(self, failure: StepFailure) -> str:
        """Return why no step at all could be solved."""
        return f"{failure}; {_CHATTERING}" if isinstance(failure, NewtonFailure) else str(failure)

    def of_stall(self, rough: bool) -> str:
        """Return why the steps get nowhere."""
        if rough:
            return f"steps are rejected again and again, so {_CHATTERING}. Noisy data need dt="
        return f"at this pace the run exceeds the limit of {MOST_STEPS:.0e} steps; raise rtol"

    def data_are_random(self, step: Step) -> bool:
        """Say whether ``step`` poses other equations each time, by enough to upset its control."""
        method, norm = self._method, self._norm
        try:
            method.attempt(step._replace(persistent=False))
            change = norm.sizes(method.problem.reread())
        except StepFailure:
            return False
        return bool((change * step.repeats > norm.tolerance(norm.last) / 100).any())

    def gives_up_on(self, field: int) -> bool:
        """Stop controlling a field that stalls the run, if it is negligible beside the others."""
        norm = self._norm
        if not 0 < norm.peak[field] < _NEGLIGIBLE * norm.peak.max():
            return False
        self._warn_of_rounding(np.arange(len(norm.peak)) == field, "")
        norm.give_up(field)
        return True

    def check_rounding(self, t: float, early: bool) -> None:
        """Warn of fields in which rounding outweighs the tolerance at the result for ``t``.

        ``early`` in a run, a field may just not have grown yet; it counts if it is all but lost.
        """
        norm = self._norm
        lost = norm.noise > max(10, early * 0.01 / norm.rtol) * norm.tolerance(norm.usual)
        if lost.any() and (lost := lost & (norm.peak > 0)).any():
            self._warn_of_rounding(lost, f" at t = {t:.6g}")

    def check_start(self, start: Start, origin: float, surprise: bool) -> None:
        """Warn of what the first steps after ``origin`` could not follow."""
        if not start.resolved:
            self._warn_once(
                "start",
                f"The solution changes too abruptly at t = {origin:.12g} for any step to follow, "
                "as under a source like t^(−0.99), so later results may miss the tolerance. "
                "Subtract the singular part from the unknown, and count time from the singularity.",
            )
        if surprise and start.unbounded.any():
            self._warn_once(
                "unbounded",
                f"{self._names(start.unbounded)} is unbounded at a jump of the data at "
                f"t = {origin:.12g}, so its error is controlled only from "
                f"{start.warm_up.duration:.1g} later on. Name such times in breakpoints.",
            )

    def _warn_of_rounding(self, fields: Array, when: str) -> None:
        self._warn_once(
            "rounding",
            f"The error of {self._names(fields)} is not controlled{when}: rounding outweighs its "
            "tolerance. If it should be zero, give it an atol; else raise rtol.",
        )

    def _names(self, chosen: Array) -> str:
        numbers = np.flatnonzero(chosen)
        names = ", ".join(self._norm.fields.name(int(number)) for number in numbers[:4])
        return names + (f" and {len(numbers) - 4} more" if len(numbers) > 4 else "")
