"""The terms of a residual that are free of the unknowns or linear in them, kept assembled."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.assembly import Assembler, MatrixForm
from epde_pde.fem.forms.changes import ChangeDetector
from epde_pde.fem.forms.load import Load
from epde_pde.fem.la import matrices
from epde_pde.stepping.problem import Stats


class StoredBlocks:
    """The matrices of a ``form``. Each is assembled again only when what it depends on has changed.

    Attributes
    ----------
    blocks
        The matrices, but for those whose form is empty.
    """

    def __init__(self, form: MatrixForm, comm: MpiCommunicator, stats: Stats) -> None:
        self._form, self._comm, self._stats = form, comm, stats
        self.blocks: dict[int, PETSc.Mat] = {}
        self._changes = ChangeDetector(form.inputs(), comm)
        self._spare: PETSc.Mat | None = None

    def read(self, user_turns: int) -> bool:
        """Take up the present data, and say whether a block has new values."""
        stale = np.flatnonzero(self._changes.changed(user_turns))
        return any([self._reassemble(int(number)) for number in stale])  # noqa: C419  (all of them)

    def forget(self) -> None:
        """Trust nothing that may be half done."""
        self._changes.forget()
        self._spare = None

    def _reassemble(self, number: int) -> bool:
        old, new = self.blocks.get(number), self._spare or self._comm.own(self._form.new_matrix())
        self._form.block(new, number)
        self._stats.jacobians += 1
        self.blocks[number], self._spare = new, old
        return old is None or not new.equal(old)


class AffinePart(StoredBlocks):
    """b + L₀ u + Σ L_i d_i, where b is the `load` and the L_i are the `blocks`."""

    def __init__(
        self, assembler: Assembler, owned: int, comm: MpiCommunicator, stats: Stats
    ) -> None:
        super().__init__(assembler.linear, comm, stats)
        self.load = Load(assembler.load, owned, comm)

    def read(self, user_turns: int) -> bool:
        self._stats.residuals += self.load.read(user_turns)
        return super().read(user_turns)

    def forget(self) -> None:
        self.load.forget()
        super().forget()

    def __call__(self, fields: Sequence[Array]) -> Array:
        """Return the value, given u, d₁, d₂, ... on all dofs."""
        products = (matrices.times(block, fields[number]) for number, block in self.blocks.items())
        return sum(products, self.load.total)
