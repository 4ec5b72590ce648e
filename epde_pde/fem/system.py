"""The semi-discrete system: a residual, bound to the solver that suits it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array, real_number
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import owned_count, parts_of
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.solvers.convergence import Convergence
from epde_pde.fem.solvers.linear_solver import LinearSolver
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.nonlinear_step import NonlinearStep
from epde_pde.fem.solvers.options import Options
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Index, Stats

_NEWTON_LINEAR_RTOL = 1e-6


class System:
    """Knows which dofs each operator acts on, how errors are measured, and how to solve a step."""

    def __init__(
        self,
        residual: Residual,
        data: MovingData,
        plan: Plan,
        order: int,
        atol: Any,
        options: Options,
        comm: MpiCommunicator,
    ) -> None:
        if atol is not None and (atol := real_number("atol", atol)) < 0:
            raise ValueError(f"atol must be zero or positive, not {atol:g}.")
        self.residual, self.data, self.order, self.comm = residual, data, order, comm
        self.u, self.stats = residual.u, Stats()
        self.owned = owned_count(V := self.u.function_space)
        parts = parts_of(V)
        everything = frozenset(range(parts[-1].components.stop))

        def index_of(components: frozenset[int]) -> Index:
            if components == everything:
                return slice(None)
            return np.sort(np.concatenate([part.dofs(self.owned, components) for part in parts]))

        self.indices = [index_of(components) for components in residual.components]
        # A field without a time derivative follows the others, so it does not limit the step.
        evolving = frozenset[int]().union(*residual.components)
        fields = [
            field
            for part in parts
            for field in (evolving & {*part.components}, frozenset(part.components) - evolving)
            if field
        ]
        self.norm = ErrorNorm(plan.rtol, atol, comm, [index_of(field) for field in fields])
        self.norm.controlled = np.array([field <= evolving for field in fields])
        self._options, self._plan = options, plan

    def compile(self, jit_options: Any) -> None:
        """Compile the forms and create `problem`."""
        residual, plan, sharpness = (
            self.residual,
            self._plan,
            self._plan.newton_sharpness(self.order),
        )
        linear_rtol = max(plan.rtol / (10 if plan.grid else sharpness), 1e-14)
        new_solver = partial(
            LinearSolver,
            V=self.u.function_space,
            options=self._options,
            comm=self.comm,
            stats=self.stats,
            rtol=linear_rtol if residual.is_linear else _NEWTON_LINEAR_RTOL,
            lasting=residual.is_linear and plan.grid is not None and plan.grid.count_per_size > 40,
        )
        shared = (residual, self.indices, self.data, new_solver, self.comm, self.stats, jit_options)
        self.problem: LinearStep | NonlinearStep = (
            LinearStep(*shared)
            if residual.is_linear
            else NonlinearStep(*shared, self._options, Convergence(self.norm, sharpness))
        )

    def values(self, function: fem.Function) -> Array:
        """Return the owned entries of a function in the space of ``u``."""
        return function.x.array[: self.owned]
