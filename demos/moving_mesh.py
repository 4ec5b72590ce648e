"""A mesh that follows an interface: D^α u = Δu + (u − u³) / ε², for a shrinking circle.

The mesh is fine only near the interface. Whenever that has moved too far, a new mesh is made, and
`continue_from` carries the solution and its whole memory to it. The error is that of the radius,
against the same equation in the radial coordinate. By symmetry a quarter of the square is enough.
"""

import time

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot
from scipy.spatial import KDTree

from epde_pde.fem import Dt, TimeStepper

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, default=0.8)
parser.add_argument("--epsilon", type=float, default=0.01, help="the width of the interface")
parser.add_argument("--levels", type=int, default=4, help="refinements of a mesh of 16² squares")
parser.add_argument("--uniform", action="store_true", help="refine everywhere, for comparison")
args = parser.parse_args()

RADIUS, END, WORLD = 0.7, 0.05, MPI.COMM_WORLD
FINE, DRIFT = 7 * args.epsilon, 3 * args.epsilon  # from the interface: the fine cells; its leeway


def problem_on(domain, weight=1, rtol=1e-3):
    """Return u, its stepper, and a function that gives the radius."""
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: np.tanh((RADIUS - np.hypot(*x[:2])) / (np.sqrt(2) * args.epsilon)))
    v, dx = ufl.TestFunction(u.function_space), ufl.dx
    F = (Dt(u, args.alpha) + (u**3 - u) / args.epsilon**2) * v + ufl.inner(ufl.grad(u), ufl.grad(v))
    area = fem.form(weight * (u + 1) / 2 * dx)
    stepper = TimeStepper(weight * F * dx, u, (0, END), rtol=rtol)
    return u, stepper, lambda: np.sqrt(4 / np.pi * domain.comm.allreduce(fem.assemble_scalar(area)))


def interface_of(u):
    """Return, on all ranks, the nodes near which u changes its sign."""
    own = u.function_space.tabulate_dof_coordinates()[np.abs(u.x.array) < 0.4]
    return np.concatenate(WORLD.allgather(own))


def mesh_around(interface):
    domain, tree = mesh.create_unit_square(WORLD, 16, 16), KDTree(interface)
    for level in range(args.levels):
        reach = np.inf if args.uniform else FINE + 2.0**-level / 16
        domain.topology.create_entities(1)
        edges = mesh.locate_entities(domain, 1, lambda x, r=reach: tree.query(x.T)[0] < r)
        domain = mesh.refine(domain, edges)[0]
    return domain


began, angles = time.perf_counter(), np.linspace(0, np.pi / 2, 200)
centre = RADIUS * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
u, stepper, radius = problem_on(mesh_around(centre))
times, pictures, dofs = END * np.linspace(0, 1, 41) ** (1 / args.alpha), [], []
for number, now in enumerate(times):
    stepper.advance(now)
    dofs.append(u.function_space.dofmap.index_map.size_global)
    if number % 20 == 0:
        pictures.append((now, snapshot(u)))
    interface = interface_of(u)
    if not args.uniform and now < END and KDTree(centre).query(interface)[0].max() > DRIFT:
        centre, old = interface, stepper
        u, stepper, radius = problem_on(mesh_around(centre))
        stepper.continue_from(old)
seconds = time.perf_counter() - began

line = mesh.create_interval(MPI.COMM_SELF, 4000, (0, 1))
_, radial, exact = problem_on(line, np.pi / 2 * ufl.SpatialCoordinate(line)[0], rtol=1e-5)
radial.solve()
say(f"{len(set(dofs))} meshes with up to {max(dofs):,} dofs took {seconds:.0f} s.")
say(f"The radius is {radius():.4f}, and errs by {abs(radius() - exact()):.1e}")

if IS_ROOT:
    figure, row = plt.subplots(1, len(pictures), figsize=(10, 3.6), layout="constrained")
    for axes, (now, corners) in zip(row, pictures, strict=True):
        draw(axes, corners, (-1.5, 1.5), "coolwarm")
        x, y = corners[..., :2].reshape(-1, 2).T
        axes.triplot(x, y, np.arange(len(x)).reshape(-1, 3), color="k", linewidth=0.2, alpha=0.15)
        axes.set_title(f"t = {now:.3f}")
    command_line.save(figure, args.output / "moving_mesh.png")
