"""The fractional Laplacians of a residual, as operators on the vectors of the steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.backend.spaces import cell_dofs
from epde_pde.fem.forms.assembly import Assembler, MatrixForm
from epde_pde.fem.forms.changes import ChangeDetector, data_in
from epde_pde.fem.forms.laplacian import present_power
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.la import matrices
from epde_pde.fem.la.defaults import Work
from epde_pde.fem.la.options import Options
from epde_pde.fem.la.pencil import Pencil
from epde_pde.fem.la.spectral_power import Family, SpectralPower
from epde_pde.stepping.problem import Stats

# What each pole has to do: in the Krylov space of the data, and in any other run.
FEW_SOLVES, MANY_SOLVES = Work(factorizations=1, solves=10), Work(factorizations=1, solves=1e4)


class _Layout(NamedTuple):
    """Components with one scalar ``element`` and the same walls, and the free ``dofs`` of each."""

    domain: Any
    element: Any
    is_free: Array
    dofs: dict[int, Array]


class Laplacians(Sequence[SpectralPower]):
    """One operator for each of a ``residual``'s, with the dofs ``fixed``, to a ``tolerance``.

    They exist once they have been `read`.

    Attributes
    ----------
    families
        The components whose dofs lie alike, if an operator acts on any of them.
    """

    def __init__(
        self,
        residual: Residual,
        assembler: Assembler,
        fixed: Array,
        tolerance: float,
        options: Options,
        comm: MpiCommunicator,
        stats: Stats,
    ) -> None:
        self._wanted, self._forms = list(residual.laplacians.values()), assembler.laplacians
        self._space, self._fixed, self._tolerance = residual.space, fixed, tolerance
        self._options, self._work, self._comm, self._stats = options, MANY_SOLVES, comm, stats
        inputs = [each for forms in self._forms.values() for each in forms[0].inputs()[0]]
        powers = [each for wanted in self._wanted for each in data_in(wanted.power)]
        self._changes = ChangeDetector([inputs, powers], comm)
        self._owner = comm.branch()
        self._operators: list[SpectralPower] = []
        self._pencils: dict[str, tuple[PETSc.Mat, PETSc.Mat, dict[int, tuple[Array, Pencil]]]] = {}
        self.families: list[Family] = []

    def __len__(self) -> int:
        return len(self._wanted)

    def __getitem__(self, number: Any) -> Any:
        return self._operators[number]

    def __iter__(self) -> Iterator[SpectralPower]:
        return iter(self._operators)

    def read(self, user_turns: int) -> bool:
        """Take up the present coefficients and powers, and say whether they are new."""
        if not self._wanted:
            return False
        has_new_matrices, has_new_powers = self._changes.changed(user_turns)
        if self._operators and not (has_new_matrices or has_new_powers):
            return False
        is_outdated, self._operators = has_new_matrices or not self._operators, []
        powers = [present_power(each.power) for each in self._wanted]
        if is_outdated:
            self._assemble()
        for wanted, power in zip(self._wanted, powers, strict=True):
            stiffness, mass, pencils = self._pencils[repr(wanted.coefficient)]
            own = [pencils[component] for component in sorted(wanted.components)]
            operator = SpectralPower(stiffness, mass, own, power, wanted.source, self._tolerance)
            self._operators.append(operator)
        return True

    def expect(self, work: Work) -> None:
        """Let the solvers suit this ``work`` from the next `read` on."""
        if work != self._work:
            self._work, self._operators = work, []

    def _assemble(self) -> None:
        self._owner.destroy()
        self._pencils, self.families = {}, []
        for key, forms in self._forms.items():
            stiffness, mass = map(self._assembled, forms)
            self._pencils[key] = stiffness, mass, {}
        for layout in _layouts(self._space, self._fixed, self._comm):
            pencils = []
            for key, (stiffness, mass, found) in self._pencils.items():
                same = (each for each in self._wanted if repr(each.coefficient) == key)
                if acted_on := sorted(layout.dofs.keys() & {c for x in same for c in x.components}):
                    pencils.append(self._pencil(stiffness, mass, layout, acted_on[0]))
                    found |= {each: (layout.dofs[each], pencils[-1]) for each in acted_on}
            if pencils:
                self.families.append(Family(list(layout.dofs.values()), pencils[0]))

    def _assembled(self, form: MatrixForm) -> PETSc.Mat:
        form.block(matrix := self._owner.own(form.new_matrix()), 0)
        return matrix

    def _pencil(
        self, stiffness: PETSc.Mat, mass: PETSc.Mat, layout: _Layout, component: int
    ) -> Pencil:
        owner = self._owner
        dofs = owner.own(matrices.index_set(mass, layout.dofs[component]))
        stiffness, mass = (owner.own(x.createSubMatrix(dofs, dofs)) for x in (stiffness, mass))
        if not matrices.is_symmetric(stiffness):
            raise ValueError(
                "The coefficient of fractional_laplacian must be finite and positive in each cell, "
                "and a tensor must be symmetric. Where nothing is to spread, leave out those cells "
                "or give them a small coefficient."
            )
        space = ProductSpace([fem.functionspace(layout.domain, layout.element)])
        return Pencil(stiffness, mass, space, self._options, self._work, owner, self._stats)


def _layouts(space: ProductSpace, fixed: Array, comm: MpiCommunicator) -> list[_Layout]:
    """Group the components. The cells give the dofs one order, however they are numbered."""
    layouts: list[_Layout] = []
    for part in (each for each in space.parts if len(each.components) == each.element.block_size):
        own, table = space.ranges[part.unknown], cell_dofs(part.space)
        domain, element = part.space.mesh, (part.element.sub_elements or [part.element])[0]
        for offset, component in enumerate(part.components):
            dofs, first = np.unique(table[:, offset :: len(part.components)], return_index=True)
            dofs = own.start + dofs[np.argsort(first)]
            dofs = dofs[dofs < own.stop]
            is_free = ~np.isin(dofs, fixed)
            for layout in layouts:
                is_alike = layout.domain is domain and layout.element == element
                if is_alike and not comm.any(not np.array_equal(layout.is_free, is_free)):
                    break
            else:
                layouts.append(layout := _Layout(domain, element, is_free, {}))
            layout.dofs[component] = dofs[is_free]
    return layouts
