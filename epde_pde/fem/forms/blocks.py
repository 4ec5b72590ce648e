"""Forms in the test and trial functions of several unknowns, assembled as one vector or matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_type

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.forms.kernels import by_kernel
from epde_pde.fem.forms.periodic import Ties

Compiler = Callable[[ufl.Form], fem.Form]


def arguments_of(space: ProductSpace, number: int) -> list[ufl.Argument]:
    """Return the test functions (``number`` 0) or the trial functions of the unknowns."""
    if len(space.spaces) == 1:
        return [ufl.Argument(space.largest, number)]
    return [ufl.Argument(V, number, part) for part, V in enumerate(space.spaces)]


class VectorForm:
    """A linear ``form``, which may be empty."""

    def __init__(self, form: ufl.Form, space: ProductSpace, ties: Ties, compiled: Compiler) -> None:
        self._space, self._ties = space, ties
        self._blocks = [(row, compiled(block)) for (row,), block in blocks_of(form)]
        maps = {row: space.spaces[row].dofmap for row, _ in self._blocks}
        self._vectors = {row: la.vector(m.index_map, m.index_map_bs) for row, m in maps.items()}

    def __call__(self) -> Array:
        """Assemble it, and return the owned entries after the ties have folded them."""
        result = np.zeros(self._space.owned)
        for vector in self._vectors.values():
            vector.array[:] = 0
        for row, form in self._blocks:
            fem.assemble_vector(self._vectors[row].array, form)
        for row, vector in self._vectors.items():
            vector.scatter_reverse(la.InsertMode.add)
            own = result[self._space.ranges[row]]
            own[:] = vector.array[: len(own)]
        return self._ties.folded(result)


class BilinearForm:
    """A bilinear ``form``, whose matrices all have one sparsity."""

    def __init__(
        self,
        form: ufl.Form,
        space: ProductSpace,
        ties: Ties,
        compiled: Compiler,
        comm: MpiCommunicator,
    ) -> None:
        self._space, self._ties, self._comm = space, ties, comm
        self._blocks = [(place, compiled(block)) for place, block in blocks_of(form)]
        self._is_one_block = len(self._blocks) == len(space.spaces) == 1
        self._pattern: PETSc.Mat | None = None
        self._local_dofs: list[PETSc.IS] = []

    def new_matrix(self) -> PETSc.Mat:
        """Return one for `add_to`. Its local dofs lead to the masters, so ties cost no time."""
        if self._is_one_block and not self._ties:
            return petsc.create_matrix(self._blocks[0][1])
        self._pattern = self._pattern or self._comm.own(self._first_matrix())
        return self._pattern.duplicate()

    def add_to(self, matrix: PETSc.Mat) -> None:
        """Add the entries of the form, and leave ``matrix`` to be assembled."""
        for place, form in self._blocks:
            if len(self._space.spaces) == 1:
                petsc.assemble_matrix(matrix, form)
                continue
            rows, columns = (self._local_dofs[number] for number in place)
            block = matrix.getLocalSubMatrix(rows, columns)
            try:
                petsc.assemble_matrix(block, form)
            finally:
                matrix.restoreLocalSubMatrix(rows, columns, block)

    def _first_matrix(self) -> PETSc.Mat:
        space, numbers, first = self._space, self._space.global_numbers(), 0
        for V, own in zip(space.spaces, numbers, strict=True):
            dofs = PETSc.IS().createStride(len(own), first, 1, PETSc.COMM_SELF)
            dofs.setBlockSize(V.dofmap.index_map_bs)
            self._local_dofs.append(self._comm.own(dofs))
            first += len(own)
        comm = space.largest.mesh.comm
        size = space.largest.dofmap.index_map_bs if len(space.spaces) == 1 else 1
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes([(space.owned, None)] * 2, size)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setUp()  # with no preallocation, PETSc gathers the entries in a hash table
        plain = np.concatenate(numbers)
        # The first gives the tied dofs their places too, so that all fields have one sparsity.
        for own in (plain, self._ties.masters_of(plain))[: 1 + bool(self._ties)]:
            mapping = PETSc.LGMap().create((own[::size] // size).astype(PETSc.IntType), size, comm)
            matrix.setLGMap(mapping, mapping)
            mapping.destroy()
            self.add_to(matrix)
        rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
        matrix.setValuesRCV(rows, rows, np.zeros(rows.shape), addv=True)  # as for a multiplier
        matrix.assemble()
        return matrix


def blocks_of(form: ufl.Form) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
    """Yield the terms for each unknown or pair of unknowns, and for one kernel at a time."""
    found = sorted(extract_type(form, ufl.Argument), key=lambda each: each.part() or 0)
    numbers = sorted({each.number() for each in found})
    for chosen in product(*([each for each in found if each.number() == n] for n in numbers)):
        plain = {each: ufl.Argument(each.ufl_function_space(), each.number()) for each in chosen}
        zeros = {each: ufl.zero(*each.ufl_shape) for each in found}
        block = form if len(found) == len(numbers) and plain.keys() == {*plain.values()} else None
        integrals = (block or ufl.replace(form, zeros | plain)).integrals()
        own = [
            x for x in integrals if len(extract_type(x.integrand(), ufl.Argument)) == len(chosen)
        ]
        for part in by_kernel(ufl.Form(own)):
            yield tuple(each.part() or 0 for each in chosen), part
