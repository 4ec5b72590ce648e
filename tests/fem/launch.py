"""Running Python in other processes, with or without mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SCRIPTS = Path(__file__).with_name("scripts")
ENVIRONMENT = {
    **{key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")},
    "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    "PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "tests", Path(__file__).parent])),
    "MPLBACKEND": "Agg",
    "OMP_NUM_THREADS": "1",
    # Open MPI refuses root, and more ranks than cores, unless told otherwise.
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def command(arguments, ranks, seconds):
    launcher = []
    if ranks > 1:
        mpiexec = shutil.which("mpiexec", path=ENVIRONMENT["PATH"])
        assert mpiexec, "mpiexec is not on PATH"
        launcher = ["timeout", "-k", "5", str(seconds), mpiexec, "-n", str(ranks)]
    return [*launcher, sys.executable, *map(str, arguments)]


def run(*arguments, ranks=1, cwd=None, check=True, seconds=400, environment=None):
    """Run ``python arguments``, and return the finished process."""
    result = subprocess.run(
        command(arguments, ranks, seconds),
        cwd=cwd,
        env=ENVIRONMENT | (environment or {}),
        capture_output=True,
        text=True,
        timeout=seconds + 10,
    )
    assert result.returncode not in (124, 137), f"It hung.\n{result.stdout}\n{result.stderr}"
    assert not check or result.returncode == 0, f"{result.stdout}\n{result.stderr}"
    return result


def start(*arguments, ranks=1):
    """Start ``python arguments``, with its output on a pipe."""
    line = command(arguments, ranks, 200)
    return subprocess.Popen(line, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True)
