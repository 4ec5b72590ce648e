"""Nonlinear problems with `fractional_laplacian`."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import DOLFINX, boundary_dofs, integral, interval, mixed, square, unknown
from random_jumps import solve_random_jumps, solve_random_nonlinear_jumps
from scipy.integrate import solve_ivp
from scipy.optimize import nnls
from spectra import SELF, Spectrum
from ufl import dx, grad, inner

from epde_pde import ConvergenceError
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc, fractional_laplacian


def ripples(x):
    return 0.1 + 0.4 * np.cos(7 * x[0]) * np.cos(4 * x[1] + 1)


class DenseRod:
    """P1 cells with dense matrices, for SciPy's solver."""

    def __init__(self, cells, walls=None):
        self.u, self.v = unknown(interval(cells, comm=SELF))
        self.spectrum = Spectrum(self.u.function_space, walls)
        self.x, self.initial = self.spectrum.x[0], ripples(self.spectrum.x)

    def projection(self, density):
        """Return the function that takes the dofs of u to the L² projection of ``density``."""
        form = fem.form(density(self.u) * self.v * dx)

        def projected(values):
            self.u.x.array[:] = values
            return np.linalg.solve(self.spectrum.M, fem.assemble_vector(form).array)

        return projected

    def solved(self, rate, end):
        options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
        return solve_ivp(lambda t, y: rate(y), (0, end), self.initial, **options).y[:, -1]


def allen_cahn(domain, alpha):
    u, v = unknown(domain, initial=ripples)
    return u, u, (Dt(u, alpha) + fractional_laplacian(u, 0.6, 0.05**2) + u**3 - u) * v * dx


def cahn_hilliard(domain, alpha):
    w, tests = unknown(domain, mixed(domain, 1, 1))
    w.sub(0).interpolate(ripples)
    (c, mu), (q, v) = ufl.split(w), ufl.split(tests)
    F = (Dt(c, alpha) + fractional_laplacian(mu, 0.7, 0.02)) * q * dx
    return w, c, F + (mu - c**3 + c - fractional_laplacian(c, 0.8, 0.05**2)) * v * dx


@pytest.mark.ranks
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("model", [allen_cahn, cahn_hilliard])
def test_a_phase_field_agrees_with_dense_matrices(model):
    rod, (u, c, F) = DenseRod(16), model(interval(16), 1)
    cubic, power, mass = rod.projection(lambda u: u**3 - u), rod.spectrum.power, integral(c)

    def rate(y):
        if model is allen_cahn:
            return -(0.05**1.2) * power(0.6, y) - cubic(y)
        return -(0.02**0.7) * power(0.7, 0.05**1.6 * power(0.8, y) + cubic(y))

    TimeStepper(F, u, (0, 2), rtol=1e-4).solve()
    assert Probes(c, rod.x)() == pytest.approx(rod.solved(rate, 2), abs=1e-4)
    assert (abs(integral(c) - mass) < 1e-14) == (model is cahn_hilliard)


@pytest.mark.slow
@pytest.mark.parametrize("model", [allen_cahn, cahn_hilliard])
def test_the_iterations_do_not_grow_with_the_mesh(model):
    counts = []
    for cells in (40, 2560):
        u, _, F = model(interval(cells, comm=SELF), 0.7)
        (stepper := TimeStepper(F, u, (0, 10), dt=0.5, rtol=1e-4)).solve()
        counts.append(stepper.stats.linear_iterations / stepper.stats.solves)
    assert counts[1] < counts[0] + 1 < 9


@pytest.mark.slow
@pytest.mark.ranks
def test_a_derivative_of_a_nonlinear_expression_keeps_its_integral():
    u, v = unknown(square(4), initial=ripples)
    measure = dx(degree=4)
    content = fem.form(ufl.exp(u) * measure)

    def total():
        return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(content))

    before, F = total(), (Dt(ufl.exp(u), 0.8) + fractional_laplacian(u, 0.5)) * v * measure
    TimeStepper(F, u, (0, 1e5), rtol=1e-4).solve()
    assert total() == pytest.approx(before, rel=1e-8)
    assert Probes(u, [(0, 0), (1, 1)])() == pytest.approx(np.log(before), abs=1e-4)


def pressure_driven(imbalance):
    """u' = ∇·(∇p) with (−Δ)^½ p = u − mean, so u' + (−Δ)^½ u = 0, and p has a free constant."""
    w, tests = unknown(domain := interval(16), mixed(domain, 1, 1))
    w.sub(0).interpolate(ripples)
    (u, p), (v, q) = ufl.split(w), ufl.split(tests)
    F = (Dt(u) * v + inner(grad(p), grad(v))) * dx
    F += (fractional_laplacian(p, 0.5) - u + fem.Constant(domain, integral(u) + imbalance)) * q * dx
    return u, p, TimeStepper(F, w, (0, 0.2), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_potential_with_no_wall_keeps_its_mean():
    (u, p, stepper), rod = pressure_driven(0.0), DenseRod(16)
    stepper.solve()
    exact = rod.spectrum.applied(lambda values: np.exp(-0.2 * values**0.5), rod.initial)
    assert Probes(u, rod.x)() == pytest.approx(exact, abs=3e-6)
    assert abs(integral(p)) < 1e-12


@pytest.mark.slow
def test_a_potential_whose_source_does_not_balance_raises():
    with pytest.raises(ConvergenceError, match="do not balance"):
        pressure_driven(0.01)[-1].solve()


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.skipif(DOLFINX < (0, 10), reason="several unknowns need DOLFINx 0.10")
def test_a_nonlinear_operand_is_an_unknown_of_its_own():
    """The fractional porous medium equation u' + (−Δ)^s (u + u³) = 0."""
    rod, (u, _) = DenseRod(12), unknown(interval(12), initial=ripples)
    w = fem.Function(u.function_space.clone())
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(u.function_space, w.function_space))
    F = ((Dt(u) + fractional_laplacian(w, 0.4)) * v + (w - u - 9 * u**3) * q) * dx
    TimeStepper(F, [u, w], (0, 0.3), rtol=1e-5).solve()
    law = rod.projection(lambda u: u + 9 * u**3)
    exact = rod.solved(lambda y: -rod.spectrum.power(0.4, law(y)), 0.3)
    assert Probes(u, rod.x)() == pytest.approx(exact, abs=3e-6)


@pytest.mark.slow
@pytest.mark.ranks
def test_an_obstacle_problem_ends_at_the_solution_of_a_quadratic_program():
    rod = DenseRod(16, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
    u, v = unknown(interval(16))
    V, x = u.function_space, ufl.SpatialCoordinate(u.function_space.mesh)
    F = (Dt(u) + fractional_laplacian(u, 0.4) - (x[0] - 0.5)) * v * dx
    bcs = [dirichletbc(0.0, boundary_dofs(V), V)]
    TimeStepper(F, u, (0, 30), bcs=bcs, bounds=(0, None), rtol=1e-4).solve()
    spectrum, free = rod.spectrum, ~rod.spectrum.fixed
    root = (spectrum.values**0.2)[:, None] * (spectrum.vectors.T @ spectrum.M)[:, free]
    exact = nnls(root, np.linalg.solve(root.T, (spectrum.M @ (rod.x - 0.5))[free]))[0]
    assert 0 < np.count_nonzero(exact) < len(exact)
    assert Probes(u, rod.x[free])() == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "seeds"), [(solve_random_jumps, (6, 21, 39)), (solve_random_nonlinear_jumps, (1, 5))]
)
def test_random_problems_meet_the_tolerance(solve, seeds):
    outcome = max(map(solve, seeds))
    assert outcome.error < 3, outcome
