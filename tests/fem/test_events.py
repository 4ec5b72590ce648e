"""Events in `TimeStepper`."""

import numpy as np
import pytest
from dolfinx import fem
from known import relaxation
from problems import WORLD, Rod, diffusion, interval, unknown
from scipy.optimize import brentq
from scipy.special import gamma
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper

WAYS = [
    ({"method": "BDF"}, 3e-6),
    ({"method": "Radau"}, 3e-6),
    ({"times": ep.graded((0, 4), 400, 2), "order": 3}, 1e-5),
    ({"times": ep.graded((0, 4), 40, 4), "method": "Radau"}, 1e-5),
]


def event(function, terminal=False, direction=0):
    function.terminal, function.direction = terminal, direction
    return function


def when(level):
    return brentq(lambda t: 1 - relaxation(t, 0.5) - level, 0, 100, xtol=1e-14)


class Room:
    """D^½ u = heat − u, from zero."""

    def __init__(self):
        self.u, self.v = unknown(interval(4))
        self.heat, probes = fem.Constant(self.u.function_space.mesh, 1.0), Probes(self.u, [0.3])
        self.F = diffusion(self.u, self.v, 0.5) + (self.u - self.heat) * self.v * dx
        self.value = lambda: probes()[0]

    def stepper(self, events, **options):
        return TimeStepper(self.F, self.u, (0, 4), events=events, **options)


@pytest.mark.ranks
@pytest.mark.parametrize(("steps", "tolerance"), WAYS)
def test_events_are_located_and_a_terminal_one_stops_once(steps, tolerance):
    room = Room()
    stepper = room.stepper(
        [
            lambda t: room.value() - 0.3,
            event(lambda t: room.value() > 0.5, terminal=True),
            event(lambda t: room.value() - 0.6, direction=-1),
            lambda t: WORLD.allreduce(fem.assemble_scalar(uptake)) - 0.35 if t > 0.1 else 1,
        ],
        **steps,
    )
    uptake = fem.form(stepper.bind(Dt(room.u, 0.5) * dx))
    stepper.solve()
    assert stepper.t == stepper.t_events[1][0] == pytest.approx(when(0.5), rel=10 * tolerance)
    assert room.value() == pytest.approx(0.5, rel=tolerance)
    stepper.solve()
    assert room.value() == pytest.approx(1 - relaxation(4.0, 0.5), rel=tolerance)
    assert [len(times) for times in stepper.t_events] == [1, 1, 0, 1]
    wanted = [when(0.3), when(0.5), when(0.65)]
    assert np.concatenate(stepper.t_events) == pytest.approx(wanted, rel=30 * tolerance)
    assert all(
        np.array_equal(stepper.t_events[0], each) for each in WORLD.allgather(stepper.t_events[0])
    )


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("options", [{"rtol": 1e-5}, {"method": "Radau"}, {"estimate_error": True}])
def test_a_thermostat_keeps_the_whole_memory(options):
    room = Room()
    switch = event(lambda t: room.value() - (0.5 if room.heat.value else 0.2), terminal=True)
    stepper = room.stepper(switch, **options)
    while stepper.t < 4:
        stepper.solve()
        room.heat.value = 1 - room.heat.value

    def exact(t, switches):
        ages = t - np.array([0.0, *switches])
        return (1 - relaxation(ages, 0.5)) @ (-1.0) ** np.arange(len(ages))

    (times,) = stepper.t_events
    assert len(times) > 4
    levels = [exact(t, times[:number]) for number, t in enumerate(times)]
    assert levels == pytest.approx(np.resize([0.5, 0.2], len(times)), abs=1e-5)
    assert room.value() == pytest.approx(exact(4.0, times), abs=1e-5)


def test_a_loop_ends_at_a_terminal_event_and_a_checkpoint_does_not_repeat_it(tmp_path):
    def build():
        room = Room()
        return room.stepper(event(lambda t: room.value() - 0.5, terminal=True), rtol=1e-3)

    stepper = build()
    assert list(stepper)[-1] == stepper.t == pytest.approx(when(0.5), rel=3e-3)
    stepper.save(tmp_path / "run.h5")
    resumed = build()
    resumed.load(tmp_path / "run.h5")
    assert list(resumed)[-1] == 4 and resumed.t_events == [stepper.t]
    resumed.reset()
    assert not resumed.t_events[0].size


def test_an_event_within_a_given_step_that_was_shown_in_part():
    room = Room()
    stepper = room.stepper(event(lambda t: t - 0.57, terminal=True), dt=0.1)
    stepper.advance(0.52)
    stepper.solve()
    assert stepper.t == pytest.approx(0.57)
    assert room.value() == pytest.approx(1 - relaxation(0.57, 0.5), abs=2e-3)
    assert list(stepper)[:2] == pytest.approx([0.6, 0.7])


@pytest.mark.slow
def test_an_event_in_a_subspace():
    rod = Rod(0.5, cells=2100)
    stepper = rod.stepper(events=event(lambda t: rod.values()[840] - 0.1, terminal=True))
    stepper.solve()
    assert rod.exact(stepper.t)[840] == pytest.approx(0.1, rel=3e-6)
    stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(1.0), abs=2e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("steps", [{"rtol": 1e-4}, {"dt": 0.05, "order": 3}])
@pytest.mark.parametrize("fault", [np.nan, ZeroDivisionError])
def test_a_faulty_event_leaves_the_last_good_step(steps, fault):
    def faulty(t):
        if broken and t > 1 and WORLD.rank == 0:
            return 1 / 0 if fault is ZeroDivisionError else fault
        return t - 0.5

    room, broken, good = Room(), True, []
    stepper = room.stepper(faulty, **steps)
    with pytest.raises(ZeroDivisionError if fault is ZeroDivisionError else ValueError):
        for now in stepper:
            good = [now, room.value(), stepper.stats.steps]
    assert [stepper.t, room.value(), stepper.stats.steps] == good and stepper.t <= 1
    broken = False
    stepper.solve()
    assert room.value() == pytest.approx(1 - relaxation(4.0, 0.5), rel=3e-4)
    assert stepper.t_events == [pytest.approx(0.5)]


@pytest.mark.ranks
def test_bad_events_are_refused():
    room = Room()
    with pytest.raises(TypeError, match=r"event\(t\)"):
        room.stepper([0.5])
    with pytest.raises(ValueError, match="one real number"):
        room.stepper(lambda t: [1, 2]).solve()
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="allreduce"):
            room.stepper(lambda t: WORLD.rank + 1).solve()


def falling_cosine(cells, degree):
    u, v = unknown(interval(cells), ("Lagrange", degree), lambda x: np.cos(np.pi * x[0]))
    probes = Probes(u, [0.13])
    events = event(lambda t: probes()[0] - 0.3, terminal=True)
    return TimeStepper(diffusion(u, v, 0.8), u, (0, 1), events=events)


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [11, 13])
def test_a_zero_counts_once_if_a_new_mesh_moves_the_event_back(cells):
    old, new = falling_cosine(16, 2), falling_cosine(cells, 2)
    old.solve()
    new.continue_from(old)
    new.solve()
    assert new.t == 1 and new.t_events[0].tolist() == [old.t]


@pytest.mark.ranks
def test_a_zero_is_not_lost_if_a_new_mesh_moves_the_event_past_it():
    old, new = falling_cosine(16, 1), falling_cosine(11, 1)
    old.advance(0.072)
    new.continue_from(old)
    new.solve()
    assert not len(old.t_events[0]) and new.t == new.t_events[0][0] == pytest.approx(0.072)


@pytest.mark.parametrize("steps", [{"dt": 0.02}, {"dt": 0.005}, {"dt": 0.02, "method": "Radau"}])
def test_the_estimate_switches_at_the_event_too(steps):
    u, v = unknown(interval(2))
    source, probes = fem.Constant(u.function_space.mesh, 1.0), Probes(u, [0.5])
    half = event(lambda t: probes()[0] - 0.5, terminal=True, direction=1)
    F = (Dt(u, 0.85) - source) * v * dx
    stepper = TimeStepper(F, u, (0, 1), events=half, estimate_error=True, **steps)
    stepper.solve()
    switched, source.value = stepper.t, -1
    error = stepper.solve().x.array - (1 - 2 * (1 - switched) ** 0.85) / gamma(1.85)
    assert stepper.error.x.array == pytest.approx(error, rel=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": lambda t, y: y}, "the time alone"),
        ({"events": event(lambda t: t, direction="up")}, "direction"),
        ({"events": None, "estimate_error": "no"}, "True or False"),
    ],
)
def test_slips_from_other_libraries_are_named(options, message):
    with pytest.raises(TypeError, match=message):
        Room().stepper(**options)
