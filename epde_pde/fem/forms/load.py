"""The part of the residual that holds no unknown, as a sum Σ f_i(t) b_i of stored vectors."""

from __future__ import annotations

from collections.abc import Callable

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.changes import ChangeDetector, inputs
from epde_pde.fem.forms.residual import weighted_sum
from epde_pde.fem.forms.splitting import by_uniform_factors


class LoadForm:
    """A compiled ``form``. If it ``may_move``, its factors that are uniform in space are split off.

    Attributes
    ----------
    inputs
        What each term depends on, apart from its factor; and last, what the factors depend on.
    """

    def __init__(
        self,
        form: ufl.Form,
        may_move: bool,
        domain: mesh.Mesh,
        comm: MpiCommunicator,
        compiled: Callable[[ufl.Form], Callable[[], Array]],
    ) -> None:
        terms = by_uniform_factors(form) if may_move else {1.0: form}
        terms = {factor: term for factor, term in terms.items() if not term.empty()}
        self._domain, self._comm = domain, comm
        self._weights = fem.Constant(domain, np.ones(len(terms) or 1))
        factors = ufl.as_vector([*terms, 1.0])
        constants = ufl.algorithms.analysis.extract_constants(factors)
        self.inputs = [*(inputs(term) for term in terms.values()), constants]
        total = weighted_sum([*terms.values()], self._weights)
        self._form = compiled(total)
        point = basix.geometry(domain.basix_cell())[:1]
        self._factors = fem.Expression(factors, point, comm=domain.comm) if constants else None

    def factors(self) -> Array:
        """Return the present f_i."""
        count = len(self.inputs) - 1
        if self._factors is None:
            return np.ones(count)
        cells = np.zeros(min(len(self._domain.geometry.x), 1), np.int32)
        values = self._factors.eval(self._domain, cells).ravel()[:count] if len(cells) else -np.inf
        return self._comm.maximum(np.fmin(values, np.full(count, np.inf)))  # MPI could lose a NaN

    def assembled(self, weights: Array) -> Array:
        """Return the sum of the terms with these ``weights``."""
        self._weights.value[: len(weights)] = weights
        return self._form()


class Load:
    """Follows a ``form``, as a vector of this ``length``.

    Each term is assembled once. Those that then change all the same are assembled as one.

    Attributes
    ----------
    vectors, factors
        The b_i and f_i. A vector is replaced when it changes.
    """

    def __init__(self, form: LoadForm, length: int, comm: MpiCommunicator) -> None:
        self._form, self._comm = form, comm
        self._changes = ChangeDetector(form.inputs, comm)
        self._moves = np.zeros(len(form.inputs) - 1, bool)
        self._stored: dict[int, Array] = {}  # by term, and under −1 for all that move
        self.vectors: list[Array] = []
        self.factors: Array = np.zeros(0)
        self._moving_factors, self._zero = self.factors, np.broadcast_to(0.0, length)
        self._total: Array | None = None

    def forget(self) -> None:
        """Assemble all terms anew at the next `read`."""
        self._changes.forget()
        self._stored = {}

    def read(self, user_turns: int) -> int:
        """Take up the present data, and return how many assemblies that took."""
        *changed, rescaled = self._changes.changed(user_turns)
        if not (rescaled or any(changed)):
            return 0
        factors, stored, assemblies = self._form.factors(), self._stored, 0
        moves = self._moves | (np.array(changed) & bool(stored))
        weights = {int(n): np.eye(len(moves))[n] for n in np.flatnonzero(~moves)}
        weights |= {-1: np.where(moves, factors, 0.0)} if moves.any() else {}
        is_new = any(changed) or not np.array_equal(factors[moves], self._moving_factors)
        for key, own in weights.items():
            if key not in stored or (key < 0 and is_new):
                vector = self._form.assembled(own)
                if key not in stored or self._comm.any(not np.array_equal(vector, stored[key])):
                    stored = stored | {key: vector}
                assemblies += 1
        self._stored, self._moves = {key: stored[key] for key in weights}, moves
        self._moving_factors = factors[moves]
        self.vectors, self._total = [*self._stored.values()], None
        self.factors = np.append(factors, 1.0)[[*weights]]
        return assemblies

    @property
    def total(self) -> Array:
        """Σ f_i b_i."""
        if self._total is None:
            pairs = zip(self.factors, self.vectors, strict=True)
            self._total = sum((factor * vector for factor, vector in pairs), self._zero)
        return self._total
