"""An order that is a function or a UFL expression in x and t."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import geometry_nodes, place_in
from epde_pde.fem.forms.changes import ChangeDetector, data_in
from epde_pde.fem.forms.derivative import number_of, varies_in_space
from epde_pde.fem.forms.quadrature import quadrature_points, sampling_degree
from epde_pde.lift.algebra import Operator, Varying
from epde_pde.lift.nodes import MOST_NODES, Layout, Nodes, Spread, leanest, serves, shares
from epde_pde.lift.operators import ORDER_SLACK, order_out_of_range
from epde_pde.lift.power_kernels import PowerKernels
from epde_pde.memories.memory import Memory
from epde_pde.memories.variable_order import VariableOrderMemory

_INSIDE = 1e-5  # of a cell; FFCx would round a point that is much nearer to a facet onto it
_FORESEEN_TIMES, _HEADROOM = 9, 1.5  # of a range that grows; new nodes cost a compilation


class TooFewNodes(Exception):
    """The order has spread so far that the form needs more fields to stand for its `Dt`."""


class OrderField:
    """Samples ``alpha`` on the mesh, and gives the form the L_m(alpha) of its `Nodes`.

    Attributes
    ----------
    moves
        Whether it may change with time: it holds ``t``, or something that ``update`` can set.
    degree
        The degree that a quadrature rule should grant it: 0 if it is piecewise constant.
    numbers
        The constant through which the form knows the present nodes.
    move_to
        What brings all data to a time, and then calls `refresh`.
    """

    move_to: Callable[[float], None]
    _kernels: PowerKernels
    _spread: Spread | None = None
    _checked = slice(None)  # the samples that must lie in the range

    def __init__(
        self, alpha: Any, domain: Any, t: fem.Constant | None, updated: bool, comm: MpiCommunicator
    ) -> None:
        self.alpha, self.domain, self._t, self._comm = alpha, domain, t, comm
        self.inputs = data_in(alpha)
        self._updated = updated and any(each is not t for each in self.inputs)
        self.moves = self._updated or any(each is t for each in self.inputs)
        self.in_space = varies_in_space(alpha)
        self._changes = ChangeDetector([self.inputs], comm)
        self.degree, self.layout = min(sampling_degree(alpha), 2), Layout()
        self.numbers = fem.Constant(domain, np.zeros(MOST_NODES + 1))
        self._nodes: Nodes | None = None
        self._holds_x, self._regular = bool(extract_type(alpha, ufl.SpatialCoordinate)), 1

    @property
    def operator(self) -> Operator:
        """The operator whose orders are the nodes."""
        return Operator([], "a variable order", (), [Varying(self._orders_at, 1.0, self.moves)])

    def sample_in(self, integrals: Iterable[ufl.Integral], element: Any) -> None:
        """From now on, see the order wherever these ``integrals``, tested in ``element``, do."""
        elements = [each.ufl_element() for each in extract_coefficients(self.alpha)]
        own = [each for each in elements if getattr(each, "is_quadrature", False)]
        self._points = own[0].custom_quadrature()[0] if own else self._lattice()
        self._regular = len(self._points)
        may_hide = (
            self.degree > 1 or self._holds_x or extract_type(self.alpha, ufl.classes.Conditional)
        )
        if may_hide and not own:
            more = quadrature_points(integrals, element)
            self._points = np.vstack([self._points, more])
        # A function of a high degree may overshoot between its nodes, and is clipped there.
        overshoots = any(each.embedded_superdegree > 1 for each in elements)
        self._checked = slice(self._regular if overshoots else None)
        self._expression = self.expression_at(self._points)

    def shares(self) -> list[Any]:
        """Return the L_m of the present layout, which follow the nodes as those move."""
        return shares(self.alpha, self.layout, self.numbers, ufl.exp, ufl.lt, ufl.conditional)

    def expression_at(self, points: Array) -> fem.Expression:
        """Return the order at reference ``points``. A condition on x is read inside the cell."""
        if extract_type(self.alpha, ufl.classes.Conditional):
            middle = basix.geometry(self.domain.basix_cell()).mean(axis=0)
            points = points + _INSIDE * (middle - points)
        return fem.Expression(self.alpha, points, comm=self.domain.comm)

    def begin(self, memory: Memory, start: float, end: float) -> bool:
        """Read the order for a run with this ``memory``. Say whether the layout had to change."""
        assert isinstance(memory, VariableOrderMemory)
        self.memory, self._kernels, self._nodes = memory, memory.kernels, None
        self._changes.forget()
        if not self.moves:
            return self._lay_out(self._checked_spread(start))
        changed = False
        if self.in_space:
            for time in np.linspace(end, start, 1 if self._updated else _FORESEEN_TIMES):
                with self._clock_at(time):
                    values = self._values()
                if not self._comm.any(_out_of_range(values[:, self._checked]).any()):
                    changed |= self._lay_out(self._spread_of(values))
        return changed

    def refresh(self, now: float, user_turns: int, started: bool) -> None:
        """Follow the order to the time ``now``."""
        changed = self._changes.changed(user_turns, remember=self.moves or not started)[0]
        if changed and started and not self.moves:
            raise ValueError(
                "The order in Dt has changed between two steps. Write it in terms of t, or set it "
                "in update=, or call stepper.reset() to start anew."
            )
        if changed or self._nodes is None:
            self._nodes = None
            self._spread = self._checked_spread(now)
            if self._comm.broadcast(serves(self.layout, self._spread, self._kernels)):
                self._nodes = Nodes.over(self._spread, self.layout, self._kernels)
                self.numbers.value[: len(self._nodes.numbers)] = self._nodes.numbers

    def widen(self) -> None:
        """Mend `TooFewNodes`."""
        if self._nodes is None and self._spread:
            low, high, distinct = self._spread
            half = _HEADROOM * (high - low) / 2
            middle = np.clip((low + high) / 2, min(half, 0.5), max(1 - half, 0.5))
            self._lay_out(Spread(max(middle - half, 0.0), min(middle + half, 1.0), distinct))
            self._lay_out(self._spread)

    def nodes_at(self, now: float) -> Nodes:
        """Return nodes for the time ``now``, even if the form has too few."""
        if self.moves:
            self.move_to(now)
        if self._nodes:
            return self._nodes
        spread = self._checked_spread(now)
        return Nodes.over(
            spread, self._comm.broadcast(leanest(spread, self._kernels)), self._kernels
        )

    def fingerprint(self, now: float) -> Array:
        """Return the range and a few moments at the time ``now``, or none if ``update`` sets it."""
        if self._updated:
            return np.zeros(0)
        with self._clock_at(now):
            values = self._values()[:, : self._regular]
        moments = [np.ones(len(values))]
        if self.in_space:
            centres = self.domain.geometry.x[geometry_nodes(self.domain)[: len(values)]].mean(1)
            high, low = self._comm.maximum(np.array([centres, -centres]).max(1, initial=-np.inf))
            moments += [*(1 + (centres + low) / (high + low).max()).T]
        sums = self._comm.sum(np.array(moments) @ values.mean(axis=1))
        return np.append(
            self._spread_of(values)[:2], sums / self._comm.sum(np.array([len(values)]))
        )

    def _orders_at(self, now: float) -> Array:
        self.move_to(now)
        if self._nodes is None:
            raise TooFewNodes
        return self._nodes.orders

    def _lay_out(self, spread: Spread) -> bool:
        if changed := not self._comm.broadcast(serves(self.layout, spread, self._kernels)):
            self.layout = self._comm.broadcast(leanest(spread, self._kernels))
        return changed

    def _lattice(self) -> Array:
        """Return points that are the same however a cell is numbered."""
        cell = self.domain.basix_cell()
        middle = basix.geometry(cell).mean(axis=0, keepdims=True)
        if not self.degree and not self._holds_x:
            return middle
        return basix.create_lattice(cell, self.degree or 2, basix.LatticeType.equispaced, True)

    def _values(self) -> Array:
        """Return the samples of each owned cell, or else one number."""
        if not self.in_space:
            return np.full((1, 1), number_of(self.alpha))
        count = self.domain.topology.index_map(self.domain.topology.dim).size_local
        values = self._expression.eval(self.domain, np.arange(count, dtype=np.int32))
        return values.reshape(count, len(self._points))

    def _checked_spread(self, now: float) -> Spread:
        values = self._values()
        with self._comm.together():
            if (wrong := _out_of_range(checked := values[:, self._checked])).any():
                worst = np.where(wrong, np.abs(checked - 0.5), 0).argmax()  # a NaN is the largest
                cell, point = np.unravel_index(worst, checked.shape)
                where = f" at t = {now:.6g}"
                if self.in_space:
                    where += f" and {place_in(self.domain, int(cell), self._points[point])}"
                raise order_out_of_range(values[cell, point], where)
        return self._spread_of(values)

    def _spread_of(self, values: Array) -> Spread:
        ends = self._comm.maximum(np.array([-values.min(initial=1.0), values.max(initial=0.0)]))
        low, high = np.clip([-1, 1] * ends, 0, 1)
        distinct = None
        if not self.degree:
            own = np.unique(np.minimum(values, 1.0))[: MOST_NODES + 1]
            distinct = np.unique(np.concatenate(self._comm.mpi.allgather(own)))
        return Spread(float(low), float(high), distinct)

    @contextmanager
    def _clock_at(self, time: float) -> Iterator[None]:
        if self._t is None:
            yield
            return
        before, self._t.value = float(self._t.value), time
        try:
            yield
        finally:
            self._t.value = before


def _out_of_range(values: Array) -> Array:
    return ~((values > 0) & (values <= 1 + ORDER_SLACK))
