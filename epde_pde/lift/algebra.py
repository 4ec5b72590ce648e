"""What an operator is: a positive combination of power laws, exponentials and kernels."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array, real_number


class Power(NamedTuple):
    """The term with symbol weight · z (z + rate)^(order − 1).

    If it counts ``from_zero``, it sees u jump from zero to its initial value.
    """

    order: float
    rate: float
    weight: float
    from_zero: bool = False


class Transform(NamedTuple):
    """The term with symbol weight · z · function(z)."""

    function: Callable[[Any], Any]
    weight: float

    def __call__(self, z: Array) -> Array:
        """Return weight · function(z), whether or not that takes arrays."""
        points = z.astype(complex)
        with np.errstate(all="ignore"):
            try:
                values = np.broadcast_to(self.function(points.copy()), z.shape).astype(complex)
            except (TypeError, ValueError, AttributeError):
                values = np.reshape([self._at(point) for point in points.flat], z.shape)
            return self.weight * (values if np.iscomplexobj(z) else values.real)

    def _at(self, z: complex) -> complex:
        try:
            return complex(self.function(complex(z)))
        except (OverflowError, ZeroDivisionError):
            return math.inf
        except TypeError as error:
            raise TypeError(
                f"transform must take a complex z and return a number, but: {error}. Write it with "
                "numpy or cmath, not math."
            ) from error


class Varying(NamedTuple):
    """The term weight · D^α, where ``orders(t)`` gives the values that α takes at the time t."""

    orders: Callable[[float], Array]
    weight: float
    moves: bool = True


class Operator:
    """A sum of fractional derivatives with positive weights.

    Build one with ``+`` and ``*`` from `Caputo`, `RiemannLiouville`, `Tempered`, `Distributed`,
    `Exponential`, `Kernel` and `VariableOrder`.

    Examples
    --------
    >>> from epde_pde import Caputo
    >>> Caputo(0.3) + 2 * Caputo(0.8)
    Caputo(0.3) + 2 * Caputo(0.8)
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an operator calls __rmul__

    def __init__(
        self,
        powers: Iterable[Power],
        label: str,
        transforms: Iterable[Transform] = (),
        varying: Iterable[Varying] = (),
    ) -> None:
        merged: dict[tuple[float, float, bool], Power] = {}
        for power in powers:
            if like := merged.get(key := (power.order, power.rate, power.from_zero)):
                power = power._replace(weight=like.weight + power.weight)
            merged[key] = power
        self.powers = tuple(sorted(power for power in merged.values() if power.weight > 0))
        self.transforms = tuple(each for each in transforms if each.weight > 0)
        self.varying = tuple(each for each in varying if each.weight > 0)
        self._label = label

    @property
    def order(self) -> float:
        """The highest order among the terms: 0 for `Exponential`, and 1 if it is not known."""
        unknown = [1.0] * len(self.transforms + self.varying)
        return max([power.order for power in self.powers[-1:]] + unknown)

    @property
    def steepness(self) -> float:
        """The highest order that it has at any frequency. A memory that has faded acts like u'."""
        return max(self.order, 1.0) if any(power.rate for power in self.powers) else self.order

    @property
    def kind(self) -> str:
        """The name of the memory that keeps its past, if it is one of an operator's `parts`."""
        if self.varying:
            return "variable"
        if any(power.from_zero and power.order < 1 for power in self.powers):
            return "from zero"
        return "above 1" if self.order > 1 else "Caputo"

    @property
    def needs_rest(self) -> bool:
        """Whether it has a Riemann–Liouville term above order 1, which is Caputo's from rest."""
        return any(power.from_zero and power.order > 1 for power in self.powers)

    @property
    def table(self) -> Array:
        """The order, rate and weight of each power, one in each row."""
        return np.reshape([power[:3] for power in self.powers], (-1, 3))

    @property
    def initial_derivatives(self) -> int:
        """How many derivatives must be given at the start: ⌈order⌉ − 1."""
        return max(math.ceil(self.order) - 1, 0)

    def symbol(self, z: Any) -> Array:
        """Return the Laplace symbol A(z), which is z^α for ``Caputo(α)``.

        Examples
        --------
        >>> from epde_pde import Caputo
        >>> float(Caputo(0.5).symbol(9.0))
        3.0
        """
        if self.varying:
            raise ValueError(f"{self} has no Laplace symbol, as its order varies.")
        (orders, rates, weights), z = self.table.T, np.asarray(z)
        total = (z[..., None] * (z[..., None] + rates) ** (orders - 1)) @ weights
        return total + sum(z * transform(z) for transform in self.transforms)

    def fingerprint(self, t: float) -> Array:
        """Return numbers that tell it, at the time ``t``, from others with the same terms."""
        return np.ravel([(*each.orders(t), each.weight) for each in self.varying])

    def parts(self) -> list[Operator]:
        """Split it into terms that count from u₀, those that count from zero, and varying ones."""
        late = [power for power in self.powers if power.from_zero and power.order < 1]
        rest = Operator(set(self.powers) - set(late), f"the rest of {self}", self.transforms)
        parts = [rest, Operator(late, f"the Riemann–Liouville part of {self}")]
        parts += [Operator([], f"a varying part of {self}", (), [each]) for each in self.varying]
        parts = [part for part in parts if part]
        return parts if len(parts) > 1 else [self]

    def without_start(self) -> Operator:
        """Return the operator with this symbol, in which all terms count from u₀."""
        powers = (power._replace(from_zero=False) for power in self._own_powers)
        return Operator(powers, self._label, self.transforms, self.varying)

    def acting_on_derivative(self, level: int) -> Operator:
        """Return the terms with orders in (level, level + 1], lowered by ``level``; none varies."""
        chosen = [p for p in self.powers if max(math.ceil(p.order) - 1, 0) == level]
        powers = (p._replace(order=p.order - level) for p in chosen)
        return Operator(powers, self._label, () if level else self.transforms)

    def __bool__(self) -> bool:
        return bool(self.powers or self.transforms or self.varying)

    def __add__(self, other: Any) -> Operator:
        if isinstance(other, Operator):
            others = self.transforms + other.transforms, self.varying + other.varying
            return Operator(self._own_powers + other._own_powers, f"{self} + {other}", *others)
        if isinstance(other, numbers.Real) and other == 0:  # the start of sum()
            return self
        raise TypeError(
            f"Cannot add {other!r} to an operator. Write an order as Caputo(order), "
            "and put terms without a derivative in the equation itself."
        )

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Operator:
        if hasattr(factor, "ufl_shape"):
            raise TypeError("The weight of an operator must be a number; put this one before Dt.")
        factor = real_number("The weight of an operator", factor)
        if factor < 0:
            raise ValueError(
                f"The weight of an operator must not be negative, but is {factor:g}. "
                "Give every term a positive weight, and move a common sign to the other side."
            )
        label = f"({self})" if " + " in self._label else self._label
        powers = (p._replace(weight=factor * p.weight) for p in self._own_powers)
        transforms = (each._replace(weight=factor * each.weight) for each in self.transforms)
        varying = (each._replace(weight=factor * each.weight) for each in self.varying)
        return Operator(powers, f"{factor:g} * {label}", transforms, varying)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Operator:
        return self * (1 / real_number("The divisor of an operator", divisor))

    def __neg__(self) -> Operator:
        return self * -1

    def __sub__(self, other: Any) -> Operator:
        if isinstance(other, Operator):
            raise ValueError(
                f"The weight of an operator must not be negative, so {other} cannot be subtracted. "
                "Give every term a positive weight, or in a form a Dt of its own."
            )
        return self + -other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operator) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self.powers)

    def __repr__(self) -> str:
        return self._label

    @property
    def _identity(self) -> tuple[Any, ...]:
        """Equal operators share one memory, so all parameters count, a subclass's too."""
        return self.kind, *(value for name, value in vars(self).items() if name != "_label")

    @property
    def _own_powers(self) -> tuple[Power, ...]:
        """The powers for a new plain operator, which would lose the `kind` of a subclass."""
        if type(self).kind is not Operator.kind:
            raise TypeError(
                f"{self} stands alone: it takes no part in sums, multiples or inverses."
            )
        return self.powers


class Integral(Operator):
    """The inverse of a ``derivative``, with its terms. It takes no part in sums."""

    kind = "integral"

    def __init__(self, derivative: Operator) -> None:
        self.derivative = derivative = derivative.without_start()
        super().__init__(derivative.powers, f"the inverse of {derivative}", derivative.transforms)

    @property
    def order(self) -> float:
        return -self.derivative.order

    @property
    def steepness(self) -> float:
        return -self.derivative.steepness

    def symbol(self, z: Any) -> Array:
        return 1 / self.derivative.symbol(z)
