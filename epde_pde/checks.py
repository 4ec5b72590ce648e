"""Checks of numeric arguments, with errors that name the argument."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def switch(name: str, value: Any) -> bool:
    """Return ``value`` as True or False. A string like "no" would pass for True."""
    if value is not None and not isinstance(value, int | np.bool_ | np.integer):
        raise TypeError(f"{name} must be True or False, not {value!r:.60}.")
    return bool(value)


def real_number(name: str, value: Any) -> float:
    """Return ``value`` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    """Return ``value`` as a finite float above zero."""
    number = real_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}.")
    return number


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Return ``value`` as an int from ``least`` to ``most``."""
    number = real_number(name, value)
    if number != int(number) or not least <= number <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value}.")
    return int(number)


def finite_array(name: str, value: Any, allow_complex: bool = False) -> Array:
    """Return a finite float (or complex) copy of ``value``."""
    try:
        array = np.array(value)
        if np.ma.is_masked(value) and array.dtype.kind in "biufc":
            array = np.where(value.mask, np.nan, array)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; give a regular array.") from None
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        seconds = " Convert it to seconds since the start." * (array.dtype.kind in "mM")
        kind = "numbers" if allow_complex else "real numbers"
        raise TypeError(f"{name} must hold {kind}, not {value!r}.{seconds}")
    if not np.isfinite(array).all():
        first = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        place = f" at index {first}" * bool(array.ndim)
        place += ", or is masked there" * bool(np.ma.is_masked(value))
        raise ValueError(f"{name} holds NaN or infinity{place}; give finite values.")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def increasing_times(name: str, value: Any) -> Array:
    """Return ``value`` as a strictly increasing 1-D array."""
    times = finite_array(name, value)
    if times.ndim != 1:
        raise ValueError(f"{name} must be a 1-D sequence of times, not of shape {times.shape}.")
    stalled = np.flatnonzero(np.diff(times) <= 0)
    if stalled.size:
        at = stalled[0]
        raise ValueError(
            f"{name} must increase strictly, but {times[at]} is followed by {times[at + 1]} at "
            f"index {at + 1}. Sort it and drop repeats, as numpy.unique does."
        )
    return times


def time_span(value: Any) -> tuple[float, float]:
    """Return ``t_span`` as (start, end)."""
    try:
        start, end = value
    except (TypeError, ValueError):
        raise ValueError(
            f"t_span must be a pair (start, end), such as (0, 100), not {value!r}."
        ) from None
    start, end = real_number("t_span[0]", start), real_number("t_span[1]", end)
    if end <= start:
        raise ValueError(f"t_span must end after it starts, as memory runs forward; got {value!r}.")
    if not 1e-100 <= end - start <= 1e100:
        raise ValueError("t_span must last between 1e-100 and 1e100; change the unit of time.")
    return start, end
