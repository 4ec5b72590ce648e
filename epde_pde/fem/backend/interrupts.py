"""Ctrl-C, held back until all ranks have finished the step."""

from __future__ import annotations

import signal
import threading
from types import FrameType
from typing import Any

from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.stepping.integrators.driver import Observer


class HeldInterrupt(Observer):
    """Within this context, SIGINT waits for the next `tick`. A second one does not wait."""

    def __init__(self, comm: MpiCommunicator) -> None:
        self._comm, self._holding, self._received = comm, False, False
        self._handler: Any = None

    def __enter__(self) -> HeldInterrupt:
        handler = signal.getsignal(signal.SIGINT)
        if isinstance(handler, HeldInterrupt) and handler._comm is self._comm:
            handler = handler._handler  # an exception kept it from leaving
        if callable(handler) and threading.current_thread() is threading.main_thread():
            self._handler = handler
            signal.signal(signal.SIGINT, self)
            self._holding = True
        return self

    def __exit__(self, *exception: Any) -> None:
        self._holding = False
        if self._handler:
            signal.signal(signal.SIGINT, self._handler)
        self._pass_on()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._received = self._holding and not self._received
        if not self._received:
            self._handler(number, frame)

    def tick(self, t: float) -> None:
        """Run the signal's own handler where it has arrived, and raise its exception everywhere."""
        if self._comm.any(self._received):
            with self._comm.together():
                self._pass_on()

    def _pass_on(self) -> None:
        if self._received:
            self._received = False
            self._handler(signal.SIGINT, None)
