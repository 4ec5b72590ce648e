"""The groups of a file, as tables of the entities that the mesh really has."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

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
        self._minor, self._short_names = (
            content.minor_sets | _face_sets(content),
            content.short_names,
        )
        self._minor_layers: set[str] = set()
        sets = sorted(content.cell_sets.items(), key=lambda item: item[0] in self._minor)
        self._number([*sets, *self._boundaries_of(content)], marks)
        layers = [*dict.fromkeys(each.layer for each in marks if each.layer)]
        if unknown := [name for name in wanted if name not in layers]:
            raise ValueError(f"tags must be among the file's {layers}, but has {unknown[0]!r}.")
        self.tables: dict[int, Array] = {}
        self.indices: dict[int, Index] = {}
        marked = {(m.cells.dim, tag) for m in marks for tag in np.unique(m.tags).tolist()}
        if empty := [name for (name, dim), tag in self.names.items() if (dim, tag) not in marked]:
            self.doubts.append(f"has groups with no element: {_listed(empty)}.")
        for dim in range(survey.cells.dim, -1, -1):
            if own := [each for each in marks if each.cells.dim == dim and len(each.tags)]:
                self._tabulate(dim, own)

    def _number(self, sets: list[tuple[str, list[Cells]]], marks: list[Marks]) -> None:
        """Give each named set a new tag. Sets with the same members share one."""
        last = max((int(each.tags.max(initial=0)) for each in marks), default=0)
        known: dict[tuple[int, bytes], int] = {}
        for name, blocks in sets:
            for dim in sorted({cells.dim for cells in blocks if len(cells.nodes)}):
                own = [cells for cells in blocks if cells.dim == dim]
                members = dim, np.unique(np.concatenate([cells.keys() for cells in own])).tobytes()
                short = self._short_names.get(name, name)
                called = name if (short, dim) in self.names else short
                layer = called if name in self._minor and dim == self._survey.cells.dim else ""
                self._minor_layers |= {layer} - {""}
                if members not in known:
                    last += 1
                    marks += [Marks(cells, np.full(len(cells.nodes), last), layer) for cells in own]
                    known |= {} if layer else {members: last}
                tag = known.get(members, last)
                is_taken = self.names.get((called, dim), tag) != tag
                self.names[f"{called} (nodes)" if is_taken else called, dim] = tag

    def _boundaries_of(self, content: Content) -> Iterator[tuple[str, list[Cells]]]:
        """Yield the outer facets within each set of nodes, and its other points."""
        if not content.node_sets:
            return
        survey = self._survey
        outer, whole = map(survey.in_the_file, (survey.outer_facets(), survey.cells))
        for name, nodes in content.node_sets.items():
            inside = np.zeros(len(content.points), bool)
            inside[nodes] = True
            # A set may only repeat the nodes of a set of cells, or list all nodes.
            blocks = content.cell_sets.get(name) or [whole]
            if all(inside[c.vertices[:9]].all() and inside[c.vertices].all() for c in blocks):
                continue
            facets = outer.chosen(np.asarray(inside[outer.nodes].all(axis=1)))
            points = np.setdiff1d(survey.vertices_among(nodes), facets.nodes)
            yield name, [facets, Cells("point", points[:, None])]

    def _tabulate(self, dim: int, marks: list[Marks]) -> None:
        layers = [*dict.fromkeys(each.layer for each in marks)]
        numbers = {layer: number for number, layer in enumerate(layers)}
        keys, rows = zip(*(self._survey.keys_of(each.cells) for each in marks), strict=True)
        counts = list(map(len, keys))
        table: Array = np.zeros(sum(counts), ROW)
        table["key"] = np.concatenate(keys)
        table["tag"] = np.concatenate([m.tags[own] for m, own in zip(marks, rows, strict=True)])
        table["layer"] = np.repeat([numbers[each.layer] for each in marks], counts)
        table = table[np.argsort(table["key"])]
        names = {name: tag for (name, own), tag in self.names.items() if own == dim}
        present = self._survey.has(dim, table["key"])
        self._doubt_strays(dim, table[~present], layers, names)
        table = table[present]
        in_use = self._layers_in_use(dim, table, layers)
        for name in [name for name in names if not in_use[numbers.get(name, 0)]]:
            del names[name], self.names[name, dim]  # its tag would select nothing
        used = np.flatnonzero(np.array(in_use)[table["layer"]])
        table["shown"][used[self._smallest_groups(dim, table[used], names)]] = True
        tags = np.unique(table["tag"][used]).tolist()
        self.tables[dim] = table
        self.indices[dim] = Index(list(zip(layers, in_use, strict=True)), tags, names)

    def _doubt_strays(
        self, dim: int, strays: Array, layers: list[str], names: dict[str, int]
    ) -> None:
        if not len(strays):
            return
        called = {tag: repr(name) for name, tag in names.items()}
        counts = Counter(zip(map(int, strays["layer"]), map(int, strays["tag"]), strict=True))
        listed = [
            f"{count} of {called.get(tag) or f'the tag {tag}'}"
            + (f" in {layers[layer]!r}" if layers[layer] else "")
            for (layer, tag), count in sorted(counts.items())
        ]
        self.doubts.append(
            f"has tagged elements of dimension {dim} that are not part of its mesh, and are left "
            f"out: {_listed(listed, str)}. In Gmsh, embed them in "
            "the geometry, and put all cells around them in a physical group."
        )

    def _layers_in_use(self, dim: int, table: Array, layers: list[str]) -> list[bool]:
        """Use those that are wanted, or else all that clash with no earlier one."""
        chosen = [layer in self._wanted for layer in layers]
        if any(chosen) or len(layers) == 1:
            return chosen if any(chosen) else [True]
        entities = np.cumsum(np.diff(table["key"], prepend=table["key"][:1]) != 0)
        order = np.argsort(table["layer"], kind="stable")
        ends = np.searchsorted(table["layer"][order], np.arange(1, len(layers)))
        in_use, is_taken, values = [], np.zeros(len(table), bool), set[int]()
        for rows in np.split(order, ends):
            tags = set(np.unique(table["tag"][rows]).tolist())
            in_use.append(values.isdisjoint(tags) and not is_taken[entities[rows]].any())
            if in_use[-1]:
                is_taken[entities[rows]] = True
                values |= tags
        pairs = zip(layers, in_use, strict=True)
        if left := [layer for layer, used in pairs if not (used or layer in self._minor_layers)]:
            self.doubts.append(
                f"has several sets of tags of dimension {dim}. The mesh tags hold {layers[0]!r}, "
                f"and not {left}. Choose with tags=, or call boundary or region with such a name."
            )
        return in_use

    def _smallest_groups(self, dim: int, table: Array, names: dict[str, int]) -> Array:
        """Return one row for each entity."""
        keys, tags = table["key"], table["tag"]
        is_first = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
        if not (~is_first[1:] & (tags[1:] != tags[:-1])).any():
            return np.flatnonzero(is_first)
        _, numbers, sizes = np.unique(tags, return_inverse=True, return_counts=True)
        order = np.lexsort((tags, sizes[numbers], keys))
        tags, called = tags[order], {tag: name for name, tag in names.items()}
        losers = np.unique(tags[tags != tags[is_first][np.cumsum(is_first) - 1]]).tolist()
        listed = _listed([called.get(tag, tag) for tag in losers])
        self.doubts.append(
            f"has groups of dimension {dim} that overlap. An entity has one tag, that of its "
            f"smallest group, so the tags lack a part of {listed}. "
            "boundary(name) and region(name) give a whole group."
        )
        return order[is_first]


def _face_sets(content: Content) -> set[str]:
    """Return the sets of cells that only touch the set of nodes of the same name."""
    return {
        name
        for name, nodes in content.node_sets.items()
        if not all(np.isin(c.vertices, nodes).all() for c in content.cell_sets.get(name, ()))
    }


def _listed(things: list[Any], text: Callable[[Any], str] = repr) -> str:
    return ", ".join(map(text, things[:20])) + ", …" * (len(things) > 20)
