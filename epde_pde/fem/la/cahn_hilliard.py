"""A block preconditioner for equations like Cahn and Hilliard's. docs/method.md derives it."""

from __future__ import annotations

import math

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import cell_dofs, owned_count
from epde_pde.fem.forms.dependence import SplitPair
from epde_pde.fem.la import matrices

NAME = "cahn_hilliard"
# One V-cycle with a symmetric Gauss–Seidel sweep, which needs no eigenvalues when a matrix changes.
DEFAULTS = {
    f"{NAME}_pc_gamg_reuse_interpolation": True,
    f"{NAME}_mg_levels_ksp_type": "richardson",
    f"{NAME}_mg_levels_ksp_max_it": 1,
    f"{NAME}_mg_levels_pc_type": "sor",
    **{f"{NAME}_{of}pc_factor_zeropivot": 1e-300 for of in ("", "sub_", "mg_coarse_sub_")},
}
# σ over ε / √g. In a step that has one solution, f″ can lower B by up to twice that; more than 3
# costs iterations on short steps.
_SHIFT = 3.0
# With this share of mass, a factor has so few scales that ILU does as well as multigrid, for less.
_EASY = 0.02
_DRIFT = 4.0  # multigrid's interpolation is made anew once that share has changed by this factor


class CahnHilliard:
    """PETSc's Python context for the matrix [[T, K], [−B, N]] of a ``pair``, with T ≈ τ N.

    It solves exactly, but for multigrid's error, with the matrix whose Schur complement is
    (K + N τ / σ) N⁻¹ (B + σ N) in place of T + K N⁻¹ B. All is read from the matrix, so any form,
    sign and unit will do.

    Attributes
    ----------
    held
        The dofs whose rows and columns the matrix has lost.
    """

    def __init__(self, V: fem.FunctionSpace, pair: SplitPair, comm: MpiCommunicator) -> None:
        partners = np.full(len(fem.Function(V).x.array), -1)
        partners[cell_dofs(V.sub(0))] = cell_dofs(V.sub(1))
        first = np.flatnonzero(partners[: owned_count(V)] >= 0)
        dofs = first, partners[first]
        self._field, self._potential = dofs[pair.field], dofs[1 - pair.field]
        self._evolution, self._definition = dofs[pair.evolution], dofs[1 - pair.evolution]
        self._comm, self.held = comm, np.zeros(0, int)
        self._blocks: list[PETSc.Mat | None] = [None] * 3
        self._cycles: dict[int, PETSc.PC] = {}
        self._built_for = [0.0, 0.0]

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        stiffness, energy, mass = self._extract(matrix)
        free = ~np.isin(self._field, self.held) & ~np.isin(self._potential, self.held)
        ones = np.zeros(matrix.getLocalSize()[0])
        ones[self._field] = free
        sums = [matrices.times(matrix, ones)[self._evolution], matrices.times(mass, 1.0 * free)]
        sums += [matrices.diagonal(stiffness), -matrices.diagonal(energy)]
        sums += [-matrices.times(energy, 1.0 * free), matrices.diagonal(mass)]
        *totals, curvature, diagonal = self._comm.sum(np.array(sums) @ free)
        t, n, k, b = (total or 1.0 for total in totals)
        b -= curvature * diagonal / n  # the share of f″, which on a coarse mesh could turn its sign
        self._shift = math.copysign(_SHIFT * math.sqrt(abs(t / n * b / k)), b * n)
        self._weight, self._signs = t / n / self._shift, np.sign([k, b])

        energy.scale(-1.0)
        for block, factor, sign in zip(
            (stiffness, energy), (self._weight, self._shift), self._signs, strict=True
        ):
            block.axpy(factor, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            block.scale(sign)
        matrices.hold(energy, np.flatnonzero(~free), abs(b) / energy.getSize()[0])
        both = np.isin(self._field, self.held) & np.isin(self._potential, self.held)
        matrices.hold(stiffness, np.flatnonzero(both), abs(k) / stiffness.getSize()[0])
        self._set_up_cycle(pc, 0, abs(self._weight * n / k))
        self._set_up_cycle(pc, 1, abs(self._shift * n / b))
        self._note_balance(matrix, both)

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        given, load, image = right.array_r, self._load, self._image
        evolution, definition = given[self._evolution], given[self._definition]
        load.array_w[:] = self._signs[0] * (evolution + self._weight * definition)
        self._cycles[0].apply(load, image)
        mixture = image.array_r.copy()
        self._mass.mult(image, load)
        load.array_w[:] = self._signs[1] * (load.array_r - definition)
        self._cycles[1].apply(load, image)
        solution = result.array_w
        solution[self._field] = image.array_r
        solution[self._potential] = mixture - self._shift * image.array_r
        solution[self.held] = 0
        if self._lift is not None:
            lack = self._comm.sum(np.array([evolution.sum() - self._balance @ solution]))[0]
            solution[self._field] += lack * self._lift

    def _extract(self, matrix: PETSc.Mat) -> list[PETSc.Mat]:
        """Return K, −B and N."""
        places = [(self._evolution, self._potential), (self._definition, self._field)]
        for number, sides in enumerate([*places, (self._definition, self._potential)]):
            sets = [matrices.index_set(matrix, dofs) for dofs in sides]
            block = matrix.createSubMatrix(*sets, submat=self._blocks[number])
            if self._blocks[number] is None:
                self._blocks[number] = self._comm.own(block)
                block.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            for each in sets:
                each.destroy()
        self._mass = block
        return list(self._blocks)

    def _set_up_cycle(self, pc: PETSc.PC, number: int, mass_share: float) -> None:
        """Prepare for one factor, in which the mass has this share beside the diagonal."""
        if not hasattr(self, "_load"):
            self._load, self._image = map(self._comm.own, self._mass.createVecs())
        built_for, shared = self._built_for[number], self._comm.size > 1
        easy = mass_share > _EASY
        outdated = not built_for / _DRIFT < mass_share < built_for * _DRIFT
        if not built_for or easy != (built_for > _EASY) or (outdated and not easy):
            if number in self._cycles:
                self._comm.disown(self._cycles[number])
            self._cycles[number] = cycle = self._comm.own(PETSc.PC().create(pc.comm))
            cycle.setOptionsPrefix(f"{pc.getOptionsPrefix()}{NAME}_")
            cycle.setType(("asm" if shared else "ilu") if easy else "gamg")
            cycle.setFromOptions()
            self._built_for[number] = mass_share
        cycle = self._cycles[number]
        cycle.setOperators(self._blocks[number])
        cycle.setUp()
        cycle.setUpOnBlocks()

    def _note_balance(self, matrix: PETSc.Mat, both: Array) -> None:
        """A constant added to the field makes the sum of its equations exact, and so keeps mass."""
        ones = np.zeros(matrix.getLocalSize()[0])
        ones[self._evolution] = ~both
        self._balance = matrices.times(matrix, ones, transposed=True)
        movable = ~np.isin(self._field, self.held)
        local = [self._balance[self._field] @ movable, np.abs(self._balance[self._field]).sum()]
        total, size = self._comm.sum(np.array(local))
        # Where a boundary lets mass through, that sum depends on the potential, and is no law.
        leak = np.abs(self._balance[self._potential]) > 1e-8 * np.abs(
            matrices.diagonal(self._blocks[0])
        )
        conserved = abs(total) > size / 2 and not self._comm.any(leak.any())
        self._lift: Array | None = movable / total if conserved else None
