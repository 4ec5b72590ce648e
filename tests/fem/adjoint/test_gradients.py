"""Gradients against closed forms, and against differences of runs that have no tape."""

from functools import partial
from itertools import pairwise

import inverse
import numpy as np
import pytest
import ufl
from dolfinx import fem
from inverse import constants, direction_for, errors_of, field, wave
from known import relaxation
from problems import DOLFINX, WORLD, diffusion, interval, largest, square, unknown, warnings_of
from random_gradients import differentiate_random_nonlinear_rod, differentiate_random_rod
from scipy import special
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper

PROBLEMS = {
    "diffusion": inverse.diffusion,
    "nonlinear diffusion": partial(inverse.diffusion, 0.6, 1),
    "nonlinear wave": partial(inverse.diffusion, 1.5, 1),
    "quadrilaterals": inverse.quadrilaterals,
    "operators": inverse.operators,
    "order in time": inverse.order_in_time,
    "order in space": inverse.order_in_space,
    "order field that is constant": partial(inverse.order_in_space, 0.0),
    "layers": inverse.layers,
    "expressions": inverse.expressions,
    "expressions in a wave": partial(inverse.expressions, 1.4),
    "solid": inverse.solid,
    "measured forces": inverse.measured_forces,
    "rough coefficient": inverse.rough_coefficient,
    "Cahn–Hilliard": inverse.cahn_hilliard,
    "periodic": inverse.periodic,
    "several unknowns": inverse.bulk_surface_and_reservoir,
    "enclosed flow": inverse.enclosed_flow,
    "exchange": inverse.exchange,
    "reduced integration": inverse.reduced_integration,
    "changed data": inverse.changed_data,
}
IN_PARALLEL = "nonlinear wave", "periodic", "several unknowns"
GIVEN = {"BDF": {"dt": 1 / 32, "order": 3}, "Radau": {"dt": 1 / 8, "method": "Radau"}}
GIVEN = {method: options | {"rtol": 1e-11} for method, options in GIVEN.items()}


def made(name):
    if {"exchange": (0, 10), "several unknowns": (0, 11)}.get(name, (0, 9)) > DOLFINX:
        pytest.skip("these unknowns need a later DOLFINx")
    return PROBLEMS[name]()


@pytest.mark.ranks
@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", PROBLEMS)
def test_on_given_steps_it_is_the_derivative_of_the_run(name):
    assert errors_of(made(name), GIVEN["BDF"]).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_by_radau_too(name):
    assert errors_of(made(name), GIVEN["Radau"]).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.ranks] * (x in IN_PARALLEL)) for x in PROBLEMS]
)
def test_on_adaptive_steps_it_is_within_30_rtol(name):
    """The reference has many given steps, on which the tests above have checked the gradient."""
    problem = made(name)
    ends = pairwise([0, *problem.times])
    times = np.unique([ep.graded(span, 24, 4) for span in ends])
    exact, found = (
        problem.gradient(**x)[1] for x in ({"times": times, "order": 9}, {"rtol": 1e-5})
    )
    for one, other in zip(exact, found, strict=True):
        one, other = (x if isinstance(x, np.ndarray) else x.x.array for x in (one, other))
        assert largest(one - other) < 3e-4 * largest(one)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "steps",
    [{"dt": 0.05, "order": 5}, {"times": ep.graded((0, 1), 30, 2)}, {"dt": 0.25, "order": 9}],
    ids=["corrected start", "graded", "Radau"],
)
def test_the_taylor_remainder_has_second_order(steps):
    problem = inverse.diffusion(0.6, 1)
    (J, derivatives), stepper = problem.gradient(**steps), problem.stepper(**steps)
    changes, slopes = zip(*map(direction_for, problem.controls, derivatives), strict=True)
    remainders = []
    for size in 1e-2 / 4.0 ** np.arange(4):
        moved = [(x, size * change) for x, change in zip(problem.controls, changes, strict=True)]
        remainders.append(problem.value(stepper, moved) - J - size * sum(slopes))
    assert np.log(np.divide(remainders[:-1], remainders[1:])) / np.log(4) == pytest.approx(2, 0.02)


@pytest.mark.ranks
@pytest.mark.parametrize("method", ["BDF", "Radau"])
def test_a_run_at_rest_gives_the_response_to_a_source(method):
    """D^α u + λ u = f has u = f (1 − E_α(−λ t^α)) / λ."""
    (u, v), (f,) = unknown(domain := interval(4)), constants(domain, 0)
    stepper = TimeStepper((Dt(u, 0.4) + 30 * u - f) * v * dx, u, (0, 1), method=method, tape=True)
    for _ in stepper.at([1e-3, 1]):
        stepper.add_misfit(u * dx)
    J, (by_f, by_u) = stepper.gradient([f, u])
    decay = relaxation([1e-3, 1], 0.4, 30).sum()
    assert J == 0 and by_f == pytest.approx((2 - decay) / 30, rel=3e-5)
    assert direction_sum(by_u) == pytest.approx(decay, rel=3e-5)


def direction_sum(function):
    return WORLD.allreduce(
        function.x.array[: function.function_space.dofmap.index_map.size_local].sum()
    )


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("order", [1e-6, 0.5, 1, 1 + 1e-6, 2])
def test_the_derivative_by_the_order_holds_up_to_the_ends_of_its_range(order):
    """D^α u = 1 has u = t^α / Γ(1 + α)."""
    (u, v), (alpha,), T = unknown(domain := interval(4)), constants(domain, order), 3600.0
    stepper = TimeStepper((Dt(u, alpha) - 1) * v * dx, u, (0, T), du0=0, tape=True)
    stepper.solve()
    stepper.add_misfit(u * dx)
    exact = T**order / special.gamma(1 + order) * (np.log(T) - special.digamma(1 + order))
    assert stepper.gradient(alpha)[1] == pytest.approx(exact, rel=3e-5)


@pytest.mark.slow
def test_a_jump_that_a_zero_control_hides_needs_its_breakpoint():
    problem = inverse.hidden_jump()
    assert errors_of(problem, {"breakpoints": [0.4]}, {"rtol": 1e-8}, step=0.1).max() < 3e-5
    # Without it the passes converge like the step, which is far too slowly for this tolerance.
    (message,) = warnings_of(partial(problem.gradient, rtol=1e-11, method="Radau"))
    assert "breakpoints" in message


@pytest.mark.slow
@pytest.mark.ranks
def test_a_large_linear_problem_with_an_iterative_solver():
    """Without a tape its steps lie in a subspace. One cosine decays like Mittag-Leffler."""
    u, v = unknown(domain := square(24), ("Lagrange", 2), lambda x: np.cos(np.pi * x[0]))
    alpha, kappa = constants(domain, 0.6, 0.2)
    F = (Dt(u, alpha) * v + kappa * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx
    stepper = TimeStepper(F, u, (0, 1), rtol=1e-5, petsc_options={"pc_type": "gamg"}, tape=True)
    stepper.solve()
    stepper.add_misfit(2 * u * ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0]) * dx)
    exact = [
        (
            relaxation(1, 0.6 + a, np.pi**2 * (0.2 + k))
            - relaxation(1, 0.6 - a, np.pi**2 * (0.2 - k))
        )
        / 2e-5
        for a, k in 1e-5 * np.eye(2)
    ]
    assert stepper.gradient([alpha, kappa])[1] == pytest.approx(exact, rel=3e-4)


@pytest.mark.ranks
def test_a_term_before_the_first_step_and_a_run_that_goes_on():
    (u, v), k = unknown(domain := interval(6), initial=wave), field(domain, mean=1)
    F, start = (Dt(u, 0.5) * v + k * u.dx(0) * v.dx(0) + u**3 * v) * dx, u.copy()
    plain = TimeStepper(F, u, (0, 1), dt=0.1).solve().x.array.copy()
    u.x.array[:] = start.x.array
    stepper = TimeStepper(F, u, (0, 1), dt=0.1, tape=True)
    stepper.add_misfit((u**2 + k**2) / 2 * dx)
    J, derivatives = stepper.gradient([k, u])
    slopes = [direction_sum(each) for each in derivatives]
    means = [WORLD.allreduce(fem.assemble_scalar(fem.form(each * dx))) for each in (k, start)]
    assert slopes == pytest.approx(means)
    stepper.advance(0.55)
    stepper.add_misfit(Probes(u, [0.3]), [0.0])
    shown = u.x.array.copy()
    assert stepper.gradient([k])[0] > J
    assert stepper.t == 0.55 and largest(u.x.array - shown) == 0
    assert largest(stepper.solve().x.array - plain) < 1e-11


def test_the_gradient_belongs_to_the_values_that_the_run_had():
    (u, v), (k,) = unknown(domain := interval(4), initial=wave), constants(domain, 2)
    stepper = TimeStepper(diffusion(u, v, 0.5) + k * u**2 * v * dx, u, (0, 1), dt=0.1, tape=True)
    stepper.solve()
    stepper.add_misfit(k * u * dx)
    first = stepper.gradient(k)[1]
    k.value = 5.0
    assert stepper.gradient(k)[1] == pytest.approx(first, rel=1e-12) and k.value == 5


def test_reset_compiles_nothing(monkeypatch):
    problem = inverse.diffusion(0.6, 1)
    stepper, results = problem.stepper(tape=True, dt=0.2), []
    for order in (0.6, 0.8, 0.6):
        problem.controls[0].value = order
        stepper.reset()
        problem.run(stepper, lambda x: stepper.add_misfit(x, *[0.1] * isinstance(x, Probes)))
        results.append(float(stepper.gradient(problem.controls)[1][0]))
        monkeypatch.setattr("dolfinx.jit.ffcx_jit", None)
    assert results[2] == pytest.approx(results[0], rel=1e-9) != results[1]


@pytest.mark.slow
def test_random_rods_meet_30_rtol():
    """Seeds 15 and 91 are waves whose boundary values jump, and 28 hides a quick source."""
    outcomes = [*map(differentiate_random_rod, (2, 15, 28, 91))]
    assert max(*outcomes, differentiate_random_nonlinear_rod(3)).error < 3


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["BDF", "Radau"])
@pytest.mark.parametrize(
    ("order", "rate", "rtol"), [(0.6, 1e8, 1e-3), (0.6, 1e8, 1e-6), (1.5, 1e4, 1e-3)]
)
def test_a_flash_that_the_run_has_resolved_is_not_passed_over(order, rate, rtol, method):
    """An impulse f leaves u = f t^(α−1) / Γ(α)."""
    (u, v), (f, t) = unknown(domain := interval(2)), constants(domain, 1, 0)
    F = (Dt(u, order) - f * rate * ufl.exp(-rate * t)) * v * dx
    stepper = TimeStepper(F, u, (0, 1), t=t, du0=0, rtol=rtol, method=method, tape=True)
    stepper.solve()
    stepper.add_misfit(u * dx)
    J, by_f = stepper.gradient(f)
    assert [J, by_f] == pytest.approx([1 / special.gamma(order)] * 2, rel=30 * rtol)
