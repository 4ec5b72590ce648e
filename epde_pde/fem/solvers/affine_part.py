"""The terms of a residual that are free of the unknowns or linear in them, kept assembled."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.assembly import Assembler
from epde_pde.fem.forms.changes import ChangeDetector
from epde_pde.fem.forms.load import Load
from epde_pde.fem.la import matrices
from epde_pde.stepping.problem import Stats


class AffinePart:
    """b + L₀ u + Σ L_i d_i. A term is assembled again only when what it depends on has changed.

    Attributes
    ----------
    load
        The vector b.
    blocks
        The L_i, but for those whose form is empty.
    """

    def __init__(
        self, assembler: Assembler, owned: int, comm: MpiCommunicator, stats: Stats
    ) -> None:
        self._form, self._comm, self._stats = assembler.linear, comm, stats
        self.load = Load(assembler.load, owned, comm)
        self.blocks: dict[int, PETSc.Mat] = {}
        self._changes = ChangeDetector(self._form.inputs(), comm)
        self._spare: PETSc.Mat | None = None

    def read(self, user_turns: int) -> bool:
        """Take up the present data, and say whether a block has new values."""
        self._stats.residuals += self.load.read(user_turns)
        stale = np.flatnonzero(self._changes.changed(user_turns))
        return any([self._reassemble(int(number)) for number in stale])  # noqa: C419  (all of them)

    def forget(self) -> None:
        """Trust nothing that may be half done."""
        self.load.forget()
        self._changes.forget()
        self._spare = None

    def __call__(self, fields: Sequence[Array]) -> Array:
        """Return the value, given u, d₁, d₂, ... on all dofs."""
        products = (matrices.times(block, fields[number]) for number, block in self.blocks.items())
        return sum(products, self.load.total)

    def _reassemble(self, number: int) -> bool:
        old, new = self.blocks.get(number), self._spare or self._comm.own(self._form.new_matrix())
        self._form.block(new, number)
        self._stats.jacobians += 1
        self.blocks[number], self._spare = new, old
        return old is None or not new.equal(old)
