"""SIGTERM under `autosave`: with threads, with several steppers, and before a long clean-up."""

import signal
import threading

import h5py
import launch
import pytest
from problems import Rod

import epde_pde as ep


def terminated(case, folder, ranks=1):
    """Return the finished process, and the time of its checkpoint."""
    path = folder / "run.h5"
    result = launch.run(launch.SCRIPTS / "terminated.py", case, path, ranks=ranks, check=False)
    with h5py.File(path) as file:
        return result, file["run"].attrs["t"]


@pytest.fixture
def received():
    """The signals that reach the program's own handler."""
    signals = []
    before = signal.signal(signal.SIGTERM, lambda number, frame: signals.append(number))
    yield signals
    signal.signal(signal.SIGTERM, before)


@pytest.mark.slow
@pytest.mark.mpiexec
@pytest.mark.parametrize(("case", "status"), [("finally", 143), ("own status", 3)])
def test_one_rank_may_take_long_to_clean_up(case, status, tmp_path):
    result, t = terminated(case, tmp_path, ranks=2)
    assert (result.returncode, result.stdout.strip()) == (status, "cleaned up")
    assert t == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "status", "saved"), [("in a thread", 143, 0.5), ("after a thread", -signal.SIGTERM, 1)]
)
def test_sigterm_ends_a_program_that_solves_on_another_thread(case, status, saved, tmp_path):
    result, t = terminated(case, tmp_path)
    assert (result.returncode, result.stdout) == (status, "")
    assert t == pytest.approx(saved)


def test_a_run_that_ends_on_another_thread_passes_sigterm_on(received, tmp_path):
    handler, stepper = signal.getsignal(signal.SIGTERM), Rod(0.5).stepper(dt=0.5)
    stepper.autosave(tmp_path / "run.h5")
    (worker := threading.Thread(target=stepper.solve)).start()
    worker.join()
    signal.raise_signal(signal.SIGTERM)
    assert received == [signal.SIGTERM]
    assert signal.getsignal(signal.SIGTERM) is handler


def test_runs_give_sigterm_back_in_any_order_and_after_a_failure(received, tmp_path):
    hopeless = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    first, second = (Rod(0.5).stepper(dt=0.5, petsc_options=each) for each in (None, hopeless))
    first.autosave(tmp_path / "first.h5")
    second.autosave(tmp_path / "second.h5")
    first.solve()
    with pytest.raises(ep.ConvergenceError):
        second.solve()
    signal.raise_signal(signal.SIGTERM)
    assert received == [signal.SIGTERM]
