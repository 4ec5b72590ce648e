"""Periodic Cahn–Hilliard coarsening for several α: does the energy fall like t^(−α/3)?

D^α c = Δμ, μ = c³ − c − ε² Δc on a torus. A mixture answers to t^α / Γ(1 + α) much as an ordinary
one does to t, so all runs end at the same value of that, their age.
"""

import math

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot

from epde_pde.fem import TimeStepper, models

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, nargs="+", default=[1.0, 0.75, 0.5])
parser.add_argument("--cells", type=int, default=64, help="along each side")
parser.add_argument("--age", type=float, default=0.3, help="the last t^α / Γ(1 + α)")
parser.add_argument("--seed", type=int, default=1, help="of the random start")
args = parser.parse_args()

EPSILON = 1.2 / args.cells
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
u = fem.Function(fem.functionspace(domain, mixed_element([element("Lagrange", "triangle", 1)] * 2)))
noise = np.random.default_rng(args.seed).uniform(-0.05, 0.05, (args.cells, args.cells))
ages = np.geomspace(EPSILON**2, args.age, 50)
fitted = ages >= min(100 * EPSILON**2, args.age / 3)  # by then the phases have separated
results = {}

for alpha in args.alpha:
    u.sub(0).interpolate(
        lambda x: noise[tuple(np.rint(args.cells * x[:2]).astype(int) % args.cells)]
    )
    times = (math.gamma(1 + alpha) * ages) ** (1 / alpha)
    model = models.cahn_hilliard(u, alpha, EPSILON)
    stepper = TimeStepper(
        model.residual, u, (0, times[-1]), periodic=[(1, 0), (0, 1)], rtol=3e-2, progress=True
    )
    energies = []
    for time in times:
        stepper.advance(time)
        energies.append(model.energy())
    energies = np.array(energies)
    line = np.polyfit(np.log(times[fitted]), np.log(energies[fitted]), 1)
    results[alpha] = times, energies, line, snapshot(u.sub(0).collapse())
    say(f"α = {alpha:g}: the energy falls like t^{line[0]:.3f}; −α/3 is {-alpha / 3:.3f}")

if IS_ROOT:
    figure, row = plt.subplots(
        1, len(results) + 1, figsize=(2.4 * len(results) + 5, 3.2),
        width_ratios=[1] * len(results) + [2], layout="constrained",
    )  # fmt: skip
    for axes, (alpha, (times, energies, line, picture)) in zip(row, results.items(), strict=False):
        draw(axes, picture, (-1, 1), "coolwarm")
        axes.set_title(f"α = {alpha:g}, t = {times[-1]:.2g}")
        row[-1].loglog(times, energies, label=f"α = {alpha:g}: slope {line[0]:.2f}")
        late = times[fitted]
        published = np.exp(np.polyval(line, np.log(late[0]))) * (late / late[0]) ** (-alpha / 3)
        (dotted,) = row[-1].loglog(late, published, "k:")
    dotted.set_label("slope −α/3")
    row[-1].set(xlabel="t", ylabel="free energy")
    row[-1].legend()
    command_line.save(figure, args.output / "coarsening.png")
