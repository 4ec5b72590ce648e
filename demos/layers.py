"""A tracer in an aquifer of sand, silt and clay, in metres and days.

    τ^(α−1) D^α c + q ∂c/∂x = ∇·(K ∇c)

The order α is 1 in the sand, and lower in the layers that trap the tracer for long.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot
from scipy.special import gamma
from ufl import dx, grad, inner

from epde_pde.fem import Dt, TimeStepper

parser = command_line.parser(__doc__)
parser.add_argument("--cells", type=int, default=10, help="across each layer")
parser.add_argument("--mixing", type=float, default=2e-3, help="dispersion across layers, m²/day")
args = parser.parse_args()

LAYERS = {"clay": 0.5, "sand": 1.0, "silt": 0.75}  # each 1 m thick, from the bottom up
LENGTH, RELEASE, SPEED, DISPERSION, TAU = 14.0, 2.0, 0.2, 0.02, 1.0  # m, m, m/day, m²/day, days
TIMES, orders = (2, 10, 35), np.array(list(LAYERS.values()))

domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (LENGTH, 3)], (140, 3 * args.cells))
V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
c, v = fem.Function(V, name="c"), ufl.TestFunction(V)
c.interpolate(lambda x: np.exp(-(((x[0] - RELEASE) / 0.5) ** 2)))
alpha = fem.Function(fem.functionspace(domain, ("DG", 0)))
alpha.interpolate(lambda x: orders[x[1].astype(int)])

K = ufl.diag(ufl.as_vector([DISPERSION, args.mixing]))
F = ((TAU ** (alpha - 1) * Dt(c, alpha) + SPEED * c.dx(0)) * v + inner(K * grad(c), grad(v))) * dx
stepper = TimeStepper(F, c, (0, TIMES[-1]), rtol=1e-3, progress=True)
stepper.record(args.output / "layers.pvd", [0, *TIMES], fields={"alpha": alpha})
pictures = [snapshot(stepper.advance(time)) for time in TIMES]


def integral(f):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(f * dx)))


say(f"After {TIMES[-1]} days, the tracer in the middle of each layer has moved:")
for bottom, (name, order) in enumerate(LAYERS.items()):
    core = ufl.conditional(abs(x[1] - bottom - 0.5) < 0.25, c, 0)
    moved = integral(core * x[0]) / integral(core) - RELEASE
    alone = SPEED * TAU * (TIMES[-1] / TAU) ** order / gamma(1 + order)
    say(f"  {name}: {moved:.2f} m; without the other layers it would be {alone:.2f} m")

if IS_ROOT:
    figure, column = plt.subplots(len(TIMES), figsize=(8, 5.4), layout="constrained")
    for axes, time, picture in zip(column, TIMES, pictures, strict=True):
        image = draw(axes, picture, (0, 0.7))
        axes.set_title(f"after {time} days", loc="left", fontsize=10)
        for bottom, (name, order) in enumerate(LAYERS.items()):
            label = f"{name}, α = {order:g}"
            axes.text(LENGTH - 0.2, bottom + 0.5, label, color="white", ha="right", va="center")
    figure.colorbar(image, ax=column, label="concentration over its initial peak", extend="max")
    command_line.save(figure, args.output / "layers.png")
