"""A pulse that starts at rest, from diffusion (α = 1) to a wave (α = 2): D^α u = u_xx."""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import IS_ROOT, say
from ufl import TestFunction, dx

from epde_pde.fem import Dt, Probes, TimeStepper

parser = command_line.parser(__doc__)
parser.add_argument("--steps", type=int, default=600)
args = parser.parse_args()


def pulse(x):
    return np.exp(-((x / 0.15) ** 2))


V = fem.functionspace(mesh.create_interval(MPI.COMM_WORLD, 200, (-3, 3)), ("Lagrange", 2))
u, v, x = fem.Function(V), TestFunction(V), np.linspace(-2.5, 2.5, 301)
probes, times, results = Probes(u, x), np.linspace(0, 1.5, 61), {}
for alpha in (1.0, 1.25, 1.5, 1.75, 2.0):
    u.interpolate(lambda x: pulse(x[0]))
    F = (Dt(u, alpha) * v + u.dx(0) * v.dx(0)) * dx
    stepper = TimeStepper(F, u, (0, 1.5), du0=0, dt=1.5 / args.steps)
    results[alpha] = [(stepper.advance(time), probes())[1] for time in times]
halves = (pulse(x - 1.5) + pulse(x + 1.5)) / 2
say(f"α = 2 differs from d'Alembert by {np.abs(probes() - halves).max():.0e}")

if IS_ROOT:
    figure, grid = plt.subplots(
        2, 5, figsize=(13, 4.5), sharex=True, sharey="row", layout="constrained"
    )
    for (upper, lower), (alpha, values) in zip(grid.T, results.items(), strict=True):
        upper.pcolormesh(x, times, values, vmin=0, vmax=0.5)
        upper.set_title(f"α = {alpha:g}")
        lower.plot(x, values[-1])
        lower.set_xlabel("x")
    grid[0, 0].set_ylabel("t")
    grid[1, 0].set_ylabel("u at t = 1.5")
    command_line.save(figure, args.output / "diffusion_wave.png")
