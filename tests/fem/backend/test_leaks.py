"""Many steppers and many steps in one process."""

import launch
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpiexec)])
def test_memory_is_flat_and_no_communicator_leaks(ranks):
    printed = launch.run(launch.SCRIPTS / "churn.py", ranks=ranks).stdout
    per_stepper, per_step = map(float, printed.split())
    assert per_stepper < 2 * ranks  # kB; to keep one of PETSc's vectors would take more
    assert per_step < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpiexec)])
def test_200_gradients_in_a_row_leak_nothing(ranks):
    printed = launch.run(launch.SCRIPTS / "many_gradients.py", ranks=ranks).stdout
    assert float(printed) < 1  # kB for each; one vector takes 16
