"""What a method is given, and what it reports."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.memories.memory import Memory, Relation
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.problem import Problem, Stats, Step
from epde_pde.stepping.state import State
from epde_pde.stepping.terms import Operand, Term


class Setup(NamedTuple):
    """What a method works on. Short vectors need no ``compressed`` history.

    The value of each term that is ``watched`` must meet the tolerance too.
    """

    problem: Problem
    terms: Sequence[Term]
    initial: Array
    norm: ErrorNorm
    stats: Stats
    compressed: bool
    watched: Collection[int] = ()


class Controlled(NamedTuple):
    """A quantity with a tolerance: u, or the derivative of this ``level`` in a ``term``."""

    number: int
    level: int = 0
    term: int = 0


class TermStep(NamedTuple):
    """A term in a step. Once that is solved, ``excess`` is its operand less its history."""

    memory: Memory
    operand: Operand
    relation: Relation
    excess: Array = np.zeros(0)

    def drive(self) -> Array:
        """Return q at the stages."""
        return self.relation.drive @ self.excess

    def value(self) -> Array:
        """Return the rows of the term's value at the end of the step."""
        matrices, shifts = self.relation.matrices, self.relation.shifts
        return (matrices[:, -1:] @ (self.excess if shifts is None else self.excess + shifts))[:, 0]


class Attempt(NamedTuple):
    """A ``step`` from the state ``start`` that is solved, but not yet judged.

    Attributes
    ----------
    order
        Its error estimate falls like h^(order + 1). For Radau that is the number of stages.
    modes, terms
        The `ModeStep` of each term, and what the solution has made of that term.
    change
        The δ of its `StepEquation`.
    stages
        Each `Controlled` quantity at the stages, of which the last is the end of the step.
    noise_gain
        How much its error estimate will magnify noise in u.
    auxiliary
        The stages of u in any solves that came before the one that gave ``stages``.
    """

    start: State
    step: Step
    order: int
    modes: Sequence[Any]
    terms: Sequence[TermStep]
    change: Array
    stages: Sequence[Array]
    noise_gain: float
    auxiliary: tuple[Array, ...] = ()

    @property
    def value(self) -> Array:
        """The unknown at the end of the step."""
        return self.stages[0][-1]

    @property
    def memories(self) -> tuple[Memory, ...]:
        """That of each term, in this step."""
        return tuple(term.memory for term in self.terms)


class TermError(NamedTuple):
    """The ``error`` of a ``term``'s value at the end of an attempt, and how it magnifies noise."""

    term: TermStep
    error: Array
    noise_gain: float


class LocalError(NamedTuple):
    """The error of an attempt.

    Attributes
    ----------
    interpolation
        That of u between the steps.
    drifts
        For each term, the drift (see `Memory`) if its modes erred like this again and again.
    interpolation_gain, drift_gain
        How much these two magnify noise in u.
    of_term
        Returns the `TermError` of a term. It outlives the step, so it must not hold the attempt.
    lasting_share
        The share of the drifts that counts in what is made of a derivative of u. Such a quantity
        jumps when the formula changes, and that jump does not repeat.
    """

    interpolation: Array
    drifts: list[Array]
    interpolation_gain: float
    drift_gain: float
    of_term: Callable[[int], TermError]
    lasting_share: float = 1.0
