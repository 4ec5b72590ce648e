"""The processes that share an unknown."""

from __future__ import annotations

from typing import Any

from epde_pde.checks import Array
from epde_pde.errors import AccuracyWarning, warn


class Communicator:
    """The processes that each hold a part of the unknown. This one works alone."""

    def maximum(self, values: Array) -> Array:
        """Return the entrywise maximum over all processes."""
        return values

    def sum(self, values: Array) -> Array:
        """Return the entrywise sum over all processes."""
        return values

    def broadcast(self, value: Any) -> Any:
        """Return the first process's ``value``."""
        return value

    def warn(self, message: str, category: type[Warning] = AccuracyWarning) -> None:
        """Give a warning, from one process."""
        warn(message, category)
