"""The kinks that delays carry forward."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.algebra import Operator

# A run starts anew at an echo that is sharper than the first of these powers of t. Steps land on
# one up to the second, if there are not too many. The error control finds any other that matters.
_SHARP, _SMOOTH, _MOST = 2.0, 8.0, 200
_TYPICAL_VARYING_ORDER = 0.25


def echoes(
    sources: Array, lags: Array, operators: Sequence[Operator], end: float
) -> tuple[Array, Array]:
    """Return the sharp and the mild kinks, up to ``end``, that ``lags`` make of ``sources``.

    Each passage makes a kink smoother by the lowest order of any of the ``operators``.
    """
    orders = (_TYPICAL_VARYING_ORDER if each.varying else each.order for each in operators)
    order = min(orders, default=0.0)
    found: dict[bool, list[float]] = {True: [], False: []}
    for count, times in enumerate(_passages(sources, lags[lags > 0], end)):
        crowded = len(times) + sum(map(len, found.values())) > _MOST * len(sources)
        if count and (crowded or count * order >= _SMOOTH):
            break
        found[not count or (count + 1) * order <= _SHARP].extend(times)
    return np.array(found[True]), np.array(found[False])


def _passages(times: Array, lags: Array, end: float) -> Iterator[Array]:
    resolution = 1e-13 * (end - times.min())
    while True:
        times = np.unique(np.add.outer(times, lags))
        times = times[(np.diff(times, prepend=-math.inf) > resolution) & (times <= end)]
        if not times.size:
            return
        yield times
