"""The steps of a method as small matrices, found by running it on unit vectors.

A method treats all entries of a vector alike, and is linear in them. So an entry can stand for a
*symbol*: the initial value, the initial velocity, or the excess of an operand over its history in
one stage. Running the method then gives the weight of each symbol in each later operand and value.
A gradient needs the transposes of these weights, and no method or memory has to supply them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.memories.memory import Memory
from epde_pde.stepping.adjoint.transposed import Skeleton
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt, Setup
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.norm import ErrorNorm, Fields
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Problem, Sample, Stats, Step, StepEquation
from epde_pde.stepping.terms import Entries, Term
from epde_pde.stepping.tree import Vectors

START = -1  # as the number of a solve: the initial value
_BLOCK = 24  # after so many new symbols, those that others can stand for are dropped
_MOST_SOLVES = 3  # in one step, as in the corrected start of BDF
_RECENT = 32  # so many of the last stages of u have a symbol, for the polynomial of a step

# Memories of nearby orders, with the weights that make of their values the derivative by the order.
Stencil = Sequence[tuple[float, Memory]]


class Value(NamedTuple):
    """The value of a term at some times, each array as (rows, times, ...).

    It has these ``weights`` of the symbols and these ``coordinates``. Those of its derivative by
    the order are the ``slopes``, which are zero for a term that has no `Stencil`.
    """

    weights: Array
    coordinates: Array
    slopes: Array


class Reading(NamedTuple):
    """What a ``reader`` sees: u as ``shares`` of each (solve, stage), and some ``values``."""

    reader: Any
    is_interpolated: bool
    shares: dict[tuple[int, int], float]
    values: dict[int, Value]


@dataclass
class Solve:
    """One solve of a ``step``, whose fields up to ``decoupled`` are as in its `StepEquation`.

    Attributes
    ----------
    epoch, coordinates
        Which of the user's data it had, and the coordinates of u in its stages.
    symbols, operands, values
        For each term: its new symbols, the weights of all symbols in its operand, and its `Value`.
    readings
        Those that follow it, before any other solve.
    skeletons
        For each term, if its symbols were thinned out after those readings.
    """

    step: Step
    times: Array
    gains: list[Array]
    matrices: list[Array]
    decoupled: bool
    epoch: int
    coordinates: Array
    symbols: list[slice]
    operands: list[Array]
    values: list[Value]
    readings: list[Reading] = field(default_factory=list)
    skeletons: Sequence[Skeleton] = ()


class Replay(Problem):
    """Takes steps whose solution is known, and lists their `solves`.

    A vector holds the symbols of u. Then it holds, for each memory, the coordinates of its operand
    and its symbols. ``start`` has the coordinates of the initial value and velocity. The equations
    ``ignore_jumps`` if no jump of u can be felt in a term above order 1.
    """

    is_linear = True
    method: Method
    _parts: list[slice]  # of a vector, for each memory
    _used: int  # new symbols, since they were last thinned out
    _epoch: int
    _solution: Callable[[Array], Array]

    def __init__(
        self,
        scheme: Scheme,
        plan: Plan,
        memories: Sequence[Memory],
        stencils: Mapping[int, Stencil],
        start: Array,
        ignore_jumps: bool,
    ) -> None:
        self._ignore_jumps = ignore_jumps
        self._scheme, self._plan, self._count = scheme, plan, len(memories)
        self._memories = list(memories)
        self._stencils: list[list[tuple[float, int]]] = [[] for _ in memories]
        for term, stencil in stencils.items():
            for weight, memory in stencil:
                self._stencils[term].append((weight, len(self._memories)))
                self._memories.append(memory)
        self._start, self._width = start, start.shape[1]
        self.solves: list[Solve] = []
        self._owners, self._stages = [(START, 0)] * _RECENT, 1
        self._arrange([2] * self._count)
        self.state = self.method.start(plan.start)

    def step(self, step: Step, epoch: int, solution: Callable[[Array], Array]) -> Attempt:
        """Take a ``step``. ``solution`` gives the coordinates of u at the times of each solve."""
        attempt = self._attempt(step, epoch, solution)
        self.state = replace(self.method.accept(attempt), t=step.t, steps=self.state.steps + 1)
        return attempt

    def jump(self, step: Step, epoch: int, solution: Callable[[Array], Array]) -> None:
        """Move what a tiny ``step`` makes of a jump into the origins of the terms with a velocity.

        Through the velocity it would pass as jump / h, whose rounding stays. But it must go that
        way unless the equations ``ignore_jumps``.
        """
        if not self._ignore_jumps:
            return
        attempt = self._attempt(step, epoch, solution)
        modes = [
            replace(own, origin=own.origin + term.excess[-1]) if term.memory.derivatives else own
            for own, term in zip(self.state.modes, attempt.terms, strict=True)
        ]
        self.state = replace(self.state, modes=tuple(modes))
        for value in self.solves[-1].values:
            value.slopes[:] = 0  # the jump is the same for any order

    def read(self, reader: Any, before: float, terms: Sequence[int]) -> None:
        """Note that a ``reader`` sees u and some ``terms``, so long ``before`` the present."""
        state, method = self.state, self.method
        shares = (method.interpolant(state, 0.0)(-before) if before else state.value)[:_RECENT]
        stages = {self._owners[slot]: shares[slot] for slot in np.flatnonzero(shares)}

        def rows(number: int) -> Array:
            memory = self._memories[number].at(np.array([state.t - before]))
            return memory.value(method.sample(state, number, before))[:, None]

        values = {term: self._value(term, rows) for term in terms}
        self.solves[-1].readings.append(Reading(reader, bool(before), stages, values))

    def solve(self, equation: StepEquation) -> Array:
        base, width, stages = equation.base, self._width, np.arange(len(equation.times))
        coordinates, change = self._solution(equation.times), -base
        slots = (self._stages + stages) % _RECENT
        change[stages, slots] += 1
        for stage, slot in enumerate(slots):
            self._owners[slot] = len(self.solves), stage
        firsts = [count + self._used for count in self._inherited]
        symbols = [slice(first, first + len(stages)) for first in firsts]
        counts = [len(memory.transfer(np.ones(1))) for memory in equation.memories]
        rows = [range(*pair) for pair in pairwise(accumulate(counts, initial=0))]
        for number, part in enumerate(self._parts):
            own, memory = change[:, part], equation.memories[number]
            own[:, :width] += coordinates
            # Without a history, the excess is the whole operand, and not its change from the base.
            own[:, width:] *= not memory.differentiates
            if number < self._count:
                own[:, width:][:, symbols[number]] += np.eye(len(stages))

        def values(number: int) -> Array:
            own = change[:, self._parts[number]]
            matrices, offsets = equation.matrices, equation.offsets
            excesses = (own if offsets[n] is None else own + offsets[n] for n in rows[number])
            return np.array([matrices[n] @ x for n, x in zip(rows[number], excesses, strict=True)])

        own_rows, terms = slice(rows[self._count - 1].stop), range(self._count)
        solve = Solve(
            equation.step, equation.times, equation.gains[own_rows], equation.matrices[own_rows],
            equation.decoupled, self._epoch, coordinates, symbols,
            [(base + change)[:, self._parts[term]][:, width:].copy() for term in terms],
            [self._value(term, values) for term in terms],
        )  # fmt: skip
        self.solves.append(solve)
        self._used, self._stages = self._used + len(stages), self._stages + len(stages)
        return change

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        """A solution that is prescribed does not respond, and has no rounding of its own."""
        return np.zeros(len(self.state.value))

    def rounding(self, magnitudes: Array, change: Array) -> Array:
        return self.response((), 0.0)

    def difference(self, samples: Sequence[Sample]) -> Array:
        return self.response((), 0.0)

    def _attempt(self, step: Step, epoch: int, solution: Callable[[Array], Array]) -> Attempt:
        if self._used >= _BLOCK:
            self._thin_out()
        self._epoch, self._solution = epoch, solution
        return self.method.attempt(self.state, step)

    def _value(self, term: int, rows: Callable[[int], Array]) -> Value:
        coordinates, weights = np.split(rows(term), [self._width], axis=-1)
        slopes = (weight * rows(number) for weight, number in self._stencils[term])
        return Value(weights, coordinates, sum(slopes, np.zeros_like(coordinates)))

    def _arrange(self, inherited: list[int]) -> None:
        """Make a `method` whose terms have room for new symbols behind the ``inherited`` ones."""
        self._inherited, self._used, width = inherited, 0, self._width
        room = _BLOCK + _MOST_SOLVES * self._scheme.basis.stages
        lengths = [width + count + room for count in inherited]
        lengths += [width] * (len(self._memories) - self._count)
        ends = list(accumulate(lengths, initial=_RECENT))
        self._parts, length = [slice(*pair) for pair in pairwise(ends)], ends[-1]
        start, terms = np.zeros((2, length)), []
        start[0, 0] = 1
        for memory, part in zip(self._memories, self._parts, strict=True):
            start[:, part] = np.hstack([self._start, np.eye(2, part.stop - part.start - width)])
            terms.append(Term(memory, Entries(part, length), start[1:, part][: memory.derivatives]))
        fields = Fields([slice(None)], np.ones(1, bool), str, length)
        norm = ErrorNorm(self._plan.rtol, None, Communicator(), fields)
        setup = Setup(self, terms, start[0], norm, Stats(), compressed=False)
        self.method = self._scheme.on(setup, self._plan)

    def _thin_out(self) -> None:
        """Let a few symbols stand for all, as the modes can tell no more of them apart."""
        width, old = self._width, self._parts
        modes = self.state.modes[: self._count]
        skeletons = [Skeleton.of(each.rows()[:, width:]) for each in modes]
        self.solves[-1].skeletons = skeletons
        self._arrange([len(each.kept) for each in skeletons])
        kept = [np.append(np.arange(width), width + each.kept) for each in skeletons]
        kept += [np.arange(width)] * (len(old) - self._count)

        def moved(vectors: Vectors) -> Vectors:
            if (term := vectors.term) is None:
                rows = np.zeros((vectors.height, self._parts[-1].stop))
                for new, row in zip(rows, vectors.rows, strict=True):
                    new[:_RECENT] = row[:_RECENT]
                return vectors._replace(rows=rows)
            rows = np.zeros((vectors.height, self._parts[term].stop - self._parts[term].start))
            for new, row in zip(rows, vectors.rows, strict=True):
                new[: len(kept[term])] = row[kept[term]]
            return vectors._replace(rows=rows)

        self.state = self.method.start(self._plan.start).filled(self.state.map(), moved)
