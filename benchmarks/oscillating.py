"""Problems that oscillate: what the default method takes, beside BDF and Radau."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import seconds
from ufl import dx, grad, inner

from epde_pde.fem import Dt, TimeStepper, dirichletbc


def strip(dofs, **options):
    """A Kelvin–Voigt strip under 20 cycles of a load."""
    rows = round((dofs / 4) ** 0.5)
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 0.25)], (4 * rows - 1, rows - 1))
    u, t = fem.Function(V := fem.functionspace(domain, ("P", 1))), fem.Constant(domain, 0.0)
    v, left = ufl.TestFunction(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    F = (inner(grad(u) + Dt(grad(u), 0.4), grad(v)) - ufl.sin(2 * np.pi * t) * v) * dx
    return TimeStepper(F, u, (0, 20), t=t, bcs=[dirichletbc(0.0, left, V)], **options)


def schroedinger(dofs, **options):
    """A wave packet swings once in a harmonic trap."""
    cells = round((dofs / 2) ** 0.5) - 1
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(-5, -5), (5, 5)], (cells, cells))
    u = fem.Function(V := fem.functionspace(domain, ("P", 1, (2,))))
    u.interpolate(lambda x: [np.exp(-((x[0] - 1) ** 2 + x[1] ** 2) / 2), 0 * x[0]])
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    F = (inner(ufl.perp(Dt(u, 1)) - inner(x, x) / 2 * u, v) - inner(grad(u), grad(v)) / 2) * dx
    return TimeStepper(F, u, (0, 6), **options)


def _seconds_within(stepper, limit):
    """Return the time of a run, which is given up at the ``limit``."""
    start = time.perf_counter()
    for _ in stepper:
        if time.perf_counter() - start > limit:
            break
    return time.perf_counter() - start


def against_each_method(quick):
    for name, problem in {"a strip under a sine load": strip, "Schrödinger": schroedinger}.items():
        for dofs in (16,) if quick else (100, 20_000):
            problem(16)  # which compiles the forms
            default, radau = (seconds(problem(dofs, method=each).solve) for each in (None, "Radau"))
            bdf = _seconds_within(problem(dofs, method="BDF"), radau)
            yield (
                f"the default run over the quicker method, {name}, {dofs:,} dofs",
                f"{default / min(radau, bdf):.2f} ({default:.1f} s; Radau {radau:.1f} s)",
            )


def trace(quick):
    once, often = strip(16 if quick else 100), strip(16 if quick else 100)
    once.solve()
    for _ in often.at(np.linspace(0, 20, 901)[1:]):
        pass
    yield (
        "steps for 900 samples of the strip, over one",
        f"{often.stats.steps / once.stats.steps:.2f}",
    )
