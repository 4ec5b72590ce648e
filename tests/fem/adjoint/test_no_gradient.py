"""What has no gradient is refused by name."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from inverse import constants, field, left, wave
from problems import interval, mixed, unknown
from ufl import dx

from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc

pytestmark = pytest.mark.ranks


class Rod:
    def __init__(self):
        self.u, self.v = u, v = unknown(interval(4), initial=wave)
        self.V, self.domain = u.function_space, u.function_space.mesh
        self.k, self.f, self.t = constants(self.domain, 1, 0, 0)
        self.F = (Dt(u, 0.5) * v + self.k * u.dx(0) * v.dx(0) - (self.f + self.t) * v) * dx

    def stepper(self, **options):
        return TimeStepper(
            self.F, self.u, (0, 1), **{"t": self.t, "dt": 0.1, "tape": True} | options
        )

    def solved(self, **options):
        stepper = self.stepper(**options)
        stepper.solve()
        stepper.add_misfit(self.u**2 * dx)
        return stepper


def test_a_tape_and_a_misfit_are_needed():
    rod = Rod()
    with pytest.raises(ValueError, match="tape=True"):
        rod.solved(tape=False)
    with pytest.raises(ValueError, match="call add_misfit"):
        rod.stepper().gradient([rod.k])
    with pytest.raises(NotImplementedError, match="bounds"):
        rod.stepper(bounds=(0, None))


def test_bad_misfits():
    rod = Rod()
    stepper, probes = rod.solved(), Probes(rod.u, [0.2, 0.4])
    for arguments, message in [
        ((fem.form(rod.u * dx),), "not compiled"),
        ((rod.u * rod.v * dx,), "test or trial"),
        ((rod.u * dx, 1.0), "go with Probes"),
        ((probes,), "needs the measured values"),
        ((probes, [1, 2, 3]), r"shape \(2,\)"),
        ((probes, [1, np.nan]), "values"),
        ((probes, [1, 2], [1, -1]), "weights"),
        ((ufl.ln(-1 - rod.u**2) * dx,), "finite"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            stepper.add_misfit(*arguments)
    before = stepper.gradient([rod.k])[0]
    stepper.add_misfit(probes, [probes()[0] + 2, np.nan], weights=[1, 0])
    assert stepper.gradient([rod.k])[0] == pytest.approx(before + 2)
    stepper.add_misfit(Probes(rod.u.copy(), [0.2]), [1.0])
    with pytest.raises(ValueError, match="a copy of u"):
        stepper.gradient([rod.k])


def test_bad_controls():
    rod = Rod()
    stepper = rod.solved()
    for control, message in [
        (0.5, "fem.Constants"),
        (2 * rod.k, "fem.Constants"),
        (rod.t, "the time"),
        (rod.u.copy(), "not in F"),
        (fem.Function(rod.V, rod.u.x), "shares its values"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            stepper.gradient([control])


def test_a_control_must_keep_its_value():
    rod = Rod()
    stepper = rod.stepper()
    stepper.advance(0.5)
    rod.k.value = 2.0
    stepper.solve()
    stepper.add_misfit(rod.u * dx)
    with pytest.raises(ValueError, match="changed during the run"):
        stepper.gradient([rod.k])
    assert stepper.gradient([rod.f])[1][0] == pytest.approx(2 / np.pi**0.5, rel=1e-2)


def test_python_functions_must_repeat_themselves_and_pass_on_no_control():
    def reads_control(now):
        rod.f.value = now * rod.k.value

    def switches_once(now):
        if now > 0.5:
            rod.f.value = 1.0

    for update, message in ((reads_control, "see through"), (switches_once, "time alone")):
        rod = Rod()
        with pytest.raises(ValueError, match=message):
            rod.solved(update=update).gradient([rod.k])
    wall = dirichletbc(lambda x, t: float(rod.k.value) + 0 * x[0], left(rod.V), rod.V)
    with pytest.raises(ValueError, match="see through"):
        rod.solved(bcs=[wall]).gradient([rod.k])


def test_runs_that_have_no_gradient(folder):
    def halfway(t):
        return t - 0.55

    halfway.terminal, rod = True, Rod()
    with pytest.raises(NotImplementedError, match="terminal event"):
        rod.solved(events=[halfway]).gradient([rod.k])
    rod.solved().save(folder / "run.h5")
    (stepper := rod.stepper()).load(folder / "run.h5")
    with pytest.raises(NotImplementedError, match="load"):
        stepper.gradient([rod.k])
    (stepper := rod.stepper()).advance(0.5)
    rod.domain.geometry.x[:] *= 2
    stepper.solve()
    with pytest.raises(NotImplementedError, match="mesh has moved"):
        stepper.gradient([rod.k])


def test_forms_that_have_no_gradient():
    u, v = unknown(domain := interval(4), mixed(domain, 1, 1))
    (c, p), (q, r), alpha = ufl.split(u), ufl.split(v), field(domain, mean=0.5, swing=0.01)
    F = ((Dt(c, alpha) + Dt(c, alpha) ** 3 + c - 1) * q + p * r) * dx
    stepper = TimeStepper(F, u, (0, 1), dt=0.25, tape=True)
    stepper.solve()
    with pytest.raises(NotImplementedError, match="varies in space"):
        stepper.add_misfit(Dt(c, alpha) * dx)
    with pytest.raises(ValueError, match=r"ufl\.split"):
        stepper.add_misfit(u.sub(0) * dx)
    stepper.add_misfit(c * dx)
    with pytest.raises(NotImplementedError, match="linear in its Dt"):
        stepper.gradient([alpha])


def test_a_tape_that_cannot_fit_is_refused_before_the_first_step(monkeypatch):
    rod, vector = Rod(), 8 * 5
    room = type("Memory", (), {"available": 150 * vector})
    monkeypatch.setattr("psutil.virtual_memory", lambda: room)
    rod.stepper(dt=1e-3, tape=False)
    with pytest.raises(MemoryError, match=r"A tape.*coarser mesh"):
        rod.stepper(dt=1e-3)
