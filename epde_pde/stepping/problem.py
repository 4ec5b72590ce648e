"""What a method asks of the equations F(t, u, d₁, d₂, ...) = 0, where d_i is a term's value."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.memories.memory import Memory
from epde_pde.stepping.norm import Scale
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.tree import Node

GUESS_ROUNDING = 1e-11  # extrapolation to a tenfold step magnifies rounding so far in a guess


class Step(NamedTuple):
    """A step of size ``h`` that ends at ``t``.

    Attributes
    ----------
    limits
        It reads the data only at times between these.
    repeats, span
        Its error counts so many times in a run of this length, or is not judged if ``repeats`` is
        0.
    can_shorten
        Whether a shorter step is a way out when Newton's method fails.
    lead_time
        For how long after it nobody will look at the solution, because of a warm-up.
    """

    t: float
    h: float
    limits: tuple[float, float] = (-math.inf, math.inf)
    repeats: float = 0.0
    can_shorten: bool = False
    span: float = 0.0
    lead_time: float = 0.0

    def readable(self, times: Array) -> Array:
        """Return ``times``, moved into the limits."""
        low, high = self.limits
        return times if low <= times[0] <= times[-1] <= high else np.clip(times, low, high)


class StepEquation(NamedTuple):
    """The equations of one implicit ``step``, for a change δ of shape (stages, unknowns).

    The unknown is u = base + δ at the ``times``. Solving for δ keeps the digits of a derivative
    when the step is tiny. The rows of all terms' values are numbered through, and row i is

        d_i = matrices_i @ (x_i(base + δ) − x_i(base) + offsets_i),

    with the term's operand x_i. An offset of None is zero. `Relation` explains ``gains`` and
    ``decoupled``.

    Attributes
    ----------
    guess, margin
        A first δ, and by how much an iteration must beat the tolerance.
    last, scale, carried
        The ``value``, ``scale`` and ``problem`` of the `State` before the step.
    memories
        That of each term, in this step.
    nodes
        Returns the times of the stages, counted from the end of the step, and the known values
        through which the step's polynomial also passes, the latest first.
    """

    step: Step
    times: Array
    base: Array
    gains: list[Array]
    matrices: list[Array]
    offsets: list[Array | None]
    decoupled: bool
    guess: Callable[[], Array]
    margin: float
    last: Array
    scale: Scale
    carried: Any
    memories: Sequence[Memory]
    nodes: Callable[[], tuple[Array, Interpolant]]


class Sample(NamedTuple):
    """A point of a difference formula: its ``weight``, a time, and the ``values`` of u."""

    weight: float
    t: float
    values: Array


class StageBasis(NamedTuple):
    """The eigenvectors of a method's matrix Z, and their inverse.

    The real one comes first, then one of each conjugate pair, and then their mirror images.
    """

    to_stages: Array
    from_stages: Array

    @property
    def stages(self) -> int:
        """The number of stages."""
        return len(self.to_stages)

    def without_conjugates(self) -> StageBasis:
        """Return the basis for real equations, whose stages are the real part of the product."""
        half = (self.stages + 1) // 2
        doubled = self.to_stages[:, :half] * np.append(1, [2] * (half - 1))
        return StageBasis(doubled, self.from_stages[:half])


ONE_STAGE = StageBasis(np.ones((1, 1)), np.ones((1, 1)))


class Problem(ABC):
    """Equations that can solve one implicit step, and then answer questions about it.

    A = ∂F/∂u + Σ ∂F/∂d_i / g_i is the matrix of the last step solved. A problem may keep matrices
    and factors between calls, but all else that later steps depend on goes into the `State`.
    """

    is_linear = False  # whether that is known

    @abstractmethod
    def solve(self, equation: StepEquation) -> Array:
        """Return δ, or raise `StepFailure`."""

    @abstractmethod
    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        """Return A⁻¹ Σ ∂F/∂d_i shifts_i / g_i: how u moves if each row's history is shifted."""

    @abstractmethod
    def rounding(self, magnitudes: Array, change: Array) -> Array:
        """Return a sample of the error that rounding leaves in δ, if u has these magnitudes."""

    @abstractmethod
    def difference(self, samples: Sequence[Sample]) -> Array:
        """Return ±A⁻¹ Σ weight F(t, u), with the data read anew for each of the ``samples``.

        Their weights must cancel all that is linear in u, so the derivatives may be left out.
        """

    def rounding_of_derivatives(self, change: Array) -> Array:
        """Return the part of `rounding` that can grow as the step gets shorter."""
        return self.rounding(np.zeros(len(change)), change)

    def linearize_at(self, values: Array) -> None:  # noqa: B027  (a linear A is the same anywhere)
        """Take A at ``values`` in place of the solution."""

    def carried_at_start(self) -> Node | None:
        """Return the first ``problem`` of the `State`."""
        return None

    def carried_on(self, carried: Any, polynomial: Callable[[], Interpolant]) -> Any:
        """Return the next one, once the last step solved is accepted with this ``polynomial``."""
        return carried

    def longest_step(self, carried: Any, t: float) -> float:
        """Return the longest adaptive step from ``t`` that sees all that the equations read."""
        return math.inf

    def noise(self, scale: Scale, sizes: Array, change: Array) -> Array:
        """Return the size of the `rounding` in fields of these ``sizes``, at this δ."""
        sample = self.rounding(scale.norm.spread(scale.magnitudes(sizes)), change[-1])
        return scale.norm.sizes(np.where(np.isfinite(sample), sample, 0.0))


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
