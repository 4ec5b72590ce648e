"""Telling the user why adaptive steps fail, or what they cannot control."""

from __future__ import annotations

from collections.abc import Callable

from epde_pde.checks import Array
from epde_pde.stepping.constants import ROUGH_ACCURACY
from epde_pde.stepping.control import probes
from epde_pde.stepping.control.start import Start
from epde_pde.stepping.grids import MOST_STEPS
from epde_pde.stepping.methods.method import Method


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

    def of_failure(self, seen: str, t: float) -> str:
        """Return what was ``seen`` at the time ``t``, and its cause if a probe shows one."""
        if probes.switches_with_the_solution(self._method, t):
            return (
                "the equations jump when the solution moves by its tolerance, so it is chattering "
                "on a switch such as sign(y). Smoothing the switch mends that, as with "
                "tanh(y / width)"
            )
        guessed = ~self._norm.fields.differential
        if guessed.any() and not self._method.stats.steps:
            names = self._norm.fields.names(guessed)
            seen += f". The solve starts from the initial value of {names}, so give a close one"
        return (
            f"{seen}. If a field is too small there to matter, give an atol above its size; "
            "otherwise raise rtol, or name any jump of the data in breakpoints. Noisy data need dt="
        )

    def of_stall(self, rough: bool, field: int, t: float) -> str:
        """Return why the steps get nowhere, given the ``field`` with the largest error."""
        seen = (
            "steps are rejected again and again"
            if rough
            else f"at this pace the run exceeds the limit of {MOST_STEPS:.0e} steps"
        )
        name, size = self._norm.fields.name(field), self._norm.last[field]
        return self.of_failure(f"{seen}; the largest error is in {name}, of size {size:.2g}", t)

    def check_rounding(self, t: float, early: bool, last: bool) -> None:
        """Warn of fields in which rounding outweighs the tolerance at the result for ``t``.

        ``early`` in a run, a field may just not have grown yet; it counts if it is all but lost.
        Rounding that was measured ahead of the steps counts only at the ``last`` result.
        """
        norm = self._norm
        noise = norm.noise + last * norm.coming_noise
        lost = noise > max(10, early * ROUGH_ACCURACY / norm.rtol) * norm.tolerance(norm.usual)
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
                f"{self._norm.fields.names(start.unbounded)} is unbounded at a jump of the data "
                f"at t = {origin:.12g}, so its error is controlled only from "
                f"{start.warm_up.duration:.1g} later on. Name such times in breakpoints.",
            )

    def _warn_of_rounding(self, fields: Array, when: str) -> None:
        self._warn_once(
            "rounding",
            f"The error of {self._norm.fields.names(fields)} is not controlled{when}: rounding "
            "outweighs its tolerance. If it should be zero, give it an atol; else raise rtol.",
        )
