"""Runs whose checkpoints at t = 0.3 lie in io/data, one of each for each format.

The files must never be written again. For a new format, run ``python golden.py NUMBER``.
"""

import sys
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from known import relaxation
from problems import DOLFINX, Rod, interval, mixed, unknown
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, It, Probes, TimeStepper


def uniform():
    rod = Rod(0.5, cells=4)
    return rod.stepper(dt=0.004, order=3), rod.values, rod.exact


def adaptive():
    rod = Rod(0.5, cells=4)
    rod.F += 1e-30 * rod.u**3 * rod.v * dx  # so that the file holds Newton's state too
    return rod.stepper(rtol=1e-5), rod.values, rod.exact


def wave():
    u, v = unknown(interval(2), initial=lambda x: 1 + 0 * x[0])
    stepper = TimeStepper((Dt(u, 1.5) + u) * v * dx, u, (0, 1), du0=0, rtol=1e-7)
    return stepper, Probes(u, [0.3]), lambda t: relaxation([t], 1.5)


def fields():
    """A wave, a field that relaxes, and one with no time derivative."""
    domain = interval(2)
    u, v = unknown(domain, mixed(domain, 1, 1, 1))
    u.x.array[:] = 1
    u.sub(2).interpolate(lambda x: 2 + 0 * x[0])
    a, b, c = ufl.split(u)
    F = ((Dt(a, 1.2) + a) * v[0] + (Dt(b, 0.4) + c) * v[1] + (c - 2 * b) * v[2]) * dx

    def exact(t):
        return np.array([[relaxation(t, 1.2), relaxation(t, 0.4, 2), 2 * relaxation(t, 0.4, 2)]])

    return TimeStepper(F, u, (0, 1), du0=0, rtol=1e-7), Probes(u, [0.3]), exact


def swing():
    """A wave that is hardly damped. Before format 3, its default method was BDF."""
    u, v = unknown(interval(2), initial=lambda x: 1 + 0 * x[0])
    stepper = TimeStepper((Dt(u, 1.8) + u) * v * dx, u, (0, 1), du0=0)
    return stepper, Probes(u, [0.3]), lambda t: relaxation([t], 1.8)


def layers():
    """Two materials that each relax by themselves, beside a term whose order moves."""
    domain = interval(2)
    u, v = unknown(domain, ("DG", 0), lambda x: 1 + 0 * x[0])
    alpha = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, 0.4, 1)
    F = (Dt(u, alpha) + 1e-30 * Dt(u, ep.VariableOrder(lambda t: 1 - t / 2)) + u) * v * dx

    def exact(t):
        return np.array([relaxation(t, 0.4), np.exp(-t)])

    return TimeStepper(F, u, (0, 1), rtol=1e-7), Probes(u, [0.3, 0.7]), exact


def integral():
    """An integral and a Riemann–Liouville term, by Radau."""
    domain = interval(2)
    u, v = unknown(domain, mixed(domain, 1, 1))
    u.x.array[:] = 1
    a, b = ufl.split(u)
    F = ((a + It(a, 0.5) - 1) * v[0] + Dt(b, ep.Caputo(1) + ep.RiemannLiouville(0.5)) * v[1]) * dx
    stepper = TimeStepper(F, u, (0, 1), method="Radau", rtol=1e-7)
    return stepper, Probes(u, [0.3]), lambda t: np.array([relaxation([t, t], 0.5)])


def expressions():
    """Two expressions that relax in the cells, and one at the ends of a rod."""
    domain = interval(2)
    u, v = unknown(domain, mixed(domain, 1, 1, 1))
    u.x.array[:] = 1
    (a, b, c), cells = ufl.split(u), dx(degree=2)
    F = ((Dt(a**2, 0.5) + a**2) * v[0] + (Dt(b**3, 0.5) + 2 * b**3) * v[1]) * cells
    F += c.dx(0) * v[2].dx(0) * cells + (Dt(c**2, 0.5) + c**2) * v[2] * ufl.ds

    def exact(t):
        return np.array([[relaxation(t, 0.5, k) ** (1 / p) for k, p in ((1, 2), (2, 3), (1, 2))]])

    return TimeStepper(F, u, (0, 1), rtol=1e-7), Probes(u, [0.3]), exact


def reservoir():
    """A field, and a global unknown that follows its mean."""
    u, v = unknown(domain := interval(2), initial=lambda x: 1 + 0 * x[0])
    r, s = unknown(domain, basix.ufl.real_element("interval"))
    stepper = TimeStepper([(Dt(u, 0.5) + r) * v * dx, (r - u) * s * dx], [u, r], (0, 1), rtol=1e-7)
    return stepper, Probes(r, [0.3]), lambda t: relaxation([t], 0.5)


# Each run, and its first format.
RUNS = {uniform: 1, adaptive: 1, wave: 1, fields: 1, swing: 1, layers: 5, integral: 5}
RUNS |= {expressions: 7} | ({reservoir: 7} if DOLFINX >= (0, 11) else {})


def path_of(run, version):
    return Path(__file__).parent / "io" / "data" / f"format-{version}-{run.__name__}.h5"


if __name__ == "__main__":
    for run in (run for run in RUNS if not path_of(run, sys.argv[1]).exists()):
        stepper, *_ = run()
        stepper.advance(0.3)
        stepper.save(path_of(run, sys.argv[1]))
