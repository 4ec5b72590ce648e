"""How time grows with steps, dofs and ranks. As a script: time multigrid on CELLS and DIM."""

import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

from harness import Heat, seconds


def multigrid_run(cells, dim):
    """Return the dofs, and the time of 20 steps with the assembly and the set-up of GAMG."""
    heat = Heat(cells, dim)
    stepper = heat.stepper(dt=0.05, petsc_options={"pc_type": "gamg"})
    MPI.COMM_WORLD.barrier()
    return heat.dofs, seconds(stepper.solve), stepper.stats.linear_iterations / 21


def more_steps(quick):
    heat, count = (Heat(8), 20) if quick else (Heat(100), 1000)
    few, many = (seconds(heat.stepper(dt=1 / n, order=5).solve) for n in (count, 10 * count))
    yield (
        f"10 times the steps, from {count:,}, BDF5, {heat.dofs:,} dofs",
        f"{many / few:.1f} times the time",
    )


def more_dofs(quick):
    for dim, sizes in ((2, (9, 31) if quick else (315, 999)), (3, (4, 10) if quick else (45, 99))):
        small, large = (multigrid_run(cells, dim) for cells in sizes)
        yield (
            f"multigrid in {dim}D, from {small[0]:,} to {large[0]:,} dofs",
            f"{large[1] / small[1]:.1f} times the time ({small[1]:.1f} and {large[1]:.1f} s; "
            f"{small[2]:.0f} and {large[2]:.0f} iterations a step)",
        )


def more_ranks(quick, environment):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    cells, times = 20 if quick else 999, []
    for ranks in ("1", "2"):
        command = [
            "timeout",
            "900",
            mpiexec,
            "-n",
            ranks,
            sys.executable,
            __file__,
            str(cells),
            "2",
        ]
        times.append(float(subprocess.check_output(command, env=environment)))
    yield (
        f"2 ranks against 1, multigrid, {(cells + 1) ** 2:,} dofs",
        f"{times[0] / times[1]:.2f} times faster ({times[0]:.1f} and {times[1]:.1f} s)",
    )


if __name__ == "__main__":
    time = multigrid_run(*map(int, sys.argv[1:]))[1]
    if MPI.COMM_WORLD.rank == 0:
        print(time)
