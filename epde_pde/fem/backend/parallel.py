"""Acting as one across MPI ranks: in decisions, in failure and in clean-up."""

from __future__ import annotations

import copy
import pickle
import time
import traceback
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import AccuracyWarning, warn
from epde_pde.fem.backend.exits import PATIENCE, abort, end_job_with_any_rank
from epde_pde.stepping.communicator import Communicator

Result = TypeVar("Result")


class MpiCommunicator(Communicator):
    """The ranks of a communicator. Every method is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.rank, self.size = comm.rank, comm.size
        self._owned: list[Any] = []
        if MPI.COMM_WORLD.size > 1:
            end_job_with_any_rank()
        # A copy, so that our messages never meet those of a user's callback.
        self.mpi = comm.Dup() if self.size > 1 else MPI.COMM_SELF
        self._finalizer = weakref.finalize(self, _releaser(self.mpi, self._owned))
        self._finalizer.atexit = False

    def own(self, petsc_object: Result) -> Result:
        """Have ``petsc_object`` destroyed once every rank has dropped this communicator."""
        self._owned.append(petsc_object)
        return petsc_object

    def disown(self, petsc_object: Any) -> None:
        """Destroy one such object now."""
        self._owned[:] = [each for each in self._owned if each is not petsc_object]
        petsc_object.destroy()

    def branch(self) -> MpiCommunicator:
        """Return the same ranks as an owner of its own, which `disown` can destroy."""
        branch = copy.copy(self)
        branch._owned = []
        return self.own(branch)

    def destroy(self) -> None:
        """Destroy all that this branch owns."""
        while self._owned:
            self._owned.pop().destroy()

    def maximum(self, values: Array) -> Array:
        return self._reduced(values, MPI.MAX)

    def sum(self, values: Array) -> Array:
        return self._reduced(values, MPI.SUM)

    def any(self, flag: Any) -> bool:
        """Say whether ``flag`` holds on some rank."""
        return bool(self.maximum(np.array([bool(flag)]))[0]) if self.size > 1 else bool(flag)

    def broadcast(self, value: Any) -> Any:
        return self.mpi.bcast(value) if self.size > 1 else value

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block whose exception, on any rank, is raised on all of them."""
        if self.size == 1:
            yield
            return
        failed_rank = np.array([-1])
        try:
            yield
        except BaseException as error:
            failed_rank[0] = self.rank
            request = self.mpi.Iallreduce(MPI.IN_PLACE, failed_rank, MPI.MAX)
            deadline = time.monotonic() + PATIENCE
            while not request.Test():
                if time.monotonic() > deadline:  # they wait for us in a call that we left
                    traceback.print_exception(error)
                    abort()
            self.mpi.bcast(_portable(error, self.rank), failed_rank[0])
            raise
        self.mpi.Iallreduce(MPI.IN_PLACE, failed_rank, MPI.MAX).Wait()
        if failed_rank[0] >= 0:
            raise self.mpi.bcast(None, failed_rank[0])

    def on_root(self, action: Callable[[], Result]) -> Result | None:
        """Run ``action`` on rank 0 alone, and raise its exception on every rank."""
        result = None
        try:
            if self.rank == 0:
                result = action()
        except BaseException as error:
            self.broadcast(_portable(error, 0))
            raise
        if (failure := self.broadcast(None)) is not None:
            raise failure
        return result

    def warn(self, message: str, category: type[Warning] = AccuracyWarning) -> None:
        self.on_root(lambda: warn(message, category))

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Run checks that every rank repeats: `together`, with warnings from rank 0 only."""
        with (
            self.together(),
            warnings.catch_warnings(action="ignore") if self.rank else nullcontext(),
        ):
            yield

    def _reduced(self, values: Array, operation: MPI.Op) -> Array:
        if self.size > 1:
            values = np.array(values, dtype=complex if np.iscomplexobj(values) else float)
            self.mpi.Allreduce(MPI.IN_PLACE, values, operation)
        return values


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep NumPy from starting a thread for each core on each rank."""
    return (
        _thread_pools().limit(limits=1, user_api="blas")
        if MPI.COMM_WORLD.size > 1
        else nullcontext()
    )


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _portable(error: BaseException, rank: int) -> BaseException:
    """Return a copy of ``error`` for the other ranks, with its traceback as a note."""
    try:
        twin = pickle.loads(pickle.dumps(error))
    except Exception:
        twin = RuntimeError(f"{type(error).__name__}: {error}")
    twin.add_note(f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return twin


# For each group of ranks: the communicators dropped here, by number, and the next number.
_dropped: dict[tuple[int, ...], dict[int, Callable[[], None]]] = {}
_next_number: dict[tuple[int, ...], int] = {}


def _releaser(comm: MPI.Comm, owned: list[Any]) -> Callable[[], None]:
    """Return what to call when ``comm`` is dropped, and release earlier ones of the same ranks.

    Destroying a parallel object is collective, but each rank collects its garbage when it likes.
    So a dropped one waits until the same ranks make a new one, and agree that it is gone.
    """

    def release() -> None:
        while owned and not PETSc.Sys.isFinalized():
            owned.pop().destroy()
        if comm != MPI.COMM_SELF:
            comm.Free()

    if comm == MPI.COMM_SELF:
        return release
    group = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    waiting = _dropped.setdefault(group, {})
    for gone in sorted(set.intersection(*comm.allgather(set(waiting)))):
        waiting.pop(gone)()
    number = _next_number[group] = _next_number.get(group, 0) + 1
    return lambda: waiting.update({number: release})
