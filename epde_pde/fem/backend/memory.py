"""Memory: refusing a history that cannot fit, and letting go of what is done with."""

from __future__ import annotations

import resource
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from epde_pde.fem.backend.parallel import MpiCommunicator

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(entries: int, vectors: int, comm: MpiCommunicator) -> None:
    """Raise MemoryError on all ranks unless each has room for its number of ``entries``."""
    process = psutil.Process().memory_info()
    own_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    own_room = own_limit - process.vms if own_limit != resource.RLIM_INFINITY else float("inf")
    node_room = min(psutil.virtual_memory().available, _container_limit() - process.rss)
    ranks = comm.mpi.allgather((MPI.Get_processor_name(), 8 * entries, own_room, node_room))

    by_node: dict[str, int] = {}
    for node, size, _, _ in ranks:
        by_node[node] = by_node.get(node, 0) + size
    for node, size, own_room, node_room in ranks:
        for needed, room in ((size, own_room), (by_node[node], node_room)):
            if needed > room:
                raise MemoryError(
                    f"The history of {vectors} vectors needs {needed / 2**30:.3g} GiB, but only "
                    f"{max(room, 0) / 2**30:.3g} GiB are free. Shrink it with a larger rtol, a "
                    "lower order, a rule with fewer modes or a coarser mesh, or use more nodes."
                )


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


def _container_limit() -> float:
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            return int(Path(path).read_text())
    return float("inf")
