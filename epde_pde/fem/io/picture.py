"""The parts of a function, in a form that ParaView can show."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.backend.spaces import Part, cell_dofs, is_global, is_macro, parts_of
from epde_pde.fem.forms.values import Sample, compiled_expression
from epde_pde.fem.io.cell_means import CellMeans


class Contents(NamedTuple):
    """What a frame shows of a ``domain``: ``parts`` of functions and ``expressions``, by name."""

    domain: mesh.Mesh
    parts: dict[str, tuple[fem.Function, Part]]
    expressions: dict[str, Any]


def contents_by_mesh(u: ProductFunction, names: Any, expressions: dict[str, Any]) -> list[Contents]:
    """Return what to show of each mesh that has an unknown, in the order of the unknowns."""
    names, meshes = _names(u, names), {V.ufl_domain(): V.mesh for V in u.space.spaces}
    found = {domain: Contents(own, {}, {}) for domain, own in meshes.items()}
    for name, part in zip(names, u.space.parts, strict=True):
        found[part.space.ufl_domain()].parts[name] = u.functions[part.unknown], part
    for name, x in expressions.items():
        if not isinstance(name, str) or not name.isprintable() or name in ("", *names):
            raise ValueError(f"fields needs names of its own, unlike {names}; got {name!r}.")
        domains = ufl.domain.extract_domains(x) if isinstance(x, ufl.core.expr.Expr) else ()
        found[next((d for d in found if d in domains), next(iter(found)))].expressions[name] = x
    return list(found.values())


class Picture:
    """One of ``fields`` for each part and expression, all on the Lagrange space ``nodes``.

    A frame has one kind of cell, so that space must hold all parts. Only if the format has
    ``cell_data`` may a field have one value for each cell instead.
    """

    def __init__(self, contents: Contents, cell_data: bool) -> None:
        domain, names = contents.domain, list(contents.parts)
        sources, parts = map(list, zip(*contents.parts.values(), strict=True))
        highest = max(map(_degree, parts))
        self._samples = [Sample(x, domain, highest) for x in contents.expressions.values()]
        for name, sample in zip(contents.expressions, self._samples, strict=True):
            names, sources = [*names, name], [*sources, sample.function]
            parts += parts_of(sample.function.function_space)
        degrees = list(map(_degree, parts))
        degree = max(*degrees, domain.ufl_domain().ufl_coordinate_element().degree)
        self.on_cells = [cell_data and not own for own in degrees]
        broken = not all(
            on_cells or _is_continuous(part)
            for part, on_cells in zip(parts, self.on_cells, strict=True)
        )

        def space(degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
            element = basix.ufl.element(
                "Lagrange", domain.basix_cell(), degree, basix.LagrangeVariant.equispaced,
                discontinuous=broken or not degree, shape=shape or None,
            )  # fmt: skip
            return fem.functionspace(domain, element)

        self.fields = [
            fem.Function(space(0 if on_cells else degree, _vtk_shape(part.shape)), name=name)
            for part, on_cells, name in zip(parts, self.on_cells, names, strict=True)
        ]
        pairs = zip(self.fields, self.on_cells, strict=True)
        self.nodes = next((f.function_space for f, on in pairs if not on), None) or space(degree)
        self._copiers = list(map(self._copier, sources, parts, self.fields))

    def update(self) -> None:
        """Bring the fields to the present values of ``u``."""
        for sample in self._samples:
            sample.update()
        for copy in self._copiers:
            copy()

    @staticmethod
    def _copier(u: fem.Function, part: Part, shown: fem.Function) -> Callable[[], None]:
        target = shown.function_space

        def copier_into(function: fem.Function) -> Callable[[], None]:
            places = np.zeros(len(function.x.array), int)
            places[cell_dofs(function.function_space)] = cell_dofs(part.space)
            return lambda: np.copyto(function.x.array, u.x.array[places])

        if _has_the_same_nodes(part, target):
            return copier_into(shown)
        fill: Callable[[], Any]
        if part.element.is_quadrature:
            fill = means = CellMeans(u, part)
            source = means.function
        else:  # in DOLFINx 0.9, a collapsed space would lose a tensor's shape
            source = fem.Function(fem.functionspace(target.mesh, part.element))
            fill = copier_into(source)
        value = _in_a_vtk_shape(source)
        expression = source if value is source else compiled_expression(value, target)

        def copy() -> None:
            fill()
            shown.interpolate(expression)

        return copy


def _degree(part: Part) -> int:
    """Return that of the Lagrange element which holds a part, or has a macro element's nodes."""
    element = part.element
    return 0 if element.is_quadrature else element.embedded_superdegree * (1 + is_macro(element))


def _names(u: ProductFunction, given: Any) -> list[str]:
    parts = u.space.parts
    if given is None:
        stems = [f"u_{n}" if each.name == "f" else each.name for n, each in enumerate(u)]
        stems = [u.name_of(0)] if len(stems) == 1 else stems
        stems = [s if stems.count(s) == 1 else f"{s}_{n}" for n, s in enumerate(stems)]
        names = ["_".join([stems[part.unknown], *map(str, part.path)]) for part in parts]
    else:
        names = list(given) if isinstance(given, list | tuple) else [given]
        are_text = all(isinstance(name, str) and name for name in names)
        if not are_text or not len({*names}) == len(names) == len(parts):
            raise ValueError(
                f"names must be {len(parts)} different string(s), one for each part of u's space; "
                f"got {given!r}."
            )
    # XML has no way to write a control character.
    return ["".join(c if c >= " " else " " for c in name) or "u" for name in names]


def _has_the_same_nodes(part: Part, target: fem.FunctionSpace) -> bool:
    own, other = part.element, target.ufl_element()
    if own.is_quadrature or len(part.shape) > 1 or own.family_name != "P":
        return False
    points = own.basix_element.points, other.basix_element.points
    return (
        part.space.element.interpolation_ident
        and points[0].shape == points[1].shape
        and np.allclose(*points, rtol=0, atol=1e-14)
    )


def _vtk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """VTK's tensors are 3 × 3: pad a smaller one with zeros, and list the entries of any other."""
    if len(shape) < 2:
        return shape
    return (3, 3) if len(shape) == 2 and max(shape) <= 3 else (int(np.prod(shape)),)


def _in_a_vtk_shape(field: fem.Function) -> Any:
    shape = field.ufl_shape
    if len(shape) < 2:
        return field
    entries = {index: field[index] for index in np.ndindex(shape)}
    if _vtk_shape(shape) == (3, 3):
        return ufl.as_matrix([[entries.get((i, j), 0) for j in range(3)] for i in range(3)])
    return ufl.as_vector(list(entries.values()))


def _is_continuous(part: Part) -> bool:
    element = part.element
    return is_global(part.space) or (
        not element.is_quadrature and element.basix_sobolev_space == basix.SobolevSpace.H1
    )
