"""Coarsening from a random start: D^α c = Δμ, μ = c³ − c − ε² Δc.

The run saves itself every 20 seconds, on SIGTERM and at its end. With --resume it goes on from
there, on any number of ranks, and --end may then be up to 1,000 times later.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot

from epde_pde import WindowRule
from epde_pde.fem import TimeStepper, models

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, default=0.7, help="the order, in (0, 1]")
parser.add_argument("--cells", type=int, default=64, help="along each side")
parser.add_argument("--end", type=float, default=0.1, help="the last time")
parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
args = parser.parse_args()
checkpoint, log = (args.output / f"cahn_hilliard.{suffix}" for suffix in ("h5", "npz"))

domain = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
pair = mixed_element([element("Lagrange", "triangle", 1)] * 2)
u = fem.Function(fem.functionspace(domain, pair))
# Drawn for the whole grid and looked up by place, so the start is the same on any number of ranks.
noise = np.random.default_rng(1).uniform(-0.05, 0.05, (args.cells + 1, args.cells + 1))
u.sub(0).interpolate(lambda x: noise[tuple(np.rint(args.cells * x[:2]).astype(int))])

model = models.cahn_hilliard(u, args.alpha, epsilon=1.2 / args.cells)
rule = WindowRule(longest=1e3 * args.end)
stepper = TimeStepper(model.residual, u, (0, args.end), rtol=1e-2, rule=rule, progress=True)
mass, times = model.mass(), 10.0 ** (np.arange(-28, 4 * np.log10(args.end) - 1e-9) / 4)
times, history = [*times, args.end], {"t": [], "energy": [], "lifted": [], "picture": []}
if args.resume:
    stepper.load(checkpoint)
    if IS_ROOT and log.exists():
        with np.load(log) as earlier:
            history = {key: list(earlier[key][earlier["t"] < stepper.t]) for key in history}
    say(f"Resumed at t = {stepper.t:g}")
stepper.autosave(checkpoint, seconds=20)
stepper.record(args.output / "cahn_hilliard.pvd", [0, *times])

for time in [time for time in times if time >= stepper.t]:
    stepper.advance(time)
    entry = time, model.energy(), model.lifted_energy(stepper), snapshot(u.sub(0).collapse())
    if IS_ROOT:
        for values, value in zip(history.values(), entry, strict=True):
            values.append(value)
        np.savez(draft := log.with_suffix(".partial.npz"), **history)
        draft.replace(log)
drift = abs(model.mass() - mass)
say(f"{stepper.stats.steps} steps; energy {model.energy():.8f}; mass kept to {drift:.0e}")

if IS_ROOT:
    figure, row = plt.subplots(
        1, 5, figsize=(13, 2.8), width_ratios=[1, 1, 1, 1, 1.6], layout="constrained"
    )
    shown = np.maximum(len(history["t"]) - np.array([11, 9, 5, 1]), 0)
    for axes, number in zip(row, shown, strict=False):
        draw(axes, history["picture"][number], (-1, 1), "coolwarm")
        axes.set_title(f"t = {history['t'][number]:.2g}")
    row[4].loglog(history["t"], history["energy"], label="free energy")
    row[4].loglog(history["t"], history["lifted"], "--", label="lifted energy")
    row[4].set(xlabel="t", title=f"α = {args.alpha:g}")
    row[4].legend()
    command_line.save(figure, args.output / "cahn_hilliard.png")
