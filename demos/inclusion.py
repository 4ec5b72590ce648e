"""Recovering a diffusivity field κ, together with α, from noisy probes.

A tracer soaks into a square from all sides: D^α c = ∇·(κ ∇c), with c = 1 on the rim. The data come
from a finer mesh, in which a round inclusion is five times less permeable. L-BFGS-B then finds
log κ at each node, with one gradient for each try.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from drawing import IS_ROOT, draw, say, snapshot
from scipy.optimize import minimize
from ufl import dx, grad, inner

from epde_pde import graded
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc

parser = command_line.parser(__doc__)
parser.add_argument("--cells", type=int, default=24, help="along each side, in the fit")
parser.add_argument("--alpha", type=float, default=0.6, help="the true order, in (0, 1)")
parser.add_argument("--noise", type=float, default=0.003, help="the standard deviation of the data")
parser.add_argument(
    "--smoothing", type=float, default=30.0, help="the weight of the total variation"
)
parser.add_argument("--iterations", type=int, default=80, help="of L-BFGS-B, at most")
args = parser.parse_args()

comm, BACKGROUND = MPI.COMM_WORLD, np.log(0.1)
TIMES = np.geomspace(0.02, 1, 10)
POINTS = [(x, y) for x in np.linspace(0.1, 0.9, 9) for y in np.linspace(0.1, 0.9, 9)]


def experiment(cells, **options):
    """Return a stepper, its probes, the order and log κ."""
    domain = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    c, v, log_kappa = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    alpha = fem.Constant(domain, args.alpha)
    F = (Dt(c, alpha) * v + ufl.exp(log_kappa) * inner(grad(c), grad(v))) * dx
    rim = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    stepper = TimeStepper(F, c, (0, 1), bcs=[dirichletbc(1.0, rim, V)], **options)
    return stepper, Probes(c, POINTS), alpha, log_kappa


stepper, probes, _, truth = experiment(3 * args.cells, rtol=1e-5)
truth.interpolate(
    lambda x: BACKGROUND - np.log(5) / (1 + np.exp(50 * (np.hypot(x[0] - 0.62, x[1] - 0.4) - 0.17)))
)
data = np.array([probes() for _ in stepper.at(TIMES)])
data += np.random.default_rng(1).normal(0, args.noise, data.shape)

# Given steps make J a smooth function of the controls.
steps = {"times": graded((0, 1), 40, 4), "order": 3}
stepper, probes, alpha, log_kappa = experiment(args.cells, tape=True, **steps)
roughness = args.smoothing * (ufl.sqrt(1 + inner(grad(log_kappa), grad(log_kappa))) - 1) * dx
nodes = log_kappa.function_space.dofmap.index_map
# α moves all data at once, so the optimizer sees it in a smaller unit than a node's value.
ALPHA_UNIT, history = 1 / args.cells, []


def misfit_and_gradient(x):
    """Every rank runs the same optimizer on the whole vector x."""
    alpha.value = ALPHA_UNIT * x[0]
    log_kappa.x.array[: nodes.size_local] = x[1:][slice(*nodes.local_range)]
    log_kappa.x.scatter_forward()
    stepper.reset()
    stepper.add_misfit(roughness)
    for _, measured in zip(stepper.at(TIMES), data, strict=True):
        stepper.add_misfit(probes, measured, weights=args.noise**-2)
    J, (by_alpha, by_field) = stepper.gradient([alpha, log_kappa])
    history.append(J)
    parts = comm.allgather(by_field.x.array[: nodes.size_local])
    return J, np.concatenate([[ALPHA_UNIT * by_alpha], *parts])


guess = np.append(0.8 / ALPHA_UNIT, np.full(nodes.size_global, BACKGROUND))
limits = [(0.1 / ALPHA_UNIT, 1 / ALPHA_UNIT), *[(-7, 1)] * nodes.size_global]
options = {"maxiter": args.iterations, "maxcor": 30}
fit = minimize(
    misfit_and_gradient, guess, jac=True, method="L-BFGS-B", bounds=limits, options=options
)
misfit_and_gradient(fit.x)
inside, outside = np.exp(Probes(log_kappa, [(0.62, 0.4), (0.25, 0.75)])())
say(f"α = {float(alpha.value):.3f} (true: {args.alpha:g})")
say(f"κ is {inside:.3f} in the inclusion and {outside:.3f} outside (true: 0.02 and 0.1)")
say(f"J fell from {history[0]:.3g} to {fit.fun:.0f} in {len(history)} runs")
say(f"The noise alone would give about {data.size / 2:.0f}.")

fields = {"the true κ": snapshot(truth), "the recovered κ": snapshot(log_kappa)}
if IS_ROOT:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    for own, (title, corners) in zip(axes, fields.items(), strict=False):
        corners[..., 3] = np.exp(corners[..., 3])
        image = draw(own, corners, (0, 0.12))
        own.set_title(title)
    axes[1].plot(*np.transpose(POINTS), "w.", markersize=2)
    figure.colorbar(image, ax=axes[:2])
    axes[2].semilogy(np.minimum.accumulate(history), label="J")
    axes[2].axhline(data.size / 2, color="C7", linestyle=":", label="noise alone")
    axes[2].set(xlabel="runs", title="the misfit")
    axes[2].legend()
    command_line.save(figure, args.output / "inclusion.png")
