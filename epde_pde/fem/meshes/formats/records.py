"""Flat streams of numbers, as text or binary, that hold records of changing length."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array


def parsed(text: str | bytes, dtype: type = float) -> Array:
    """Return the numbers in ``text``, which white space sets apart."""
    if not text.strip():
        return np.zeros(0, dtype)
    with warnings.catch_warnings(action="error", category=DeprecationWarning):  # NumPy 1 only warns
        return np.fromstring(text, dtype, sep=" ")


def like_records(stream: Array, start: int, width: int, header: Sequence[int]) -> Array:
    """Return the record at ``start``, and all that follow with the same ``header`` columns."""
    most, columns = (len(stream) - start) // width, list(header)
    if most < 1:
        raise ValueError("its last record is cut short")
    rows, count = stream[start : start + most * width].reshape(most, width), 1
    while count < most:  # looking ahead by no more than is known keeps the time linear
        unlike = (rows[count : 4 * count, columns] != rows[0, columns]).any(axis=1)
        if unlike.any():
            return rows[: count + unlike.argmax()]
        count *= 4
    return rows


class Stream:
    """Hands out the numbers of a text, or of binary ``data`` in the byte ``order`` "<" or ">"."""

    def __init__(self, data: bytes, order: str | None, dtype: type = float) -> None:
        self._order, self._place = order, 0
        self._data = np.frombuffer(data, np.uint8) if order else parsed(data, dtype)

    def take(self, kind: str, count: int) -> Array:
        """Return the next numbers, which in binary have a ``kind`` like "i4" or "f8"."""
        start = self._place
        self._place += int(count) * (int(kind[1:]) if self._order else 1)
        if not start <= self._place <= len(self._data):
            raise ValueError("a section is shorter than it says")
        values = self._data[start : self._place]
        values = values.view(self._order + kind) if self._order else values
        return values.astype(float if kind[0] == "f" else np.int64, copy=False)

    def finish(self) -> None:
        """Make sure that no numbers are left, but only a binary section's line end."""
        left = self._data[self._place :]
        if left.tobytes().strip() if self._order else len(left):
            raise ValueError("a section is longer than it says")

    def one(self, kind: str) -> int:
        """Return the next whole number."""
        return int(self.take(kind, 1)[0])

    def numbered_rows(self, count: int, width: int) -> tuple[Array, Array]:
        """Return the numbers and the floats of the next rows, each an "i4" and ``width`` floats."""
        if not self._order:
            rows = self.take("f8", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        record = np.dtype([("number", self._order + "i4"), ("x", self._order + "f8", (width,))])
        records = np.frombuffer(self._data, record, count, self._place)
        self._place += records.nbytes
        return records["number"].astype(np.int64), records["x"].astype(float)
