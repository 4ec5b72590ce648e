"""Carrying the memory to another mesh or element."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import observed_order, relaxation
from problems import (
    WORLD,
    diffusion,
    interval,
    largest,
    mixed,
    nodal_error,
    spinodal,
    square,
    unknown,
    warnings_of,
)
from ufl import dx, inner

import epde_pde as ep
from epde_pde.fem import Dt, It, Probes, TimeStepper


def cosine(domain, kind=("Lagrange", 1), alpha=0.5, length=1.0, t_span=(0, 1), **options):
    u, v = unknown(domain, kind, lambda x: np.cos(np.pi * x[0] / length))
    F = Dt(u, alpha) * v * dx + length**2 * inner(ufl.grad(u), ufl.grad(v)) * dx
    return u, TimeStepper(F, u, t_span, **options)


def miss(u, alpha=0.5, length=1.0):
    return nodal_error(
        u, lambda x: relaxation(1.0, alpha, np.pi**2) * np.cos(np.pi * x[0] / length)
    )


@pytest.mark.quick_cases(2)
@pytest.mark.ranks
@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.03, "order": 3},
        {"alpha": 1.5, "du0": 0, "dt": 0.05, "method": "Radau"},
        {"alpha": ep.Caputo(1) + ep.RiemannLiouville(0.4), "dt": 0.03},
        {"alpha": ep.VariableOrder(lambda t: 1 - t / 2), "dt": 0.03},
    ],
)
def test_on_a_twin_of_the_mesh_the_run_is_unbroken(options):
    (u, first), (w, second) = (cosine(square(4), **options) for _ in range(2))
    first.advance(0.4)
    w.x.array[:] = 7
    second.continue_from(first)
    assert second.t == 0.4 and largest(u.x.array - w.x.array) < 1e-13
    assert largest(first.solve().x.array - second.solve().x.array) < 1e-11


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize(("degree", "length"), [(1, 1.0), (2, 1e-9)])
def test_the_error_added_is_that_of_interpolation(degree, length):
    errors = []
    for cells in (4, 8, 16):
        old = mesh.create_rectangle(WORLD, [(0, 0), (length, length)], (cells + 1, 2))
        new = mesh.create_rectangle(
            WORLD, [(0, 0), (length, length)], (cells, 3), mesh.CellType.quadrilateral
        )
        _, first = cosine(old, ("Lagrange", degree), length=length, rtol=1e-7)
        u, second = cosine(new, ("Lagrange", 3), length=length, rtol=1e-7)
        first.advance(0.3)
        second.continue_from(first)
        second.solve()
        errors.append(miss(u, length=length))
    assert observed_order(errors) > 1.7 and errors[-1] < (1e-3 if degree == 1 else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(2100, 30), (30, 2100)])
def test_out_of_and_into_a_subspace(sizes):
    (_, first), (u, second) = (
        cosine(interval(n), ("Lagrange", 2), estimate_error=True) for n in sizes
    )
    first.advance(0.3)
    second.continue_from(first)
    second.solve()
    assert miss(u) < 1e-6 and 0 < largest(second.error.x.array) < 1e-6


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [("DG", 1), ("N1curl", 1), ("Lagrange", 1, (2,))])
def test_a_refined_mesh_takes_any_element_exactly(kind):
    coarse, results = square(2), []
    coarse.topology.create_entities(1)
    for domain in (coarse, mesh.refine(coarse)[0]):
        u, v = unknown(domain, kind)
        F = inner(Dt(u, 0.5) + u + It(u, 0.3), v) * dx
        results.append((u, TimeStepper(F, u, (0, 1), dt=0.1)))
    (u, first), (_, second) = results
    u.x.array[:] = np.random.default_rng(WORLD.rank).random(len(u.x.array))
    u.x.scatter_forward()
    first.advance(0.5)
    second.continue_from(first)
    points = np.random.default_rng(0).random((9, 2))
    assert Probes(second.solve(), points)() == pytest.approx(
        Probes(first.solve(), points)(), abs=1e-10
    )


@pytest.mark.slow
@pytest.mark.ranks
def test_the_mass_of_a_phase_field_changes_by_the_error_of_interpolation():
    def drift(old, new):
        (u, before), (w, after) = (spinodal(0.7, domain=interval(n)) for n in (old, new))
        first, second = (
            TimeStepper(m.residual, f, (0, 0.05), rtol=1e-4) for m, f in ((before, u), (after, w))
        )
        first.advance(0.02)
        second.continue_from(first)
        second.solve()
        return abs(after.mass() - before.mass())

    assert drift(20, 40) < 1e-13
    assert observed_order([drift(4 * n, n) for n in (20, 40)]) == pytest.approx(2, abs=0.3)


@pytest.mark.ranks
def test_a_boundary_that_bulges_beyond_the_old_one():
    steppers = []
    for cells in (6, 11):
        domain = square(cells)
        domain.geometry.x[:, 1] += 0.1 * np.sin(np.pi * domain.geometry.x[:, 0])
        u, v = unknown(domain, mixed(domain, 1, 2))
        a, b = ufl.split(u)
        steppers.append(TimeStepper(((Dt(a, 0.5) - b) * v[0] + (b + a - 1) * v[1]) * dx, u, (0, 1)))
    steppers[0].advance(0.5)
    steppers[1].continue_from(steppers[0])
    exact = relaxation(1.0, 0.5)
    assert Probes(steppers[1].solve(), [(0.5, 1.09)])()[0] == pytest.approx(
        [1 - exact, exact], rel=3e-6
    )


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("difference", "message"),
    [
        ({"alpha": 0.6}, "another operator"),
        ({"t_span": (0.1, 1)}, "another start"),
        ({"t_span": (0, 0.2)}, "after t_span ends"),
        ({"t_span": (0, 20)}, "covers only"),
        ({"method": "BDF"}, "another method"),
        ({"length": 1.2}, "does not cover"),
    ],
)
def test_a_refusal_leaves_both_steppers_usable(difference, message):
    length, options = difference.get("length", 1.0), {"rtol": 1e-3} | difference
    (u, first), (_, second) = (
        cosine(interval(20), rtol=1e-3),
        cosine(interval(20, length), **options),
    )
    first.advance(0.3)
    with pytest.raises(ValueError, match=message):
        second.continue_from(first)
    first.solve()
    _, fresh = cosine(interval(20, length), **options)
    assert miss(u) < 1e-3 and np.array_equal(second.solve().x.array, fresh.solve().x.array)


def test_other_fields_are_refused():
    _, first = cosine(square(2))
    u, v = unknown(square(2), ("Lagrange", 1, (2,)))
    second = TimeStepper(diffusion(u, v, 0.5), u, (0, 1))
    with pytest.raises(ValueError, match="shapes"):
        second.continue_from(first)
    with pytest.raises(TypeError, match="must be a TimeStepper"):
        second.continue_from(fem.Function(u.function_space))


def test_bounds_that_cut_off_more_than_an_overshoot_get_a_warning():
    (_, first), (u, second) = (
        cosine(interval(8), method="BDF"),
        cosine(interval(9), bounds=(0, None)),
    )
    first.advance(0.01)
    (message,) = warnings_of(lambda: second.continue_from(first))
    assert "outside this stepper's bounds" in message and u.x.array.min() == 0
