"""Values at fixed points, on any number of ranks."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from scipy import sparse

from epde_pde.checks import Array, finite_array
from epde_pde.fem.backend.locating import locate
from epde_pde.fem.backend.spaces import cell_dofs, parts_of
from epde_pde.fem.forms.values import Sample
from epde_pde.fem.io.cell_means import CellMeans

_HIGHEST_DEGREE = 4  # of the polynomial that stands for an expression in a cell


class Probes:
    """Evaluates ``u`` at ``points``, of shape (count, dimension), each time that it is called.

    Every rank gives the same points and gets all values: shape (count,) for a scalar ``u``, else
    (count, components), with the parts of a mixed space side by side. A part on a quadrature
    element gives its mean on the cell. ``u`` may also be a UFL expression, such as a flux; one
    that holds a `Dt` must come from `TimeStepper.bind`.

    Examples
    --------
    >>> from dolfinx import mesh
    >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("Lagrange", 1))
    >>> u = fem.Function(V)
    >>> u.interpolate(lambda x: x[0] + x[1])
    >>> probes = Probes(u, [(0.1, 0.2), (1, 1)])
    >>> probes()
    array([0.3, 2. ])
    """

    def __init__(self, u: Any, points: ArrayLike) -> None:
        self._sample = self.expression = None
        if not isinstance(u, fem.Function):
            self._sample, self.expression = Sample(u, _mesh_of(u), _HIGHEST_DEGREE), u
            u = self._sample.function
        self.function, domain = u, u.function_space.mesh
        points = _in_three_dimensions(finite_array("points", points), domain.geometry.dim)
        cells, nearest, gaps = locate(domain, points)
        least = gaps.copy()
        domain.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        owners = np.where((gaps == least) & (gaps < np.inf), domain.comm.rank, -1)
        domain.comm.Allreduce(MPI.IN_PLACE, owners, MPI.MAX)
        if (owners < 0).any():
            lost = points[owners < 0][0, : domain.geometry.dim]
            raise ValueError(f"points holds {lost.tolist()}, which lies outside the mesh.")
        self._mine = owners == domain.comm.rank
        self._points, self._cells = nearest[self._mine], cells[self._mine]
        self._parts = parts_of(u.function_space)
        self._means = {p.path: CellMeans(u, p) for p in self._parts if p.element.is_quadrature}

    def __call__(self) -> Array:
        if self._sample and len(self._cells):
            self._sample.update(np.unique(self._cells))
        values = np.zeros((len(self._mine), self._parts[-1].components.stop))
        if len(self._cells):
            values[self._mine] = self._evaluated(slice(None))
        self.function.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, values)
        return values if self.function.ufl_shape else values[:, 0]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """What this rank adds to the flattened values, as a matrix on the array of `function`."""
        array, size = self.function.x.array, self._parts[-1].components.stop
        matrix = sparse.dok_array((len(self._mine) * size, max(len(array), 1)))
        table, given = cell_dofs(self.function.function_space)[self._cells], array.copy()
        try:
            array[:] = 0
            for own, (point, dofs) in enumerate(
                zip(np.flatnonzero(self._mine).tolist(), table, strict=True)
            ):
                for dof in dofs:
                    array[dof] = 1
                    for row, value in enumerate(
                        self._evaluated(slice(own, own + 1))[0], point * size
                    ):
                        matrix[row, dof] = value
                    array[dof] = 0
        finally:
            array[:] = given
        return matrix.tocsr()[:, : len(array)]

    def _evaluated(self, chosen: slice) -> Array:
        """Return the values at some of this rank's points."""
        points, cells, columns = self._points[chosen], self._cells[chosen], []
        for part in self._parts:
            means = self._means.get(part.path)
            field = means(cells) if means else self.function
            for number in () if means else part.path:
                field = field.sub(number)
            columns.append(field.eval(points, cells).reshape(len(cells), -1))
        return np.hstack(columns)


def _mesh_of(expression: Any) -> mesh.Mesh:
    if isinstance(expression, ufl.core.expr.Expr):
        for each in ufl.algorithms.extract_coefficients(expression):
            each._cpp_object  # noqa: B018  (an unbound Dt says here what to do)
            return each.function_space.mesh
    raise TypeError(
        f"u must be a fem.Function, or a UFL expression in one; got {expression!r:.60}."
    )


def _in_three_dimensions(points: Array, dimension: int) -> Array:
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    if points.ndim != 2 or points.shape[1] not in (dimension, 3):
        raise ValueError(f"points must have shape (count, {dimension}), not {points.shape}.")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
