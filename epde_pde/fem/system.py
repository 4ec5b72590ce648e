"""The semi-discrete system: a residual, bound to the solver that suits it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from epde_pde.checks import Array, finite_array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.backend.spaces import Part
from epde_pde.fem.forms.assembly import Assembler
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.forms.shown import Shown
from epde_pde.fem.la.defaults import SMALL_DOFS, Work
from epde_pde.fem.la.options import Options
from epde_pde.fem.solvers.condensed_step import CondensedStep
from epde_pde.fem.solvers.laplacians import MANY_SOLVES, Laplacians
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.newton_step import NewtonStep
from epde_pde.fem.solvers.nonlinear_step import NonlinearStep
from epde_pde.fem.solvers.step import PetscStep, StepSetup
from epde_pde.fem.solvers.structure import Structure
from epde_pde.memories.kinds import MEMORIES
from epde_pde.memories.memory import Memory
from epde_pde.stepping.methods.bdf import stable_bdf_order
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.norm import ErrorNorm, Fields
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Stats
from epde_pde.stepping.terms import Index

COSTLY_DOFS = 30_000  # with more, the factors for each pair of Radau's stages weigh most
_WORK_IN_SUBSPACE = Work(factorizations=1.5, solves=35, digits=6)


class System:
    """Knows which dofs each operator acts on, how errors are measured, and how to solve a step.

    Unless it ``may_reduce`` them to a subspace, all steps are taken on all dofs.

    Attributes
    ----------
    indices, length
        The entries that each term acts on, in a vector of the steps; and all that one has.
    single, problem
        The equations of a single stage, and what solves a whole step of the run's scheme.
    scheme, scheme_is_free
        The present scheme, and whether the user has left it open, so that it may change.
    is_in_step
        Whether a step was begun and not finished, so that the solvers may be in any state.
    warned
        The topics on which the run has warned.
    """

    single: PetscStep
    problem: LinearStep | NewtonStep
    norm: ErrorNorm
    stats: Stats
    scheme: Scheme
    scheme_is_free = False

    def __init__(
        self,
        residual: Residual,
        data: MovingData,
        structure: Structure,
        atol: Any,
        comm: MpiCommunicator,
        may_reduce: bool,
    ) -> None:
        self.residual, self.data, self.comm, self.u = residual, data, comm, residual.u
        self.is_linear = residual.is_linear and not data.bounds
        self.shown, self.space, self.length = Shown(residual), residual.space, residual.length
        self.indices = [self._index_of(components) for components in residual.components]
        self._fields, self._atol = self._fields_and_atol(atol)
        self.evolving = self.space.dofs(residual.evolving)
        self._structure, self._may_reduce = structure, may_reduce
        self._assembler: Assembler | None = None
        self._solvers = comm.branch()

    def renew(
        self, plan: Plan, scheme: Scheme, options: Options, memories: Sequence[Memory]
    ) -> None:
        """Forget any earlier run, and create `problem`."""
        self._check_laplacians(options)
        with suppress(ValueError) if self._assembler else nullcontext():  # it may yet be mended
            self._begin_orders(plan, memories)
        self.stats, self.options, self.warned = Stats(), options, set[str]()
        self.norm = ErrorNorm(plan.rtol, self._atol, self.comm, self._fields)
        self.residual.operators = list(plan.operators)
        self.data.reset()
        self._new_problem(plan, scheme)

    def read_orders(self, plan: Plan, scheme: Scheme, memories: Sequence[Memory]) -> None:
        """Take up the orders that are fields, as a run with these ``memories`` begins."""
        if self.residual.orders:
            self._begin_orders(plan, memories)
            self.data.reset()
            if self._assembler is None:
                self._new_problem(plan, scheme)

    def change_scheme(self, plan: Plan, scheme: Scheme) -> None:
        """Make `problem` anew, as the accuracy of its linear solves depends on the ``scheme``."""
        self._new_problem(plan, scheme)

    def widen_orders(self, plan: Plan, scheme: Scheme) -> None:
        """Mend `TooFewNodes` by a new form, and a new `problem`."""
        for order in self.residual.orders.values():
            order.widen()
        self._assembler = None
        self.data.note_user_turn()
        self._new_problem(plan, scheme)

    def _check_laplacians(self, options: Options) -> None:
        residual, bounds = self.residual, self.data.bounds
        if residual.laplacians and options.are_for_snes and not bounds:
            raise ValueError(
                "SNES needs an assembled Jacobian, and fractional_laplacian has none. Leave the "
                "snes_ options out of petsc_options."
            )
        if residual.laplacians and bounds and len(residual.evolving) < self.space.component_count:
            raise ValueError(
                "With fractional_laplacian, bounds need a Dt on every field, as a bound could "
                "otherwise take the place of a balance of mass. Use a penalty in their place."
            )

    def _begin_orders(self, plan: Plan, memories: Sequence[Memory]) -> None:
        for term, order in self.residual.orders.items():
            if order.begin(memories[term], plan.start, plan.end):
                self._assembler = None

    def _new_problem(self, plan: Plan, scheme: Scheme) -> None:
        residual = self.residual
        if self._assembler is None:
            if residual.orders:
                residual.lay_out()
            self._assembler = Assembler(residual, self.data, self.comm)
        self.comm.disown(self._solvers)
        self._solvers = self.comm.branch()
        linear, order = self.is_linear, scheme.order
        if scheme.basis.stages > 1:
            order = stable_bdf_order(plan)  # which a checkpoint may yet ask for
        # An adaptive step's error estimate is a high difference, which magnifies a solver's error.
        margin = 10 if plan.grid else 30 * plan.rtol ** (-1 / order)
        linear_rtol = max(plan.rtol / margin, 1e-14)
        work = _WORK_IN_SUBSPACE if self.reducible(scheme, plan) else self._work(plan)
        laplacians = Laplacians(
            residual, self._assembler, self.data.boundary.dofs, plan.window(plan.span).tolerance,
            self.options, self._solvers, self.stats,
        )  # fmt: skip
        setup = StepSetup(
            laplacians=laplacians,
            residual=self.residual,
            indices=[self.indices[term] for term in residual.terms],
            data=self.data,
            norm=self.norm,
            comm=self._solvers,
            stats=self.stats,
            options=copy.deepcopy(self.options),
            assembler=self._assembler,
            structure=self._structure,
            linear_rtol=linear_rtol if linear else self._structure.newton_rtol(plan.rtol),
            work=work,
        )
        nonlinear = CondensedStep if residual.operands else NonlinearStep
        self.single = single = LinearStep(setup) if linear else nonlinear(setup)
        if isinstance(single, LinearStep) and scheme.basis.stages == 1 and single.solver.is_exact:
            self.problem = single
        else:
            self.problem = NewtonStep(single, scheme.basis)
        self.scheme, self.is_in_step = scheme, False

    def reducible(self, scheme: Scheme, plan: Plan) -> bool:
        """Say whether a run should try its steps in a subspace that grows with their residual."""
        return (
            self._is_projectable(scheme, plan) and self.space.size >= SMALL_DOFS and not plan.grid
        )

    def may_be_spectral(self, scheme: Scheme, plan: Plan) -> bool:
        """Say whether it should try the Krylov space of a fractional Laplacian, at any size."""
        is_plain = self.space.component_count == 1 and not any(o.varying for o in plan.operators)
        return self._is_projectable(scheme, plan) and is_plain and bool(self.residual.laplacians)

    def _is_projectable(self, scheme: Scheme, plan: Plan) -> bool:
        fading = all(o.order <= 1 and MEMORIES[o.kind].differentiates for o in plan.operators)
        return self._may_reduce and self.is_linear and scheme.basis.stages == 1 and fading

    def radau_in_reserve(self, plan: Plan) -> Scheme | None:
        """Return the scheme that may take over from BDF, if its stages can be afforded."""
        dofs = self.space.size
        is_allowed = self.scheme_is_free and not (self.data.bounds or self.options.are_for_snes)
        is_affordable = (self.is_linear or dofs < SMALL_DOFS) and self.single.solver.ksp.direct
        if is_allowed and is_affordable and self.scheme.method == "BDF":
            return Scheme.checked("Radau", None, plan, dofs > COSTLY_DOFS)
        return None

    def expect_full_steps(self, plan: Plan) -> None:
        """Let the default solver suit steps on all dofs, and not those in a subspace."""
        self.single.solver.ksp.expect(self._work(plan))
        self.single.laplacians.expect(MANY_SOLVES)

    def is_singular_at(self, start: float) -> bool:
        """Say whether the equations have no finite value at the ``start``, as with t^(−α)."""
        return self.data.is_singular_at(start, self.single.data_terms)

    def fill(self, function: ProductFunction, values: Array, index: Index = slice(None)) -> None:
        """Set a ``function`` in the space of ``u`` from the ``values`` of some unknowns."""
        self.single.setup.assembler.fill(function, values, index)

    def length_of(self, index: Index) -> int:
        """Return how many entries of a vector an ``index`` takes on this rank."""
        return len(range(self.length)[index] if isinstance(index, slice) else index)

    def _index_of(self, components: frozenset[int]) -> Index:
        """Return the entries of these ``components``. A slice saves copies of long operands."""
        space, operands = self.space, list(self.residual.operands)
        if len(components) == space.component_count + len(operands):
            return slice(None)
        if max(components, default=0) < space.component_count:
            return space.dofs(components)
        numbers = sorted(n for c in components if (n := c - space.component_count) >= 0)
        if len(numbers) == len(components) == numbers[-1] + 1 - numbers[0]:
            return slice(operands[numbers[0]].entries.start, operands[numbers[-1]].entries.stop)
        points = (np.arange(self.length)[operands[n].entries] for n in numbers)
        return np.concatenate([space.dofs(components), *points])

    def _fields_and_atol(self, atol: Any) -> tuple[Fields, Array | None]:
        """The components of a part that have a time derivative make one field, the rest another."""
        residual, parts = self.residual, self.space.parts
        split = [
            (number, components)
            for number, part in enumerate(parts)
            for components in _split(part, residual.differential)
        ]
        names, operands = [_name(self.u, parts[n], c) for n, c in split], list(residual.operands)
        sets = [components for _, components in split]
        sets += [frozenset([self.space.component_count + n]) for n in range(len(operands))]

        def name(field: int) -> str:
            return names[field] if field < len(names) else operands[field - len(names)].name

        differential, inside = (
            np.array([bool(components & acted_on) for components in sets])
            for acted_on in (residual.differential, residual.evolving)
        )
        entries = list(map(self._index_of, sets))
        seen = np.arange(len(sets)) < len(split)
        fields = Fields(entries, differential, name, self.length, inside, seen)
        if atol is None:
            return fields, None
        given = _atol_of_parts(atol, parts)[[number for number, _ in split]]
        return fields, np.append(given, [np.nan] * len(operands))

    def _work(self, plan: Plan) -> Work:
        grid, linear = plan.grid, self.is_linear
        if not grid:  # as in a typical run
            return Work(30, 800, 5) if linear else Work(60, 1500, 4)
        sizes = grid.count / grid.count_per_size
        return (
            Work(sizes, grid.count) if linear else Work(sizes + grid.count / 8, 3 * grid.count, 6)
        )


def _split(part: Part, evolving: frozenset[int]) -> list[frozenset[int]]:
    whole = frozenset(part.components)
    return [components for components in (whole & evolving, whole - evolving) if components]


def _name(u: ProductFunction, part: Part, components: frozenset[int]) -> str:
    name = u.name_of(part.unknown)
    if part.path:
        access = "".join(f".sub({number})" for number in part.path)
        name = f"part {'.'.join(map(str, part.path))} of {name} ({name}{access})"
    if len(components) < len(part.components):
        return f"component {sorted(c - part.components.start for c in components)} of {name}"
    return name


def _atol_of_parts(atol: Any, parts: list[Part]) -> Array:
    values = finite_array("atol", atol)
    tops = [p.unknown if parts[-1].unknown else (*p.path, 0)[0] for p in parts]
    if values.shape == (tops[-1] + 1,):  # one serves all that a nested part holds
        values = values[tops]
    if values.shape not in ((), (len(parts),)) or (values < 0).any():
        raise ValueError(
            f"atol must be a number ≥ 0, or one for each of the {len(parts)} part(s) of u's space; "
            f"got {atol!r}."
        )
    return np.broadcast_to(values, len(parts))
