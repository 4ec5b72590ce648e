"""Real runs under mpiexec."""

from contextlib import nullcontext

import launch
import pytest
from dolfinx.mesh import GhostMode
from known import relaxation
from problems import WORLD, Rod, boundary_dofs, square, unknown
from ufl import dS, dx, jump

from epde_pde.fem import Dt, TimeStepper, dirichletbc

# What `make test` runs on two ranks: a test for each part of the code that talks to other ranks.
QUICK_ON_TWO_RANKS = {
    "adjoint/test_gradients.py": ["test_a_run_at_rest_gives_the_response_to_a_source"],
    "backend/test_parallel.py": [
        "test_two_problems_side_by_side",
        "test_an_exception_on_one_rank_reaches_all_and_the_run_goes_on",
        "test_a_rank_without_cells_records_and_resumes",
        "test_facet_integrals_without_ghost_cells_are_refused_on_several_ranks",
    ],
    "forms/test_any_expression.py": ["test_a_checkpoint_goes_to_another_number_of_ranks"],
    "forms/test_bad_input.py": ["test_bad_boundary_conditions"],
    "forms/test_operators_in_pdes.py": ["test_a_wave_field_beside_a_diffusive_one"],
    "forms/test_periodic.py": ["test_a_channel_whose_walls_move"],
    "forms/test_variable_order_in_pdes.py": ["test_two_materials_agree_with_two_derivatives"],
    "io/test_checkpoints.py": ["test_a_resumed_run_equals_the_unbroken_one"],
    "io/test_output.py": ["test_each_cell_is_written_once_and_a_moved_mesh_moves"],
    "io/test_probes.py": ["test_points_near_a_hollow_wall"],
    "laplacian/test_linear_jumps.py": ["test_the_mean_is_exact_without_walls"],
    "la/test_blocks.py": ["test_the_two_fields_may_be_a_vector"],
    "la/test_singular.py": ["test_a_free_potential_keeps_its_mean"],
    "meshes/test_meshes.py": ["test_xdmf_from_dolfinx_keeps_its_tags"],
    "solvers/test_bounds.py": [
        "test_steps_of_an_obstacle_problem_are_those_of_a_quadratic_program"
    ],
    "solvers/test_nonlinear.py": ["test_nonlinear_rod_with_moving_ends"],
    "solvers/test_radau.py": ["test_five_periods_of_a_wave_take_few_steps_by_default"],
    "solvers/test_subspace.py": ["test_one_result_takes_one_factorization_and_few_solves"],
    "test_bind.py": ["test_the_rate_of_a_decaying_wave"],
    "test_continue_from.py": ["test_a_boundary_that_bulges_beyond_the_old_one"],
    "test_events.py": ["test_bad_events_are_refused"],
    "test_error_control.py": ["test_a_bar_creeps_in_si_units"],
    "test_several_unknowns.py": ["test_an_electrode_in_a_circuit"],
    "test_reset.py": ["test_a_second_run_repeats_the_first"],
}


def assert_pass_on_two_ranks(*arguments):
    options = ["-x", "-q", "-p", "no:cacheprovider"]
    result = launch.run(
        "-m", "pytest", *options, *arguments, ranks=2, cwd=launch.ROOT, seconds=1500
    )
    assert result.stdout.count(" passed") == 2


@pytest.mark.mpiexec
def test_the_chosen_tests_pass_on_two_ranks():
    chosen = QUICK_ON_TWO_RANKS.items()
    tests = [f"tests/fem/{file}::{name}" for file, names in chosen for name in names]
    assert_pass_on_two_ranks("-m", "ranks and not slow", *tests)


@pytest.mark.slow
@pytest.mark.mpiexec
def test_all_marked_tests_pass_on_two_ranks():
    assert_pass_on_two_ranks("-m", "ranks", "tests/fem")


@pytest.mark.ranks
def test_two_problems_side_by_side():
    half = WORLD.Split(WORLD.rank % 2)
    rod = Rod((0.3, 0.8)[WORLD.rank % 2], comm=half)
    rod.stepper().solve()
    assert rod.values() == pytest.approx(rod.exact(1.0), abs=1e-7)


@pytest.mark.ranks
def test_an_exception_on_one_rank_reaches_all_and_the_run_goes_on():
    faults = [KeyError("once")] if WORLD.rank == WORLD.size - 1 else []

    def update(now):
        if now > 0.5 and faults:
            raise faults.pop()

    rod = Rod(0.5)
    stepper = rod.stepper(update=update)
    with pytest.raises(KeyError, match="once"):
        stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(stepper.t), abs=1e-7)
    stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(1.0), abs=1e-7)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "place", ["update", "boundary", "before a collective call", "loop", "mesh", "file"]
)
@pytest.mark.mpiexec
def test_an_exception_on_one_rank_ends_the_job(place):
    result = launch.run(launch.SCRIPTS / "failing.py", place, ranks=2, check=False, seconds=120)
    assert result.returncode != 0
    assert "Traceback" in result.stderr
    assert "on purpose" in result.stderr or "FileExistsError" in result.stderr


@pytest.mark.slow
@pytest.mark.mpiexec
def test_an_exit_on_one_rank_ends_the_job():
    result = launch.run(launch.SCRIPTS / "failing.py", "exit", ranks=2, check=False, seconds=60)
    assert result.returncode != 0
    assert "I stop on purpose" in result.stderr


@pytest.mark.slow
@pytest.mark.mpiexec
def test_importing_changes_no_global_state():
    code = """
import os, signal, sys, warnings
from mpi4py import MPI
import dolfinx.fem.petsc, dolfinx.io, numpy, scipy.linalg, scipy.sparse.linalg, scipy.spatial
from petsc4py import PETSc
from threadpoolctl import threadpool_info

def state():
    return (sys.excepthook, signal.getsignal(signal.SIGTERM), dict(os.environ), numpy.geterr(),
            list(warnings.filters), PETSc.Options().getAll(), threadpool_info())

before = state()
import epde_pde.fem
print(state() == before)
"""
    assert launch.run("-c", code, ranks=2).stdout.count("True") == 2


@pytest.mark.ranks
def test_a_rank_without_cells_records_and_resumes(folder):
    rod = Rod(0.5, lambda x: 1 + 0 * x[0], cells=1)
    rod.F += rod.u * rod.v * dx
    rod.bcs = [
        dirichletbc(
            lambda x, t: relaxation(t, 0.5), boundary_dofs(rod.V, lambda x: x[0] > 0.5), rod.V
        )
    ]
    stepper = rod.stepper(rtol=1e-4)
    stepper.record(folder / "u.pvd", [0.5, 1])
    stepper.advance(0.7)
    stepper.save(folder / "run.h5")
    stepper.load(folder / "run.h5")
    stepper.solve()
    assert rod.values() == pytest.approx(relaxation(1.0, 0.5), rel=1e-4)
    assert (folder / "u.pvd").read_text().count("<DataSet") == 2


@pytest.mark.ranks
def test_facet_integrals_without_ghost_cells_are_refused_on_several_ranks():
    u, v = unknown(square(ghost_mode=GhostMode.none), ("DG", 1))
    F = (Dt(u, 1) - 1) * v * dx + jump(u) * jump(v) * dS
    with pytest.raises(ValueError, match="shared_facet") if WORLD.size > 1 else nullcontext():
        assert TimeStepper(F, u, (0, 1), dt=0.5).solve().x.array == pytest.approx(1)
