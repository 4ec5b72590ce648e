"""What PETSc must know of the fields in a space: where they lie, and how they move rigidly."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, count, starmap
from typing import Any, NamedTuple, Protocol

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.backend.spaces import is_global, is_nodal, parts_of, standalone
from epde_pde.fem.la import matrices
from epde_pde.stepping.terms import Index

DIRECT = ("lu", "cholesky")


class BlockPreconditioner(Protocol):
    """PETSc's Python context for a preconditioner that knows the structure of the equations.

    Attributes
    ----------
    held
        The dofs whose rows and columns the matrix has lost.
    """

    held: Array

    def options(self, work: Any) -> dict[str, Any]:
        """Return the defaults that go with it, for the `Work` ahead."""

    def beats_factors(self) -> bool:
        """Say whether it is quicker than LU, on its space."""

    def rough_rtol(self, rtol: float) -> float:
        """Return the KSP's tolerance for a solution that may err by ``rtol``."""


class FieldAdvice:
    """Gives a preconditioner on a ``space`` what it can use, if the ``given`` options choose it.

    Attributes
    ----------
    blocks
        The Python preconditioner, if there is one and the user has not given another.
    splits
        The parts of a mixed space, if the preconditioner is ``fieldsplit``.
    """

    def __init__(
        self,
        space: ProductSpace,
        given: dict[str, Any],
        comm: MpiCommunicator,
        blocks: BlockPreconditioner | None,
    ) -> None:
        self._space, self._comm, self._wants_motions = space, comm, not (blocks or space.is_mixed)
        self.blocks, self.splits = None if "pc_python_type" in given else blocks, None
        if given.get("pc_type") == "fieldsplit" and space.is_mixed:
            self.splits = Splits(space, given, comm)

    def advise(self, pc: PETSc.PC) -> None:
        """Call this whenever ``pc`` has been given its type."""
        if self.blocks and pc.getType() == "python":
            pc.setPythonContext(self.blocks)
        elif self.splits:
            self.splits.declare(pc)
        elif self._wants_motions and pc.getType() not in DIRECT:
            self._wants_motions = False
            if motions := rigid_motions(self._space.largest, self._comm):
                pc.getOperators()[1].setNearNullSpace(motions)

    def advise_within(self, pc: PETSc.PC) -> None:
        """Call this whenever ``pc`` has been set up."""
        if self.splits:
            self.splits.declare_within(pc)


def rigid_motions(
    V: fem.FunctionSpace, comm: MpiCommunicator, order: Index = slice(None)
) -> PETSc.NullSpace | None:
    """Return the translations and rotations in ``V``, if it can hold a displacement.

    Their owned entries come in this ``order``.
    """
    (part, *others), dim = parts_of(V), V.mesh.geometry.dim
    if others or part.shape != (dim,) or dim == 1 or is_global(V) or not is_nodal(part):
        return None
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]
    x = x - comm.sum(x.sum(axis=0)) / V.dofmap.index_map.size_global
    motions = [np.broadcast_to(axis, x.shape) for axis in np.eye(dim)]
    for one, other in combinations(np.eye(dim), 2):
        motions.append(x @ (np.outer(one, other) - np.outer(other, one)))
    vectors: list[PETSc.Vec] = []
    for motion in motions:
        vector = comm.own(PETSc.Vec().createMPI((x.size, None), dim, V.mesh.comm))
        vector.array_w[:] = motion.ravel()[order]
        length = vector.norm()
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > 1e-8 * length:  # a straight wire does not feel its own turning
            vectors.append(vector)
    return comm.own(PETSc.NullSpace().create(vectors=vectors, comm=V.mesh.comm))


class _Field(NamedTuple):
    """The space of an ``unknown``, or a subspace of that."""

    unknown: int
    space: fem.FunctionSpace


class Splits:
    """Tells a ``fieldsplit`` preconditioner, and any within it, of the unknowns and their parts."""

    def __init__(self, space: ProductSpace, given: dict[str, Any], comm: MpiCommunicator) -> None:
        self._space, self._given, self._comm = space, given, comm
        self._known: dict[tuple[int, ...], tuple[Array, PETSc.NullSpace | None]] = {}
        self._groups: list[list[_Field]] = []  # that await `declare_within`

    def declare(self, pc: PETSc.PC) -> None:
        """Give ``pc`` its splits, named 0, 1 and so on."""
        self._groups = self._declare(pc, [*starmap(_Field, enumerate(self._space.spaces))], "")

    def declare_within(self, pc: PETSc.PC) -> None:
        """Once ``pc`` is set up, go on with those of its splits that are to be split again."""
        groups, self._groups = self._groups, []
        self._descend(pc, groups, "")

    def _descend(self, pc: PETSc.PC, groups: Sequence[list[Any]], prefix: str) -> None:
        for number, group in enumerate(groups):
            if (
                self._given.get((own := f"{prefix}fieldsplit_{number}_") + "pc_type")
                == "fieldsplit"
            ):
                inner = pc.getFieldSplitSubKSP()[number].getPC()
                if inner_groups := self._declare(inner, group, own):
                    inner.setUp()
                    self._descend(inner, inner_groups, own)

    def _declare(self, pc: PETSc.PC, spaces: list[Any], prefix: str) -> list[list[Any]]:
        whole = self._dofs(spaces)
        if len(spaces) == 1:
            unknown, V = spaces[0]
            if not V.ufl_element().is_mixed:
                return []  # PETSc splits a vector by itself
            spaces = [_Field(unknown, V.sub(number)) for number in range(V.num_sub_spaces)]
        groups, matrix = self._grouped(spaces, prefix), pc.getOperators()[1]
        for number, group in enumerate(groups):
            places = matrices.index_set(matrix, np.searchsorted(whole, self._dofs(group)))
            if len(group) == 1 and not (element := group[0].space.ufl_element()).is_mixed:
                places.setBlockSize(element.block_size)
                if motions := self._about(group[0])[1]:
                    places.compose("nearnullspace", motions)
            pc.setFieldSplitIS((str(number), places))
            places.destroy()
        return groups

    def _grouped(self, spaces: list[Any], prefix: str) -> list[list[Any]]:
        """Each part is a split, unless options like ``pc_fieldsplit_0_fields`` join some."""
        groups = []
        for number in count():
            if (listed := self._given.get(f"{prefix}pc_fieldsplit_{number}_fields")) is None:
                break
            groups.append([each.strip() for each in str(listed).split(",")])
        names = [str(number) for number in range(len(spaces))]
        if groups and sorted(name for group in groups for name in group) != sorted(names):
            raise ValueError(
                f"petsc_options must name each of the parts {', '.join(names)} once in "
                f'{prefix}pc_fieldsplit_0_fields, _1_fields and so on, as in "0,1"; got {groups}.'
            )
        return [[spaces[int(name)] for name in group] for group in groups or [[n] for n in names]]

    def _dofs(self, spaces: list[Any]) -> Array:
        return np.sort(np.concatenate([self._about(space)[0] for space in spaces]))

    def _about(self, field: _Field) -> tuple[Array, PETSc.NullSpace | None]:
        """Return the owned entries of a field in order, and its rigid motions in that order."""
        V, entries = field.space, self._space.ranges[field.unknown]
        if (key := (field.unknown, *V.component())) not in self._known:
            owned, motions = entries.stop - entries.start, None
            dofs = entries.start + np.sort(np.concatenate([p.dofs(owned) for p in parts_of(V)]))
            if not V.ufl_element().is_mixed:
                own, places = standalone(V)
                motions = rigid_motions(own, self._comm, np.argsort(places[: len(dofs)]))
            self._known[key] = dofs, motions
        return self._known[key]
