"""Signs that a sound mesh is not the one that its maker meant. Each gives a warning's text."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epde_pde.fem.meshes.cells import hashed
from epde_pde.fem.meshes.content import Content
from epde_pde.fem.meshes.survey import Survey

_GMSH_WORDS = {2: "Surface", 3: "Volume"}


def slips(content: Content, survey: Survey) -> list[str]:
    """Return all of them."""
    return [*_missing_cells(content, survey), *_seams(survey)]


def _missing_cells(content: Content, survey: Survey) -> Iterator[str]:
    dim = survey.cells.dim
    is_embedded = survey.points.shape[1] > dim
    if not any(len(marks.tags) for marks in content.marks):
        return
    if content.marks[0].layer:
        if is_embedded and len(survey.points) < 0.75 * len(content.points):
            yield (
                "seems to hold only the facets of a mesh. To join them to its cells, call "
                "read_mesh on the file of the cells, and give this one as facets=."
            )
        return
    is_closed = is_embedded and survey.facets[1].min() > 1
    if is_closed if content.model_dim is None else content.model_dim > dim:
        word, kind = _GMSH_WORDS[dim + 1], "shell" if dim == 2 else "wire"
        yield (
            f"has no cells of dimension {dim + 1}, so it is read as a {kind}. Was the Physical "
            f"{word} forgotten? Once there is a physical group, Gmsh saves only what is in one."
        )


def _seams(survey: Survey) -> Iterator[str]:
    points = survey.points[survey.is_vertex]
    boxes = np.rint((points - points.min(axis=0)) / (np.ptp(points) or 1) * 1e10).astype(np.int64)
    keys = hashed(3 * boxes + np.arange(boxes.shape[1])).sum(axis=1)
    order = np.argsort(keys)
    if len(twins := order[1:][np.diff(keys[order]) == 0]):
        yield (
            f"has {len(twins)} vertices that lie on others, as at {points[twins[0]].tolist()}. "
            "Nothing passes between their cells. Unless that is a crack, merge the nodes; in "
            "Gmsh, use BooleanFragments or Coherence."
        )
