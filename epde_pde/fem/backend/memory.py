"""Memory: refusing a history that cannot fit, and letting go of what is done with."""

from __future__ import annotations

import sys

import psutil

from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.room import check_room, rooms


def check_memory(entries: int, vectors: int, comm: MpiCommunicator) -> None:
    """Do as `check_fits` does, for a history of so many ``vectors``."""
    check_fits(
        entries,
        f"The history of {vectors} vectors",
        "Shrink it with a larger rtol, a lower order, a rule with fewer modes or a coarser mesh, "
        "or use more nodes. Under a Dt of a nonlinear expression, lower the quadrature degree.",
        comm,
    )


def check_fits(entries: int, what: str, mend: str, comm: MpiCommunicator) -> None:
    """Raise MemoryError on all ranks unless each has room for its number of ``entries``."""
    needs = comm.mpi.allgather((8 * entries, rooms(psutil.virtual_memory().available)))
    check_room(needs, what, mend)


def release_forms() -> None:
    """Undo a leak of early Python 3.13, through which UFL keeps every form that it has walked.

    There, ``singledispatchmethod`` caches its bound methods, and they keep their objects alive.
    """
    module = sys.modules.get("ufl.corealg.dag_traverser")
    walkers = [module.DAGTraverser] if module else []
    for walker in walkers:
        walkers += walker.__subclasses__()
        if cache := getattr(vars(walker).get("process"), "_method_cache", None):
            cache.clear()
