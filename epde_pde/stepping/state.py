"""All that a run knows after a step."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.memories.memory import Memory
from epde_pde.stepping.norm import Scale
from epde_pde.stepping.problem import Step
from epde_pde.stepping.tree import OPTIONAL, TRANSIENT, VECTORS, Node, Vectors


@dataclass(frozen=True, kw_only=True, eq=False)
class TermModes(Node):
    """The modes of a ``term``, which add to ``origin``. Each method has its own subclass."""

    term: int = field(metadata=TRANSIENT)
    origin: Array = field(metadata=VECTORS)

    def rows(self) -> Array:
        """Return the vectors that later steps depend on: by default, all that it holds."""
        rows: list[Array] = []

        def collected(vectors: Vectors) -> Vectors:
            rows.extend(vectors.rows)
            return vectors

        self.map(collected)
        return np.array(rows)


class LastStep(NamedTuple):
    """A ``step``, and the stages of u in each of its solves. The last of them is the result."""

    step: Step
    solutions: tuple[Array, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class State(Node):
    """A step takes one of these and returns another.

    Attributes
    ----------
    t, elapsed
        The time, and the time since the start with all its digits.
    steps, smooth_steps
        The steps since the start, and since the solution last passed for not smooth.
    value, modes
        The unknown, and the `TermModes` of each term.
    method
        What else the method's formula reads, such as earlier values.
    scales
        The sizes of the fields: of the unknown, and then of each derivative that is controlled.
    control, problem
        What the integrator and the `Problem` carry from step to step.
    memories
        That of each term, as it was in the last step.
    last
        That step, unless the state has just been made or loaded.
    """

    t: float
    elapsed: float
    steps: int
    smooth_steps: int
    value: Array = field(metadata=VECTORS)
    modes: tuple[Any, ...]
    method: Any
    scales: tuple[Scale, ...] = field(metadata=OPTIONAL)
    control: Any = field(metadata=OPTIONAL)
    problem: Any = field(metadata=OPTIONAL)
    memories: tuple[Memory, ...] = field(metadata=TRANSIENT)
    last: LastStep | None = field(default=None, metadata=TRANSIENT)

    @property
    def scale(self) -> Scale:
        """The sizes of the unknown's own fields."""
        return self.scales[0]

    def with_scale(self, **changes: Any) -> State:
        """Return the state with these changes to `scale`."""
        return replace(self, scales=(replace(self.scale, **changes), *self.scales[1:]))

    def with_control(self, **changes: Any) -> State:
        """Return the state with these changes to `control`."""
        return replace(self, control=replace(self.control, **changes))
