"""The matrices and data of a linear problem, as a subspace sees them."""

from __future__ import annotations

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la import matrices
from epde_pde.fem.la.subspace import Subspace
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.ode.factorization import Solver, factorize
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.norm import ErrorNorm

_BUCKETS = 16  # a sketch adds the entries of each field, with random signs, into so many sums


class Projection:
    """Keeps Vᵀ B V for each block B of ``full``, as the vectors V of ``subspace`` grow in number.

    The last of the subspace's sets must be the dofs that Dirichlet conditions hold.

    Attributes
    ----------
    blocks, boundary
        The blocks and the boundary values, in coordinates.
    fixed
        Whether each coordinate belongs to the Dirichlet dofs.
    sizes
        The rough size of each field, so that units choose no pivot.
    """

    def __init__(self, full: LinearStep, subspace: Subspace, norm: ErrorNorm) -> None:
        self._full, self._subspace, self._norm = full, subspace, norm
        setup, length = full.setup, subspace.length
        fields, count = len(norm.noise), len(setup.indices) + 1
        self.fixed = np.zeros(length, bool)
        self.fixed[subspace.places(fields + len(setup.indices))] = True
        self.blocks, self.sizes = np.zeros((count, length, length)), np.zeros(fields)
        self._sketches = np.zeros((count, length, fields * _BUCKETS))
        self._signs = irregular(subspace.owned, setup.comm.rank)
        self._signs[setup.data.boundary.dofs] = 0
        buckets = np.random.default_rng(setup.comm.rank).integers(_BUCKETS, size=subspace.owned)
        self._buckets = buckets + _BUCKETS * setup.norm.spread(np.arange(fields))
        self.forget()

    def forget(self) -> None:
        """Project everything anew when it is next needed."""
        self._done: Array = np.zeros(self._subspace.length, bool)
        self._load = self._values = np.full(1, np.nan)
        self._factors: tuple[list[float], Solver] | None = None

    @property
    def started(self) -> bool:
        """Whether anything is projected yet."""
        return bool(self._done.any())

    def take_data(self) -> bool:
        """Take up the load and the boundary values that ``full`` has read. Say if they are new."""
        full, subspace, boundary = self._full, self._subspace, self._full.setup.data.boundary
        new_load = full.load is not self._load and not np.array_equal(full.load, self._load)
        moved = [new_load, not np.array_equal(boundary.values, self._values)]
        new_load, new_values = full.setup.comm.maximum(np.array(moved))
        self._load, self._values = full.load, boundary.values
        if new_load:
            self._own_load, self._load_sketch = subspace.project(full.load), self._sums(full.load)
        if new_values:
            whole = np.zeros(subspace.owned)
            whole[boundary.dofs] = boundary.values
            self.boundary = subspace.absorb(whole)
        self.catch_up()
        return bool(new_load or new_values)

    def catch_up(self) -> bool:
        """Project on the vectors that are new, and say whether there were any."""
        subspace, blocks = self._subspace, self._full.blocks
        new = np.flatnonzero(subspace.used & ~self._done)
        for place in new:
            vector = subspace.expand(1.0 * (np.arange(subspace.length) == place))
            images = [matrices.times(block, vector) for block in blocks.values()]
            self._sketches[list(blocks), place] = [self._sums(image) for image in images]
            images += [matrices.times(block, vector, transposed=True) for block in blocks.values()]
            columns, rows = np.split(subspace.project(np.array(images)), 2)
            weights = subspace.weights()
            self.blocks[list(blocks), place] = rows * weights / weights[place]
            self.blocks[list(blocks), :, place] = columns
            product = self._full.setup.comm.sum(np.array([vector @ self._load]))[0]
            self._own_load[place] = product / weights[place]
            self._done[place], self._factors = True, None
        self._free = np.flatnonzero(self._done & ~self.fixed)
        return bool(len(new))

    def residual(self, fields: Array) -> Array:
        """Return the projection of F, given the coordinates of u, d₁, d₂, ..."""
        return self._own_load + (self.blocks @ fields[..., None]).sum(axis=0)[:, 0]

    def true_residual(self, fields: Array) -> Array:
        """Return F on all dofs."""
        return self._full.residual_of([self._subspace.expand(field) for field in fields])

    def sketch(self, fields: Array) -> Array:
        """Return a rough size of F in each field's equations, at no cost in long vectors."""
        sums = self._load_sketch + np.tensordot(fields, self._sketches, 2)
        return np.abs(sums).reshape(-1, _BUCKETS).sum(axis=1)

    def solve(self, weights: list[float], right: Array) -> Array:
        """Solve with Σ weights_i blocks_i for the coordinates that are not fixed."""
        free, solution = self._free, np.zeros(len(right))
        if len(free):
            if not self._factors or self._factors[0] != weights:
                matrix = np.tensordot(weights, self.blocks[:, free[:, None], free], 1)
                sizes = self._norm.spread(np.maximum(self.sizes, self._norm.peak))[free]
                self._factors = weights, factorize(matrix, sizes)
            solution[free] = self._factors[1](right[free])
        if not np.isfinite(solution).all():
            raise StepFailure("the solution holds NaN or infinity")
        return solution

    def _sums(self, values: Array) -> Array:
        local = np.bincount(self._buckets, self._signs * values, self._sketches.shape[-1])
        return self._full.setup.comm.sum(local)
