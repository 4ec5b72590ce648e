"""A slice of the sweep; `make verify` runs all of it."""

import pytest
from problems import DOLFINX, WORLD
from random_bars import (
    solve_random_loaded_bar,
    solve_random_released_bar,
    solve_random_swinging_bar,
)
from random_cables import solve_random_cable
from random_forms import solve_random_expression, solve_random_unknowns
from random_orders import solve_random_layers
from random_pdes import KINDS, solve_random_pde


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_random_pdes_meet_the_tolerance(kind):
    outcomes = [solve_random_pde(seed, kind) for seed in range(2, 5)]
    assert max(outcomes).error < 3, max(outcomes)
    assert sum(each.rejected for each in outcomes) < sum(each.steps for each in outcomes) / 5


@pytest.mark.slow
def test_a_random_cable_and_a_random_integral_meet_the_tolerance():
    assert max(solve_random_cable(1), solve_random_pde(1, "single", integral=True)).error < 3


@pytest.mark.slow
def test_random_expressions_meet_the_tolerance():
    assert max(map(solve_random_expression, (3, 4, 7, 17))).error < 3


@pytest.mark.slow
@pytest.mark.skipif(DOLFINX < (0, 11), reason="global unknowns need DOLFINx 0.11")
def test_random_unknowns_meet_the_tolerance():
    assert max(map(solve_random_unknowns, (1, 4))).error < 3


@pytest.mark.slow
def test_the_first_steps_in_a_subspace_are_as_short_as_its_layers_need():
    assert solve_random_layers(785351904).error < 1


@pytest.mark.slow
def test_a_viscous_stress_near_its_rounding_keeps_a_high_order():
    outcome = solve_random_pde(91, "stress")
    assert outcome.error < 3
    assert outcome.steps + outcome.rejected < 1500  # it would take 1e5 at order 2


@pytest.mark.slow
def test_a_stress_that_is_small_beside_the_viscosity_is_not_taken_for_free():
    assert solve_random_pde(32, "stress").error < 3


@pytest.mark.slow
def test_rounding_in_the_boundary_values_of_a_wave_is_not_taken_for_a_velocity():
    assert solve_random_pde(1038, "single", method="Radau").error < 1


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize(("kind", "seed"), [("coupled", 5), ("stress", 2)])
def test_the_unit_of_a_field_changes_nothing(kind, seed):
    plain, *scaled = (solve_random_pde(seed, kind, (1, unit), WORLD) for unit in (1, 1e-12, 1e12))
    for outcome in scaled:
        assert (outcome.steps, outcome.rejected) == (plain.steps, plain.rejected)
        assert outcome.error == pytest.approx(plain.error, abs=0.01)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "solve", [solve_random_released_bar, solve_random_loaded_bar, solve_random_swinging_bar]
)
def test_random_bars_that_change_their_kind_meet_the_tolerance(solve, seed):
    outcome = solve(seed)
    assert outcome.error < 3 and outcome.rejected < outcome.steps / 4, outcome
