"""After Ctrl-C or an exception at any moment, a run goes on to the unbroken result."""

import signal
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import WORLD, Rod, interval, largest, spinodal

import epde_pde as ep
from epde_pde.fem import TimeStepper

PACKAGE = ep.__path__[0]


def uniform():
    rod = Rod(0.5)
    t = fem.Constant(rod.V.mesh, 0.0)
    rod.F -= ufl.sin(9 * t) * rod.v * ufl.dx
    return rod.u, rod.stepper(t=t, dt=0.025, order=4)


def adaptive():
    rod = Rod(0.5)
    t = fem.Constant(rod.V.mesh, 0.0)
    rod.F -= ufl.conditional(t > 0.5, 1, 0) * rod.v * ufl.dx
    return rod.u, rod.stepper(t=t, rtol=1e-2, breakpoints=[0.5])


def wave():
    rod = Rod(1.5, cells=4)
    return rod.u, rod.stepper(0.3, du0=0, rtol=1e-2)


def by_radau():
    rod = Rod(1.9, cells=4)
    return rod.u, rod.stepper(3, du0=0, method="Radau", order=5, rtol=1e-2)


def phase_field():
    u, model = spinodal(0.7, domain=interval(12))
    return u, TimeStepper(model.residual, u, (0, 0.02), rtol=1e-2)


@contextmanager
def watching(action, moments=()):
    """Count the lines of the package that run, and call ``action`` before the chosen ones."""
    lines = [0]

    def on_line(frame, event, argument):
        lines[0] += event == "line"
        if event == "line" and lines[0] in moments:
            action()
        return on_line

    sys.settrace(
        lambda frame, *_: on_line if frame.f_code.co_filename.startswith(PACKAGE) else None
    )
    try:
        yield lines
    finally:
        sys.settrace(None)


def raise_now():
    raise KeyboardInterrupt


def send_signal():
    if WORLD.rank == WORLD.size - 1:
        signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("interrupt", [raise_now, send_signal])
def test_a_few_interrupts_lose_nothing(interrupt, folder):
    check_interrupts(adaptive, interrupt, folder, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "interrupt", [raise_now, pytest.param(send_signal, marks=pytest.mark.ranks)]
)
@pytest.mark.parametrize("build", [uniform, adaptive, wave, by_radau, phase_field])
def test_interrupts_lose_nothing(build, interrupt, folder):
    check_interrupts(build, interrupt, folder, 60 if WORLD.size == 1 else 20)


def check_interrupts(build, interrupt, folder, how_many):
    unbroken, stepper = build()
    with watching(None) as lines:
        stepper.solve()
    end, steps, rng, count = stepper.t, stepper.stats.steps, np.random.default_rng(0), 0
    longest = WORLD.allreduce(lines[0]) // WORLD.size // 5
    while count < how_many:
        _, stepper = build()
        while stepper.t < end:
            before = stepper.t
            # A signal is no concern of ours until the first lines have put up their handler.
            with watching(interrupt, [rng.integers(100 * (WORLD.size > 1) + 1, longest)]):
                try:
                    stepper.solve()
                except KeyboardInterrupt:
                    count += 1
            count = max(WORLD.allgather(count))  # a signal in the last lines stays on its rank
            longest += longest // 50 * (stepper.t == before)  # a step may take more lines than that
            if rng.random() < 0.2:
                stepper.save(folder / "run.h5")
                _, stepper = build()
                stepper.load(folder / "run.h5")
        assert largest(stepper.solve().x.array - unbroken.x.array) < 1e-10
        assert stepper.stats.steps == steps
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
