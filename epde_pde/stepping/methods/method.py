"""What BDF and Radau have in common."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import Index, Problem, Stats, Term


def on_ladder(factor: float) -> float:
    """Round a change of step down to a power of 2^(1/16).

    Rounding errors then rarely alter a step, so runs on any number of ranks take the same ones.
    """
    return 2 ** (math.floor(16 * math.log2(factor)) / 16)


class Setup(NamedTuple):
    """What a method works on."""

    problem: Problem
    terms: Sequence[Term]
    initial: Array
    norm: ErrorNorm
    stats: Stats


class Track(NamedTuple):
    """A quantity whose error is controlled: u, or a derivative that an order above 1 carries."""

    norm: ErrorNorm
    initial: Array
    entries: Index = slice(None)
    level: int = 0
    term: int = 0


class Method(ABC):
    """An implicit method on the lifted system. A step is attempted, judged and then accepted."""

    order: int  # the error estimate falls like h^(order + 1)
    blindness = 1.0  # by how much that estimate may miss a jump of the data inside the step
    _ends: list[Array]  # each track's values at the end of the attempt

    def __init__(self, setup: Setup) -> None:
        self.problem, self.terms, initial, norm, self.stats = setup
        self.tracks = [Track(norm, initial)]
        whole = None if norm.fields is None else [slice(None)]
        for number, term in enumerate(self.terms):
            for level, derivative in enumerate(term.derivatives, 1):
                own_gauge = ErrorNorm(norm.rtol, None, norm.comm, whole, depth=1.0)
                self.tracks.append(Track(own_gauge, derivative, term.entries, level, number))

    def reset(self) -> None:
        """Go (back) to the initial state."""
        self.value = self.tracks[0].initial
        for track in self.tracks:
            track.norm.start(track.initial)

    @abstractmethod
    def attempt(self, t: float, h: float) -> None:
        """Solve a step of size ``h`` that ends at ``t``, or raise `StepFailure`."""

    @abstractmethod
    def error(self, sharpness: Sequence[float]) -> float:
        """Return the attempt's error over its tolerance, with each track's tolerance sharpened."""

    @abstractmethod
    def accept(self) -> None:
        """Make the attempt the current state; `value` is then its result."""

    @abstractmethod
    def interpolant(self, elapsed: float) -> Interpolant:
        """Return the solution over the last step, which ended at this elapsed time."""

    def movement(self, sharpness: Sequence[float], from_start: bool) -> float:
        """Return, over the tolerance, how far the attempt moved from the last step or the start."""
        return max(
            norm.step_error(
                end - (initial if from_start else norm.last_values), norm.scale(end, sharp)
            )
            for (norm, initial, *_), end, sharp in zip(
                self.tracks, self._ends, sharpness, strict=True
            )
        )

    def growth(self, error: float, hold: float) -> float:
        """Return the factor for the step after this attempt; 1 unless it is at least ``hold``."""
        factor = self.ideal_factor(error, self.order)
        return 1.0 if 0.95 <= factor < hold else factor

    def shrinkage(self, error: float, repeated: bool) -> float:
        """Return the factor for the step that replaces a rejected attempt."""
        return min(max(self.ideal_factor(error, self.order), 0.2), 0.7)

    def sharpness(self, steps_per_elapsed: float) -> float:
        """Return by how much a step must beat the tolerance, because errors add up."""
        return 1.0

    @staticmethod
    def ideal_factor(error: float, order: int) -> float:
        """Return the change of step that would bring ``error`` safely below 1."""
        return on_ladder(min(0.92 * max(error, 1e-30) ** (-1 / (order + 1)), 10.0))

    def _base(self, histories: Sequence[Array]) -> tuple[Array, list[Array | None]]:
        """Return the base and offsets of a `StepEquation`, given each term's history."""
        if len(histories) == 1 and histories[0].shape[1] == len(self.value):
            return histories[0], [None]
        base = np.tile(self.value, (len(histories[0]), 1))
        # Where terms overlap, the highest order gives the base, as it needs the most digits.
        ranked = sorted(zip(self.terms, histories, strict=True), key=lambda pair: pair[0].lift.top)
        for term, history in ranked:
            base[:, term.entries] = history
        return base, [base[:, t.entries] - h for t, h in zip(self.terms, histories, strict=True)]

    def _excess(self, change: Array, offsets: Sequence[Array | None]) -> list[Array]:
        """Return, for each term, how far u lies above that term's history."""
        return [
            change[:, term.entries] if offset is None else change[:, term.entries] + offset
            for term, offset in zip(self.terms, offsets, strict=True)
        ]
