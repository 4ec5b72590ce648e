"""What a fractional Laplacian costs beside the usual stiffness."""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from harness import Heat, seconds, side_by_side
from ufl import dx, grad, inner

from epde_pde.fem import Dt, TimeStepper, fractional_laplacian

STEPS = 30


def _diffusion(u, v, s, kappa=1):
    return kappa * inner(grad(u), grad(v)) if s == 1 else fractional_laplacian(u, s, kappa) * v


def _linear(heat, s):
    u, v = heat.initial.copy(), ufl.TestFunction(heat.V)
    F = (Dt(u, 0.6) * v + _diffusion(u, v, s)) * dx
    return seconds(lambda: TimeStepper(F, u, (0, 1), bcs=[heat.bc]).solve())


def linear_runs(quick):
    small, large = (Heat(cells) for cells in ((6, 19) if quick else (254, 805)))
    for s in (1, 0.4):
        _linear(Heat(46 if s == 1 else 4), s)  # which compiles the forms
    usual, fractional = np.min([[_linear(small, s) for s in (1, 0.4)] for _ in range(3)], axis=0)
    yield (
        f"a linear run with s = 0.4 over s = 1, {small.dofs:,} dofs",
        f"{fractional / usual:.1f} ({fractional:.1f} and {usual:.1f} s)",
    )
    time = _linear(large, 0.4)
    yield "that run at 10 times the dofs", f"{time / fractional:.1f} times the time ({time:.0f} s)"


def _ripples(x):
    return 0.6 * np.cos(7 * x[0]) * np.cos(11 * x[1] + 3 * x[0])


def _allen_cahn(domain, s):
    u = fem.Function(V := fem.functionspace(domain, ("P", 1)))
    u.interpolate(_ripples)
    v = ufl.TestFunction(V)
    return u, (Dt(u, 0.7) + u**3 - u) * v + _diffusion(u, v, s, 0.03**2)


def _cahn_hilliard(domain, s):
    w = fem.Function(
        W := fem.functionspace(domain, mixed_element([element("P", "triangle", 1)] * 2))
    )
    w.sub(0).interpolate(_ripples)
    (c, mu), (q, v) = ufl.split(w), ufl.TestFunctions(W)
    potential = (mu - c**3 + c) * v - _diffusion(c, v, s, 0.03**2)
    return w, Dt(c, 0.7) * q + _diffusion(mu, q, s, 0.03**2) + potential


def phase_field_steps(quick):
    for name, model in {"Allen–Cahn": _allen_cahn, "Cahn–Hilliard": _cahn_hilliard}.items():
        for cells in (4,) if quick else (64, 256):
            domain, steps = (
                mesh.create_unit_square(MPI.COMM_WORLD, cells, cells),
                3 if quick else STEPS,
            )
            steppers = [
                TimeStepper(density * dx, u, (0, 0.2 * steps), dt=0.2, rtol=1e-3)
                for u, density in (model(domain, s) for s in (1, 0.7))
            ]
            side_by_side(runs := list(map(iter, steppers)), 1)
            usual, fractional = side_by_side(runs, steps - 1)
            stats = steppers[1].stats
            yield (
                f"a step of {name} with s = 0.7 over s = 1, on {cells}²",
                f"{fractional / usual:.0f} ({fractional:.2f} and {usual:.3f} s; "
                f"{stats.linear_iterations / stats.solves:.1f} iterations a solve)",
            )
