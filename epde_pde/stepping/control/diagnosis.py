"""Telling the user why adaptive steps fail, or what they cannot control."""

from __future__ import annotations

from epde_pde.errors import AccuracyWarning, RoundingWarning
from epde_pde.stepping.constants import ROUGH_ACCURACY
from epde_pde.stepping.control import probes
from epde_pde.stepping.control.start import Start
from epde_pde.stepping.grids import MOST_STEPS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.state import State


class Diagnosis:
    """Looks into the states of a run by ``method``. It warns of each topic in ``warned`` once."""

    RANDOM = (
        "the data differ each time that they are read for the same time, as fresh noise does. "
        "Pass dt= for fixed steps, or draw the noise beforehand and make it a function of time"
    )

    NO_JUMP = (
        "under a bounded kernel the solution must jump here, but it finds no stable value to jump "
        "to, because the right-hand side grows with it faster than k(0). Take a larger k(0), or "
        "add an ordinary or a Caputo derivative"
    )

    def __init__(self, method: Method, plan: Plan, warned: set[str]) -> None:
        self._method, self._norm, self._slack, self.warned = method, method.norm, plan.slack, warned

    def warn_once(
        self, topic: str, message: str, category: type[Warning] = AccuracyWarning
    ) -> None:
        """Give a warning, unless the run has had one on this ``topic``."""
        if topic not in self.warned:
            self._norm.comm.warn(message, category)
            self.warned.add(topic)

    def of_failure(self, state: State, seen: str, t: float) -> str:
        """Return what was ``seen`` at the time ``t``, and its cause if a probe shows one."""
        if probes.switches_with_the_solution(self._method, state, t):
            return (
                "the equations jump when the solution moves by its tolerance, so it is chattering "
                "on a switch such as sign(y). Smoothing the switch mends that, as with "
                "tanh(y / width)"
            )
        guessed = ~self._norm.fields.differential
        if guessed.any() and not state.steps:
            names = self._norm.fields.names(guessed)
            seen += f". The solve starts from the initial value of {names}, so give a close one"
        return (
            f"{seen}. If a field is too small there to matter, give an atol above its size; "
            "otherwise raise rtol, or name any jump of the data in breakpoints. Noisy data need dt="
        )

    def of_stall(self, state: State, rough: bool, field: int) -> str:
        """Return why the steps get nowhere, given the ``field`` with the largest error."""
        seen = (
            "steps are rejected again and again"
            if rough
            else f"at this pace the run exceeds the limit of {MOST_STEPS:.0e} steps"
        )
        name, size = self._norm.fields.name(field), state.scale.last[field]
        seen += f"; the largest error is in {name}, of size {size:.2g}"
        return self.of_failure(state, seen, state.t)

    def check_rounding(self, state: State, early: bool, last: bool) -> None:
        """Warn of fields in which rounding outweighs the tolerance in a result.

        ``early`` in a run, a field may just not have grown yet; it counts if it is all but lost.
        Rounding that was measured ahead of the steps counts only at the ``last`` result.
        """
        scale = state.scale
        noise = scale.noise + last * scale.coming_noise
        factor = max(10, early * ROUGH_ACCURACY / self._norm.rtol)
        lost = (noise > factor * scale.tolerance(scale.usual)) & self._norm.fields.seen
        if lost.any() and (lost := lost & (scale.peak > 0)).any():
            self.warn_once(
                "rounding",
                f"The error of {self._norm.fields.names(lost)} is not controlled at t = "
                f"{state.t:.6g}: rounding outweighs its tolerance. If it should be zero, give it "
                "an atol; else raise rtol.",
                RoundingWarning,
            )

    def check_start(self, start: Start, origin: float, unnamed: bool) -> None:
        """Warn of what the first steps after ``origin``, perhaps an ``unnamed`` jump, missed."""
        if not start.resolved:
            self.warn_once(
                "start",
                f"The solution changes too abruptly at t = {origin:.12g} for any step to follow, "
                "as under a source like t^(−0.99), so later results may miss the tolerance. "
                "Subtract the singular part from the unknown, and count time from the singularity.",
            )
        if unnamed and start.unbounded.any():
            self.warn_once(
                "unbounded",
                f"{self._norm.fields.names(start.unbounded)} is unbounded at a jump of the data "
                f"at t = {origin:.12g}, so its error is controlled only from "
                f"{start.warm_up.duration:.1g} later on. Name such times in breakpoints.",
            )

    def check_result(self, time: float, origin: float, least_age: float) -> None:
        """Warn of a result at ``time`` that lies less than ``least_age`` behind a start."""
        if origin < time < origin + least_age * (1 - 1e-9) - self._slack(origin):
            self.warn_once(
                "early",
                f"The result at t = {time:.12g} may miss the tolerance: it lies too close behind "
                f"t = {origin:.12g}, where the run starts or its data jump. Ask for a later one.",
            )
