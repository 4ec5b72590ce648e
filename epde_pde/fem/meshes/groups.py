"""The groups of a file, as tables of the entities that the mesh really has."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.content import Content, Marks
from epde_pde.fem.meshes.survey import Survey

ROW = np.dtype([("key", "u8"), ("tag", "i4"), ("layer", "i4"), ("shown", "?")])


class Index(NamedTuple):
    """What all ranks know of the groups of one dimension.

    Attributes
    ----------
    layers
        The name of each layer of tags, and whether it is in use. Others are known only by name.
    tags, names
        The tags in use that have an entity, and the tag of each name.
    """

    layers: list[tuple[str, bool]]
    tags: list[int]
    names: dict[str, int]


class Groups:
    """For each dimension, an `Index` and a table with a `ROW` for each entity in each group.

    A table is sorted by key. Of an entity's rows, one at most is ``shown`` in the mesh tags.
    """

    def __init__(self, content: Content, survey: Survey, wanted: Collection[str]) -> None:
        self._survey, self._wanted = survey, wanted
        self.doubts: list[str] = []
        self.names, marks = dict(content.names), list(content.marks)
        layers = [*dict.fromkeys(each.layer for each in marks if each.layer)]
        if unknown := [name for name in wanted if name not in layers]:
            raise ValueError(f"tags must be among the file's {layers}, but has {unknown[0]!r}.")
        self._number(content.cell_sets, marks)
        self._number(self._boundaries_of(content), marks)
        self.tables: dict[int, Array] = {}
        self.indices: dict[int, Index] = {}
        for dim in range(survey.cells.dim, -1, -1):
            if own := [each for each in marks if each.cells.dim == dim and len(each.tags)]:
                self._tabulate(dim, own)

    def _number(self, sets: dict[str, list[Cells]], marks: list[Marks]) -> None:
        """Give each named set a new tag. Sets with the same members share one."""
        last = max((int(each.tags.max(initial=0)) for each in marks), default=0)
        known: dict[tuple[int, bytes], int] = {}
        for name, blocks in sets.items():
            for dim in sorted({cells.dim for cells in blocks if len(cells.nodes)}):
                own = [cells for cells in blocks if cells.dim == dim]
                members = dim, np.unique(np.concatenate([cells.keys() for cells in own])).tobytes()
                if members not in known:
                    last = known[members] = last + 1
                    marks += [Marks(cells, np.full(len(cells.nodes), last)) for cells in own]
                self.names[name, dim] = known[members]

    def _boundaries_of(self, content: Content) -> dict[str, list[Cells]]:
        """Return the outer facets within each set of nodes, or else its points."""
        if not content.node_sets:
            return {}
        survey, found = self._survey, {}
        outer, whole = map(survey.in_the_file, (survey.outer_facets(), survey.cells))
        for name, nodes in content.node_sets.items():
            inside = np.zeros(len(content.points) + 1, bool)
            inside[nodes] = True
            # A set may only repeat the nodes of a set of cells, or list all nodes.
            blocks = content.cell_sets.get(name) or [whole]
            if all(inside[c.vertices[:9]].all() and inside[c.vertices].all() for c in blocks):
                continue
            facets = outer.chosen(inside[outer.nodes].all(axis=1))
            points = Cells("point", survey.vertices_among(nodes[nodes >= 0])[:, None])
            found[name] = [facets if len(facets.nodes) else points]
        return found

    def _tabulate(self, dim: int, marks: list[Marks]) -> None:
        layers = [*dict.fromkeys(each.layer for each in marks)]
        counts = [len(each.tags) for each in marks]
        table = np.zeros(sum(counts), ROW)
        table["key"] = np.concatenate(
            [self._survey.renumbered(each.cells).keys() for each in marks]
        )
        table["tag"] = np.concatenate([each.tags for each in marks])
        table["layer"] = np.repeat([layers.index(each.layer) for each in marks], counts)
        table = table[np.argsort(table["key"])]
        names = {name: tag for (name, own), tag in self.names.items() if own == dim}
        present = self._survey.has(dim, table["key"])
        self._doubt_strays(dim, table[~present], layers, names)
        table = table[present]
        in_use = self._layers_in_use(dim, table, layers)
        rows = np.flatnonzero(np.array(in_use)[table["layer"]])
        table["shown"][rows[self._smallest_groups(dim, table[rows])]] = True
        tags = np.unique(table["tag"][rows]).tolist()
        self.tables[dim] = table
        self.indices[dim] = Index(list(zip(layers, in_use, strict=True)), tags, names)

    def _doubt_strays(
        self, dim: int, strays: Array, layers: list[str], names: dict[str, int]
    ) -> None:
        if not len(strays):
            return
        called = {tag: repr(name) for name, tag in names.items()}
        counts = Counter(zip(strays["layer"].tolist(), strays["tag"].tolist(), strict=True))
        listed = [
            f"{count} of {called.get(tag) or f'the tag {tag}'}"
            + (f" in {layers[layer]!r}" if layers[layer] else "")
            for (layer, tag), count in sorted(counts.items())
        ]
        self.doubts.append(
            f"has tagged elements of dimension {dim} that are not part of its mesh, and are left "
            f"out: {', '.join(listed[:20])}{', …' * (len(listed) > 20)}. In Gmsh, embed them in "
            "the geometry, and put all cells around them in a physical group."
        )

    def _layers_in_use(self, dim: int, table: Array, layers: list[str]) -> list[bool]:
        """Use those that are wanted, or else all that clash with no earlier one."""
        chosen = [layer in self._wanted for layer in layers]
        in_use, taken = [], table[:0]
        for number in range(len(layers)):
            rows = table[table["layer"] == number] if len(layers) > 1 else table[:0]
            clashes = any(np.isin(rows[column], taken[column]).any() for column in ("key", "tag"))
            in_use.append(chosen[number] if any(chosen) else not clashes)
            taken = np.concatenate([taken, rows]) if in_use[-1] else taken
        if not any(chosen) and not all(in_use):
            left = [layer for layer, used in zip(layers, in_use, strict=True) if not used]
            self.doubts.append(
                f"has several sets of tags of dimension {dim}. The mesh tags hold {layers[0]!r}, "
                f"and not {left}. Choose with tags=, or call boundary or region with such a name."
            )
        return in_use

    def _smallest_groups(self, dim: int, table: Array) -> Array:
        """Return one row for each entity."""
        keys, tags = table["key"], table["tag"]
        repeats = keys[1:] == keys[:-1]
        if (repeats & (tags[1:] != tags[:-1])).any():
            self.doubts.append(
                f"has groups of dimension {dim} that overlap. The tags hold one value for each "
                "entity, that of its smallest group; boundary(name) and region(name) give a whole "
                "group."
            )
            _, numbers, sizes = np.unique(tags, return_inverse=True, return_counts=True)
            order = np.lexsort((tags, sizes[numbers], keys))
        else:
            order = np.arange(len(keys))
        return order[np.append(True, ~repeats)[: len(order)]]
