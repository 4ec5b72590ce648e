"""Immutable trees of data, and the one way in which they are copied elsewhere.

To undo a step, keep the old tree. To save it, or to take it into or out of a subspace, `Node.map`
lists its data, and `Node.filled` puts them into another tree of the same shape.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from epde_pde.checks import Array

Data = dict[str, Any]  # of numbers, small arrays, `Vectors` and further Data

# The roles of a field, as its metadata. Any other field is a number, a small array, or nodes.
VECTORS = {"role": "vectors"}  # a long vector, or several as rows or in a tuple
OPTIONAL = {"role": "optional"}  # nodes that a run can do without, if they were not saved whole
TRANSIENT = {"role": "transient"}  # no data: a setting, or what only saves work


class Vectors(NamedTuple):
    """``height`` rows like the operand of a ``term``, or like the unknown if that is None."""

    rows: Iterable[Array]
    height: int
    term: int | None


Transform = Callable[[Vectors], Vectors]


def unchanged(vectors: Vectors) -> Vectors:
    """The `Transform` that does nothing."""
    return vectors


@dataclass(frozen=True, kw_only=True, eq=False)
class Node:
    """A part of a tree. Nothing may alter its arrays. If it has a ``term``, so have its vectors."""

    def map(self, transform: Transform = unchanged) -> Data:
        """Return the data of this tree, with ``transform`` applied to all its long vectors."""
        data = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.metadata == VECTORS:
                data[field.name] = transform(self._vectors([value] if _is_row(value) else value))
            elif field.metadata != TRANSIENT and value is not None:
                data[field.name] = _mapped(value, transform)
        return data

    def filled(self, data: Data, transform: Transform = unchanged) -> Self:
        """Return a tree like this one that holds ``data``, with ``transform`` applied to them.

        A missing entry raises `KeyError`, unless its field is optional or has a default.
        """
        changes = {}
        for field in fields(self):
            name, own = field.name, getattr(self, field.name)
            if field.metadata == OPTIONAL:
                with suppress(KeyError):
                    changes[name] = own and _filled(own, data[name], transform)
            elif field.metadata == VECTORS:
                changes[name] = _shaped_like(own, transform(self._vectors(data[name])).rows)
            elif field.metadata != TRANSIENT and (name in data or field.default is MISSING):
                changes[name] = _filled(own, data[name], transform)
        return replace(self, **changes)

    def _vectors(self, rows: Any) -> Vectors:
        term = getattr(self, "term", None)
        return rows if isinstance(rows, Vectors) else Vectors(rows, len(rows), term)


def _is_row(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1


def _shaped_like(own: Any, rows: Iterable[Array]) -> Any:
    if isinstance(own, tuple):
        return tuple(np.array(row) for row in rows)  # a view would keep the others alive
    array = rows if isinstance(rows, np.ndarray) else np.array(list(rows))
    return array[0] if _is_row(own) else array


def _holds_nodes(value: Any) -> bool:
    return isinstance(value, tuple) and bool(value) and isinstance(value[0], Node)


def _mapped(value: Any, transform: Transform) -> Any:
    if _holds_nodes(value):
        return {str(number): node.map(transform) for number, node in enumerate(value)}
    if isinstance(value, tuple):
        return np.array(value)
    return value.map(transform) if isinstance(value, Node) else value


def _filled(own: Any, data: Any, transform: Transform) -> Any:
    if _holds_nodes(own):
        return tuple(node.filled(data[str(number)], transform) for number, node in enumerate(own))
    if isinstance(own, tuple):
        return tuple(data.tolist())
    return own.filled(data, transform) if isinstance(own, Node) else data
