"""The parts of step control, each by itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epde_pde as ep
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.control import controller
from epde_pde.stepping.control.segment import Segment
from epde_pde.stepping.control.stalls import Pace, has_blown_up
from epde_pde.stepping.norm import ErrorNorm, Fields, Scale
from epde_pde.stepping.plan import Plan


def scale_at(values, differential=(True, True)):
    norm = ErrorNorm(1e-6, None, Communicator(), Fields(None, np.array(differential), str, 2))
    return Scale.starting(norm, np.array(values), atol=None)


@given(st.floats(-5, 5), st.integers(1, 5))
def test_the_ideal_step_would_meet_the_tolerance_with_little_to_spare(digits, order):
    factor = controller.ideal_factor(10**digits, order)
    assert factor == 10 or 0.2 < 10**digits * factor ** (order + 1) < 1 or factor > 9


def test_a_step_is_held_until_a_change_pays():
    assert controller.after_acceptance({3: 1.3}, 3, least_growth=1.8) is None
    assert controller.after_acceptance({3: 1.3, 4: 3.0}, 3, least_growth=1.8) == (3.0, 4)
    assert controller.after_acceptance({3: 0.85}, 3, least_growth=1.8) == (0.85, 3)


def test_in_log_time_a_step_keeps_its_share_of_the_age():
    assert controller.in_log_time(1.0, h=3.0, before=1.0, age=4.0) == pytest.approx(4, rel=0.05)
    assert controller.in_log_time(2.0, h=1e-6, before=1.0, age=1.0) == pytest.approx(2, rel=0.05)


@given(st.floats(0.01, 20))
def test_equal_steps_lead_to_a_stop(remaining):
    h, lands = controller.fitted(1.0, 0.7, remaining, slack=1e-12)
    assert h <= 1 + 1e-6 and lands == (remaining <= 1 + 1e-6)
    assert remaining > 12 or remaining / h == pytest.approx(round(remaining / h))


@pytest.mark.parametrize(("pace", "stalled"), [(0.0, True), (1e-12, True), (1e-4, False)])
def test_a_run_that_gets_nowhere_is_stalled(pace, stalled):
    seen = Pace()
    for attempt in range(2000):
        seen = seen.counted(1, attempt % 3 == 0)
        seen = seen.reviewed(pace * attempt, span=1.0) if seen.window_is_full else seen
    assert seen.rough and seen.stalled == stalled


@pytest.mark.parametrize(
    ("values", "blown_up"), [([9, 1], True), ([1.5, 1], False), ([1, 9], False)]
)
def test_only_a_field_with_a_memory_blows_up(values, blown_up):
    regular = scale_at([1.0, 1.0], differential=(True, False)).after(np.ones(2), 1.0)
    assert has_blown_up(regular.after(np.array(values, float), 1e-15), regular.last) == blown_up


@given(st.floats(-12, 12))
def test_one_fields_unit_does_not_reach_anothers_tolerance(digits):
    units = np.array([1, 10**digits])
    plain, scaled = scale_at([2.0, 3.0]), scale_at(units * [2, 3])
    assert scaled.tolerance(units) / units == pytest.approx(plain.tolerance(np.ones(2)))


def test_a_segment_reads_its_data_strictly_between_its_breakpoints():
    options = dict.fromkeys(["dt", "times", "rtol", "rule", "max_step"])
    plan = Plan((0, 1), [ep.Caputo(0.5)], breakpoints=[0.7, 0.1 + 0.2, 0.3], **options)
    segment = Segment.at(0.3, plan)
    assert segment.end == 0.7
    assert 0.1 + 0.2 < segment.limits[0] < 0.3 + 1e-13 and 0.7 - 1e-13 < segment.limits[1] < 0.7
