"""How a cloud spreads under D u = u_xx, for plain, tempered and distributed operators D.

The growth m(t) of its mean squared displacement solves D m = 2, which `solve_fde` checks.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from drawing import IS_ROOT, say
from ufl import SpatialCoordinate, dx

import epde_pde as ep
from epde_pde.fem import TimeStepper, models

args = command_line.parser(__doc__).parse_args()
OPERATORS = {
    "ordinary: t": ep.Caputo(1),
    "Caputo(0.5): √t": ep.Caputo(0.5),
    "Tempered(0.5, 1): √t, then t": ep.Tempered(0.5, 1),
    "Distributed(1, (0, 1)): log t at last": ep.Distributed(1, (0, 1)),
}

# Half of the line is enough. Its cells grow outward, to hold the cloud at every time.
domain = mesh.create_interval(MPI.COMM_WORLD, 100, (0, 10))
domain.geometry.x[:, 0] = 0.1 * np.sinh(domain.geometry.x[:, 0])
u = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
moment = fem.form(SpatialCoordinate(domain)[0] ** 2 * u * dx)
times, figure = np.geomspace(1e-3, 1e4, 22), plt.figure(figsize=(6.5, 4.5), layout="constrained")

for label, operator in OPERATORS.items():
    u.interpolate(lambda x: np.exp(-((x[0] / 0.05) ** 2)))
    model = models.subdiffusion(u, operator)
    stepper, moments = TimeStepper(model.residual, u, (0, times[-1]), rtol=1e-4), []
    for time in [0, *times]:
        stepper.advance(time)
        moments.append(domain.comm.allreduce(fem.assemble_scalar(moment)) / model.mass())
    growth = np.array(moments[1:]) - moments[0]
    theory = ep.solve_fde(lambda t, m: 2, (0, times[-1]), 0, operator, t_eval=times).y[0]
    say(f"{operator}: the PDE and D m = 2 differ by {np.abs(growth / theory - 1).max():.0e}")
    (line,) = plt.loglog(times, theory, label=label)
    plt.loglog(times, growth, ".", color=line.get_color())

if IS_ROOT:
    plt.gca().set(xlabel="t", ylabel="growth of ⟨x²⟩", title="dots: the PDE; lines: D m = 2")
    plt.legend()
    command_line.save(figure, args.output / "mean_squared_displacement.png")
