"""The physics of the ready models."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from known import relaxation
from problems import interval, largest, mixed, spinodal, square, step_data, unknown
from scipy.integrate import solve_ivp

import epde_pde as ep
from epde_pde.fem import Probes, TimeStepper, models


def bump(alpha):
    u, _ = unknown(square(8), initial=lambda x: 1.6 * step_data(x) * step_data(x[1:]) - 0.7)
    return u, models.allen_cahn(u, alpha, 0.1, mobility=20)


def heat(alpha):
    u, _ = unknown(square(8), initial=step_data)
    return u, models.subdiffusion(u, alpha, diffusivity=0.1, source=2.0)


def test_a_uniform_allen_cahn_state_equals_solve_fde():
    u, _ = unknown(square(2), initial=lambda x: 0.2 + 0 * x[0])
    steps = {"times": ep.graded((0, 3), 60, 2), "order": 3}
    TimeStepper(models.allen_cahn(u, 0.6, 0.1).residual, u, (0, 3), **steps).solve()
    ode = ep.solve_fde(lambda t, y: y - y**3, (0, 3), 0.2, 0.6, method="BDF", **steps)
    assert largest(u.x.array - ode.y[0, -1]) < 1e-10


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("steps", [{"dt": 2e-3}, {"rtol": 1e-3}])
def test_cahn_hilliard_keeps_its_mass(steps):
    u, model = spinodal(0.8)
    mass, energy = model.mass(), model.energy()
    for _ in TimeStepper(model.residual, u, (0, 0.2), **steps):
        assert model.mass() == pytest.approx(mass, abs=1e-13)
        assert model.energy() <= energy
    assert model.energy() < 0.9 * energy


@pytest.mark.slow
def test_a_small_perturbation_grows_as_linear_theory_says():
    domain, k, epsilon = interval(16), 2 * np.pi, 0.1
    u, _ = unknown(domain, mixed(domain, 3, 3))
    u.sub(0).interpolate(lambda x: 1e-6 * np.cos(k * x[0]))
    TimeStepper(models.cahn_hilliard(u, 0.6, epsilon).residual, u, (0, 0.01)).solve()
    growth = relaxation(0.01, 0.6, -(k**2) * (1 - (epsilon * k) ** 2))
    assert growth > 10
    assert Probes(u, 0.0)()[0, 0] == pytest.approx(1e-6 * growth, rel=2e-5)


@pytest.mark.quick_cases(1)
@pytest.mark.ranks
@pytest.mark.parametrize("problem", [heat, bump, spinodal])
def test_the_lifted_energy_falls_at_each_step(problem):
    """With implicit Euler it must, while a step is too short for the well's concave part."""
    u, model = problem(0.6)
    stepper = TimeStepper(model.residual, u, (0, 0.02), dt=5e-4, order=1)
    lifted = [model.lifted_energy(stepper), *(model.lifted_energy(stepper) for _ in stepper)]
    assert (np.diff(lifted) < 0).all()
    assert lifted[0] > lifted[-1] > model.energy()


@pytest.mark.slow
@pytest.mark.parametrize("conserved", [False, True])
def test_the_lifted_energy_of_a_single_wave_has_its_closed_form(conserved):
    """For u − u₀ = a(t) cos kx, the modes' energy is that of the scalar modes times ‖cos kx‖²."""
    domain, k = interval(16), np.pi
    u, _ = unknown(domain, mixed(domain, 3, 3) if conserved else ("Lagrange", 3))
    (u.sub(0) if conserved else u).interpolate(lambda x: 1e-3 * np.cos(k * x[0]))
    model = (models.cahn_hilliard if conserved else models.allen_cahn)(u, 0.5, 0.5, mobility=3)
    stepper = TimeStepper(model.residual, u, (0, 1), dt=0.01)
    stepper.solve()
    fields = stepper.theta_fields()
    amplitudes = [Probes(phi, 0.0)().flat[0] - 1e-3 for phi in fields]
    stored = (
        (fields.theta * fields.weights) @ np.square(amplitudes) / (4 * 3 * k ** (2 * conserved))
    )
    assert model.lifted_energy(stepper) - model.energy() == pytest.approx(stored, rel=1e-4)


@pytest.mark.slow
def test_order_one_is_the_classical_equation():
    """Against SciPy on the semi-discrete Allen–Cahn system."""
    u, v = unknown(interval(12), initial=lambda x: np.cos(5 * x[0]) / 2)
    mass = fem.assemble_matrix(
        fem.form(ufl.TrialFunction(u.function_space) * v * ufl.dx)
    ).to_dense()
    force = fem.form(((u - u**3) * v - 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx)

    def slope(t, y):
        u.x.array[:] = y
        return np.linalg.solve(mass, fem.assemble_vector(force).array)

    initial = u.x.array.copy()
    classical = solve_ivp(slope, (0, 2), initial, rtol=1e-10, atol=1e-12).y[:, -1]
    u.x.array[:] = initial
    TimeStepper(models.allen_cahn(u, 1, 0.1).residual, u, (0, 2), rtol=1e-8).solve()
    assert u.x.array == pytest.approx(classical, abs=1e-7)
