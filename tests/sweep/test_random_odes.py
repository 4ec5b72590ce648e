"""A slice of the sweep; `make verify` runs all of it."""

import pytest
from manufactured import RandomMemory
from random_changes import solve_random_loading, solve_random_oscillation, solve_random_release
from random_odes import (
    solve_random_delay_equation,
    solve_random_integral_equation,
    solve_random_system,
)

each_method = pytest.mark.parametrize("method", ["Radau", "BDF"])


@pytest.mark.slow
@each_method
def test_random_systems_meet_the_tolerance(method):
    outcomes = [solve_random_system(seed, method) for seed in range(32, 42)]
    assert max(outcomes).error < 3, max(outcomes)
    assert sum(each.rejected for each in outcomes) < sum(each.steps for each in outcomes) / 5


@pytest.mark.slow
@each_method
def test_random_kernels_and_integral_equations_meet_the_tolerance(method):
    outcomes = [solve_random_system(seed, method, draw=RandomMemory) for seed in (9, 11, 12)]
    outcomes += [solve_random_integral_equation(seed, method) for seed in range(4)]
    assert max(outcomes).error < 3, max(outcomes)


@pytest.mark.slow
def test_a_solution_that_is_the_rounding_of_g_or_of_the_past_does_not_stall():
    assert solve_random_delay_equation(57, "BDF").error < 1
    assert solve_random_integral_equation(24, "Radau").error < 1


@pytest.mark.slow
def test_first_steps_within_the_jump_of_a_bounded_kernel_do_not_loosen_the_tolerance():
    assert solve_random_system(71, "BDF", draw=RandomMemory).error < 3


def test_random_delays_meet_the_tolerance():
    outcomes = [solve_random_delay_equation(seed, "Radau") for seed in (2, 8, 12)]
    assert max(*outcomes, solve_random_delay_equation(11, "BDF")).error < 1


@pytest.mark.slow
@pytest.mark.parametrize("order", [5, 9, 13])
def test_each_order_of_radau_meets_the_tolerance(order):
    outcomes = [solve_random_system(seed, "Radau", order=order) for seed in (1, 4, 159)]
    assert max(outcomes).error < 3, max(outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("units", [None, [1]])
def test_a_component_that_leaps_at_the_start_gives_no_velocity_to_another(units):
    """One begins like t^0.18, and so sets first steps of 1e-24 for another of order 1.59."""
    assert solve_random_system(1246, "Radau", units, order=13).error < 1


@pytest.mark.slow
@pytest.mark.parametrize("order", [9, 13])
def test_a_component_that_starts_from_zero_gives_no_velocity_to_another(order):
    assert solve_random_system(779, "Radau", order=order, waves=True).error < 1


@pytest.mark.parametrize("seed", [1997, 3002])
def test_the_rounding_of_a_large_component_does_not_hold_up_a_small_one(seed):
    outcome = solve_random_system(seed, "Radau", order=13)
    assert outcome.error < 1 and outcome.steps < 500


@pytest.mark.quick_cases(2)
@each_method
@pytest.mark.parametrize("seed", [11, 14])
def test_the_unit_of_a_component_changes_nothing(seed, method):
    plain, *scaled = (solve_random_system(seed, method, (1, 2.0**p)) for p in (0, -40, 40))
    assert scaled == [plain, plain]


@pytest.mark.quick_cases(2)
@each_method
@pytest.mark.parametrize(
    "solve", [solve_random_release, solve_random_loading, solve_random_oscillation]
)
def test_random_problems_that_change_their_kind_meet_the_tolerance(solve, method):
    outcomes = [solve(seed, method) for seed in range(4)]
    assert max(outcomes).error < 3, max(outcomes)
    assert sum(each.rejected for each in outcomes) < sum(each.steps for each in outcomes) / 4
