"""Many steppers and many steps in one process."""

import launch
import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "count"), [(1, 600), pytest.param(2, 400, marks=pytest.mark.mpiexec)]
)
def test_memory_is_flat_and_no_communicator_leaks(ranks, count):
    printed = launch.run(launch.SCRIPTS / "churn.py", count, ranks=ranks).stdout
    steppers, steps = map(float, printed.split())
    assert steppers < (4.5 if ranks == 1 else 15)
    assert steps < 3
