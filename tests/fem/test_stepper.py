"""How the stepper moves, what it reuses, and the fields of the lift."""

import gc
import tracemalloc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from coupled import CoupledSystem
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import (
    WORLD,
    Rod,
    boundary_dofs,
    diffusion,
    largest,
    nodal_error,
    square,
    step_data,
    unknown,
)
from ufl import dx, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, TimeStepper, dirichletbc


@pytest.mark.parametrize(("dt", "times"), [(0.3, [0.3, 0.6, 0.9, 1]), (0.1, np.arange(1, 11) / 10)])
def test_uniform_steps_end_exactly(dt, times):
    calls = []
    visited = list(Rod(0.5).stepper(dt=dt, update=calls.append))
    assert visited == calls == pytest.approx(times)
    assert visited[-1] == 1


@pytest.mark.ranks
def test_advance_between_grid_times_interpolates_and_changes_no_step():
    plain, paused = Rod(0.5), Rod(0.5)
    plain.stepper(dt=0.01, order=4).solve()
    stepper = paused.stepper(dt=0.01, order=4)
    for time in (0.3, 0.3, 0.503, 0.507, 0.51, 0.999):
        stepper.advance(time)
        assert stepper.t == time
        assert paused.values() == pytest.approx(paused.exact(time), abs=1e-6)
    assert list(stepper) == [1.0]
    assert stepper.stats.steps == 100
    assert np.array_equal(paused.values(), plain.values())


@pytest.mark.parametrize("steps", [{"dt": 0.05, "order": 5}, {"method": "BDF"}, {}])
def test_a_finished_run_extends_tenfold_and_no_further(steps):
    rod = Rod(0.5)
    stepper = rod.stepper(**steps)
    stepper.solve()
    with pytest.raises(ValueError, match="extend"):
        stepper.advance(10)
    with pytest.raises(ValueError, match=r"WindowRule\(longest=11\)"):
        stepper.extend(11)
    stepper.extend(10)
    stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(10), abs=1e-8)


@pytest.mark.ranks
def test_a_constant_matrix_is_factorized_once():
    stepper = Rod(0.5).stepper(times=np.linspace(0, 1, 51), order=5)
    stepper.solve()
    assert dict(stepper.stats) == {
        **{"steps": 50, "solves": 50, "start_solves": 7, "factorizations": 1},
        **{"rejected": 0, "jacobians": 2, "residuals": 0, "linear_iterations": 0},
    }


@pytest.mark.quick_cases(8)
@pytest.mark.ranks
@pytest.mark.parametrize("where", ["between calls", "loop", "update", "boundary value"])
@pytest.mark.parametrize("kind", ["constant", "function", "time", "geometry"])
def test_a_changed_coefficient_never_meets_a_stale_factorization(kind, where):
    """With α = 1 and implicit Euler, each step divides an eigenmode by a known number."""
    rod = Rod(1.0, lambda x: np.sin(np.pi * x[0]))
    domain, u, v = rod.V.mesh, rod.u, rod.v
    c, t, f = fem.Constant(domain, 1.0), fem.Constant(domain, 0.0), fem.Function(rod.V)
    f.x.array[:] = 1
    late = ufl.conditional(t > (0.55 if kind == "time" else 9), 4, 1)
    rod.F = (Dt(u, 1) * v + c * f * late * inner(grad(u), grad(v))) * dx
    x = domain.geometry.x.copy()

    def update(now):
        c.value = 4 if now > 0.55 and kind == "constant" else 1
        f.x.array[:] = 4 if now > 0.55 and kind == "function" else 1
        domain.geometry.x[:] = x / 2 if now > 0.55 and kind == "geometry" else x
        return 0.0

    if where == "boundary value":
        rod.bcs = [dirichletbc(lambda x, t: update(t), boundary_dofs(rod.V), rod.V)]
    stepper = rod.stepper(dt=0.1, order=1, t=t, update=update if where == "update" else None)
    if where == "between calls":
        stepper.advance(0.5)
        update(0.6)
    for now in stepper if where == "loop" else ():
        update(now + 0.1)
    stepper.solve()
    rate = 6 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))
    assert largest(u.x.array) == pytest.approx(
        ((1 + 0.1 * rate) * (1 + 0.4 * rate)) ** -5, rel=1e-10
    )
    assert stepper.stats.factorizations == 2


def test_elimination_equals_the_coupled_block_system():
    u, v = unknown(square(5, MPI.COMM_SELF), initial=step_data)
    modes = ep.GaussJacobi(12).for_order(0.6)
    coupled = CoupledSystem(u, modes.theta, modes.weights, dt=0.2)
    stepper = TimeStepper(
        diffusion(u, v, 0.6), u, (0, 8), dt=0.2, order=1, rule=ep.GaussJacobi(12), rtol=1e-3
    )
    for _ in stepper:
        coupled.step()
        fields = stepper.theta_fields()
        assert np.abs([phi.x.array for phi in fields] - coupled.phi).max() < 1e-12
        assert np.abs(u.x.array - modes.weights @ coupled.phi).max() < 1e-12
    assert np.array_equal(fields.theta, modes.theta)


@pytest.mark.ranks
@pytest.mark.parametrize("steps", [{"dt": 0.013, "order": 3}, {"method": "BDF"}, {}])
def test_theta_fields_add_up_to_u(steps):
    rod = Rod(ep.Caputo(0.3) + ep.Caputo(0.8), lambda x: np.sin(np.pi * x[0]))
    initial, stepper = rod.u.x.array.copy(), rod.stepper(**steps)
    stepper.advance(0.7)
    fields = stepper.theta_fields()
    total = sum(w * (phi.x.array - initial) for w, phi in zip(fields.weights, fields, strict=True))
    assert largest(initial + total - rod.u.x.array) < 1e-11


@pytest.mark.slow
def test_a_step_makes_no_temporary_of_the_size_of_the_history():
    u, v = unknown(square(150), initial=step_data)
    stepper = TimeStepper(diffusion(u, v, 0.5), u, (0, 1), dt=1e-3, order=5)
    tracemalloc.start()
    stepper.advance(0.01)
    stored = tracemalloc.get_traced_memory()[0]
    tracemalloc.reset_peak()
    stepper.advance(0.2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert stored > 50 * u.x.array.nbytes  # so tracemalloc does see the history
    assert peak - stored < 10 * u.x.array.nbytes


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"pc_factor_mat_solver_type": "superlu_dist"},
    ],
)
def test_petsc_options_reach_the_solver_and_leave_no_trace(options):
    before, rod = PETSc.Options().getAll(), Rod(0.5)
    stepper = rod.stepper(dt=0.01, order=5, petsc_options=options, petsc_options_prefix="rod_")
    stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(1.0), abs=1e-8)
    assert (stepper.stats.linear_iterations > 0) == (options.get("pc_type") in ("gamg", "jacobi"))
    assert PETSc.Options().getAll() == before


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0.0, 3.0])
def test_a_large_problem_gets_multigrid(drift):
    domain = mesh.create_unit_cube(WORLD, 32, 32, 32)
    u, v = unknown(domain, initial=lambda x: x[1])
    F = diffusion(u, v, 1.0) + (fem.Constant(domain, drift) * u.dx(0) - 1) * v * dx
    F -= ufl.FacetNormal(domain)[1] * v * ufl.ds
    stepper = TimeStepper(F, u, (0, 1), dt=0.5, order=1)
    stepper.solve()
    assert nodal_error(u, lambda x: 1 + x[1]) < 1e-8
    assert 2 < stepper.stats.linear_iterations < 80


@pytest.mark.ranks
def test_changing_u_between_steps_is_undone_with_a_warning():
    rod = Rod(0.5)
    stepper = rod.stepper(dt=0.1)
    stepper.advance(0.5)
    rod.u.x.array[:] = 7
    with pytest.raises(ep.AccuracyWarning, match="u was changed"):  # warnings are errors in tests
        stepper.solve()
    assert largest(rod.u.x.array) < 1


def test_progress_goes_to_stderr(capsys):
    Rod(0.5).stepper(dt=0.1, progress=True).solve()
    assert "100%" in capsys.readouterr().err


def test_a_dropped_stepper_lets_go_of_its_problem():
    rod = Rod(0.5)
    rod.F += rod.u**3 * rod.v * dx
    rod.stepper(dt=0.5).solve()
    u = weakref.ref(rod.u)
    del rod
    Rod(0.5).stepper()  # DOLFINx remembers the last form
    gc.collect()
    assert u() is None
