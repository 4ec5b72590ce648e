"""The subspace of a linear problem that is a function of one Laplacian L = M⁻¹ K.

Its solution is a sum of functions of L, each applied to one vector of the data. The rational Krylov
space of that vector holds all such functions, so it is built once, and no step needs a check.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
from petsc4py import PETSc
from scipy.linalg import LinAlgError, eigh

from epde_pde.checks import Array
from epde_pde.fem.la import matrices
from epde_pde.fem.la.subspace import ROUNDING, Subspace
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.projection import MARGIN, Projection, Unsuited
from epde_pde.lift.rational import least_squares
from epde_pde.memories.memory import Memory
from epde_pde.stepping.convergence import irregular

_MOST_SHAPES = 16  # of the data; more would not leave room for their Krylov spaces
_FREQUENCIES_PER_DECADE = 2
_PROBES = 3  # more than the two numbers that are fitted to them, even for a single dof


class SpectralProjection(Projection):
    """Keeps Vᵀ K V and Vᵀ M V, and takes the powers of L from those.

    The run has these ``memories`` and ``initial`` values, and its results span these ``times``.
    """

    def __init__(
        self,
        full: LinearStep,
        subspace: Subspace,
        memories: Sequence[Memory],
        initial: Array,
        times: tuple[float, float],
    ) -> None:
        super().__init__(full, subspace)
        self._initial, self._comm, self._blocks = initial, full.setup.comm, self._products
        self.has_new_shapes = False
        self._served = Subspace([slice(None)], subspace.owned, _MOST_SHAPES, self._comm)
        # An error at any time is an integral over this line, of the error of the Laplace transform.
        shortest, span = times
        count = round(_FREQUENCIES_PER_DECADE * math.log10(span / shortest))
        frequencies = np.append(0, np.geomspace(1 / span, 1 / shortest, count + 1))
        line = math.log(MARGIN) / span + 1j * frequencies
        self._weights = np.array([np.ones(len(line)), *(1 / m.transfer(line)[0] for m in memories)])

    @property
    def blocks(self) -> Array:
        return self._blocks

    def read(self, now: float) -> bool:
        self._shapes_move, is_new = self.has_new_shapes, super().read(now)
        if self.has_new_shapes:
            boundary, walls = self.full.setup.data.boundary, np.zeros((2, self.subspace.owned))
            walls[:, boundary.dofs] = boundary.values, self._initial[boundary.dofs]
            stiffness, mass = self._matrices
            # The load K g of a wall acts through L^(s−1), as in `SpectralPower`.
            for wall in walls:
                exponents = [0.0, *(each.power - 1 for each in self.full.laplacians)]
                self._serve(matrices.times(stiffness, wall), exponents)
            loads = (matrices.times(mass, each) for each in (*walls, self._initial))
            for load in (*loads, *self.full.affine.load.vectors):
                self._serve(load, [0.0])
        return is_new

    def _begin(self) -> None:
        self._symmetric = [True, True]
        first, *others = self.full.laplacians
        if any(each.stiffness is not first.stiffness for each in others):
            raise Unsuited("its fractional Laplacians have different coefficients")
        ((self._dofs, self._pencil),), self._matrices = (
            first.components,
            (first.stiffness, first.mass),
        )
        if not self._pencil.mass.getSize()[0]:
            raise Unsuited("it has no free dofs")
        self._shares = np.zeros((len(self._weights) + len(self.full.laplacians), 2))
        for number, block in self.full.affine.blocks.items():
            self._shares[number] = self._shares_in(block)
        self._null = [self.subspace.absorb(self._embedded(each)) for each in self._pencil.null]

    def _times(self, number: int, vector: Array, transposed: bool = False) -> Array:
        return matrices.times(self._matrices[number], vector)

    def _shares_in(self, block: PETSc.Mat) -> Array:
        """Return a and b with ``block`` = a K + b M in the free rows, or raise `Unsuited`."""
        probes = irregular(_PROBES * self.subspace.owned, self._comm.rank).reshape(_PROBES, -1)
        diagonals = np.tile([matrices.diagonal(x)[self._dofs] for x in self._matrices], _PROBES)
        images = np.array(
            [
                np.concatenate([matrices.times(each, probe)[self._dofs] for probe in probes])
                for each in (*self._matrices, block)
            ]
        )
        products = self._comm.sum(images @ images.T)
        for used in ([1], [0], [0, 1]):  # a trace of M in a plain K would move the mean
            shares, sizes = np.zeros(2), np.sqrt(products[used, used])
            system = products[np.ix_(used, used)] / sizes[:, None]
            shares[used] = least_squares(system, products[used, 2] / sizes)
            misses = np.abs(images[2] - shares @ images[:2])
            if not self._comm.any((misses > 10 * ROUNDING * np.abs(shares) @ diagonals).any()):
                return shares
        raise Unsuited("it is no function of its fractional Laplacian")

    def _serve(self, load: Array, exponents: Sequence[float]) -> None:
        """Add cycles of vectors until one changes the response to a ``load`` no more."""
        load, served = self._embedded(load[self._dofs]), self._served
        rest = load - served.expand(served.project(load))
        size, novelty = self._comm.maximum(np.abs([load, rest]).max(axis=1, initial=0.0))
        if novelty <= 10 * ROUNDING * size:
            return
        if self._shapes_move:  # unlike a switch, that would call for new vectors without end
            raise Unsuited("its data keep changing their shape")
        pencil, rtol = self._pencil, self.norm.rtol / MARGIN
        parts = pencil.cascade(pencil.over_mass(load[self._dofs], 0.0), rtol / MARGIN**2)
        self.subspace.absorb(self._embedded(next(parts)))
        responses = np.zeros(0)
        while True:
            for part in islice(parts, len(pencil.basis.poles)):
                self.subspace.absorb(self._embedded(part))
            self._catch_up()
            before, responses = responses, self._responses(load, exponents)
            if (
                len(before)
                and (self._sizes(responses - before) <= rtol * self._sizes(responses)).all()
            ):
                break
        served.absorb(load)

    def _responses(self, load: Array, exponents: Sequence[float]) -> Array:
        """Return the coordinates of the Laplace transforms under each L^exponent ``load``."""
        values, vectors = self._eigenpairs
        stiffness_and_mass = np.array([values, np.ones(len(values))])
        symbols = self._shares @ stiffness_and_mass
        for row, laplacian in enumerate(self.full.laplacians, len(self._weights)):
            symbols[laplacian.source] += symbols[row] * values**laplacian.power
        symbol = self._weights.T @ symbols[: len(self._weights)]
        if not ((symbol[0].real * symbols[1:].sum(axis=0)) > 0).all():
            raise Unsuited("the problem has a mode that grows")
        shares = vectors.T @ self.subspace.project(load)[self._free]
        rows = np.vstack([self._power(exponent) * shares / symbol for exponent in exponents])
        responses = np.zeros((len(rows), self.subspace.length), complex)
        responses[:, self._free] = rows @ vectors.T
        return responses

    def _sizes(self, rows: Array) -> Array:
        return np.array([self.norm.sizes(np.array([row.real, row.imag]))[0] for row in rows])

    def _power(self, exponent: float) -> Array:
        """Return that of each eigenvalue. A negative one is only applied to what has no mean."""
        values = self._eigenpairs[0]
        return np.where(values, np.where(values, values, 1.0) ** exponent, not exponent)

    def _catch_up(self) -> bool:
        if has_grown := super()._catch_up():
            self._combine()
        return has_grown

    def _combine(self) -> None:
        """Make the `blocks` from Vᵀ K V and Vᵀ M V."""
        free, (stiffness, mass) = self._free, self._products[:2]
        try:
            pairs = eigh(stiffness[np.ix_(free, free)], mass[np.ix_(free, free)])
        except LinAlgError:
            raise Unsuited("its cells differ too much in size") from None
        values, vectors = self._eigenpairs = self._comm.broadcast(pairs)
        values[: len(self._null)] = 0
        # The known constants keep the mean exact, where eigenvectors would round it.
        null = np.reshape(self._null, (-1, len(mass))).T
        loads = null.T @ mass
        without_null = np.eye(len(mass)) - null @ np.linalg.solve(loads @ null, loads)
        blocks = np.tensordot(self._shares, self._products[:2], 1)
        for row, laplacian in enumerate(self.full.laplacians, len(self._weights)):
            operator = np.zeros_like(mass)
            operator[free] = (
                vectors * self._power(laplacian.power - 1) @ vectors.T @ stiffness[free]
            )
            blocks[laplacian.source] += blocks[row] @ without_null @ operator @ without_null
        self._blocks = blocks[: len(self._weights)]

    def _embedded(self, values: Array) -> Array:
        whole = np.zeros(self.subspace.owned)
        whole[self._dofs] = values
        return whole
