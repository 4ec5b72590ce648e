"""Memory in time, long jumps in space, and both: D^α u + (−κ Δ)^s u = 0 on the unit square.

A drop spreads between walls that let nothing through. Memory (α < 1) holds some of it back where
it began, and long jumps (s < 1) carry some of it far away at once.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot
from ufl import TestFunction, dx

from epde_pde.fem import Dt, Probes, TimeStepper, fractional_laplacian

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, default=0.5, help="the order in time, in (0, 1]")
parser.add_argument("--s", type=float, default=0.5, help="the power in space, in (0, 1]")
parser.add_argument("--cells", type=int, default=64, help="along each side")
args = parser.parse_args()

KAPPA, WIDTH = 2e-3, 0.04
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
V = fem.functionspace(domain, ("Lagrange", 2))
u, v = fem.Function(V), TestFunction(V)
u.interpolate(lambda x: np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / WIDTH**2))

alpha, s = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
F = (Dt(u, alpha) + fractional_laplacian(u, s, KAPPA)) * v * dx
stepper = TimeStepper(F, u, (0, 1), rtol=1e-5)

distances, content = np.linspace(0, 0.5, 101), fem.form(u * dx)
profile = Probes(u, [(0.5 + each, 0.5) for each in distances])
mass = domain.comm.allreduce(fem.assemble_scalar(content))
cases = {
    "diffusion": (1, 1),
    "memory": (args.alpha, 1),
    "long jumps": (1, args.s),
    "both": (args.alpha, args.s),
}
results, drift = {}, 0.0
for name, (alpha.value, s.value) in cases.items():
    stepper.reset()
    stepper.solve()
    results[name] = snapshot(u), (values := profile())
    drift = max(drift, abs(domain.comm.allreduce(fem.assemble_scalar(content)) / mass - 1))
    say(f"{name}: u = {values[0]:.4f} at the centre, and {abs(values[-1]):.1e} at the wall")
say(f"The mass is kept to {drift:.0e}")

if IS_ROOT:
    figure, row = plt.subplots(
        1, 5, figsize=(14, 3.2), width_ratios=[1, 1, 1, 1, 1.5], layout="constrained"
    )
    for axes, (name, (picture, values)) in zip(row, results.items(), strict=False):
        picture[..., 3] = np.log10(np.maximum(picture[..., 3], 1e-5))
        image = draw(axes, picture, (-5, 0), "magma")
        axes.set_title("{}: α = {:g}, s = {:g}".format(name, *cases[name]))
        row[4].semilogy(distances, np.maximum(values, 1e-9), label=name)
    figure.colorbar(image, ax=row[3], label="log₁₀ u at t = 1")
    row[4].set(xlabel="distance from the centre", ylabel="u at t = 1", ylim=(1e-6, 1))
    row[4].legend()
    command_line.save(figure, args.output / "long_jumps.png")
