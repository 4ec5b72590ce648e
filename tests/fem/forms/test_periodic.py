"""Periodic conditions, against Fourier solutions."""

import itertools

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from known import observed_order, relaxation
from launch import ROOT
from problems import (
    WORLD,
    boundary_dofs,
    diffusion,
    integral,
    interval,
    largest,
    mixed,
    nodal_error,
    square,
    unknown,
)
from ufl import div, dx, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc, models, read_mesh

TURN, BOTH_WAYS = 2 * np.pi, [(1, 0), (0, 1)]
Cell = mesh.CellType


def drifting_wave(u, v, periodic, wave, end=0.01, **options):
    """Solve D^0.6 u + ∂u/∂x = Δu from Re exp(i k·x), which no wall would leave a single wave."""
    k = np.pad(wave, (0, 3 - len(wave)))
    u.interpolate(lambda x: np.cos(k @ x + 1))
    F = diffusion(u, v, 0.6) + 3 * u.dx(0) * v * dx
    TimeStepper(F, u, (0, end), periodic=periodic, **options).solve()
    factor = relaxation(end, 0.6, k @ k + 3j * k[0])
    return nodal_error(u, lambda x: (factor * np.exp(1j * (k @ x + 1))).real) / abs(factor)


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("domain", "degree", "options", "error"),
    [
        (lambda: interval(24), 3, {"method": "Radau"}, 1e-5),
        (lambda: square(24), 2, {}, 3e-4),  # in a subspace
        (lambda: square(5, cell_type=Cell.quadrilateral), 4, {"dt": 2e-4, "order": 4}, 2e-4),
        (lambda: mesh.create_unit_cube(WORLD, 5, 5, 5), 3, {"rtol": 1e-3}, 4e-2),
    ],
)
def test_a_wave_drifts_round_a_periodic_box(domain, degree, options, error):
    u, v = unknown(domain := domain(), ("Lagrange", degree))
    dim = domain.topology.dim
    assert drifting_wave(u, v, np.eye(dim), [TURN, -TURN, TURN][:dim], **options) < error


def test_space_keeps_its_order():
    errors = [drifting_wave(*unknown(square(n)), BOTH_WAYS, [TURN, TURN]) for n in (12, 24)]
    assert observed_order(errors) == pytest.approx(2, abs=0.15)


@settings(max_examples=6)
@given(st.floats(-9, 4), st.floats(-0.8, 0.8), st.sampled_from([-1, 1]), st.floats(-5, 5))
def test_a_slanted_cell_in_any_unit_and_place(decades, slant, sense, offset):
    domain, size = square(8), 10.0**decades
    periods = size * np.array([[1, 0], [slant, 0.7]])
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ periods + offset * size
    wave = TURN * np.linalg.inv(periods)[:, 0]
    u, v = unknown(domain, ("Lagrange", 3))
    end = (wave @ wave) ** (-1 / 0.6) / max(size, 1) ** 2
    assert drifting_wave(u, v, sense * periods, wave, end, dt=end / 20, order=4) < 2e-3


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "periodic", "wave"),
    [
        ("hexagon", [(3**0.5, 0), (0.75**0.5, 1.5), (-(0.75**0.5), 1.5)], [0, TURN / 1.5]),
        ("periodic-cube", np.eye(3), [TURN, 0, 0]),
    ],
)
def test_meshes_from_gmsh(name, periodic, wave):
    domain = read_mesh(ROOT / "tests" / "fem" / "meshes" / "data" / f"{name}.msh", WORLD).mesh
    u, v = unknown(domain, ("Lagrange", 3))
    assert drifting_wave(u, v, periodic, wave, dt=1e-3, order=3) < 2e-2


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("cubic", [0, 1])
def test_a_channel_whose_walls_move(cubic):
    """u = (1 + t) (y² + sin 2πx) in one component of a vector, and half of it in the other."""
    domain = square(6)
    (u, v), t = unknown(domain, ("Lagrange", 4, (2,))), fem.Constant(domain, 0.0)
    V, x = u.function_space, ufl.SpatialCoordinate(domain)
    shape = (x[1] ** 2 + ufl.sin(TURN * x[0] + 1)) * ufl.as_vector([1, 0.5])
    exact = (1 + t) * shape

    def final(x):
        return 2 * np.outer([1, 0.5], x[1] ** 2 + np.sin(TURN * x[0] + 1))

    u.interpolate(lambda x: final(x) / 2)
    source = 2 * ufl.sqrt(t / np.pi) * shape - div(grad(exact))
    F = diffusion(u, v, 0.5) - inner(source, v) * dx
    if cubic:
        F += inner(inner(u, u) * u - inner(exact, exact) * exact, v) * dx
    walls = boundary_dofs(V, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
    bcs = [dirichletbc(exact, walls, V)]
    TimeStepper(F, u, (0, 1), t=t, bcs=bcs, periodic=[(1, 0)], rtol=1e-4).solve()
    assert nodal_error(u, final) < 5e-4


@pytest.mark.ranks
def test_a_condition_at_one_end_holds_at_its_image():
    for end in (0, 1):
        u, v = unknown(interval(8), ("Lagrange", 2))
        held = boundary_dofs(u.function_space, lambda x, end=end: np.isclose(x[0], end))
        bcs = [dirichletbc(3.0, held, u.function_space)]
        F = diffusion(u, v, 1) - 2 * v * dx
        TimeStepper(F, u, (0, 40), bcs=bcs, periodic=[(1,)], dt=1).solve()
        assert nodal_error(u, lambda x: 3 + x[0] * (1 - x[0])) < 1e-9


@pytest.mark.ranks
def test_a_vortex_with_a_free_pressure():
    """Stokes flow on a torus. The force that is a gradient goes into the pressure."""
    domain = square(10)
    velocity = element("Lagrange", "triangle", 3, shape=(2,))
    w, _ = unknown(domain, mixed_element([velocity, element("Lagrange", "triangle", 2)]))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    w.sub(0).interpolate(lambda x: np.outer([1, -1], np.sin(TURN * (x[0] + x[1]) + 1)))
    force = grad(ufl.sin(TURN * ufl.SpatialCoordinate(domain)[0]))
    F = diffusion(u, v, 0.7) - (p * div(v) + q * div(u) + inner(force, v)) * dx
    TimeStepper(F, w, (0, 0.01), periodic=BOTH_WAYS, dt=5e-4, order=3).solve()
    speed = relaxation(0.01, 0.7, 2 * TURN**2) * np.sin(TURN * 1.3 + 1)
    assert Probes(w, [(0.3, 1)])()[0] == pytest.approx(
        [speed, -speed, np.sin(0.3 * TURN)], abs=4e-3
    )


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("conserved", [False, True])
def test_the_phase_fields_against_a_spectral_method(conserved):
    x, epsilon, end = np.arange(64) / 64, 0.08, 0.02 if conserved else 2.0
    squares = (TURN * np.arange(33)) ** 2

    def start(x):
        return 0.1 + 0.4 * np.sin(TURN * x + 1) + 0.2 * np.cos(2 * TURN * x)

    def slope(t, c):
        potential = np.fft.rfft(c**3 - c) + epsilon**2 * squares * np.fft.rfft(c)
        return -np.fft.irfft(squares**conserved * potential)

    wanted = ep.solve_fde(slope, (0, end), start(x), 0.7, rtol=1e-6, atol=1e-6).y[:, -1]
    domain = interval(32)
    u, _ = unknown(domain, mixed(domain, 3, 3) if conserved else ("Lagrange", 3))
    (u.sub(0) if conserved else u).interpolate(lambda x: start(x[0]))
    model = (models.cahn_hilliard if conserved else models.allen_cahn)(u, 0.7, epsilon)
    TimeStepper(model.residual, u, (0, end), periodic=[(1,)], rtol=1e-5).solve()
    assert np.abs(wanted - start(x)).max() > 0.3
    assert Probes(u, x)().reshape(64, -1)[:, 0] == pytest.approx(wanted, abs=2e-4)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_random_start_keeps_its_mass_and_becomes_periodic():
    domain = square(8)
    domain.geometry.x[:, 0] **= 1.5  # so that the cells on the two faces differ
    u, _ = unknown(domain, mixed(domain, 1, 1))
    u.sub(0).interpolate(lambda x: 0.3 * np.sin(1e4 * x[0] + 3e3 * x[1] ** 2))
    model = models.cahn_hilliard(u, 0.6, 0.1)
    mass, stepper = model.mass(), TimeStepper(model.residual, u, (0, 0.01), dt=5e-4, order=1,
                                              periodic=BOTH_WAYS)  # fmt: skip
    lifted = [model.lifted_energy(stepper) for _ in stepper]
    assert model.mass() == pytest.approx(mass, abs=1e-14)
    assert (np.diff(lifted) < 0).all()
    for field in (u, stepper.theta_fields()[3]):
        corners = Probes(field, list(itertools.product([0, 1], repeat=2)))()
        assert np.ptp(corners, axis=0) == pytest.approx(0, abs=1e-14)


@pytest.mark.slow
def test_the_lifted_energy_does_not_know_where_the_seam_lies():
    energies = []
    for shift in (0, 0.25):
        u, _ = unknown(domain := interval(16), mixed(domain, 1, 1))
        u.sub(0).interpolate(lambda x, shift=shift: 0.3 * np.cos(TURN * (x[0] + shift)))
        model = models.cahn_hilliard(u, 0.6, 0.1)
        stepper = TimeStepper(model.residual, u, (0, 0.01), dt=1e-3, periodic=[(1,)])
        stepper.solve()
        energies.append(model.lifted_energy(stepper) - model.energy())
    assert energies[0] == pytest.approx(energies[1], rel=1e-7)


@pytest.mark.ranks
def test_a_checkpoint_knows_its_periods(folder):
    def run(periodic):
        u, v = unknown(square(4), initial=lambda x: np.sin(TURN * x[0]) + x[1])
        F = diffusion(u, v, 0.5) + u**3 * v * dx
        return TimeStepper(F, u, (0, 0.1), dt=0.01, periodic=periodic)

    unbroken, resumed = run(BOTH_WAYS), run([(0, -1), (1, 0)])
    unbroken.advance(0.055)
    unbroken.save(folder / "run.h5")
    resumed.load(folder / "run.h5")
    assert largest(resumed.solve().x.array - unbroken.solve().x.array) < 1e-13
    for other in (None, [(1, 0)]):
        with pytest.raises(ValueError, match=r"periodic by \(0, 1\), \(1, 0\), but"):
            run(other).load(folder / "run.h5")


def nudged():
    domain = square(4)
    x = domain.geometry.x
    x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.5), 1] += 0.02
    return domain


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("domain", "kind", "periodic", "message"),
    [
        (nudged, "P", [(1, 0)], r"\(0, 0\.[36][27]5\) has no partner at \(1, "),
        (square, "P", [(0, 1), (0.999, 0)], r"periodic\[1\] = \(0.999, 0\) .* no partner"),
        (square, "P", [(2, 0)], r"no part of the boundary .* measures \(1, 1\)"),
        (square, "P", [(0.5, 0)], "no part of the boundary"),
        (square, "P", [(0, 0)], "no part of the boundary"),
        (square, "P", [1], r"translations of 2 component"),
        (square, "P", [(np.nan, 0)], "periodic holds NaN"),
        (square, "DG", BOTH_WAYS, "discontinuous"),
        (square, "N1curl", BOTH_WAYS, "Lagrange"),
    ],
)
def test_what_cannot_be_periodic_is_refused(domain, kind, periodic, message):
    u, v = unknown(domain(), (kind, 1))
    with pytest.raises(ValueError, match=message):
        TimeStepper(inner(Dt(u, 0.5), v) * dx, u, (0, 1), periodic=periodic)


def test_a_penalty_on_all_inner_facets_is_refused():
    u, v = unknown(square(2), ("Lagrange", 2))
    F = diffusion(u, v, 0.5) + inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS
    with pytest.raises(ValueError, match="all of dS"):
        TimeStepper(F, u, (0, 1), periodic=BOTH_WAYS)


@pytest.mark.ranks
def test_boundary_values_that_are_not_periodic_are_refused():
    u, v = unknown(square(4))
    floor = boundary_dofs(u.function_space, lambda x: np.isclose(x[1], 0))
    bcs = [dirichletbc(lambda x: x[0], floor, u.function_space)]
    with pytest.raises(ValueError, match=r"at x = \([01], 0\), but another value"):
        TimeStepper(diffusion(u, v, 0.5), u, (0, 1), bcs=bcs, periodic=[(1, 0)]).solve()
    assert integral(u**2) == 0
