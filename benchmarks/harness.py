"""Timing, and the equations that several benchmarks solve."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from epde_pde.fem import Dt, TimeStepper, models

# The fastest direct solver for many steps of one size, and for a new size at each step.
CHOLESKY = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
}
MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def seconds(action, repeats=1):
    """Return the shortest time of ``action``."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def side_by_side(runs, turns):
    """Return the mean time of a turn of each iterator. They alternate, so noise hits them all."""
    times = [[seconds(lambda run=run: next(run)) for run in runs] for _ in range(turns)]
    return np.mean(times, axis=0)


def on_ranks(ranks, environment, script, *arguments):
    """Return what a ``script`` prints under mpiexec."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = ["timeout", 900, mpiexec, "-n", ranks, sys.executable, script, *arguments]
    return subprocess.check_output(list(map(str, command)), env=environment, text=True)


def quench(cells, dim):
    """Return u and the model of the Cahn–Hilliard demo, on the unit square or cube."""
    make = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = make(MPI.COMM_WORLD, *[cells] * dim)
    pair = mixed_element([element("Lagrange", domain.basix_cell(), 1)] * 2)
    u = fem.Function(fem.functionspace(domain, pair))
    noise = np.random.default_rng(1).uniform(-0.05, 0.05, (cells + 1,) * dim)
    u.sub(0).interpolate(lambda x: noise[tuple(np.rint(cells * x[:dim]).astype(int))])
    return u, models.cahn_hilliard(u, 0.7, epsilon=1.2 / cells)


def brusselator(t, y):
    return np.array([1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]])


class Heat:
    """D^α u = κ Δu on the unit square or cube, P1, with zero boundary values and rough data."""

    def __init__(self, cells, dim=2, diffusivity=1.0):
        self.diffusivity = diffusivity
        make = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        domain = make(MPI.COMM_WORLD, *[cells] * dim)
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        self.dofs = self.V.dofmap.index_map.size_global
        edge = fem.locate_dofs_geometrical(
            self.V, lambda x: np.abs(x[:dim] - 0.5).max(axis=0) > 0.5 - 1e-9
        )
        self.bc = fem.dirichletbc(0.0, edge, self.V)
        self.initial = fem.Function(self.V)
        self.initial.interpolate(lambda x: 1.0 * (np.abs(x[:dim] - 0.4).max(axis=0) < 0.22))

    def stepper(self, alpha=0.5, source=None, **options):
        u, v = self.initial.copy(), ufl.TestFunction(self.V)
        F = (Dt(u, alpha) * v + self.diffusivity * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
        if source is not None:
            F -= source * v * ufl.dx
        return TimeStepper(F, u, (0, 1), bcs=[self.bc], **options)

    def matrices(self):
        """Return the mass matrix and that of −Δ; the mass is zero on boundary dofs."""
        w, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        for density, diagonal in ((w * v, 0.0), (ufl.inner(ufl.grad(w), ufl.grad(v)), 1.0)):
            matrix = petsc.assemble_matrix(fem.form(density * ufl.dx))
            matrix.assemble()
            matrix.zeroRowsColumnsLocal(self.bc.dof_indices()[0], diagonal)
            yield matrix


def direct_solver(options):
    """Return a KSP with these ``options``, under a prefix that no other choice shares."""
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix := f"by_hand_{'_'.join(map(str, options.values()))}_")
    for key, value in {"ksp_type": "preonly", **options}.items():
        PETSc.Options(prefix)[key] = value
    ksp.setFromOptions()
    return ksp


class ShiftedSolver:
    """Solves (z M + K) u = M r by hand, and factorizes only when z changes."""

    def __init__(self, heat, options):
        self.mass, self.stiffness = heat.matrices()
        self.matrix, self.z = self.stiffness.copy(), None
        self.given, self.right, self.solution = (self.mass.createVecRight() for _ in range(3))
        self.ksp = direct_solver({"ksp_error_if_not_converged": 1, **options})
        self.ksp.setOperators(self.matrix)

    def solve(self, z, r):
        if z != self.z:
            self.z, same = z, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
            self.stiffness.copy(self.matrix, same)
            self.matrix.axpy(z, self.mass, same)
        self.given.array_w[:] = r
        self.mass.mult(self.given, self.right)
        self.ksp.solve(self.right, self.solution)
        return self.solution.array_r
