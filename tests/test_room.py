"""The limits on memory, and the refusal of a run that cannot fit."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import epde_pde as ep
from epde_pde import room

GIB = 2**30
SLURM = {
    "version 2": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
        "cgroup/slurm/job_7/memory.max": 2 * GIB,
        "cgroup/slurm/job_7/memory.stat": f"anon_thp 5\nanon {GIB // 2}\nfile {GIB}",
        "cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
        "cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
        "cgroup/memory/slurm/job_7/memory.limit_in_bytes": 2 * GIB,
        "cgroup/memory/slurm/job_7/memory.stat": f"rss 0\ntotal_rss {GIB // 2}",
    },
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Return what writes the files of a machine with 64 GiB free, which the check then reads."""
    monkeypatch.setattr(room, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(room, "_CGROUPS", tmp_path / "cgroup")

    def write(files):
        for name, content in ({"proc/meminfo": f"MemAvailable:  {2**26} kB"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


@pytest.mark.parametrize("version", SLURM)
def test_the_processes_of_a_job_share_its_limit(version, system):
    system(SLURM[version])
    here = room.rooms()
    elsewhere = [each._replace(owner=f"other {each.owner}") for each in here]
    room.check_room([(GIB, here), (GIB, elsewhere)], "It", "")
    message = "needs 2 GiB, but only 1.5 GiB are free under the limit of 2 GiB .* /slurm/job_7\\."
    with pytest.raises(MemoryError, match=message):
        room.check_room([(GIB, here), (GIB, here)], "It", "")


def test_a_container_shows_its_limit_at_the_root(system):
    system({"proc/self/cgroup": "4:memory:/docker/1f", "cgroup/memory/memory.limit_in_bytes": GIB})
    assert sorted(each.free for each in room.rooms())[:2] == [GIB, 64 * GIB]


def test_results_that_cannot_fit_are_refused_before_any_work(system):
    system({"proc/meminfo": f"MemAvailable:  {2**20} kB"})
    times, fun = np.linspace(0, 1, 10**5), lambda t, y: pytest.fail("fun was called")
    with pytest.raises(MemoryError, match=r"2,000 components .* 1 GiB are free on this machine"):
        ep.solve_fde(fun, (0, 1), np.ones(2000), 0.5, jac=-sparse.eye(2000), t_eval=times)


def test_a_run_that_fills_the_memory_later_names_the_limit(system):
    def fun(t, y):
        if t > 0.5:
            raise MemoryError
        return -y

    system(SLURM["version 2"])
    with pytest.raises(MemoryError, match=r"at t = 0.5: .* cgroup /slurm/job_7"):
        ep.solve_fde(fun, (0, 1), 1.0, 0.5, dt=0.25)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_ten_million_components_are_refused_under_a_limit_of_3_gib():
    code = f"""
import resource, numpy, scipy.sparse, epde_pde
resource.setrlimit(resource.RLIMIT_AS, ({3 * GIB}, {3 * GIB}))
pattern = scipy.sparse.eye(10**7)
epde_pde.solve_fde(lambda t, y: -y, (0, 1), numpy.ones(10**7), 0.5, jac_sparsity=pattern)"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "MemoryError: A run with 10,000,000 components needs" in printed
    assert "under the limit of 3 GiB that ulimit -v sets" in printed
