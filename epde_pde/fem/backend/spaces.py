"""The parts of a function space, and where their dofs lie in a function's array."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, mesh

from epde_pde.checks import Array


class Part(NamedTuple):
    """A subspace that is not mixed: a scalar, vector or tensor field."""

    space: fem.FunctionSpace
    path: tuple[int, ...]  # the arguments of sub() that lead to it
    components: range  # its places in the flattened value of the whole function
    unknown: int = 0  # the number of that function, if there are several

    @property
    def element(self) -> Any:
        """Its UFL element."""
        return self.space.ufl_element()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value."""
        return _value_shape(self.space)

    def dofs(self, owned: int, components: frozenset[int] | None = None) -> Array:
        """Return the owned dofs that these components (by default, all) depend on."""
        block = self.element.block_size
        chosen = [components is None or c in components for c in self.components]
        if len(chosen) != block:  # the components share their dofs, as in N1curl
            chosen = [any(chosen)] * block
        table = cell_dofs(self.space)
        used = np.zeros(owned + 1, bool)
        used[np.minimum(table[:, np.resize(chosen, table.shape[1])], owned)] = True
        return np.flatnonzero(used[:owned])


def parts_of(V: fem.FunctionSpace, first: int = 0, unknown: int = 0) -> list[Part]:
    """Return the parts of ``V``, with components from ``first`` on. It may be its only part."""
    parts = []
    for space, path in _leaves(V, ()):
        size = math.prod(_value_shape(space))
        parts.append(Part(space, path, range(first, first + size), unknown))
        first += size
    return parts


def _value_shape(V: fem.FunctionSpace) -> tuple[int, ...]:
    """DOLFINx 0.9's own is wrong for subspaces of tensors or on quadrature points."""
    element = V.ufl_element()
    return tuple(element.pullback.physical_value_shape(element, V.mesh.ufl_domain()))


def _leaves(V: fem.FunctionSpace, path: tuple[int, ...]) -> Iterator[tuple[Any, tuple[int, ...]]]:
    if V.ufl_element().is_mixed:
        for number in range(V.num_sub_spaces):
            yield from _leaves(V.sub(number), (*path, number))
    else:
        yield V, path


def dof_count(V: fem.FunctionSpace) -> int:
    """Return the number of dofs on all ranks."""
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def owned_count(V: fem.FunctionSpace) -> int:
    """Return how many entries of a function's array this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def is_global(V: fem.FunctionSpace) -> bool:
    """Say whether a function in ``V`` has one value for the whole mesh."""
    return getattr(V.ufl_element(), "is_real", False)


def is_nodal(part: Part) -> bool:
    """Say whether each dof is a value at a point, and so has no orientation that a rank chooses."""
    element = part.space.element
    return is_global(part.space) or (
        element.interpolation_ident and not element.needs_dof_transformations
    )


def is_macro(element: Any) -> bool:
    """Say whether an element, or a part of it, is a polynomial only on pieces of a cell."""
    if element.sub_elements:
        return any(map(is_macro, element.sub_elements))
    return not element.is_quadrature and element.polyset_type != basix.PolysetType.standard


def interpolation_points(V: fem.FunctionSpace) -> Array:
    """Return the reference points at which ``V`` interpolates."""
    points = V.element.interpolation_points  # a method in DOLFINx 0.9
    return points() if callable(points) else points


def place_of(u: fem.Function, dof: int) -> str:
    """Say, for an error message, where a local ``dof`` lies. One rank alone may ask."""
    V, domain = u.function_space, u.function_space.mesh
    for part in parts_of(V) if not is_global(V) else ():
        if len(found := np.argwhere(cell_dofs(part.space) == dof)):
            cell, slot = found[0]
            reference = interpolation_points(part.space)[slot // part.element.block_size]
            return place_in(domain, cell, reference)
    return f"dof {dof}"


def place_in(domain: mesh.Mesh, cell: int, reference: Array) -> str:
    """Say where a ``reference`` point of a ``cell`` lies."""
    shape = domain.ufl_domain().ufl_coordinate_element().basix_element
    nodes = domain.geometry.x[geometry_nodes(domain)[cell]]
    x = shape.tabulate(0, reference[None])[0, 0, :, 0] @ nodes
    x[np.abs(x) < 1e-14 * np.abs(domain.geometry.x).max()] = 0
    return f"x = ({', '.join(f'{each:.6g}' for each in x[: domain.geometry.dim])})"


def cell_dofs(V: fem.FunctionSpace) -> Array:
    """Return, for each local cell, the places of its dofs in the array of the whole function."""
    blocks, size = V.dofmap.list, V.dofmap.bs
    return unrolled(blocks.ravel(), size).reshape(len(blocks), blocks.shape[1] * size)


def unrolled(blocks: Array, size: int) -> Array:
    """Return the places of all entries of these blocks."""
    return (blocks[:, None] * size + np.arange(size, dtype=blocks.dtype)).ravel()


def standalone(V: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Array]:
    """Return a subspace as a space of its own, and the parent's place for each of its entries."""
    own = V.collapse()[0] if len(V.component()) else V
    index_map = own.dofmap.index_map
    places = np.zeros((index_map.size_local + index_map.num_ghosts) * own.dofmap.index_map_bs, int)
    places[cell_dofs(own)] = cell_dofs(V)
    return own, places


def geometry_nodes(domain: mesh.Mesh) -> Array:
    """Return the geometry nodes of each local cell."""
    tables = getattr(domain.geometry, "dofmaps", None)  # a list from DOLFINx 0.11 on
    return tables[0] if isinstance(tables, list) else domain.geometry.dofmap
