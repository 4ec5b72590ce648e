"""The backward pass: from the last misfit to the start, through the solves of a replay."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError, StepFailure
from epde_pde.fem.adjoint.controls import BoundaryControls, EquationControls, InitialControls
from epde_pde.fem.adjoint.data_log import kept
from epde_pde.fem.adjoint.derivatives import Gathering, Share, Target, Totals
from epde_pde.fem.adjoint.lagrangian import Lagrangian
from epde_pde.fem.adjoint.misfits import Misfit
from epde_pde.fem.adjoint.step import AdjointStep, Multipliers
from epde_pde.fem.adjoint.tape import Tape
from epde_pde.fem.forms.changes import values_of
from epde_pde.fem.forms.derivative import number_of
from epde_pde.fem.system import System
from epde_pde.stepping.adjoint.compression import BATCH
from epde_pde.stepping.adjoint.replay import START, Reading, Solve
from epde_pde.stepping.adjoint.transposed import OuterSum

_SOLVER_SHARE = 10.0  # times rtol: what the errors of all iterations may add up to


class Dependence(NamedTuple):
    """All that is compiled for some ``controls``."""

    controls: Sequence[Target]
    lagrangian: Lagrangian
    equations: EquationControls
    boundary: BoundaryControls
    initial: InitialControls


class BackwardPass:
    """Sums the derivatives of J into `totals`. The ``tape`` has these ``coordinates``."""

    def __init__(
        self, system: System, tape: Tape, dependence: Dependence, coordinates: Array
    ) -> None:
        self._system, self._tape, self._coordinates = system, tape, coordinates
        self._controls, self._lagrangian, self._equations, self._boundary, self._initial = (
            dependence
        )
        self.totals = Totals(self._controls)
        self._gathered = Gathering(system.u, system.data.ties, system.length)
        self._sources: dict[int, Array] = defaultdict(
            lambda: np.zeros((system.scheme.basis.stages, system.length))
        )
        width, owned = coordinates.shape[1], system.space.owned
        self._sums = {number: OuterSum(width, owned) for number in self._equations.still}
        self._load_sums = OuterSum(len(self._equations.loads), owned)
        self._order_products: list[tuple[list[Share], int, Array, Array]] = []

    def run(
        self, solves: Sequence[Solve], step: AdjointStep, tick: Callable[[float], None]
    ) -> None:
        """Go through all ``solves``, from the last to the first, with a ``tick`` for each."""
        system, tape = self._system, self._tape
        pairs = zip(solves[-1].operands, system.indices, strict=True)
        self._histories = [OuterSum(x.shape[1], system.length_of(index)) for x, index in pairs]
        level = max(term.memory.derivatives for term in tape.origin.terms)
        for number, solve in reversed(list(enumerate(solves))):
            tape.log.go_back_to(solve.epoch)
            for history, skeleton in zip(self._histories, solve.skeletons, strict=False):
                history.unfold(skeleton)
            for reading in solve.readings:
                self._take_reading(reading)
            futures = [x.rows(own) for x, own in zip(self._histories, solve.symbols, strict=True)]
            # As in the run, a velocity takes the error of a solve over its step.
            share = _SOLVER_SHARE / len(solves) * min(solve.step.h / tape.plan.span, 1.0) ** level
            try:
                multipliers = step.solve(
                    solve, self._sources[number], futures, share * tape.plan.rtol
                )
            except StepFailure as failure:
                message = f"The backward pass failed at t = {solve.step.t:.12g}: {failure}."
                raise ConvergenceError(message, solve.step.t) from None
            self._pass_on(solve, multipliers)
            self._add_controls(solve, multipliers, step)
            del self._sources[number]
            tick(solve.step.t)
        self._add_order_products()
        self._add_still_parts()
        self._add_initial_data()

    def shares_of(self, misfit: Misfit) -> list[Share]:
        """Return the derivatives of a ``misfit``, with its data and fields as they were."""
        system, measurement = self._system, misfit.measurement
        data = [values_of(each) for each in (*measurement.data, *system.u)][: len(misfit.data)]
        with kept(data):
            for array, values in zip(data, misfit.data, strict=True):
                array[...] = values
            if misfit.rows:
                u, *vectors = self._tape.vectors.expanded(self._coordinates[misfit.rows])
                system.fill(system.u, u)
                for value, vector in zip(measurement.values.values(), vectors, strict=True):
                    value.show(vector)
            return [*measurement.shares(misfit.residuals, self._controls)]

    def _take_reading(self, reading: Reading) -> None:
        system, misfit = self._system, reading.reader
        shares = self.shares_of(misfit)
        self.totals.add(share for share in shares if share[0] not in {*system.u})
        source = self._gathered(shares)
        if self._boundary or reading.values:
            system.data.move_to(misfit.t)
        if reading.is_interpolated:  # the Dirichlet dofs have then been read from the conditions
            self.totals.add(self._boundary.shares(source[: system.space.owned]))
            source[system.data.boundary.dofs] = 0
        # What the equations leave free in u is that of the initial value.
        free = system.single.solver.free.share_of(source[: system.space.owned])
        source[: len(free)] -= free
        self._sources[START][0, : len(free)] += free
        for (number, stage), weight in reading.shares.items():
            self._sources[number][stage] += weight * source
        for term, value in reading.values.items():
            own = misfit.measurement.values[term].gathered(shares)[system.indices[term]]
            self._histories[term].add(value.weights[0], own[None])
            self._note_order_product(term, value.slopes[0, 0], own)

    def _pass_on(self, solve: Solve, multipliers: Multipliers) -> None:
        """Add to the derivative by each earlier symbol what this ``solve`` has made of it."""
        of_values = iter(multipliers.of_values)
        for term, history in enumerate(self._histories):
            history.add(solve.operands[term], multipliers.of_operands[term])
            for weights, own in zip(solve.values[term].weights, of_values, strict=False):
                if weights[:, : solve.symbols[term].start].any():
                    history.add(-weights, own)

    def _add_controls(self, solve: Solve, multipliers: Multipliers, step: AdjointStep) -> None:
        system, equations, orders = self._system, self._equations, self._equations.orders
        fields = [solve.coordinates, *(row for x in solve.values for row in x.coordinates)]
        for number, total in self._sums.items():
            total.add(fields[number], multipliers.of_equations)
        reactions = step.residual(multipliers) if self._boundary else None
        for stage, _ in step.stages(multipliers, bool(equations.others or orders.twins)):
            self.totals.add(equations.others(), -1.0)
            if equations.loads:
                factors = np.array([[*map(number_of, equations.loads)]])
                self._load_sums.add(factors, multipliers.of_equations[[stage]])
            if reactions is not None:
                self.totals.add(self._boundary.shares(reactions[stage]))
            for term in orders.terms:
                own = multipliers.of_values[system.residual.terms.index(term)][stage]
                self._note_order_product(term, -solve.values[term].slopes[0, stage], own)
            if orders.twins:
                slopes = np.concatenate([value.slopes[:, stage] for value in solve.values])
                vectors = self._tape.vectors.expanded(slopes)
                for field, vector in zip(system.residual.derivatives, vectors, strict=True):
                    system.fill(field, vector)
                self.totals.add(orders.in_space(), -1.0)

    def _note_order_product(self, term: int, slopes: Array, weights: Array) -> None:
        """Note J's ``weights`` on a value, and the ``slopes`` of that value by the order."""
        if shares := self._equations.orders.uniform(term):
            self._order_products.append((shares, term, slopes, weights))
        if len(self._order_products) == BATCH:
            self._add_order_products()

    def _add_order_products(self) -> None:
        if products := self._order_products:
            vectors = self._tape.vectors.expanded(np.array([each[2] for each in products]))
            for (shares, term, _, weights), vector in zip(products, vectors, strict=True):
                self.totals.add(shares, weights @ vector[self._system.indices[term]])
        self._order_products = []

    def _add_still_parts(self) -> None:
        """A sum over the steps has become one over the basis of the tape."""
        system = self._system
        for number, total in self._sums.items():
            sums = total.whole()
            for unit, multipliers in zip(np.eye(len(sums)), sums, strict=True):
                self._lagrangian.set_multipliers(multipliers)
                vector = self._tape.vectors.expanded(unit[None])[0]
                system.fill(system.residual.unknowns[number], vector)
                self.totals.add(self._equations.still[number](), -1.0)
        loads = zip(self._equations.loads.values(), self._load_sums.whole(), strict=True)
        for derivatives, multipliers in loads:
            self._lagrangian.set_multipliers(multipliers)
            self.totals.add(derivatives(), -1.0)

    def _add_initial_data(self) -> None:
        system, tape = self._system, self._tape
        derivatives = np.zeros((2, system.length))
        derivatives[0] = self._sources[START][0]
        for history, index in zip(self._histories, system.indices, strict=True):
            derivatives[:, index] += history.rows(slice(2))
        self.totals.add(self._initial.shares(tape.plan.start, tape.origin.initial, derivatives))
