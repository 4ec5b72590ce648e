"""What the stepping code asks of an equation, and of the processes that share it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from epde_pde.checks import Array
from epde_pde.errors import warn
from epde_pde.lift.lift import Lift
from epde_pde.stepping.polynomials import Interpolant

Index = slice | Array
State = dict[str, Any]
GUESS_ROUNDING = 1e-11  # extrapolation to a tenfold step magnifies rounding so far in a guess


class Term(NamedTuple):
    """One operator, applied to some ``entries`` of the unknown."""

    lift: Lift
    entries: Index
    derivatives: Array  # u', u'', ... of those entries at the start


class StepEquation(NamedTuple):
    """The equations of one implicit step, for a change δ of shape (stages, unknowns).

    The unknown is u = base + δ, and term i has the derivative G_i⁻¹ (δ[entries_i] + offsets_i).
    G_i⁻¹ is differentiation_i, and G_i has the eigenvalues gains_i in the method's stage basis. An
    offset of None is zero.
    Solving for δ keeps the derivative's digits when the step is tiny.

    An iteration must beat the tolerance by ``margin``. It should be ``persistent`` if a shorter
    step is no way out. If its error will be estimated, steps like it go on for the time
    ``lasting``; else that is 0. Nobody will look at the solution for the time ``unseen``.

    Unless the stages are ``decoupled``, an order differs between them. The gains are the last's.
    """

    times: Array
    base: Array
    gains: list[Array]
    differentiation: list[Array]
    offsets: list[Array | None]
    guess: Callable[[], Array]
    margin: float
    persistent: bool
    lasting: float
    unseen: float
    decoupled: bool = True


class Reading(NamedTuple):
    """Several derivatives of the same entries, one for each row. Each is a term to a `Problem`.

    They are differentiation @ (u − history + shifts), with the history of an ordinary derivative.
    """

    gains: Array
    differentiation: Array
    shifts: Array
    decoupled: bool = True


class Sample(NamedTuple):
    """A point of a difference formula: its ``weight``, a time, and the ``values`` of u."""

    weight: float
    t: float
    values: Array


class StageBasis(NamedTuple):
    """The eigenvectors of a method's matrix, and their inverse."""

    to_stages: Array
    from_stages: Array


class Problem(Protocol):
    """An equation F(u, d₁, d₂, ...) = 0 that can solve one implicit step.

    A = ∂F/∂u + Σ ∂F/∂d_i / g_i is the matrix of the last step solved.
    """

    is_linear: bool  # whether that is known

    def solve(self, equation: StepEquation) -> Array:
        """Return δ, or raise `StepFailure`."""

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        """Return A⁻¹ Σ ∂F/∂d_i shifts_i / g_i: how u moves if each term's history is shifted."""

    def rounding(self, magnitudes: Array) -> Array:
        """Return a sample of the error that rounding leaves in δ, if u has these magnitudes."""

    def difference(self, samples: Sequence[Sample]) -> Array:
        """Return ±A⁻¹ Σ weight F(t, u), with the data read anew for each of the ``samples``.

        Their weights must cancel all that is linear in u, so the derivatives may be left out.
        """

    def linearize(self, values: Array) -> None:
        """Take A at ``values`` in place of the solution."""


class Past(Protocol):
    """What an equation with delays keeps of the steps. Its times are not counted from the start."""

    def pose(self, times: Array, offsets: Array, known: Interpolant) -> None:
        """Take up a step whose stages lie at these ``offsets`` from its end.

        Its polynomial also passes through the ``known`` values, of which the latest comes first.
        """

    def note(self, step: Interpolant) -> None:
        """Keep an accepted step."""

    def forget(self) -> None:
        """Drop the steps that no lag reaches any more. That cannot be undone."""

    def longest_step(self, t: float) -> float:
        """Return the longest step from ``t`` that sees all that it reads."""


class Communicator:
    """The processes that each hold a part of the unknown. This one works alone."""

    def maximum(self, values: Array) -> Array:
        """Return the entrywise maximum over all processes."""
        return values

    def sum(self, values: Array) -> Array:
        """Return the entrywise sum over all processes."""
        return values

    def broadcast(self, value: Any) -> Any:
        """Return the first process's ``value``."""
        return value

    def warn(self, message: str) -> None:
        """Give an `AccuracyWarning`, from one process."""
        warn(message)


class Vectors(NamedTuple):
    """In a saved state, ``height`` rows that each run over these ``entries`` of the unknown."""

    rows: Any
    height: int
    entries: Index


@dataclass
class Stats:
    """The work done so far. Read it as ``stats.steps`` or ``stats["steps"]``.

    Attributes
    ----------
    steps, rejected
        Steps accepted, and steps tried in vain.
    solves
        Linear solves. A linear PDE takes one for each given step. An adaptive step takes another
        to estimate its error, if some field has no memory.
    start_solves
        Further linear solves for the start of BDF-k on uniform steps: 2k − 3 if the PDE is linear.
    factorizations
        Factorizations, or set-ups of a preconditioner.
    residuals, jacobians
        Evaluations of the equation, and of its matrices.
    linear_iterations
        Krylov iterations.
    """

    steps: int = 0
    rejected: int = 0
    solves: int = 0
    start_solves: int = 0
    factorizations: int = 0
    residuals: int = 0
    jacobians: int = 0
    linear_iterations: int = 0

    def __getitem__(self, name: str) -> int:
        return vars(self)[name]

    def keys(self) -> list[str]:
        """Return the counters' names, so that ``dict(stats)`` works."""
        return list(vars(self))
