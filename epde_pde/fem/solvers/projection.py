"""The matrices and data of a linear problem, as a subspace sees them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from operator import mul

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la.subspace import SampledNorm, Subspace
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.ode.factorization import Solver, factorize
from epde_pde.stepping.convergence import irregular

MARGIN = 10.0  # by which a subspace beats the tolerance; its growth is noise to the step control
_BUCKETS = 16  # a sketch adds the entries of each field, with random signs, into so many sums


class Unsuited(Exception):
    """The problem cannot go on in a subspace."""


@dataclass(eq=False)
class _LoadTerm:
    vector: Array
    coordinates: Array
    sketch: Array


class Projection:
    """Keeps Vᵀ B V for each block B of ``full``, as the vectors V of ``subspace`` grow in number.

    The subspace's sets are the fields, the dofs of each operator, and the Dirichlet dofs.

    Attributes
    ----------
    boundary
        The boundary values, in coordinates.
    fixed
        Whether each coordinate belongs to the Dirichlet dofs.
    sizes, peaks
        The rough size of each field now and so far, so that units choose no pivot.
    grown
        How many vectors `grow` has added.
    has_new_shapes
        Whether the last `read` found more of a change than new factors of the same load vectors.
    """

    def __init__(self, full: LinearStep, subspace: Subspace) -> None:
        setup, length = full.setup, subspace.length
        self.full, self.subspace, self.norm = full, subspace, SampledNorm(setup.norm, subspace)
        fields, count = self.norm.count, len(setup.indices) + 1
        self.fixed = np.zeros(length, bool)
        self.fixed[subspace.places(fields + len(setup.residual.operators))] = True
        self._products: Array = np.zeros((count, length, length))
        self.sizes: Array = np.zeros(fields)
        self.peaks, self.grown = self.sizes, 0
        self._sketches: Array = np.zeros((count, length, fields * _BUCKETS))
        self._signs = irregular(subspace.owned, setup.comm.rank)
        self._signs[setup.data.boundary.dofs] = 0
        buckets = np.random.default_rng(setup.comm.rank).integers(_BUCKETS, size=subspace.owned)
        self._buckets = buckets + _BUCKETS * setup.norm.spread(np.arange(fields))
        self._done: Array = np.zeros(length, bool)
        self._revision: int | None = None  # of the blocks
        self.forget_data()

    @property
    def blocks(self) -> Array:
        """The blocks, in coordinates."""
        return self._products

    def forget_data(self) -> None:
        """Project the load and the boundary values anew at the next `read`."""
        self._load_terms: list[_LoadTerm] = []
        self._values = self._load_factors = np.full(1, np.nan)
        self._factors: tuple[list[float], Solver] | None = None

    def narrowed(self, rows: Array, negligible: Array) -> tuple[Projection, Array]:
        """Return the projection on `Subspace.narrowed`, and the matrix to its coordinates."""
        narrow = copy.copy(self)
        narrow.subspace, transfer = self.subspace.narrowed(rows, negligible)
        narrow.norm = SampledNorm(self.full.setup.norm, narrow.subspace)
        narrow._products, narrow._sketches = (
            transfer @ self._products @ transfer.T,
            transfer @ self._sketches,
        )
        narrow._done = narrow.subspace.used & ~transfer[:, ~self._done].any(axis=1)
        narrow.forget_data()
        return narrow, transfer

    def read(self, now: float) -> bool:
        """Take up the data of the time ``now``, and say whether they are new."""
        full, subspace, boundary = self.full, self.subspace, self.full.setup.data.boundary
        full.read(now)
        if self._revision is None:
            self._begin()
            self._revision = full.matrix_revision
        if full.matrix_revision != self._revision:
            raise Unsuited("a matrix has changed")
        load, moved = full.affine.load, not np.array_equal(boundary.values, self._values)
        known = {id(term.vector): term for term in self._load_terms}
        terms = [known.get(id(vector)) or self._projected(vector) for vector in load.vectors]
        new_values = full.setup.comm.any(moved)
        self.has_new_shapes = new_values or terms != self._load_terms
        is_new = self.has_new_shapes or not np.array_equal(load.factors, self._load_factors)
        self._load_terms, self._load_factors = terms, load.factors
        if new_values:
            whole = np.zeros(subspace.owned)
            whole[boundary.dofs] = boundary.values
            self.boundary = subspace.absorb(whole)
        self._values = boundary.values
        if is_new:
            self._catch_up()
        return is_new

    def grow(self, vector: Array) -> bool:
        """Make the subspace hold ``vector``, and say whether it has grown; or raise `Full`."""
        self.subspace.absorb(vector)
        self.grown += 1
        return self._catch_up()

    def residual(self, fields: Array) -> Array:
        """Return the projection of F, given the coordinates of u, d₁, d₂, ..."""
        load = sum(map(mul, self._load_factors, (term.coordinates for term in self._load_terms)))
        return load + (self.blocks @ fields[..., None]).sum(axis=0)[:, 0]

    def true_residual(self, fields: Array) -> Array:
        """Return F on all dofs."""
        return self.full.residual_of([self.subspace.expand(field) for field in fields])

    def sketch(self, fields: Array) -> Array:
        """Return a rough size of F in each field's equations, at no cost in long vectors."""
        load = sum(map(mul, self._load_factors, (term.sketch for term in self._load_terms)))
        sums = load + np.tensordot(fields, self._sketches, 2)
        return np.abs(sums).reshape(-1, _BUCKETS).sum(axis=1)

    def solve(self, weights: list[float], right: Array) -> Array:
        """Solve with Σ weights_i blocks_i for the coordinates that are not fixed."""
        free, solution = self._free, np.zeros(len(right))
        if len(free):
            if not self._factors or self._factors[0] != weights:
                matrix = np.tensordot(weights, self.blocks[:, free[:, None], free], 1)
                sizes = self.norm.spread(np.maximum(self.sizes, self.peaks))[free]
                self._factors = weights, factorize(matrix, sizes)
            solution[free] = self._factors[1](right[free])
        if not np.isfinite(solution).all():
            raise StepFailure("the solution holds NaN or infinity")
        return solution

    def response_spectrum(self, weights: Sequence[float]) -> Array:
        """Return the eigenvalues of (Σ weights_i blocks_i)⁻¹ times that sum without block 0."""
        weights, free = list(weights), self._free
        inertia = np.tensordot(weights[1:], self.blocks[1:, :, free], 1)
        return np.linalg.eigvals([self.solve(weights, column)[free] for column in inertia.T])

    def _begin(self) -> None:
        """Look at the matrices, now that they are assembled."""
        self._symmetric = [*map(self.full.is_symmetric, range(len(self._products)))]

    def _times(self, number: int, vector: Array, transposed: bool = False) -> Array:
        """Multiply by one of the operators that are projected."""
        return self.full.times(number, vector, transposed)

    def _catch_up(self) -> bool:
        """Project on the vectors that are new, and say whether there were any."""
        subspace, weights = self.subspace, self.subspace.weights()
        for place in (new := np.flatnonzero(subspace.used & ~self._done)):
            vector = subspace.expand(1.0 * (np.arange(subspace.length) == place))
            for number, is_symmetric in enumerate(self._symmetric):
                column = row = subspace.project(image := self._times(number, vector))
                if not is_symmetric:
                    row = subspace.project(self._times(number, vector, transposed=True))
                self._products[number, place] = row * weights / weights[place]
                self._products[number, :, place], self._sketches[number, place] = (
                    column,
                    self._sums(image),
                )
            products = np.array([vector @ term.vector for term in self._load_terms])
            products = self.full.setup.comm.sum(products)
            for term, product in zip(self._load_terms, products, strict=True):
                term.coordinates[place] = product / weights[place]
            self._done[place], self._factors = True, None
        self._free = np.flatnonzero(self._done & ~self.fixed)
        return bool(len(new))

    def _projected(self, vector: Array) -> _LoadTerm:
        return _LoadTerm(vector, self.subspace.project(vector), self._sums(vector))

    def _sums(self, values: Array) -> Array:
        local = np.bincount(self._buckets, self._signs * values, self._sketches.shape[-1])
        return self.full.setup.comm.sum(local)
