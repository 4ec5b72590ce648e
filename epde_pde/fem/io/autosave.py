"""Checkpoints at an interval, and when a batch scheduler ends the job."""

from __future__ import annotations

import math
import signal
import threading
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NoReturn

import numpy as np

from epde_pde.checks import positive_number, whole_number
from epde_pde.errors import ConvergenceError
from epde_pde.fem.backend.exits import Terminated
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.stepping.integrators.driver import Moment, Observer

_DEFAULT_SECONDS = 600.0


class Autosave(Observer):
    """Decides, for all ranks at once, when to ``save`` and when to stop."""

    needs_each_step = True

    def __init__(
        self, save: Callable[[], None], path: Path, seconds: Any, steps: Any, comm: MpiCommunicator
    ) -> None:
        if seconds is None and steps is None:
            seconds = _DEFAULT_SECONDS
        self._write, self._comm = save, comm
        self._seconds = math.inf if seconds is None else positive_number("seconds", seconds)
        self._steps = math.inf if steps is None else whole_number("steps", steps, 1, 10**9)
        comm.on_root(lambda: _check_writable(path))
        self._last_time, self._unsaved = time.monotonic(), 0
        self._notice = _TerminationNotice()
        weakref.finalize(self, self._notice.release)

    def release_signal(self) -> None:
        """Give SIGTERM back to its earlier handler."""
        self._notice.release()

    def observe(self, moment: Moment) -> None:
        """Save if that is due, and exit if SIGTERM has reached any rank."""
        if not moment.ends_step:
            return
        self._notice.listen()  # again, if a finished run was extended
        self._unsaved += 1
        late = time.monotonic() - self._last_time >= self._seconds
        late, terminated = self._comm.maximum(np.array([late, self._notice.received]))
        if late or terminated or self._unsaved >= self._steps:
            self._save()
        if terminated:
            self._notice.exit()

    def fail(self, error: ConvergenceError) -> None:
        self._save()
        self.release_signal()

    def finish(self) -> None:
        """Save what is new at the end of the run, and stop holding SIGTERM back."""
        if self._unsaved:
            self._save()
        self.release_signal()

    def _save(self) -> None:
        self._write()
        self._last_time, self._unsaved = time.monotonic(), 0


class _TerminationNotice:
    """Holds SIGTERM back until the step is done.

    Only the main thread can remove a handler, and only the latest one. So a notice that is
    released may stay installed for a while, and then passes the signal on.
    """

    def __init__(self) -> None:
        self.received = self._holding = self._exit_is_due = False
        self._earlier: Any = None
        self.listen()

    def __call__(self, number: int, frame: Any) -> None:
        earlier = self._earlier
        _remove_released_notices()
        if self._exit_is_due:
            self._exit_is_due = False
            raise Terminated
        if self._holding:
            self._note()
        elif callable(earlier):
            earlier(number, frame)
        elif earlier == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, earlier)
            signal.raise_signal(signal.SIGTERM)

    def listen(self) -> None:
        self._holding = True
        if self._earlier is None and _on_main_thread():
            self._earlier = signal.signal(signal.SIGTERM, self) or signal.SIG_DFL

    def release(self) -> None:
        self._holding = False
        if _on_main_thread():
            _remove_released_notices()
        if self.received:
            self.received = False
            _signal_main_thread()

    def exit(self) -> NoReturn:
        """End the program. By itself, a SystemExit on another thread would end only that."""
        self.received = False
        self._exit_is_due = not _on_main_thread() and self._earlier is not None
        self.release()
        if self._exit_is_due:
            _signal_main_thread()
        raise Terminated

    def _note(self) -> None:
        self.received |= self._holding
        if isinstance(self._earlier, _TerminationNotice):
            self._earlier._note()


def _remove_released_notices() -> None:
    while isinstance(last := signal.getsignal(signal.SIGTERM), _TerminationNotice):
        if last._holding:
            break
        signal.signal(signal.SIGTERM, last._earlier)
        last._earlier = None


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _signal_main_thread() -> None:
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _check_writable(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"path must name a file, but {path} is a folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=path.parent).close()
