"""Finding α and a diffusivity κ from noisy probes, with their error bars.

A tracer soaks into a slab from one side: D^α c = κ c_xx, c(0) = 1, and no flux at the back. The
data come from the exact series, so the fit does not merely meet its own solver again.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from drawing import IS_ROOT, say
from pymittagleffler import mittag_leffler
from scipy.optimize import least_squares

from epde_pde import graded
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, default=0.62, help="the true order, in (0, 1)")
parser.add_argument("--noise", type=float, default=0.02, help="the standard deviation of the data")
parser.add_argument("--seed", type=int, default=1, help="of the noise")
args = parser.parse_args()

THICKNESS, KAPPA = 5e-3, 4e-8  # m, m² / s^α
DEPTHS, TIMES = np.array([1e-3, 2.5e-3, 5e-3]), np.geomspace(60, 86_400, 20)

waves = (np.arange(400)[:, None] + 0.5) * np.pi / THICKNESS
decay = mittag_leffler(-KAPPA * waves**2 * TIMES**args.alpha, args.alpha, 1.0).real
data = 1 - decay.T @ (2 / (THICKNESS * waves) * np.sin(waves * DEPTHS))
data += np.random.default_rng(args.seed).normal(0, args.noise, data.shape)

domain = mesh.create_interval(MPI.COMM_WORLD, 24, (0, THICKNESS))
V = fem.functionspace(domain, ("Lagrange", 2))
c, v = fem.Function(V), ufl.TestFunction(V)
alpha, kappa = fem.Constant(domain, 0.9), fem.Constant(domain, 1e-8)
F = (Dt(c, alpha) * v + kappa * c.dx(0) * v.dx(0)) * ufl.dx
bcs = [dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)]
# Fixed steps make the misfit a smooth function of the parameters.
span = (0, TIMES[-1])
stepper = TimeStepper(F, c, span, bcs=bcs, times=graded(span, 100, 5), order=3)
probes = Probes(c, DEPTHS)


def predicted(parameters, times=TIMES):
    alpha.value, kappa.value = parameters[0], np.exp(parameters[1])
    stepper.reset()
    values = []
    for time in times:
        stepper.advance(time)
        values.append(probes())
    return np.array(values)


fit = least_squares(
    lambda parameters: (predicted(parameters) - data).ravel(),
    [0.9, np.log(1e-8)], bounds=([0.05, -30], [1, -10]), diff_step=1e-4, x_scale="jac",
)  # fmt: skip
covariance = 2 * fit.cost / (data.size - 2) * np.linalg.inv(fit.jac.T @ fit.jac)
(order, diffusivity), errors = (fit.x[0], np.exp(fit.x[1])), np.sqrt(np.diag(covariance))
say(f"α = {order:.3f} ± {errors[0]:.3f} (true: {args.alpha:g})")
say(f"κ = {diffusivity:.2e} ± {diffusivity * errors[1]:.1e} m²/s^α (true: {KAPPA:g})")
curves = predicted(fit.x, smooth := np.geomspace(*TIMES[[0, -1]], 80))

if IS_ROOT:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for number, depth in enumerate(DEPTHS):
        left.semilogx(TIMES, data[:, number], f"C{number}.")
        left.semilogx(smooth, curves[:, number], f"C{number}", label=f"{1e3 * depth:g} mm deep")
    left.set(xlabel="t (s)", ylabel="c", title="the data and the fit")
    left.legend()
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.linalg.cholesky(covariance) @ [np.cos(angles), np.sin(angles)]
    ellipse = fit.x[:, None] + np.sqrt(-2 * np.log(0.05)) * circle
    right.plot(ellipse[0], 1e8 * np.exp(ellipse[1]), "C7", label="95% region")
    bars = {"xerr": errors[0], "yerr": 1e8 * diffusivity * errors[1]}
    right.errorbar(order, 1e8 * diffusivity, **bars, fmt="o", label="fit, ± one standard error")
    right.plot(args.alpha, 1e8 * KAPPA, "k*", label="truth")
    right.set(xlabel="α", ylabel="κ (1e-8 m²/s^α)", title="the parameters")
    right.legend()
    command_line.save(figure, args.output / "fit.png")
