"""A shrinking circle: D^α u = Δu + (u − u³) / ε².

For α = 1 the circle moves by its curvature, so R² = R₀² − 2t. With memory, on these short
times, it is faster. By symmetry a quarter of the square is enough.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot

from epde_pde.fem import TimeStepper, models

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, nargs="+", default=[1.0, 0.9, 0.8, 0.7])
parser.add_argument("--cells", type=int, default=64, help="along each side")
parser.add_argument("--end", type=float, default=0.25, help="the last time")
args = parser.parse_args()

RADIUS, EPSILON, SHOWN = 0.7, 2.5 / args.cells, 18
domain = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
times, results = args.end * np.linspace(0, 1, 41) ** 2, {}

for alpha in args.alpha:
    u.interpolate(lambda x: np.tanh((RADIUS - np.hypot(x[0], x[1])) / (np.sqrt(2) * EPSILON)))
    model = models.allen_cahn(u, alpha, EPSILON, mobility=EPSILON**-2)
    stepper = TimeStepper(model.residual, u, (0, args.end), rtol=1e-3, progress=True)
    squares, pictures = [], []
    for time in times:
        stepper.advance(time)
        area = (model.mass() + 1) / 2  # of the quarter disk
        squares.append(4 * area / np.pi)
        pictures.append(snapshot(u))
    results[alpha] = squares, pictures[SHOWN]
    say(f"α = {alpha:g}: R² = {squares[SHOWN]:.3f} at t = {times[SHOWN]:.3f}")

if IS_ROOT:
    figure, row = plt.subplots(
        1, len(results) + 1, figsize=(2 * len(results) + 4.5, 3),
        width_ratios=[1] * len(results) + [2], layout="constrained",
    )  # fmt: skip
    for axes, (alpha, (squares, picture)) in zip(row, results.items(), strict=False):
        for mirror in ([1, 1, 1, 1], [-1, 1, 1, 1], [1, -1, 1, 1], [-1, -1, 1, 1]):
            draw(axes, picture * mirror, (-1, 1), "coolwarm")
        axes.set_title(f"α = {alpha:g}, t = {times[SHOWN]:.2f}")
        row[-1].plot(times, squares, label=f"α = {alpha:g}")
    row[-1].plot(times, np.maximum(RADIUS**2 - 2 * times, 0), "k:", label="R₀² − 2t")
    row[-1].set(xlabel="t", ylabel="R²")
    row[-1].legend()
    command_line.save(figure, args.output / "allen_cahn.png")
