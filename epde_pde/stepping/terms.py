"""A term of an equation: a memory, and the vector that it acts on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from epde_pde.checks import Array
from epde_pde.memories.memory import Memory

Index = slice | Array


def is_whole(index: Index) -> bool:
    """Say whether ``index`` is the one that takes all entries, however many there are."""
    return isinstance(index, slice) and index == slice(None)


class Operand(ABC):
    """A vector x(t, u) of any length. Its methods take one u, or one for each stage in a row."""

    is_unknown = False  # whether x is u itself

    def at(self, times: Array) -> Self:
        """Return the operand at the stages of a step. Until then it is that of the start."""
        return self

    @abstractmethod
    def values(self, u: Array) -> Array:
        """Return x(u)."""

    def variation(self, u: Array, change: Array) -> Array:
        """Return x(u + change) − x(u)."""
        return self.values(u + change) - self.values(u)

    def excess(self, u: Array, values: Array) -> Array:
        """Return x(u) − ``values``."""
        return self.values(u) - values

    def place(self, values: Array, u: Array) -> None:  # noqa: B027
        """Alter ``u`` so that x takes these ``values``, if that is easy. It only saves digits."""

    @abstractmethod
    def embed(self, errors: Array) -> Array:
        """Return errors of u that count as much in the norm as these errors of x."""


class Entries(Operand):
    """Some entries of an unknown of this ``length``."""

    def __init__(self, index: Index, length: int) -> None:
        self.index, self._length, self.is_unknown = index, length, is_whole(index)

    def values(self, u: Array) -> Array:
        return u[..., self.index]

    def variation(self, u: Array, change: Array) -> Array:
        return change[..., self.index]

    def place(self, values: Array, u: Array) -> None:
        u[..., self.index] = values

    def embed(self, errors: Array) -> Array:
        if errors.shape[-1] == self._length:
            return errors
        whole = np.zeros((*errors.shape[:-1], self._length), errors.dtype)
        whole[..., self.index] = errors
        return whole


class Term(NamedTuple):
    """An operator's ``memory``, applied to an ``operand`` with these initial ``derivatives``."""

    memory: Memory
    operand: Operand
    derivatives: Array  # x', x'', ..., one in each row

    def origin(self, initial: Array) -> Array:
        """Return the vector to which the modes add, if the unknown begins at ``initial``."""
        values = self.operand.values(initial)
        return values if self.memory.keeps_initial_value else np.zeros_like(values)
