"""The M coupled parabolic systems of the lift, assembled as one PETSc matrix on one rank.

(1 − θ_j) M φ_j' + θ_j M (φ_j − u₀) + K Σ w_i φ_i = 0, with no flux, by implicit Euler.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse


class CoupledSystem:
    """Steps the fields ``phi``, one row for each node of ``theta``."""

    def __init__(self, u, theta, weights, dt):
        w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
        self.mass, stiffness = (
            fem.assemble_matrix(fem.form(density * ufl.dx)).to_scipy()
            for density in (w * v, ufl.inner(ufl.grad(w), ufl.grad(v)))
        )
        self.inertia, self.pull = (1 - theta[:, None]) / dt, theta[:, None] * u.x.array
        self.phi = np.tile(u.x.array, (len(theta), 1))
        blocks = sparse.csr_array(
            sparse.kron(sparse.diags((1 - theta) / dt + theta), self.mass)
            + sparse.kron(np.tile(weights, (len(theta), 1)), stiffness)
        )
        arrays = (*(a.astype(PETSc.IntType) for a in (blocks.indptr, blocks.indices)), blocks.data)
        matrix = PETSc.Mat().createAIJ(blocks.shape, csr=arrays, comm=MPI.COMM_SELF)
        self.solver = PETSc.KSP().create(MPI.COMM_SELF)
        self.solver.setOperators(matrix)
        self.solver.setType("preonly")
        self.solver.getPC().setType("lu")
        self.solver.getPC().setFactorSolverType("mumps")
        self.solver.setErrorIfNotConverged(True)
        self.solution, self.right = matrix.createVecs()

    def step(self):
        self.right.array[:] = (self.mass @ (self.inertia * self.phi + self.pull).T).T.ravel()
        self.solver.solve(self.right, self.solution)
        self.phi = self.solution.array.reshape(self.phi.shape).copy()
