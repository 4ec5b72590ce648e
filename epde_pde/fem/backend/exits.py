"""Ending the whole job when one rank fails. Python would wait in MPI_Finalize for the others."""

from __future__ import annotations

import atexit
import signal
import sys
import threading
import time
from functools import cache
from typing import Any

from mpi4py import MPI

PATIENCE = 5  # seconds that a failed rank waits for the others before it ends the job


class Terminated(SystemExit):
    """The exit after SIGTERM. All ranks of a stepper raise it, so none needs to end the others."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@cache
def end_job_with_any_rank() -> None:
    """From now on, let an uncaught exception or an exit with an error status end all ranks."""
    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        try:
            report(*exception)
        finally:
            abort()

    sys.excepthook = report_and_abort
    # No hook sees SystemExit, but from Python 3.12 on we can watch it leave the outermost frame.
    if monitoring := getattr(sys, "monitoring", None):
        for tool in [tool for tool in (4, 3) if monitoring.get_tool(tool) is None][:1]:
            monitoring.use_tool_id(tool, "epde_pde")
            monitoring.register_callback(tool, monitoring.events.PY_UNWIND, _note_exit)
            monitoring.set_events(tool, monitoring.events.PY_UNWIND)


def abort() -> None:
    """End all ranks now."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.5)  # mpiexec drops output that it has not yet forwarded
    MPI.COMM_WORLD.Abort(1)


def _note_exit(code: Any, offset: int, error: BaseException) -> None:
    failed = isinstance(error, SystemExit) and error.code not in (None, 0)
    if (
        failed
        and not _follows_termination(error)
        and not sys._getframe(1).f_back
        and threading.current_thread() is threading.main_thread()
    ):
        atexit.register(_set_deadline)


def _follows_termination(error: BaseException | None) -> bool:
    """The user may have caught `Terminated`, and exit with a status of their own."""
    return error is not None and (
        isinstance(error, Terminated) or _follows_termination(error.__context__)
    )


def _set_deadline() -> None:
    """If all ranks are leaving, they do so in peace. Else this one dies, and mpiexec sees that."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(PATIENCE)
