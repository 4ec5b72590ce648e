"""Undoing a step."""

from __future__ import annotations

from collections.abc import Iterable


class Snapshot:
    """The attributes of some objects, which can be put back any number of times.

    It copies no array, so the objects must replace their arrays and lists, and never alter them.
    """

    def __init__(self, objects: Iterable[object]) -> None:
        self._saved = [(vars(each), vars(each).copy()) for each in objects]

    def restore(self) -> None:
        """Put the attributes back."""
        for attributes, saved in self._saved:
            attributes.update(saved)
