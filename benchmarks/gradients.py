"""The backward pass over the run, and what the tape holds."""

import numpy as np
import ufl
from dolfinx import fem
from harness import Heat, seconds
from ufl import dx, grad, inner

from epde_pde.fem import Dt, Probes, TimeStepper


def _cost(cells, nonlinear, **steps):
    """The controls are the order, a diffusivity field and the initial value; J has 20 times."""
    heat = Heat(cells)
    u, v, kappa = heat.initial.copy(), ufl.TestFunction(heat.V), fem.Function(heat.V)
    kappa.x.array[:], alpha = 0.05, fem.Constant(heat.V.mesh, 0.5)
    flux = kappa * (1 + u**2 if nonlinear else 1) * grad(u)
    F = (Dt(u, alpha) * v + inner(flux, grad(v))) * dx
    stepper = TimeStepper(F, u, (0, 1), bcs=[heat.bc], tape=True, **steps)
    probes = Probes(u, [(0.3, 0.4), (0.7, 0.5), (0.5, 0.8)])

    def forward():
        for _ in stepper.at(np.linspace(0.05, 1, 20)):
            stepper.add_misfit(probes, 0.0)

    there, back = seconds(forward), seconds(lambda: stepper.gradient([alpha, kappa, u]))
    vectors = stepper._run.tape.vectors.entries / heat.dofs
    return (
        f"{back / there:.2f} ({there:.1f} s for {stepper.stats.steps} steps; {vectors:.0f} vectors)"
    )


def backward_over_forward(quick):
    for nonlinear, cells in ((False, 316), (True, 96))[quick:]:
        kind = "nonlinear" if nonlinear else "linear"
        _cost(3, nonlinear, dt=0.25)  # which compiles the forms
        cells = 4 if quick else cells
        for name, steps in (("uniform", {"dt": 0.05 if quick else 0.002}), ("adaptive", {})):
            measure = f"a gradient over its run, {kind}, {name} steps, {(cells + 1) ** 2:,} dofs"
            yield measure, _cost(cells, nonlinear, **steps)
