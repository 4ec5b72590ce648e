"""What the user has done to the data during a run, so that the backward pass can undo it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple
from zlib import crc32

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.adjoint.derivatives import Target
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.changes import values_of
from epde_pde.fem.forms.data import MovingData

_CHECKED_TIMES = 32  # at which ``update`` is called again, to see that it repeats itself
_NUDGE = 1e-3


class _Record(NamedTuple):
    t: float | None
    epoch: int
    checksums: list[int]


class DataLog:
    """Follows the ``data``, and some ``further`` arrays. Each change by hand begins an `epoch`.

    What moves by ``t`` or ``update`` is not kept, as it can be made again.
    """

    def __init__(self, data: MovingData, further: Iterable[Array], comm: MpiCommunicator) -> None:
        self._data, self._comm, self._arrays = data, comm, [*data.given_arrays(), *further]
        self._left: list[Array] = []
        self._undoings: list[list[tuple[Array, Array]]] = []
        self._records: list[_Record] = []
        self._shown_epoch = 0

    @property
    def epoch(self) -> int:
        """How often the data have been changed by hand."""
        return len(self._undoings)

    @property
    def entries(self) -> int:
        """How many numbers it holds."""
        return sum(old.size for undoing in self._undoings for _, old in undoing)

    def resume(self) -> None:
        """Note what the user has changed since the last `pause`."""
        if self._comm.any(undoing := self._changes()):
            self._undoings.append(undoing)

    def pause(self) -> None:
        """Note the data, as the user gets a turn."""
        self._left = [array.copy() for array in self._arrays]

    def note_step(self) -> None:
        """Note what the data have been in a step."""
        data, is_new = self._data, not self._records or self._records[-1].epoch != self.epoch
        if is_new or data.calls_user:
            self._records.append(_Record(data.time, self.epoch, self._checksums()))

    @contextmanager
    def rewinding(self) -> Iterator[None]:
        """Begin with the data that the last step has left, and put the present ones back after."""
        with kept(self._arrays):
            for array, old in self._changes():
                array[...] = old
            self._shown_epoch = self.epoch
            self.go_back_to(self._records[-1].epoch if self._records else 0)
            self._data.note_user_turn()
            try:
                yield
            finally:
                self._data.note_user_turn()

    def go_back_to(self, epoch: int) -> None:
        """While `rewinding`, undo the changes that came after this ``epoch``."""
        while self._shown_epoch > epoch:
            self._shown_epoch -= 1
            for array, old in self._undoings[self._shown_epoch]:
                array[...] = old
            self._data.note_user_turn()

    def was_changed(self, source: Target) -> bool:
        """Say whether a constant or function has had several values in the steps."""
        places = self._places_of([source])
        seen = {tuple(record.checksums[n] for n in places) for record in self._records}
        return self._comm.any(len(seen) > 1)

    def check_callbacks(self, controls: Sequence[Target]) -> None:
        """Refuse Python functions that do not repeat themselves, or that pass a control on."""
        if not self._data.calls_user:
            return
        own, arrays = self._places_of(controls), [values_of(each) for each in controls]
        for is_nudged, mend in enumerate((_NOT_REPEATED, _HIDDEN_CONTROL)):
            with self.rewinding(), kept(arrays):
                for array in arrays if is_nudged else ():
                    array += _NUDGE * np.where(array, array, 1.0)
                nudged, stride = self._checksums(), len(self._records) // _CHECKED_TIMES + 1
                for t, epoch, checksums in self._records[::-stride]:
                    if t is None:
                        continue
                    self.go_back_to(epoch)
                    self._data.call_user(t)
                    expected = [nudged[n] if n in own else x for n, x in enumerate(checksums)]
                    if self._comm.any(self._checksums() != expected):
                        raise ValueError(mend.format(t=t))

    def _changes(self) -> list[tuple[Array, Array]]:
        pairs = zip(self._arrays, self._left, strict=False)
        return [(new, old) for new, old in pairs if not np.array_equal(new, old, equal_nan=True)]

    def _places_of(self, sources: Sequence[Target]) -> list[int]:
        own = [values_of(each) for each in sources]
        shared = (any(np.may_share_memory(array, x) for x in own) for array in self._arrays)
        return [number for number, is_shared in enumerate(shared) if is_shared]

    def _checksums(self) -> list[int]:
        return [crc32(each.ravel()) for each in (*self._arrays, *self._data.boundary.called())]


_NOT_REPEATED = (
    "The backward pass calls update and the functions in bcs again, but at t = {t:.6g} they give "
    "other data than in the run. Let them set all their values from the time alone. Write what "
    "depends on u into the form, and change anything else between the steps, outside them."
)
_HIDDEN_CONTROL = (
    "update, or a Python function in bcs, reads or sets a control, and gradient cannot see through "
    "it. Write that dependence in UFL, with the stepper's t."
)


@contextmanager
def kept(arrays: Iterable[Array]) -> Iterator[None]:
    """Give the ``arrays`` their present values again at the end."""
    saved = [(array, array.copy()) for array in arrays]
    try:
        yield
    finally:
        for array, values in saved:
            array[...] = values
