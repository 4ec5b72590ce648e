"""Solves with the matrix A of a step that holds fractional Laplacians, and so is never formed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol
from weakref import proxy

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la import matrices
from epde_pde.fem.la.conjugate_pair import ConjugatePair
from epde_pde.fem.la.linear_solver import IMBALANCE, NULL, LinearSolver, no_solution
from epde_pde.fem.la.spectral_power import ROUGH, Family, SpectralPower
from epde_pde.fem.la.spectral_preconditioner import SpectralFilter
from epde_pde.stepping.norm import Scale

# A solve usually takes a few iterations, and more under a large contrast. These limit its
# memory, and the time that is lost before the step is shortened.
_KEPT_DIRECTIONS, _MOST_ITERATIONS = 40, 400


class Terms(Protocol):
    """The blocks of Â, of which the last are the couplings ∂F/∂w of each w = L^s x.

    In Â, the largest eigenvalue of each Laplacian stands in for it.
    """

    laplacians: Any
    blocks: Mapping[int, PETSc.Mat]


class _Local(NamedTuple):
    """A matrix Â with these ``weights``, real or complex."""

    solve: Callable[[Array], Array]
    times: Callable[[Array], Array]
    weights: Sequence[Any]


class NonlocalSolver(LinearSolver):
    """Its `matrix` is the Â of the ``terms``, and it solves with A, by default to `ROUGH`."""

    def __init__(self, terms: Terms, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.terms = terms
        self._free_means: list[Array] = []

    @property
    def is_exact(self) -> bool:
        return False

    def changed(self, fixed: Array, weights: Sequence[float], rescale: bool = True) -> None:
        self._free_means = []
        super().changed(fixed, weights, rescale)
        this = proxy(self)  # with no cycle, a dropped solver frees its matrices at once
        solve = partial(LinearSolver._solve_matrix, this, rtol=ROUGH**2)
        self._system = _System(this, _Local(solve, partial(LinearSolver.times, this), weights))
        for vector, image in self._system.means():
            terms = self.norm.sizes(super().times(np.abs(vector), absolute=True))
            if (self.norm.sizes(image) <= NULL * terms).all() and not self.has_inertia(vector):
                self._free_means.append(self.free.add(vector, np.abs(vector)).vector)

    def solve(self, right: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        return self._system.solve(right, rtol or ROUGH)

    def times(self, values: Array, absolute: bool = False) -> Array:
        return super().times(values, True) if absolute else self._system.times(values)

    def new_pair(self) -> ConjugatePair:
        return _NonlocalPair(self)

    def check_solvable(self, residual: Array, values: Array, scale: Scale) -> None:
        """A free mean has no pinned dof, so its imbalance is spread over all its equations."""
        sizes = np.maximum(scale.norm.sizes(values), scale.last)[: self.norm.count]
        terms = self.times(self.norm.spread(sizes), absolute=True)
        slowest = min(x.components[0][1].basis.low ** x.power / x.largest for x in self.laplacians)
        for vector in self._free_means:
            net, size = self.comm.sum(np.array([vector @ residual, np.abs(vector) @ terms]))
            if abs(net) > max(max(IMBALANCE, self.norm.rtol) * slowest, NULL) * size:
                raise no_solution(self.norm.fields.name(int(self.norm.sizes(vector).argmax())))
        modes = self.free.modes
        self._check_modes(modes[: len(modes) - len(self._free_means)], residual, values, scale)

    @property
    def laplacians(self) -> Sequence[SpectralPower]:
        """Those of the ``terms``."""
        return self.terms.laplacians

    def balanced(self, right: Array) -> Array:
        """Return ``right`` without the net source of each free mean, which nothing could take."""
        for vector, _, weights in self.free.modes[len(self.free.modes) - len(self._free_means) :]:
            net, volume = self.comm.sum(np.array([vector @ right, vector @ weights]))
            right = right - net / volume * weights
        return right


class _NonlocalPair(ConjugatePair):
    def __init__(self, real: NonlocalSolver) -> None:
        super().__init__(real)
        self._nonlocal = real

    def changed(self, values: Array, weights: Sequence[complex]) -> None:
        super().changed(values, weights)
        solve, times = (partial(f, proxy(self)) for f in (ConjugatePair.solve, ConjugatePair.times))
        self._system = _System(self._nonlocal, _Local(solve, times, weights))

    def solve(self, right: Array) -> Array:
        return self._system.solve(right, ROUGH)


class _System:
    """A = Â + Σ ∂F/∂w (L^s − its largest eigenvalue), for the ``local`` matrix Â of a ``solver``.

    It is solved by generalized conjugate residuals. PETSc has those, but not for complex numbers
    in a real build, and not with a test on the error of each field.
    """

    def __init__(self, solver: NonlocalSolver, local: _Local) -> None:
        self._solver, self._local, self._comm = solver, local, solver.comm
        self._is_free = np.ones(solver.matrix.getLocalSize()[0])
        self._is_free[solver.held] = 0
        self._units = solver.columns * np.ones(len(self._is_free))
        # With these, a residual is like a change of the scaled fields, whatever the cells' sizes.
        terms = np.abs(solver.rows * solver.times(self._units, absolute=True))
        self._weights = self._is_free * np.abs(solver.rows) / np.where(terms, terms, 1.0)
        self._prepare()

    def times(self, values: Array, rtol: float = ROUGH) -> Array:
        """Return A ``values``, with Laplacians that may err by ``rtol``."""
        return self._product(values, partial(SpectralPower.roughly, rtol=rtol))

    def means(self) -> list[tuple[Array, Array]]:
        """Return each constant of a field with no wall, and A times that."""
        return list(zip(self._means, self._images, strict=True))

    def solve(self, right: Array, rtol: float) -> Array:
        """Return A⁻¹ ``right``. The equations of the means hold exactly, which conserves mass."""
        solver, residual = self._solver, self._solver.balanced(self._is_free * right)
        if self._families is not solver.terms.laplacians.families:  # a coefficient has changed
            self._prepare()
        shares = self._of_means(residual)
        solution, residual = shares @ self._means, residual - shares @ self._images
        directions: list[tuple[Array, Array]] = []
        for _ in range(_MOST_ITERATIONS):
            direction = self._preconditioned(residual)
            error, size = (self._size(each) for each in (direction, solution))
            if error <= rtol * size:
                return solution
            if not error < np.inf:
                break
            solver.ksp.stats.linear_iterations += 1
            shares = self._of_means(image := self.times(direction, rtol))
            direction, image = direction - shares @ self._means, image - shares @ self._images
            for earlier, its_image in directions:
                share = self._dot(its_image, image)
                direction, image = direction - share * earlier, image - share * its_image
            if not (length := np.sqrt(self._dot(image, image).real)):
                return solution
            direction, image = direction / length, image / length
            share = self._dot(image, residual)
            solution, residual = solution + share * direction, residual - share * image
            directions = [*directions[1 - _KEPT_DIRECTIONS :], (direction, image)]
        raise StepFailure("the linear solver for fractional_laplacian did not converge")

    def _preconditioned(self, residual: Array) -> Array:
        values = self._local.solve(residual)
        for each in self._filters:
            each.apply(values)
        return self._is_free * values

    def _product(self, values: Array, power: Callable[[SpectralPower, Array], Array]) -> Array:
        terms, weights = self._solver.terms, self._local.weights
        result = self._local.times(values)
        for number, laplacian in enumerate(terms.laplacians, len(weights) - len(terms.laplacians)):
            if number in terms.blocks:
                excess = weights[laplacian.source] * power(laplacian, values)
                excess = excess - weights[number] * values
                result = result + matrices.times(terms.blocks[number], excess)
        return self._is_free * result

    def _response(self, values: Array) -> Array:
        return self._local.solve(self._product(values, SpectralPower.as_if_eigenvector))

    def _prepare(self) -> None:
        self._families: list[Family] = self._solver.terms.laplacians.families
        self._filters = [SpectralFilter(f, self._response, self._units) for f in self._families]
        self._prepare_means()

    def _prepare_means(self) -> None:
        means = []
        for fields, pencil in self._families:
            for dofs, vector in ((dofs, vector) for dofs in fields for vector in pencil.null):
                means.append(whole := np.zeros(len(self._units)))
                whole[dofs] = vector
        shape = len(means), len(self._units)
        constants = np.reshape(means, shape) * self._is_free
        self._means, self._tests = constants * self._units, constants * self._solver.rows
        self._images = np.reshape([*map(self.times, self._means)], shape)
        terms = np.reshape([self._solver.times(np.abs(z), True) for z in self._means], shape)
        matrix, sizes = (self._comm.sum(self._tests @ x.T) for x in (self._images, terms))
        left, values, right = np.linalg.svd(matrix)
        kept = values > NULL * np.abs(sizes).max(initial=0.0)
        inverse = (right[kept].conj().T / values[kept]) @ left[:, kept].conj().T
        self._inverse = self._comm.broadcast(inverse)

    def _of_means(self, loads: Array) -> Array:
        """Return the shares of the means whose images have the same sums as ``loads``."""
        return self._inverse @ self._comm.sum(self._tests @ loads)

    def _size(self, values: Array) -> float:
        return float(self._solver.norm.sizes(np.abs(values / self._units)).max())

    def _dot(self, one: Array, other: Array) -> Any:
        return self._comm.sum(np.array([np.vdot(self._weights * one, self._weights * other)]))[0]
