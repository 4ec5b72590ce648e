"""The data of a problem that move with time."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from typing import Any
from weakref import proxy
from zlib import crc32

import numpy as np
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.boundary import Boundary
from epde_pde.fem.forms.bounds import Bounds
from epde_pde.fem.forms.changes import ChangeDetector, arrays_in, data_in, values_of
from epde_pde.fem.forms.periodic import Ties
from epde_pde.fem.forms.residual import Residual

# Shares of the span that lie on no simple period of the data, and its ends.
_TRIAL_TIMES = np.sort(np.append(np.arange(8) * (5**0.5 - 1) / 2 % 1, 1.0))


class MovingData:
    """All that the user lets vary in time: ``t``, what ``update`` sets, boundary values, bounds.

    Attributes
    ----------
    may_move
        Whether anything in the equations can change while the stepper runs.
    calls_user
        Whether a Python function of the user's sets any of it.
    """

    def __init__(
        self,
        residual: Residual,
        t: fem.Constant | None,
        update: Callable[[float], Any] | None,
        bcs: Any,
        bounds: Any,
        ties: Ties,
        comm: MpiCommunicator,
    ) -> None:
        if t is not None and (not isinstance(t, fem.Constant) or t.ufl_shape):
            raise TypeError(f"t must be a scalar fem.Constant that the form uses, not {t!r}.")
        if t is not None and np.asarray(t.value).dtype != np.float64:
            raise TypeError("t must hold a float64; make it with fem.Constant(mesh, 0.0).")
        if update is not None and not callable(update):
            raise TypeError(f"update must be a function update(now), not {update!r}.")
        self.boundary, self.bounds = Boundary(bcs, residual.u, ties), Bounds(bounds, residual, ties)
        self.ties, self._residual = ties, residual
        self.t, self._update, self._comm = t, update, comm
        self.is_updated = update is not None
        self.calls_user = self.is_updated or self.boundary.calls_user
        self._take_stock()
        self.user_turns = 0  # how often the user's code has run, and may have changed anything
        this = proxy(self)  # with no cycle, a dropped stepper frees its memory at once
        for order in residual.orders.values():
            order.move_to = lambda now: this.move_to(now)
        self.reset()

    def try_update(self, start: float, end: float, breakpoints: Array) -> None:
        """Find the data in linear operands that ``update`` moves, as those need their own history.

        It is called at a few times and between all ``breakpoints``, and all data are then put back.
        """
        residual = self._residual
        if self._update is None or not residual.frozen:
            return
        arrays = [each for each in self._arrays() if each.flags.writeable]
        arrays += [*map(values_of, residual.frozen), *(each.x.array for each in residual.u)]
        domains = [V.mesh.geometry.x for V in residual.space.spaces]
        saved = [(array, array.copy()) for array in (*arrays, *domains)]
        changes = ChangeDetector([[each] for each in residual.frozen], self._comm)
        moves = []
        ends = np.unique(np.clip([start, *breakpoints, end], start, end))
        times = np.append(start + (end - start) * _TRIAL_TIMES, (ends[1:] + ends[:-1]) / 2)
        for turn, time in enumerate(np.sort(times)):
            self.set_clock(time)
            with suppress(Exception), np.errstate(all="ignore"):  # the run would meet it again
                self._update(float(time))
            moves.append(changes.changed(turn))
        for array, values in saved:
            array[...] = values
        if moving := list(compress(residual.frozen, np.any(moves[1:], axis=0))):
            residual.classify(moving)
            self._take_stock()

    def _take_stock(self) -> None:
        frozen = self._residual.frozen
        reads_t = self.t is not None and (any(map(self._is_clock, self._arrays())) or self.bounds)
        self.may_move = bool(reads_t) or self.calls_user
        self._frozen = ChangeDetector([frozen], self._comm) if frozen else None

    def reset(self) -> None:
        """Begin a run, in which the coefficients inside a `Dt` may have other values."""
        self._started = False
        self._state: tuple[float, int] | None = None  # the time and turn that all is up to date for

    def is_singular_at(self, start: float, assemble: Callable[[], Array]) -> bool:
        """Say whether what ``assemble`` returns has no finite value at the time ``start``."""
        defined = self.update_if_defined(start)
        return not defined or self._comm.any(not np.isfinite(assemble()).all())

    def update_if_defined(self, now: float) -> bool:
        """Set ``t`` and call ``update``, and say whether that has a value ``now`` on all ranks."""
        self.set_clock(now)
        self.note_user_turn()
        undefined = False
        with self._comm.together(), np.errstate(all="ignore"):
            try:
                if self._update is not None:
                    self._update(now)
            except (ArithmeticError, ValueError):  # as from 0.0 ** -0.5 or math.log(0.0)
                undefined = True
        return not self._comm.any(undefined)

    def check_within_bounds(self, what: str, values: Array, dofs: Array, now: float) -> None:
        """Refuse the ``values`` of a solution if, in these ``dofs``, they pass the bounds ``now``.

        Unlike `move_to`, this does not begin the run.
        """
        self.set_clock(now)
        self.note_user_turn()
        with self._comm.together():
            if self._update is not None:
                self._update(now)
            self.bounds.evaluate(now)
        self.bounds.join_images()
        values = self.ties.expanded(values[: len(self.bounds.low)])
        with self._comm.together():
            self.bounds.check(what, values[dofs], dofs, "Give the bounds that its run had.")

    def checksum(self) -> int:
        """Return one for the orders, constants and functions of the problem on this rank."""
        sums = [crc32(each.tobytes()) for each in self.given_arrays()]
        return hash((*self._residual.present_operators(), *sums))

    @property
    def time(self) -> float | None:
        """The time for which all data are up to date, if there is one."""
        return self._state[0] if self._state and self._state[1] == self.user_turns else None

    def call_user(self, now: float) -> None:
        """Let the user's functions set the data for the time ``now``, and check nothing."""
        self.update_if_defined(now)
        with self._comm.together():
            self.boundary.evaluate(now)

    def sources(self) -> list[Any]:
        """Return the user's constants and functions in the form and in its operators."""
        residual = self._residual
        orders = (each for each in residual.order_expressions() if each is not None)
        laplacians = (
            x for own in residual.laplacians.values() for x in (own.power, own.coefficient)
        )
        forms = residual.form, *(x.expression for x in residual.operands), *orders, *laplacians
        ours = {*residual.functions, *(order.numbers for order in residual.orders.values())}
        found = dict.fromkeys(each for form in forms for each in data_in(form))
        return [each for each in found if each not in ours]

    def given_arrays(self) -> list[Array]:
        """Return the values of all constants and functions but ``t``, also in the conditions."""
        return [each for each in self._arrays() if not self._is_clock(each)]

    def _arrays(self) -> list[Array]:
        in_bounds = [array for bound in self.bounds.given for array in arrays_in(bound)]
        return [*map(values_of, self.sources()), *self.boundary.data(), *in_bounds]

    def _is_clock(self, array: Array) -> bool:
        """DOLFINx's conditions keep only the C++ side of ``t``, so it is known by its memory."""
        return self.t is not None and np.may_share_memory(array, self.t.value)

    def note_user_turn(self) -> None:
        """Note that the user's code has run."""
        self.user_turns += 1

    def set_clock(self, now: float) -> None:
        """Set the constant ``t`` alone."""
        if self.t is not None:
            self.t.value = now

    def move_to(self, now: float) -> None:
        """Bring everything to the time ``now``."""
        self.set_clock(now)
        if (now, self.user_turns) == self._state:
            return
        self._state = None
        self.user_turns += self.calls_user
        with self._comm.together():
            if self._update is not None:
                self._update(now)
            self._residual.check_orders()
            self.boundary.evaluate(now)
            if self.bounds:
                self.bounds.evaluate(now)
        for order in self._residual.orders.values():
            order.refresh(now, self.user_turns, self._started)
        if self.ties or self.bounds:
            self._reconcile()
        changed = self._frozen and self._frozen.changed(self.user_turns, not self._started)[0]
        if changed and self._started:
            raise ValueError(
                "A coefficient inside Dt has changed, but it was taken for fixed when the run "
                "began. An expression that holds t is followed whenever it changes, so pass t=, "
                "and multiply that expression by 1 + zero * t, where zero is a fem.Constant of 0."
            )
        self._started, self._state = True, (now, self.user_turns)

    def _reconcile(self) -> None:
        """Make the boundary values agree with the ties and the bounds, or refuse them."""
        boundary, held = self.boundary, self.boundary.pass_to_masters()
        self.bounds.join_images()
        sizes = [np.abs(values).max(initial=0.0) for values in (held, self._residual.u.values())]
        size = self._comm.maximum(np.array(sizes)).max()
        with self._comm.together():
            boundary.check_periodic(held, size)
            self.bounds.check("The boundary value", held, boundary.given)
        self.bounds.release(boundary.dofs)
