"""How time grows with steps, dofs and ranks. As a script: time multigrid on CELLS² squares."""

import sys

from mpi4py import MPI

import numpy as np
from harness import Heat, on_ranks, seconds, side_by_side

STEPS = 20  # of a multigrid run, whose first includes the assembly and the set-up of GAMG


def with_multigrid(heat):
    return heat.stepper(dt=1 / STEPS, petsc_options={"pc_type": "gamg"})


def more_steps(quick):
    heat, count = (Heat(8), 20) if quick else (Heat(100), 1000)
    runs = [
        map(heat.stepper(dt=1 / n, order=5).advance, np.arange(1, 21) / 20)
        for n in (count, 10 * count)
    ]
    few, many = side_by_side(runs, 20)
    yield (
        f"10 times the steps, from {count:,}, BDF5, {heat.dofs:,} dofs",
        f"{many / few:.1f} times the time",
    )


def more_dofs(quick):
    for dim, sizes in ((2, (9, 31) if quick else (315, 999)), (3, (4, 10) if quick else (45, 99))):
        heats = [Heat(cells, dim) for cells in sizes]
        steppers = [with_multigrid(heat) for heat in heats]
        small, large = STEPS * side_by_side([*map(iter, steppers)], STEPS)
        counts = [s.stats.linear_iterations / (STEPS + s.stats.start_solves) for s in steppers]
        yield (
            f"multigrid in {dim}D, from {heats[0].dofs:,} to {heats[1].dofs:,} dofs",
            f"{large / small:.1f} times the time ({small:.1f} and {large:.1f} s; "
            f"{counts[0]:.0f} and {counts[1]:.0f} iterations a step)",
        )


def more_ranks(quick, environment):
    cells = 20 if quick else 999
    times = [float(on_ranks(ranks, environment, __file__, cells)) for ranks in (1, 2)]
    yield (
        f"2 ranks against 1, multigrid, {(cells + 1) ** 2:,} dofs",
        f"{times[0] / times[1]:.2f} times faster ({times[0]:.1f} and {times[1]:.1f} s)",
    )


if __name__ == "__main__":
    stepper = with_multigrid(Heat(int(sys.argv[1])))
    MPI.COMM_WORLD.barrier()
    time = seconds(stepper.solve)
    if MPI.COMM_WORLD.rank == 0:
        print(time)
