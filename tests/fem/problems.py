"""Small problems that the tests share. All work on any number of ranks."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from known import inverted
from scipy import sparse
from scipy.sparse.linalg import spsolve
from ufl import TestFunction, dx, grad, inner

from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc, models

WORLD = MPI.COMM_WORLD
DOLFINX = tuple(map(int, dolfinx.__version__.split(".")[:2]))


def _partitioning(cells):
    """ParMETIS, the default where it is installed, fails on a single cell."""
    if cells > 1 or not dolfinx.has_parmetis:
        return {}
    arguments = [dolfinx.graph.partitioner_scotch(), mesh.GhostMode.shared_facet]
    links = [2] if DOLFINX >= (0, 11) else []
    return {"partitioner": mesh.create_cell_partitioner(*arguments, *links)}


def interval(cells=16, length=1.0, comm=WORLD):
    return mesh.create_interval(comm, cells, (0.0, length), **_partitioning(cells))


def square(cells=6, comm=WORLD, **options):
    return mesh.create_unit_square(comm, cells, cells, **_partitioning(cells), **options)


def unknown(domain, kind=("Lagrange", 1), initial=None):
    """Return u and its test function."""
    u = fem.Function(fem.functionspace(domain, kind))
    if initial:
        u.interpolate(initial)
    return u, TestFunction(u.function_space)


def mixed(domain, *degrees):
    return mixed_element([element("Lagrange", domain.basix_cell(), p) for p in degrees])


def boundary_dofs(V, where=lambda x: np.full(x.shape[1], True)):
    dim = V.mesh.topology.dim - 1
    V.mesh.topology.create_connectivity(dim, dim + 1)
    return fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, where))


def diffusion(u, v, alpha):
    return (inner(Dt(u, alpha), v) + inner(grad(u), grad(v))) * dx


def largest(values, comm=WORLD):
    return comm.allreduce(float(np.abs(values).max(initial=0.0)), MPI.MAX)


def integral(integrand, comm=WORLD):
    return comm.allreduce(fem.assemble_scalar(fem.form(integrand * dx)))


def nodal_error(u, exact):
    """The largest difference between ``u`` and the interpolant of ``exact``."""
    wanted = fem.Function(u.function_space)
    wanted.interpolate(exact)
    return largest(u.x.array - wanted.x.array, u.function_space.mesh.comm)


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return WORLD.bcast([str(each.message) for each in caught])


def step_data(x):
    return 1.0 * (np.abs(x[0] - 0.4) < 0.22)


class Rod:
    """D u = u_xx on P1 cells, with zero ends unless ``bcs`` says otherwise."""

    def __init__(self, alpha, initial=step_data, cells=16, comm=WORLD):
        self.alpha, self.x = alpha, np.linspace(0, 1, cells + 1)
        self.u, self.v = unknown(interval(cells, comm=comm), initial=initial)
        self.V, self.u0 = self.u.function_space, initial(self.x[None])
        self.F = diffusion(self.u, self.v, alpha)
        self.bcs = [dirichletbc(0.0, boundary_dofs(self.V), self.V)]
        self.values = Probes(self.u, self.x)

    def stepper(self, end=1.0, **options):
        return TimeStepper(self.F, self.u, (0, end), bcs=self.bcs, **options)

    def matrices(self):
        """Return the mass and the stiffness, whose first and last rows are not to be used."""
        h, shape = self.x[1], (len(self.x),) * 2
        stencils = np.array([1, 4, 1]) * h / 6, np.array([-1, 2, -1]) / h
        return [
            sparse.diags(list(each), [-1, 0, 1], shape=shape, format="csr") for each in stencils
        ]

    def exact(self, t, source=lambda z: 0, right_end=lambda z: 0):
        """Invert the Laplace transform of the semi-discrete system."""
        mass, stiffness = self.matrices()

        def transform(z):
            matrix, values = z**self.alpha * mass + stiffness, np.zeros(len(self.x), complex)
            values[-1] = right_end(z)
            right = mass @ (z ** (self.alpha - 1) * self.u0 + source(z)) - matrix @ values
            values[1:-1] = spsolve(matrix[1:-1, 1:-1], right[1:-1])
            return values

        return inverted(transform, t)


def spinodal(alpha, cells=8, comm=WORLD, domain=None):
    """Return u and a Cahn–Hilliard model that separates within t = 0.1."""
    domain = domain or square(cells, comm)
    u, _ = unknown(domain, mixed(domain, 1, 1))
    u.sub(0).interpolate(lambda x: 0.1 + 0.2 * np.cos(7 * x[0]) * np.cos(4 * x[1] + 1))
    return u, models.cahn_hilliard(u, alpha, 0.1)
