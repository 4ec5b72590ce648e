"""What a mesh file holds, whatever its format."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells


class Refusal(Exception):
    """A file that cannot be read. The text goes on from the file's name, and says why."""


class Marks(NamedTuple):
    """A tag for each of some ``cells``. A file may hold several named layers of tags."""

    cells: Cells
    tags: Array
    layer: str = ""


def check_count(things: str, stated: int, found: int) -> None:
    """Refuse a file that holds another number of ``things`` than it states."""
    if stated != found:
        raise Refusal(
            f"is truncated or damaged: it states {stated} {things}, but holds {found}. Correct "
            "that count, or export it again."
        )


@dataclass
class Content:
    """The ``points`` and the ``cells`` of all dimensions, which may recur, and their groups.

    Attributes
    ----------
    names
        The tag of each (name, dimension).
    cell_sets, node_sets
        Groups that have a name but no tag.
    minor_sets
        Those sets of cells that get no tag if they overlap another.
    short_names
        For some sets, a name that they share. In each dimension, the first of them takes it.
    model_dim
        The dimension of the geometry, if the file says so.
    doubts
        What the user must be warned of. Each goes on from the file's name.
    """

    points: Array
    cells: list[Cells] = field(default_factory=list)
    marks: list[Marks] = field(default_factory=list)
    names: dict[tuple[str, int], int] = field(default_factory=dict)
    cell_sets: dict[str, list[Cells]] = field(default_factory=dict)
    node_sets: dict[str, Array] = field(default_factory=dict)
    minor_sets: set[str] = field(default_factory=set)
    short_names: dict[str, str] = field(default_factory=dict)
    model_dim: int | None = None
    doubts: list[str] = field(default_factory=list)

    def add_attribute(self, name: str, blocks: list[Cells], values: list[Array]) -> None:
        """Take an attribute of some cells for a layer of tags, if it is made of whole numbers."""
        if name in ("gmsh:geometrical", "vtkGhostType") or name.startswith("vtkOriginal"):
            return
        marks = []
        for cells, tags in zip(blocks, values, strict=True):
            if tags is None or tags.size != len(cells.nodes) or tags.dtype.kind not in "biuf":
                return
            tags = tags.ravel()
            # Gmsh's 0 means no group, as does the largest size_t of legacy FEniCS.
            tagged = (tags != 0) if name == "gmsh:physical" else ~np.isin(tags, _UNMARKED)
            tags = tags[tagged].astype(float)
            if not (tags == np.round(tags)).all():
                return
            if not (np.abs(tags) < 2**31).all():
                if values[0].dtype.kind in "iu":
                    self.doubts.append(f"has values in {name!r} that are too large to be tags.")
                return
            marks.append(Marks(cells.chosen(tagged), tags.astype(int), name))
        self.marks = marks + self.marks if name == "gmsh:physical" else self.marks + marks


_UNMARKED = [2.0**32 - 1, 2.0**64]


class Numbering:
    """Finds the row of each thing that a file calls by a number; those may have any gaps."""

    def __init__(self, numbers: Array) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        self._gapless = bool((np.diff(self._sorted) == 1).all())

    def __call__(self, numbers: Array) -> Array:
        """Return their rows, with −1 for those that do not exist."""
        if not len(self._sorted):
            return np.full(numbers.shape, -1)
        known = self._sorted
        places = numbers - known[0] if self._gapless else np.searchsorted(known, numbers)
        places = np.clip(places, 0, len(known) - 1)
        return np.where(known[places] == numbers, self._order[places], -1)
