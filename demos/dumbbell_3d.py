"""A dumbbell pinches off in 3D: D^α u = Δu + (u − u³) / ε², solved by CG with multigrid.

The mesh covers one octant, so the picture shows the three planes of symmetry.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot

from epde_pde.fem import TimeStepper, models

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, default=0.8, help="the order, in (0, 1]")
parser.add_argument("--cells", type=int, default=20, help="across the box")
args = parser.parse_args()

n, epsilon = args.cells, 1 / args.cells
domain = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (2, 1, 1)], (2 * n, n, n))
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))


def dumbbell(x):
    ball = 0.75 - np.sqrt((x[0] - 1.15) ** 2 + x[1] ** 2 + x[2] ** 2)
    neck = 0.3 - np.sqrt(np.maximum(x[0] - 1, 0) ** 2 + x[1] ** 2 + x[2] ** 2)
    return np.tanh(np.maximum(ball, neck) / (np.sqrt(2) * epsilon))


u.interpolate(dumbbell)
model = models.allen_cahn(u, args.alpha, epsilon, mobility=epsilon**-2)
multigrid = {"ksp_type": "cg", "pc_type": "gamg"}
times = [0, 0.005, 0.01, 0.03]
stepper = TimeStepper(
    model.residual, u, (0, times[-1]), rtol=1e-2, petsc_options=multigrid, progress=True
)
stepper.record(args.output / "dumbbell_3d.pvd", times)
pictures = [snapshot(stepper.advance(time)) for time in times]
stats = stepper.stats
say(f"{stats.steps} steps, {stats.linear_iterations / stats.solves:.1f} CG iterations a solve")
say(f"The dumbbell's volume is {4 * (model.mass() + 2):.4f} at t = {stepper.t:g}")

if IS_ROOT:
    figure, row = plt.subplots(
        1, 4, figsize=(12, 2.8), subplot_kw={"projection": "3d"}, layout="constrained"
    )
    for axes, time, picture in zip(row, times, pictures, strict=True):
        draw(axes, picture, (-1, 1), "coolwarm")
        axes.view_init(elev=-25, azim=-115)
        axes.set_title(f"t = {time:g}")
    command_line.save(figure, args.output / "dumbbell_3d.png")
