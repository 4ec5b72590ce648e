"""`differentiate` on uneven samples: against pycaputo, and on a million of them."""

from functools import partial

import numpy as np
from harness import seconds
from pymittagleffler import mittag_leffler

import epde_pde as ep


def uneven(count):
    """Return times whose steps are drawn from 0.1 to 1.9 times their mean."""
    times = np.append(0, np.random.default_rng(0).uniform(0.1, 1.9, count - 1).cumsum())
    return times / times[-1]


def samples(quick):
    from pycaputo.differentiation import caputo, diff
    from pycaputo.grid import Points

    t = uneven(count := 200 if quick else 20_000)
    y, exact = np.exp(t), np.sqrt(t) * mittag_leffler(t + 0j, 1.0, 1.5).real
    runs = [partial(diff, caputo.L1(0.5), y, Points(a=0.0, b=1.0, x=t))]
    runs += [partial(ep.differentiate, y, t, 0.5, **o) for o in ({"degree": 1, "rtol": 1e-7}, {})]
    errors = [np.abs(run() - exact)[1:].max() for run in runs]
    theirs, linear, cubic = (seconds(run, 3) for run in runs)
    yield (
        f"`differentiate` against pycaputo's L1, {count:,} uneven samples",
        f"{theirs / linear:.0f} times faster ({1e3 * linear:.0f} ms and {theirs:.1f} s; errors "
        f"{errors[1]:.1e} and {errors[0]:.1e}); by default {theirs / cubic:.0f} ({errors[2]:.0e})",
    )
    t = uneven(count := 50 * count)
    times = [seconds(partial(each, np.exp(t), t, 0.5)) for each in (ep.differentiate, ep.integrate)]
    yield f"`differentiate` and `integrate` on {count:,}", f"{times[0]:.1f} and {times[1]:.1f} s"
