"""The semi-discrete system: a residual, bound to the solver that suits it."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array, finite_array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import Part, dof_count, owned_count, parts_of
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.la.defaults import Work
from epde_pde.fem.la.options import Options
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.nonlinear_step import NonlinearStep
from epde_pde.fem.solvers.stage_step import StageStep
from epde_pde.fem.solvers.step import PetscStep, StepSetup
from epde_pde.stepping.methods.scheme import Scheme, stable_bdf_order
from epde_pde.stepping.norm import ErrorNorm, Fields
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Index, Problem, Stats

_NEWTON_LINEAR_RTOL = 1e-6
_FEWEST_REDUCED = 2000  # dofs; with fewer, Python's share of a step outweighs the solves
_WORK_IN_SUBSPACE = Work(factorizations=1.5, solves=35, digits=6)


class System:
    """Knows which dofs each operator acts on, how errors are measured, and how to solve a step."""

    problem: PetscStep

    def __init__(
        self, residual: Residual, data: MovingData, rtol: float, atol: Any, comm: MpiCommunicator
    ) -> None:
        self.residual, self.data, self.comm = residual, data, comm
        self.u, self.stats = residual.u, Stats()
        self.owned = owned_count(V := self.u.function_space)
        parts = parts_of(V)
        everything = frozenset(range(parts[-1].components.stop))

        def index_of(components: frozenset[int]) -> Index:
            if components == everything:
                return slice(None)
            return np.sort(np.concatenate([part.dofs(self.owned, components) for part in parts]))

        self.indices = [index_of(components) for components in residual.components]
        # The components of a part that have a time derivative make one field, and the rest another.
        evolving = frozenset[int]().union(*residual.components)
        fields = [
            (number, components)
            for number, part in enumerate(parts)
            for components in _split(part, evolving)
        ]
        names = [_name(self.u, parts[number], components) for number, components in fields]
        differential = np.array([bool(components & evolving) for _, components in fields])
        entries = [index_of(components) for _, components in fields]
        if atol is not None:
            atol = _atol_of_parts(atol, parts)[[number for number, _ in fields]]
        self.norm = ErrorNorm(rtol, atol, comm, Fields(entries, differential, names.__getitem__))

    def compile(self, plan: Plan, scheme: Scheme, options: Options, jit_options: Any) -> None:
        """Compile the forms and create `problem`, which solves a step with one stage."""
        linear, order = self.residual.is_linear, scheme.order
        if scheme.method == "Radau":
            order = stable_bdf_order(plan)  # which a checkpoint may yet ask for
        # An adaptive step's error estimate is a high difference, which magnifies a solver's error.
        margin = 10 if plan.grid else 30 * plan.rtol ** (-1 / order)
        setup = StepSetup(
            residual=self.residual,
            indices=self.indices,
            data=self.data,
            norm=self.norm,
            comm=self.comm,
            stats=self.stats,
            options=options,
            jit_options=jit_options,
            linear_rtol=max(plan.rtol / margin, 1e-14) if linear else _NEWTON_LINEAR_RTOL,
            work=_WORK_IN_SUBSPACE if self.reducible(scheme, plan) else self._work(plan),
        )
        self.problem = LinearStep(setup) if linear else NonlinearStep(setup)

    def reducible(self, scheme: Scheme, plan: Plan) -> bool:
        """Say whether a run should try its steps in a subspace."""
        large = dof_count(self.u.function_space) >= _FEWEST_REDUCED
        fading = max(operator.order for operator in plan.operators) <= 1
        suited = self.residual.is_linear and scheme.method == "BDF" and not plan.grid
        return large and fading and suited

    def problem_for(self, scheme: Scheme, plan: Plan) -> Problem:
        """Return what solves the steps of this ``scheme`` on all dofs."""
        self.problem.solver.ksp.expect(self._work(plan))
        return self.problem if scheme.method == "BDF" else StageStep(self.problem, scheme.basis)

    def values(self, function: fem.Function) -> Array:
        """Return the owned entries of a function in the space of ``u``."""
        return function.x.array[: self.owned]

    def _work(self, plan: Plan) -> Work:
        grid, linear = plan.grid, self.residual.is_linear
        if not grid:  # as in a typical run; every other solve only estimates an error
            return Work(30, 800, 5) if linear else Work(60, 1500, 4)
        sizes = grid.count / grid.count_per_size
        return (
            Work(sizes, grid.count) if linear else Work(sizes + grid.count / 8, 3 * grid.count, 6)
        )


def _split(part: Part, evolving: frozenset[int]) -> list[frozenset[int]]:
    whole = frozenset(part.components)
    return [components for components in (whole & evolving, whole - evolving) if components]


def _name(u: fem.Function, part: Part, components: frozenset[int]) -> str:
    name = "u" if u.name == "f" else u.name
    if part.path:
        access = "".join(f".sub({number})" for number in part.path)
        name = f"part {'.'.join(map(str, part.path))} of {name} ({name}{access})"
    if len(components) < len(part.components):
        return f"component {sorted(c - part.components.start for c in components)} of {name}"
    return name


def _atol_of_parts(atol: Any, parts: list[Part]) -> Array:
    values = finite_array("atol", atol)
    tops = [part.path[0] if part.path else 0 for part in parts]
    if values.shape == (tops[-1] + 1,):  # one serves all that a nested part holds
        values = values[tops]
    if values.shape not in ((), (len(parts),)) or (values < 0).any():
        raise ValueError(
            f"atol must be a number ≥ 0, or one for each of the {len(parts)} part(s) of u's space; "
            f"got {atol!r}."
        )
    return np.broadcast_to(values, len(parts))
