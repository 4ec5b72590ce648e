"""Real runs under mpiexec."""

from contextlib import nullcontext

import launch
import pytest
from dolfinx.mesh import GhostMode
from known import relaxation
from problems import WORLD, Rod, boundary_dofs, square, unknown
from ufl import dS, dx, jump

from epde_pde.fem import Dt, TimeStepper, dirichletbc


@pytest.mark.mpiexec
def test_the_marked_tests_pass_on_two_ranks():
    arguments = ["-m", "ranks", "-x", "-q", "-p", "no:cacheprovider", "tests/fem"]
    result = launch.run("-m", "pytest", *arguments, ranks=2, cwd=launch.ROOT, seconds=1500)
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
def test_an_exit_on_one_rank_ends_the_job():
    result = launch.run(launch.SCRIPTS / "failing.py", "exit", ranks=2, check=False, seconds=60)
    assert result.returncode != 0
    assert "I stop on purpose" in result.stderr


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
