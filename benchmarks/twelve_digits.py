"""`solve_fde` at a tolerance of 1e-12, and with many orders, on problems with known solutions."""

import math

import numpy as np
from harness import brusselator, seconds
from scipy import sparse, special

import epde_pde as ep


def diethelm_ford_freed(t, y, alpha=0.3):
    gamma = math.gamma
    source = 40320 / gamma(9 - alpha) * t ** (8 - alpha) + 2.25 * gamma(alpha + 1)
    source -= 3 * gamma(5 + alpha / 2) / gamma(5 - alpha / 2) * t ** (4 - alpha / 2)
    return source + (1.5 * t ** (alpha / 2) - t**4) ** 3 - np.abs(y) ** 1.5


_STIFF, (_FAST, _SLOW) = np.array([[-50.0, 0], [-49, -1]]), special.erfcx([50 * 20**0.5, 20**0.5])
# The arguments of solve_fde, and the solution at the end.
PROBLEMS = {
    "Diethelm–Ford–Freed": ((diethelm_ford_freed, (0, 1), 0.0, 0.3), [0.25]),
    "a stiff linear system": (
        (lambda t, y: _STIFF @ y, (0, 20), [2, 3], 0.5),
        [2 * _FAST, 2 * _FAST + _SLOW],
    ),
    "Brusselator": ((brusselator, (0, 5), [1.2, 2.8], 0.7), [0.890463206346306, 3.326603532693989]),
}


def twelve_digits(quick):
    for name in [*PROBLEMS][-1:] if quick else PROBLEMS:
        arguments, exact = PROBLEMS[name]

        def solve(arguments=arguments):
            return ep.solve_fde(*arguments, rtol=1e-12, atol=1e-12)

        solution, time = solve(), seconds(solve, 1 if quick else 15)
        error = np.abs(solution.y[:, -1] - exact).max()
        yield (
            f"`solve_fde` at 1e-12, {name}",
            f"{1e3 * time:.0f} ms ({solution.stats.steps} steps; error {error:.0e})",
        )


def many_orders(quick):
    """D^α y = −y for many α as one system, beside one α for all and a loop over them."""
    orders = np.linspace(0.3, 0.9, count := 8 if quick else 400)

    def together(alpha):
        ep.solve_fde(lambda t, y: -y, (0, 1), np.ones(count), alpha, jac_sparsity=sparse.eye(count))

    many, one = (seconds(lambda alpha=alpha: together(alpha), 3) for alpha in (orders, 0.6))
    loop = seconds(lambda: [ep.solve_fde(lambda t, y: -y, (0, 1), 1.0, a) for a in orders])
    yield (
        f"`solve_fde` with {count} orders, over one order",
        f"{many / one:.1f} ({many:.2f} s; a loop takes {loop:.1f} s)",
    )
