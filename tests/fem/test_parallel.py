"""Real runs under mpiexec."""

import launch
import pytest
from problems import WORLD, Rod


@pytest.mark.mpiexec
def test_the_marked_tests_pass_on_two_ranks():
    arguments = ["-m", "ranks", "-x", "-q", "-p", "no:cacheprovider", "tests/fem"]
    result = launch.run("-m", "pytest", *arguments, ranks=2, cwd=launch.ROOT, seconds=700)
    assert result.stdout.count(" passed") == 2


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


@pytest.mark.parametrize(
    "place", ["update", "boundary", "before a collective call", "loop", "mesh", "file"]
)
@pytest.mark.mpiexec
def test_an_exception_on_one_rank_ends_the_job(place):
    result = launch.run(launch.SCRIPTS / "failing.py", place, ranks=2, check=False, seconds=120)
    assert result.returncode != 0
    assert "Traceback" in result.stderr
    assert "on purpose" in result.stderr or "FileExistsError" in result.stderr


@pytest.mark.mpiexec
def test_memory_is_flat_and_no_communicator_leaks():
    """MPICH has room for 2,048 communicators."""
    steppers, steps = map(float, launch.run(launch.SCRIPTS / "churn.py", ranks=2).stdout.split())
    assert steppers < 15
    assert steps < 3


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
