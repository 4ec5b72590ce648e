"""The fractional Laplacian from dense eigenvectors, on a copy of the mesh that one rank holds."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from known import inverted
from scipy.linalg import eigh, null_space
from scipy.spatial import KDTree
from ufl import TestFunction, TrialFunction, dx, grad, inner

SELF = MPI.COMM_SELF


class Spectrum:
    """That of −∇·κ∇ on the scalar space ``V``, with Dirichlet dofs where ``walls(x)`` holds.

    ``image(x)`` gives the point that stands for each x under periodic conditions.
    """

    def __init__(self, V, walls=None, coefficient=1.0, image=lambda x: x):
        w, v, self.x = TrialFunction(V), TestFunction(V), V.tabulate_dof_coordinates().T
        self._places, unit = KDTree(self.x.T), np.eye(len(self.x.T))
        self.K, self.M = (
            fem.assemble_matrix(fem.form(density * dx)).to_dense()
            for density in (inner(coefficient * grad(w), grad(v)), w * v)
        )
        self.fixed = walls(self.x) if walls else np.zeros(len(unit), bool)
        masters = self._places.query(image(self.x).T)[1]
        free = unit[masters][:, np.unique(masters[~self.fixed])]
        self.values, vectors = eigh(free.T @ self.K @ free, free.T @ self.M @ free)
        self.vectors = free @ vectors
        pieces = 0 if self.fixed.any() else null_space(free.T @ self.K @ free, 1e-12).shape[1]
        self.values[:pieces] = 0

    def lifting(self, values):
        """Return the harmonic function that has these ``values`` on the walls."""
        walls, nonzero = self.fixed * values, np.where(self.values, self.values, 1.0)
        return walls - self.vectors @ (self.vectors.T @ self.K @ walls / nonzero)

    def applied(self, function, values):
        """Return function(L) of the L² projection of ``values`` on the free dofs."""
        return self.vectors @ (function(self.values) * (self.vectors.T @ (self.M @ values)))

    def power(self, s, values):
        """Return L^s ``values``."""
        return self.applied(lambda eigenvalues: eigenvalues**s, values - self.lifting(values))

    def solution(self, t, s, symbol, initial, walls=None, source=lambda z: 0.0, reaction=0.0):
        """Solve symbol(d/dt) u + L^s u + reaction u = f, given the transforms of g and of f."""

        def transform(z):
            lifted, rate = self.lifting(walls(z) if walls else 0 * initial), symbol(z) + reaction
            load = symbol(z) / z * initial + source(z) - rate * lifted
            return lifted + self.applied(lambda eigenvalues: 1 / (rate + eigenvalues**s), load)

        return inverted(transform, t)

    def of(self, u):
        """Return the dofs of a function on any ranks, in the order of this space."""
        V, values = u.function_space, np.zeros(len(self.x.T))
        owned = V.dofmap.index_map.size_local
        values[self._places.query(V.tabulate_dof_coordinates()[:owned])[1]] = u.x.array[:owned]
        return V.mesh.comm.allreduce(values)
