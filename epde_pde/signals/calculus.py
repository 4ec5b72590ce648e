"""`differentiate` and `integrate`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import rgamma

from epde_pde.checks import Array, finite_array, increasing_times, positive_number, whole_number
from epde_pde.errors import warn
from epde_pde.lift.algebra import Operator, Varying
from epde_pde.lift.modes import Modes
from epde_pde.lift.operators import as_invertible, as_operator
from epde_pde.lift.rules import BANDWIDTH, TIGHTEST_TOLERANCE, Window, WindowRule, kernel_modes
from epde_pde.ode.solve import solve_fde
from epde_pde.signals.convolution import convolved
from epde_pde.signals.panels import Panels, close_to
from epde_pde.signals.pieces import Pieces, through_samples
from epde_pde.stepping.grids import EPS

_HIGHEST_DEGREE = 7
_TIGHTEST_WHEN_STEPPED = 1e-8  # beyond it, the kinks between the pieces would set the steps
_FEWEST_STEPS = 32
# Rounding keeps high orders from the default rtol, so only a larger relative error gets a warning.
_TOLERATED = 1e-5
_NEAR_ZERO = 1e-3
_USUAL_ROUNDING = 1e-11


def differentiate(
    y: ArrayLike | Callable[[float], ArrayLike],
    t: ArrayLike,
    a: float | Operator,
    *,
    degree: int | None = None,
    rtol: float = 1e-10,
    dy0: ArrayLike | None = None,
) -> Array:
    """Return D^a y at each time of ``t``, with memory that begins at ``t[0]``.

    For 0 < a < 1 that is Caputo's  ∫₀ᵗ (t − s)^(−a) y'(s) ds / Γ(1 − a).

    Parameters
    ----------
    y
        Samples ``y[..., n]``, or a function of one time. Either may be complex.
    t
        Any increasing times.
    a
        An order, or an operator.
    degree
        That of the polynomials through the samples, 3 by default. The error falls like
        h^(degree + 1 − a). 1 is the L1 scheme, which suits kinks and jumps.
    rtol
        The accuracy of the kernel, and that to which a function is followed.
    dy0
        For orders above 1, y' at ``t[0]`` if you know it better than the data show it.

    Examples
    --------
    D^½ t = 2 √(t / π):

    >>> t = np.array([0, 0.1, 0.5, np.pi])
    >>> differentiate(t, t, 0.5).round(5)
    array([0.     , 0.35682, 0.79788, 2.     ])
    """
    operator = as_operator(a)
    signal = _Signal(y, t, degree, rtol, operator.order)
    first = None if dy0 is None else signal.rows(dy0)
    total = _derivative(operator, signal, signal.data, first, bend=1)
    if signal.rougher:
        errors = _derivative(operator, signal, signal.rougher, first, bend=2)
        with np.errstate(invalid="ignore"):  # both may be infinite at the start
            errors -= total
        mend = "y(t) is not smooth enough there or before, or the order magnifies its rounding."
        mend += " If its slope at the start is known, pass dy0." * (
            operator.order > 1 and dy0 is None
        )
        signal.warn_of(errors, total, operator, mend)
    elif operator.order > 1:
        top, steps = operator.powers[-1], np.diff(signal.t, prepend=-np.inf)
        errors = EPS * top.weight * (2 / steps) ** top.order * signal.samples
        mend = "The samples lie so close that their rounding shows. Use fewer, or pass a function."
        signal.warn_of(errors, total, operator, mend)
    return signal.result(total)


def integrate(
    y: ArrayLike | Callable[[float], ArrayLike],
    t: ArrayLike,
    a: float | Operator,
    *,
    degree: int | None = None,
    rtol: float = 1e-10,
) -> Array:
    """Return ∫₀ᵗ (t − s)^(a−1) y(s) ds / Γ(a) at each time of ``t``, from ``t[0]`` on.

    For an operator ``a`` it is the inverse: the w with D w = y that starts from rest. The arguments
    are those of `differentiate`. With samples, the error falls like h^(degree + 1).

    Examples
    --------
    I^½ 1 = 2 √(t / π):

    >>> integrate(lambda t: 1, [0, np.pi], 0.5).round(8)
    array([0., 2.])
    """
    operator, signal = as_invertible(a), _Signal(y, t, degree, rtol, 0)
    pieces, top = signal.pieces(signal.data), operator.initial_derivatives
    if any(map(operator.acting_on_derivative, range(top))):
        return signal.result(_stepped(signal, pieces, operator))
    for _ in range(top):
        pieces = pieces.antiderivative()
    modes = WindowRule().modes(operator.acting_on_derivative(top), signal.window)
    return signal.result(signal.at_times(convolved(modes, pieces), pieces))


class _Signal:
    """The user's data, checked, as real polynomials that serve derivatives up to this ``order``.

    Attributes
    ----------
    data
        The polynomials: through the ``samples``, or close to a function.
    rougher
        For a function, other polynomials, which show how far the first can be trusted.
    """

    data: Pieces | Panels

    def __init__(self, y: Any, t: Any, degree: Any, rtol: Any, order: float) -> None:
        self.t = t = increasing_times("t", t)
        if len(t) < 2:
            raise ValueError("t must hold the start of the memory, and at least one later time.")
        if (rtol := max(positive_number("rtol", rtol), TIGHTEST_TOLERANCE)) >= 1:
            raise ValueError(f"rtol must be below 1, such as 1e-10; got {rtol}.")
        if (derivatives := max(math.ceil(order), 1)) >= _HIGHEST_DEGREE:
            raise ValueError(f"a must be at most {_HIGHEST_DEGREE - 1} for data; rounding wins.")
        self._rtol, self.rougher = rtol, None
        if callable(y):
            if degree is not None:
                raise ValueError("degree is for samples; a function is followed to rtol.")
            self._note_kind(_evaluated(y, t[[0, 1, -1]]))
            self.data, self.rougher = close_to(
                lambda times: self._stacked(_evaluated(y, times)), t, order, rtol
            )
            self._spread = np.abs(self.data.series[1:]).sum(axis=0).max(axis=1)
            # The kernel must resolve the series, which may change quickly near the panel's edges.
            shortest = (t[1:] - self.data.t[np.searchsorted(self.data.t, t[1:]) - 1]).min() / 100
        else:
            degree = max(3, derivatives + 1) if degree is None else degree
            degree = whole_number("degree", degree, derivatives, _HIGHEST_DEGREE)
            self._note_kind(y := finite_array("y", y, allow_complex=True))
            if y.shape[-1:] != t.shape or not y.size or len(t) <= derivatives:
                raise ValueError(
                    f"y has shape {y.shape}, but its last axis must run over the {len(t)} times, "
                    f"of which this order needs at least {derivatives + 1}."
                )
            self.samples = self._stacked(y)
            self.data, shortest = through_samples(t, self.samples, degree), np.diff(t).min()
            self._spread = np.ptp(self.samples, axis=1)
        self.window = Window(shortest, t[-1] - t[0], min(rtol, 1e-2))

    def pieces(self, data: Pieces | Panels) -> Pieces:
        """Return ``data`` in pieces, among whose times are the user's."""
        return data.pieces(self.t) if isinstance(data, Panels) else data

    def at_times(self, rows: Array, pieces: Pieces) -> Array:
        """Return ``rows``, which run over the times of ``pieces``, at the user's times."""
        return rows[:, np.searchsorted(pieces.t, self.t)]

    def warn_of(self, errors: Array, rows: Array, operator: Operator, mend: str) -> None:
        """Warn if ``errors`` are large beside the results ``rows`` up to their time.

        Results near zero count as a share of the largest. Results that are zero to within the usual
        rounding, as for a polynomial of low degree, are right; each order costs about a digit.
        """
        sizes = np.maximum.accumulate(np.nan_to_num(np.abs(rows), posinf=0.0), axis=1)
        sizes += _NEAR_ZERO * sizes[:, -1:]
        if self._complex:
            sizes = np.tile(np.hypot(*np.split(sizes, 2)), (2, 1))
        usual = (
            _USUAL_ROUNDING * 10**operator.order * _gain(operator, self.t) * self._spread[:, None]
        )
        doubtful = np.abs(errors) > max(self._rtol, _TOLERATED) * sizes
        doubtful &= (np.abs(errors) > usual) | (np.abs(rows) > 10 * np.abs(errors))
        if len(times := np.flatnonzero(doubtful.any(axis=0))):
            first, signals = times[0], doubtful[:, times[0]]
            with np.errstate(divide="ignore"):
                share = (np.abs(errors[signals, first]) / sizes[signals, first]).max()
            warn(
                f"The derivative is inaccurate at {len(times):,} of the times, first at "
                f"t[{first}] = {float(self.t[first])!r}, where its relative error may be "
                f"{share:.0e} or more. {mend}"
            )

    def rows(self, dy0: Any) -> Array:
        """Return one number of ``dy0`` for each of the real signals."""
        values = finite_array("dy0", dy0, allow_complex=self._complex)
        if values.shape not in ((), self._shape):
            raise ValueError(f"dy0 must be a number, or of shape {self._shape} like y at one time.")
        return self._stacked(np.broadcast_to(values, self._shape)[..., None])[:, 0]

    def result(self, rows: Array) -> Array:
        """Return ``rows`` in the user's shape."""
        if self._complex:
            rows = np.stack(np.split(rows, 2), axis=-1).view(complex)
        return rows.reshape(*self._shape, len(self.t))

    def _note_kind(self, values: Array) -> None:
        self._shape, self._complex = values.shape[:-1], np.iscomplexobj(values)

    def _stacked(self, values: Array) -> Array:
        if np.iscomplexobj(values) > self._complex:
            raise ValueError("y(t) is complex at some times only; make it complex at all.")
        rows = values.reshape(-1, values.shape[-1])
        return np.vstack([rows.real, rows.imag]) if self._complex else rows


def _evaluated(y: Callable[[float], ArrayLike], times: Array) -> Array:
    values = [y(time) for time in times.tolist()]
    try:
        return np.moveaxis(finite_array("y(t)", values, allow_complex=True), 0, -1)
    except (TypeError, ValueError):
        for time, value in zip(times, values, strict=True):  # to name the time
            finite_array(f"y({time:g})", value, allow_complex=True)
        raise


def _derivative(
    operator: Operator, signal: _Signal, data: Pieces | Panels, first: Array | None, bend: int
) -> Array:
    """Return it at the user's times. ``first`` and ``bend`` are as in `Panels.joined`."""
    (shortest, longest, tolerance), top = signal.window, operator.initial_derivatives
    total = np.zeros((len(data.initial), len(signal.t)))
    for level in range(top + 1):
        total += _unseen_start(operator, level, data.initial, signal.t)
        data = data.derivative()
        part, varying = operator.acting_on_derivative(level), () if level else operator.varying
        if part or varying:
            pieces = signal.pieces(data)
        if part:
            modes, ordinary = kernel_modes(part, 1 / longest, BANDWIDTH / shortest, tolerance)
            total += signal.at_times(convolved(modes, pieces) + ordinary * pieces.values(), pieces)
        for term in varying:
            total += signal.at_times(_of_varying_order(term, pieces, signal.window), pieces)
        if level < top and isinstance(data, Panels):
            data = data.joined(None if level else first, level + 1 == top, bend)
        elif level < top and isinstance(data, Pieces):
            data = data.joined(None if level else first)
    return total


def _gain(operator: Operator, t: Array) -> float:
    """Return about what the operator makes of a change by 1 over the whole span."""
    span = t[-1] - t[0]
    if operator.varying:
        return sum(term.weight * span ** -term.orders(t[-1])[0] for term in operator.varying)
    return float(abs(operator.symbol(1 / span)))


def _of_varying_order(term: Varying, slopes: Pieces, window: Window) -> Array:
    kernels, t = WindowRule().power_kernels(window), slopes.t
    times = np.append(t[0] + 1e-13 * (t[1] - t[0]), t[1:])  # at the start itself it may vanish
    orders = np.concatenate([term.orders(time) for time in times.tolist()])
    direct = np.zeros(len(t))
    direct[0] = orders[0] > 1 - 1e-9

    def gains(steps: slice) -> Array:
        weights, direct[1:][steps] = kernels.weights(orders[1:][steps])
        return weights

    memory = convolved(Modes(kernels.rates, kernels.rates), slopes, gains)
    return term.weight * (memory + direct * slopes.values())


def _unseen_start(operator: Operator, level: int, initial: Array, t: Array) -> Array | float:
    """Return what terms that count from zero make of the ``initial`` value of a derivative."""
    total: Array | float = 0.0
    for order, _, weight, from_zero in operator.powers:
        if from_zero and level <= order:
            with np.errstate(divide="ignore", invalid="ignore"):
                term = np.outer(initial, (t - t[0]) ** (level - order))
            term[initial == 0] = 0
            term[:, 0] = 0 if level else term[:, 0]  # or infinities of both signs would meet
            total = total + weight * rgamma(1 + level - order) * term
    return total


def _stepped(signal: _Signal, pieces: Pieces, operator: Operator) -> Array:
    """Orders on both sides of a whole number can swing, so their inverse has no decaying modes."""
    max_step = np.diff(pieces.t).max()
    if signal.rougher:  # a pulse may lie between two long panels
        max_step = min(max_step, signal.window.longest / _FEWEST_STEPS)
    rest = np.zeros((operator.initial_derivatives + 1, size := pieces.coefficients.shape[1]))
    solution = solve_fde(
        lambda t, w: pieces(t), (pieces.t[0], pieces.t[-1]), rest[0], operator, dy0=rest[1:],
        t_eval=signal.t, jac=sparse.csc_array((size, size)), max_step=max_step,
        rtol=max(signal.window.tolerance, _TIGHTEST_WHEN_STEPPED),
    )  # fmt: skip
    return solution.y
