"""Random viscoelastic bars that change their kind: released, loaded from rest, or swinging.

Each has a load at its free end. Its displacement x X(τ) lies in the finite-element space.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from manufactured import SMALLEST, Outcome, RandomOperator, Signal, random_times, recent
from random_changes import Ramp, Release, Swing
from ufl import ds, dx

import epde_pde as ep
from epde_pde.fem import Dt, TimeStepper, dirichletbc


class Bar:
    """σ = E law(u′) + D u′ on a unit length, with its left end fixed."""

    def __init__(self, rng, amplitude):
        self.domain = domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.v, self.x = fem.Function(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()
        self.T, self._amplitude = 10 ** rng.uniform(-6, 6), amplitude
        self.load = fem.Constant(domain, 0.0)
        self.u.x.array[:] = self.x[:, 0] * amplitude(0.0)

    def form(self, operator, modulus, law=lambda strain, _: strain):
        strain = self.u.dx(0)
        stress = fem.Constant(self.domain, modulus) * law(strain, ufl) + Dt(strain, operator)
        return stress * self.v.dx(0) * dx

    def solve(self, F, move_to, times, rtol, label, unit=1.0, **options):
        left = dirichletbc(0.0, np.flatnonzero(self.x[:, 0] < 1e-9), self.V)
        stepper = TimeStepper(
            F - self.load * self.v * ds, self.u, (0, self.T), bcs=[left], rtol=rtol,
            method="BDF", update=lambda now: move_to(now / self.T), **options,
        )  # fmt: skip
        error = 0.0
        for tau in times:
            found = stepper.advance(self.T * tau).x.array
            miss = np.abs(found - self.x[:, 0] * self._amplitude(tau)).max()
            size = max(np.abs(self._amplitude(recent(tau))).max(), SMALLEST * unit)
            error = max(error, miss / (rtol * size))
        stats = stepper.stats
        return Outcome(error, stats.steps, stats.rejected, f"{label}, rtol {rtol:.0e}")


def solve_random_released_bar(seed):
    """A grip holds the free end by a penalty, or a platen pushes it as a bound, and lets go."""
    rng = np.random.default_rng(seed)
    operator, rtol = RandomOperator(rng, highest=1.0), 10 ** rng.uniform(-9, -3)
    signal, release, modulus = Signal(rng, operator), Release(rng), 10 ** rng.uniform(-1, 1)
    bar, by_platen = Bar(rng, signal), rng.random() < 0.5
    F, options = bar.form(operator.in_unit(bar.T), modulus), {}
    stiffness, place = (fem.Constant(bar.domain, 0.0) for _ in range(2))
    if by_platen:  # a further load presses the end against it
        options["bounds"] = (platen := fem.Function(bar.V), None)
    else:
        F += stiffness * (bar.u - place) * bar.v * ds

    def move_to(tau):
        stiffness.value, place.value, held = release(tau), signal(tau), tau <= release.time
        bar.load.value = modulus * signal(tau) + signal.derivative(tau) - (by_platen and held)
        if by_platen:
            platen.x.array[:] = np.where(held & (bar.x[:, 0] > 0.99), signal(tau), -100)

    if by_platen:
        platen.x.array[:] = -100
    label = f"released bar {seed}: {operator}, {by_platen = }"
    breakpoints = bar.T * release.breakpoints
    return bar.solve(F, move_to, release.results, rtol, label, breakpoints=breakpoints, **options)


def solve_random_loaded_bar(seed):
    """A law that is written in 1 + u′ is loaded smoothly from rest."""
    rng = np.random.default_rng(seed)
    ramp = Ramp(rng)
    bar, times = Bar(rng, lambda tau: ramp.strain * ramp(tau)), np.sort(rng.uniform(0.03, 1, 2))
    F = bar.form(bar.T**ramp.alpha * ep.Caputo(ramp.alpha), ramp.stiffness, ramp.law)

    def move_to(tau):
        bar.load.value = ramp.load(tau)

    label = f"loaded bar {seed}: α {ramp.alpha:.2f}, strain {ramp.strain:.0e}"
    return bar.solve(F, move_to, [*times, 1.0], ramp.rtol, label, ramp.strain)


def solve_random_swinging_bar(seed):
    """A cyclic load takes the whole bar through zero."""
    rng = np.random.default_rng(seed)
    swing, modulus, rtol = Swing(rng), 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-8, -3)
    bar = Bar(rng, swing.signal)

    def move_to(tau):
        bar.load.value = modulus * swing.signal(tau) + swing.signal.derivative(tau)

    F = bar.form(swing.operator.in_unit(bar.T), modulus)
    return bar.solve(F, move_to, random_times(rng), rtol, f"swinging bar {seed}: {swing.operator}")
