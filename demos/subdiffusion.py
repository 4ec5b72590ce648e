"""Subdiffusion on the unit square: D^α u = Δu, with u = 0 on the boundary.

Each wave sin(mπx) sin(nπy) of the initial value decays as E_α(−(m² + n²) π² t^α).
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot
from pymittagleffler import mittag_leffler
from ufl import TestFunction, dx, grad, inner

from epde_pde.fem import Dt, TimeStepper, dirichletbc

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, default=0.5, help="the order, in (0, 1]")
parser.add_argument("--cells", type=int, default=40, help="along each side")
args = parser.parse_args()


def exact(x, t, alpha=args.alpha):
    total = 0
    for m, n, amplitude in [(1, 1, 1.0), (3, 2, 0.6)]:
        decay = mittag_leffler(-(m**2 + n**2) * np.pi**2 * t**alpha, alpha, 1.0).real
        total += amplitude * decay * np.sin(m * np.pi * x[0]) * np.sin(n * np.pi * x[1])
    return total


def norm(f):
    return np.sqrt(domain.comm.allreduce(fem.assemble_scalar(fem.form(f**2 * dx))))


domain = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
V = fem.functionspace(domain, ("Lagrange", 2))
u, v, reference = fem.Function(V), TestFunction(V), fem.Function(V)
u.interpolate(lambda x: exact(x, 0.0))
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))

F = Dt(u, args.alpha) * v * dx + inner(grad(u), grad(v)) * dx
times = np.geomspace(1e-6, 1, 13)
stepper = TimeStepper(F, u, (0, 1), bcs=[dirichletbc(0.0, edge, V)], progress=True)
stepper.record(args.output / "subdiffusion.pvd", [0, *times])

norms, errors, pictures = [], [], []
for time in times:
    stepper.advance(time)
    reference.interpolate(lambda x: exact(x, stepper.t))
    norms.append((norm(u), norm(reference)))
    errors.append(norm(u - reference))
    pictures.append(snapshot(u))

say(f"{stepper.stats.steps} steps, {stepper.stats.factorizations} factorizations")
say(f"Largest L2 error against the Mittag-Leffler solution, t = 1e-6 to 1: {max(errors):.1e}")
say(f"Wrote {args.output / 'subdiffusion.pvd'}")

if IS_ROOT:
    figure, row = plt.subplots(
        1, 4, figsize=(12, 3.3), width_ratios=[1, 1, 1, 1.4], layout="constrained"
    )
    for axes, number in zip(row, (0, 4, 8), strict=False):
        image = draw(axes, pictures[number], (0, 1.3))
        axes.set_title(f"t = {times[number]:g}")
    figure.colorbar(image, ax=row[2], label="u")
    computed, wanted = np.transpose(norms)
    row[3].loglog(times, wanted, "k", label="Mittag-Leffler")
    row[3].loglog(times, computed, "o", label=f"computed, α = {args.alpha:g}")
    row[3].set(xlabel="t", ylabel="‖u‖")
    row[3].legend()
    command_line.save(figure, args.output / "subdiffusion.png")
