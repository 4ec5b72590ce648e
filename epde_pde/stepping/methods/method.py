"""What BDF and Radau have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.methods.records import Controlled, DerivativeError, LocalError, Setup, Step
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.polynomials import Interpolant, lagrange_weights
from epde_pde.stepping.problem import GUESS_ROUNDING, Reading, State, StepEquation, Term

# Newton's method beats the tolerance by this much on given steps, whose own error is unknown.
_MARGIN_ON_GRIDS = 1e3


class Eliminated(Protocol):
    """A term whose modes are eliminated from a step. `StepEquation` says what it then has."""

    gains: Array
    differentiation: Array


class Method(ABC):
    """An implicit method on the lifted system. A step is attempted, judged and then accepted.

    Attributes
    ----------
    order
        The error estimate falls like h^(order + 1).
    one_step
        Whether a step needs none before it, so that the steps may grow at any rate.
    slope_gain
        How much more noise in u shows in its slope at the end of a step than in a chord.
    value, ends
        u after the last accepted step; and each `controlled` quantity at the end of the attempt.
    excess
        For each term, how far the attempt's stages lie above that term's history.
    smooth_steps
        The steps taken since `restart`.
    """

    order: int
    one_step: bool
    slope_gain = 1.0
    ends: list[Array]
    excess: list[Array]
    _step: Step

    def __init__(self, setup: Setup) -> None:
        self.problem, self.terms, self.value, self.norm, self.stats = setup[:5]
        self.watched, self._forcing, self.past = setup.watched, setup.forcing, setup.past
        self.controlled, self.smooth_steps = [Controlled(self.norm)], 0
        self._integrals = [n for n, term in enumerate(self.terms) if term.lift.is_integral]
        self._counts: dict[int, int] = {}  # how many orders were last read from a varying term
        self.norm.start(self.value)
        for number, term in enumerate(self.terms):
            for level, derivative in enumerate(term.derivatives, 1):
                # Nobody sees a velocity, so it need not be followed as it dies down.
                norm = ErrorNorm(self.norm.rtol, None, self.norm.comm, self.norm.fields, depth=1.0)
                norm.start(self.embed(derivative, number))
                self.controlled.append(Controlled(norm, level, number))

    @abstractmethod
    def attempt(self, step: Step) -> None:
        """Solve a step, or raise `StepFailure`."""

    @abstractmethod
    def local_error(self, order: int) -> LocalError:
        """Return the error that the attempt would have with a formula of this order."""

    @abstractmethod
    def amplitudes(self) -> Array:
        """Return the size of each field around the attempt, even where it passes through zero."""

    @abstractmethod
    def interpolant(self, elapsed: float) -> Interpolant:
        """Return the solution over the last step, which ended at this elapsed time."""

    @abstractmethod
    def mode(self, term: int, row: int, before: float) -> Array:
        """Return a term's mode y_row, ``before`` the end of the last step."""

    @abstractmethod
    def derivative(self, term: int, before: float) -> Array:
        """Return a term's d = D u, ``before`` the end of the last step; at the start, zero."""

    @abstractmethod
    def derivatives(self, term: int, before: float, orders: Array) -> Array:
        """Return the `derivative` of a term whose order varies, for each of these ``orders``."""

    @abstractmethod
    def derivative_error(self, term: int, local: LocalError) -> DerivativeError:
        """Return what the ``local`` error of the last attempt leaves in a term's d."""

    @abstractmethod
    def shift_start(self, term: int, jump: Array) -> None:
        """Add ``jump`` to the initial value of a term, so that it does not see u jump by that."""

    @abstractmethod
    def parts(self) -> list[object]:
        """Return the objects, beside this one and its norms, that a step changes."""

    @abstractmethod
    def _commit(self) -> None:
        """Advance the modes and the recent values by the attempt."""

    @abstractmethod
    def _attempt_nodes(self) -> tuple[Array, Interpolant]:
        """Return the offsets of the attempt's stages, and the known values, for `Past.pose`."""

    @abstractmethod
    def _noise_gain(self) -> float:
        """Return how much the error estimate of the present step magnifies noise in u."""

    def accept(self) -> None:
        """Make the attempt the current state."""
        # A field may be unbounded at a jump, which says nothing of its usual size.
        h = self._step.h if self.smooth_steps else 0.0
        for (norm, *_), values in zip(self.controlled, self.ends, strict=True):
            norm.accept(values, h)
        self._commit()
        self.value, self.excess = self.ends[0], []
        self.smooth_steps += 1
        if self.past:
            self.past.note(self.interpolant(self._step.t))

    def guess_anew(self, value: Array) -> None:
        """Before the first step, take other values for the fields that have no memory."""
        self.value = self.norm.last_values = value

    def restart(self) -> None:
        """Keep the memory, but do not take the solution to be smooth across the present time."""
        self.smooth_steps = 0

    def compress(self) -> None:  # noqa: B027  (only a method with a compressed history has work)
        """End a group of steps. A `Snapshot` from before it holds until the next attempt."""

    def unstable_part(self) -> Array | None:
        """Return the part of the attempt in which an instability would show; None if A-stable."""
        return None

    def rate_of(self, zeta: Array) -> Array:
        """Return h times the rate of the exponential that the steps turn into ζ^(−n)."""
        return -np.log(zeta)

    def other_orders(self) -> list[int]:
        """Return the orders that the next step could change to."""
        return []

    @property
    def settled(self) -> bool:
        """Whether the step may change after this attempt, with no risk to stability."""
        return True

    def change_order(self, order: int) -> None:  # noqa: B027  (a method may have only one)
        """Note that the next attempt has another size, and has this order if it can."""

    def state(self) -> State:
        norms = {f"norm{n}": each.norm.state() for n, each in enumerate(self.controlled)}
        return {"smooth_steps": self.smooth_steps, **norms}

    def restore(self, state: State) -> None:
        """Take up a saved `state`, once `value` is restored."""
        self.smooth_steps = state["smooth_steps"]
        for number, (norm, *_) in enumerate(self.controlled):
            norm.restore(state[f"norm{number}"], self.value)

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        """Return `Problem.response`. A varying order takes one shift for all, or a row for each."""
        if self._counts:
            shifts = [
                row
                for n, shift in enumerate(shifts)
                for row in np.resize(shift, (self._counts.get(n, 1), shift.shape[-1]))
            ]
        return self.problem.response(shifts, rtol)

    def jumps_within(self, h: float) -> bool:
        """Say whether u follows its data at once, for a step of size ``h``."""
        return any(term.lift.jumps_within(h) for term in self.terms)

    def embed(self, values: Array, term: int) -> Array:
        """Return whole vectors, with ``values`` in the entries of a term and zero elsewhere."""
        if values.shape[-1] == len(self.value):
            return values
        whole = np.zeros((*values.shape[:-1], len(self.value)), self.value.dtype)
        whole[..., self.terms[term].entries] = values
        return whole

    def _solve(
        self,
        times: Array,
        histories: Sequence[Array],
        eliminated: Sequence[Eliminated],
        readings: Mapping[int, Reading],
        guess: Callable[[], Array],
    ) -> tuple[Array, list[Array]]:
        """Return the stages, and how far they lie above each term's history."""
        step = self._step
        # What Newton's method leaves is noise to the error estimate, and adds up over the steps.
        margin = 3 * self._noise_gain() + step.repeats if step.repeats else _MARGIN_ON_GRIDS
        # A derivative takes that error over the step, and then has the run to add up in.
        top = max(term.lift.derivatives for term in self.terms)
        margin *= max(step.span / step.h, 1.0) ** top
        if self.past:
            self.past.pose(times, *self._attempt_nodes())
        if self._forcing:
            forcing = self._forcing(times)
            histories = [
                h + forcing[:, t.entries] for t, h in zip(self.terms, histories, strict=True)
            ]
        base, offsets = self._base(histories)
        gains = [each.gains for each in eliminated]
        matrices = [each.differentiation for each in eliminated]
        for n in self._integrals:  # history + G u, posed like a derivative with the gain G⁻¹
            offsets[n] = base[:, self.terms[n].entries] + matrices[n] @ histories[n]
            gains[n], matrices[n] = 1 / gains[n], np.linalg.inv(matrices[n])

        def guessed_change() -> Array:
            change = guess() - base
            if top:  # a guess that is mere rounding would swamp a δ of size h^α
                change[np.abs(change) < GUESS_ROUNDING * np.abs(base)] = 0
            return change

        equation = StepEquation(
            times, base, gains, matrices, offsets, guessed_change, margin, step.persistent,
            step.repeats * step.h, step.unseen,
        )  # fmt: skip
        change = self.problem.solve(self._with(readings, equation) if readings else equation)
        excess = [
            change[:, term.entries] if offset is None else change[:, term.entries] + offset
            for term, offset in zip(self.terms, offsets, strict=True)
        ]
        stages = base + change
        for n in self._integrals:
            excess[n] = matrices[n] @ stages[:, self.terms[n].entries]
        return stages, excess

    def _with(self, readings: Mapping[int, Reading], equation: StepEquation) -> StepEquation:
        """Put the ``readings`` in place of the ordinary derivatives that they are read from."""
        self._counts = {n: len(reading.gains) for n, reading in readings.items()}
        gains, matrices = list(equation.gains), list(equation.differentiation)
        offsets = list(equation.offsets)
        for n, reading in sorted(readings.items(), reverse=True):
            shifts = reading.shifts if offsets[n] is None else reading.shifts + offsets[n]
            gains[n : n + 1], matrices[n : n + 1] = reading.gains, reading.differentiation
            offsets[n : n + 1] = shifts
        decoupled = all(reading.decoupled for reading in readings.values())
        return equation._replace(
            gains=gains, differentiation=matrices, offsets=offsets, decoupled=decoupled
        )

    def _origin(self, term: Term) -> Array:
        """Return the value to which a term's modes add."""
        at_zero = term.lift.from_zero or term.lift.is_integral or self._forcing
        return np.zeros_like(self.value[term.entries]) if at_zero else self.value[term.entries]

    def _past_a_jump(self, polynomial: Interpolant, steps: int) -> Interpolant:
        """If u has jumped from the oldest value, so many ``steps`` ago, take that from the rest."""
        _, nodes, values = polynomial
        oldest = int(np.argmin(nodes))
        if 0 < self.smooth_steps <= steps and self.jumps_within(-nodes[oldest]):
            values, weights = (
                values.copy(),
                lagrange_weights(np.delete(nodes, oldest).tolist(), nodes[oldest]),
            )
            values[oldest] = weights @ np.delete(values, oldest, axis=0)
        return polynomial._replace(values=values)

    def _rank(self, term: int) -> tuple[bool, int, bool, int]:
        """Where terms overlap, the highest order gives the base, as it needs the most digits."""
        lift = self.terms[term].lift
        return not lift.is_integral, lift.top, not lift.from_zero, term

    def _base(self, histories: Sequence[Array]) -> tuple[Array, list[Array | None]]:
        """Return the base and offsets of a `StepEquation`, given each term's history."""
        if len(histories) == 1 and histories[0].shape[1] == len(self.value) and not self._integrals:
            return histories[0], [None]
        base = np.tile(self.value, (len(histories[0]), 1))
        for n in sorted(range(len(self.terms)), key=self._rank)[len(self._integrals) :]:
            base[:, self.terms[n].entries] = histories[n]
        return base, [base[:, t.entries] - h for t, h in zip(self.terms, histories, strict=True)]
