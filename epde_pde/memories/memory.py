"""The interface between the memory of a term and a method of time stepping.

A *term* is an operator applied to some vector x, its *operand*. Its memory is a `Lift`: modes that
solve y_j' + s_j y_j = q, for a *drive* q. A method only advances those modes. The memory says how q
and the *value* of the term follow from x, and what an error in the modes does to x.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Operator
from epde_pde.lift.lift import Lift
from epde_pde.lift.modes import Modes
from epde_pde.lift.rules import Rule, Window


class ModeStep(Protocol):
    """The modes of a term during one step, whose drive is not yet known. A method supplies it.

    The method takes the derivative at its stages with a matrix Z, which is 1 × 1 for BDF. The sum
    origin + Σ c_j y_j then has the stages ``outputs()[0]`` + G q. Above order 1, the further
    *levels* of `outputs` are the derivatives of that sum.

    Attributes
    ----------
    z
        The eigenvalues of Z. The first is real.
    responses, gains
        G as (levels, stages, stages), and its eigenvalues as (stages, levels). These gains of a
        step are made of the gains c_j of the modes: each is Σ c_j / (z + s_j).
    differentiation
        G⁻¹ for the lowest level.
    origin
        The vector to which the modes add.
    """

    z: Array
    responses: Array
    gains: Array
    differentiation: Array
    origin: Array

    def outputs(self) -> Array:
        """Return the sum and its derivatives for q = 0, as (levels, stages, entries)."""

    def free(self, weights: Array) -> Array:
        """Return Σ_j weights[row, stage, j] y_j for q = 0, as (rows, stages, entries)."""

    def filters(self) -> Array:
        """Return (Z + s_j)⁻¹ Z, as (modes, stages, stages)."""


class ModeSample(Protocol):
    """The modes and their drive at one time, or the errors of both. A method supplies it."""

    def modes(self, weights: Array) -> Array:
        """Return Σ_j weights[row, j] y_j for each row."""

    def drive(self) -> Array:
        """Return q."""


class Relation(NamedTuple):
    """How a term depends on the stages of its operand x in one step:

        value = matrices[row] @ (x − history + shifts[row]),    q = drive @ (x − history).

    Most terms have one row, and an order that varies in space has one for each of its nodes. A
    ``history`` or ``shifts`` of None is zero. ``gains[row]`` are the eigenvalues of the inverse of
    ``matrices[row]`` in the method's stage basis. Unless the stages are ``decoupled``, that basis
    makes the matrices only roughly diagonal. Without a mesh, ``gains`` and ``matrices`` may have a
    last axis with a value for each entry.
    """

    gains: Array
    matrices: Array
    drive: Array
    history: Array | None
    shifts: Array | None = None
    decoupled: bool = True


class Memory(ABC):
    """The memory of one kind of ``operator``. It never changes: the modes are part of the `State`.

    Attributes
    ----------
    derivatives
        How many derivatives of x it needs at the start. Their errors are controlled too.
    differentiates
        Whether the term is a derivative, so that it gives x an inertia.
    keeps_initial_value
        Whether the modes add to the initial value of x, and not to zero.
    """

    derivatives = 0
    differentiates = True
    keeps_initial_value = True

    def __init__(self, operator: Operator, lift: Lift) -> None:
        self.operator, self.lift = operator, lift

    @classmethod
    def of(cls, operator: Operator, rule: Rule, window: Window) -> Self:
        """Return the memory of ``operator``, with the modes that ``rule`` chooses."""
        return cls(operator, Lift.of(operator, rule, window))

    def saved(self) -> dict[str, Any]:
        """Return the numbers from which `loaded` makes the same modes, on any machine."""
        return {f"level{n}": vars(modes).copy() for n, modes in enumerate(self.lift.levels)}

    @classmethod
    def loaded(cls, operator: Operator, saved: dict[str, Any]) -> Self:
        """Return the memory that gave ``saved``."""
        levels = [Modes(**saved[key]) for key in sorted(saved) if key.startswith("level")]
        return cls(operator, Lift(levels))

    # What a step asks

    def at(self, times: Array) -> Self:
        """Return the memory as it is in a step whose stages have these ``times``.

        All dependence on time goes through here. The other methods must also work before that.
        """
        return self

    @abstractmethod
    def relation(self, modes: ModeStep) -> Relation:
        """Return how the value and the drive depend on x in this step."""

    @abstractmethod
    def value(self, sample: ModeSample) -> Array:
        """Return the rows of the value at the time of the ``sample``."""

    @abstractmethod
    def transfer(self, z: Array) -> Array:
        """Return x over the value if both go like exp(z t), as (rows, number of z)."""

    # What error control asks. A *drift* is how far an error moves x if no equation holds x. It has
    # the shape (levels, rows, entries), with a level for x and for each of its `derivatives`. A
    # method that knows the defect in each mode's equation uses `persistence`, as BDF does. One that
    # knows the error of the drive uses `drift`, as Radau does.

    @abstractmethod
    def persistence(self, duration: float) -> Array:
        """Return the drift, as (levels, rows, modes), if a mode's equation errs by 1 so long."""

    @abstractmethod
    def drift(self, error: ModeSample, modes: ModeStep) -> Array:
        """Return the drift that an ``error`` of the drive and the modes makes within their step."""

    def value_error(self, drift: Array, duration: float) -> Array:
        """Return the error of the value that would make this ``drift`` in this time."""
        gains = self.transfer(np.array([1 / duration]))
        return drift[0, : len(gains)] / gains

    def accumulation(self, relation: Relation, duration: float, h: float) -> float:
        """Return how much further an error of the value moves x in this time than in one step."""
        return max(float((self.transfer(np.array([1 / duration])) / relation.gains).max()), 1.0)

    def impulse_response(self, z: float, age: float) -> Array:
        """Return what is left of an impulse in q at this ``age``, over the gain at z, by rows."""
        return np.array([self.lift.kernel(self.lift.top, age) / self.lift.levels[-1](z)])

    def fading(self, level: int, age: float, later: float) -> float:
        """Return the share that is left, at a ``later`` age, of an error made at this one."""
        first, last = (self.lift.kernel(level, t) for t in (age, later))
        return min(last / (first or 1.0), 1.0)

    def jumps_within(self, h: float) -> bool:
        """Say whether x follows the value at once, as seen by a step of size ``h``."""
        return False

    @property
    def importance(self) -> Array:
        """About how much each mode adds to x. A subspace keeps the modes that add most."""
        return self.lift.levels[0].gains
