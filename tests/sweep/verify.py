"""The whole sweep: ``python verify.py [--count N] [--first SEED] [KIND ...]``.

Each run draws a fresh first seed and prints it, so that no rule can be fitted to the problems.
"""

import argparse
import secrets
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from manufactured import Outcome, RandomMemory
from random_changes import solve_random_loading, solve_random_oscillation, solve_random_release
from random_odes import (
    solve_random_delay_equation,
    solve_random_integral_equation,
    solve_random_system,
)

COUNTS = {"Radau": 400, "BDF": 400, "single": 150, "coupled": 150, "stress": 150}
COUNTS |= {"by Radau": 150, "plate": 100, "pulse": 30, "waves": 400, "waves on rods": 100}
COUNTS |= {"kernels": 120, "kernels on rods": 30, "cables": 30, "Volterra": 100, "It": 30}
COUNTS |= {"orders": 100, "orders on rods": 40, "layers": 30, "delays": 100}
COUNTS |= {"released": 200, "loaded": 200, "oscillating": 200}
COUNTS |= {"released bar": 100, "loaded bar": 100, "swinging bar": 100}
COUNTS |= {"expressions": 150, "unknowns": 100, "gradients": 150, "nonlinear gradients": 40}
COUNTS |= {"jumps": 200, "nonlinear jumps": 60}
# In these kinds it is not the error that is judged, but its estimate.
ESTIMATED = {"estimated systems": 200, "estimated rods": 60, "growth": 100, "chaos": 60}
ESTIMATED |= {"growing rod": 60}
COUNTS |= ESTIMATED


def solve(kind, seed):
    """A warning or an exception counts as a miss."""
    import random_bars  # MPI must start in the workers only
    import random_gradients
    import random_unstable
    from random_cables import solve_random_cable
    from random_forms import solve_random_expression, solve_random_unknowns
    from random_jumps import solve_random_jumps, solve_random_nonlinear_jumps
    from random_orders import (
        solve_random_layers,
        solve_random_varying_rod,
        solve_random_varying_system,
    )
    from random_pdes import KINDS, solve_random_pde
    from random_plates import solve_random_plate

    method, third = ("Radau", "BDF")[seed % 2], (seed // 3, KINDS[seed % 3])
    solvers = {
        "Radau": lambda: solve_random_system(seed, "Radau"),
        "BDF": lambda: solve_random_system(seed, "BDF"),
        **dict.fromkeys(KINDS, lambda: solve_random_pde(seed, kind)),
        "by Radau": lambda: solve_random_pde(*third, method="Radau"),
        "plate": lambda: solve_random_plate(seed),
        "pulse": lambda: solve_random_plate(seed, pulse=True),
        "waves": lambda: solve_random_system(seed, "Radau", waves=True),
        "waves on rods": lambda: solve_random_pde(
            seed // 2, KINDS[seed % 2], waves=True, method="Radau"
        ),
        "kernels": lambda: solve_random_system(seed, method, draw=RandomMemory),
        "kernels on rods": lambda: solve_random_pde(*third, draw=RandomMemory),
        "cables": lambda: solve_random_cable(seed),
        "Volterra": lambda: solve_random_integral_equation(seed, method),
        "It": lambda: solve_random_pde(seed, "single", integral=True),
        "orders": lambda: solve_random_varying_system(seed, method),
        "orders on rods": lambda: solve_random_varying_rod(
            seed, method="BDF" if seed % 4 else "Radau"
        ),
        "layers": lambda: solve_random_layers(seed),
        "delays": lambda: solve_random_delay_equation(seed, method),
        "released": lambda: solve_random_release(seed, method),
        "loaded": lambda: solve_random_loading(seed, method),
        "oscillating": lambda: solve_random_oscillation(seed, method),
        "released bar": lambda: random_bars.solve_random_released_bar(seed),
        "loaded bar": lambda: random_bars.solve_random_loaded_bar(seed),
        "swinging bar": lambda: random_bars.solve_random_swinging_bar(seed),
        "expressions": lambda: solve_random_expression(seed),
        "unknowns": lambda: solve_random_unknowns(seed),
        "jumps": lambda: solve_random_jumps(seed),
        "nonlinear jumps": lambda: solve_random_nonlinear_jumps(seed),
        "gradients": lambda: random_gradients.differentiate_random_rod(seed),
        "nonlinear gradients": lambda: random_gradients.differentiate_random_nonlinear_rod(seed),
        "estimated systems": lambda: solve_random_system(seed, method, estimate_error=True),
        "estimated rods": lambda: solve_random_pde(*third, estimate_error=True),
        "growth": lambda: random_unstable.solve_random_growth(seed, method),
        "chaos": lambda: random_unstable.solve_random_chaos(seed, method),
        "growing rod": lambda: random_unstable.solve_random_growing_rod(seed),
    }
    try:
        with warnings.catch_warnings(action="ignore" if kind in ESTIMATED else "error"):
            return solvers[kind]()
    except Exception as error:
        return Outcome(np.inf, 1, 0, f"{kind} {seed}: {error!r}")


def report(kind, outcomes):
    """Print a row of the table, and say whether it keeps the promise."""
    errors = np.array([each.error for each in outcomes])
    rejected = sum(each.rejected for each in outcomes)
    share = rejected / (rejected + sum(each.steps for each in outcomes))
    within_3, within_10 = np.mean(errors <= 3), np.mean(errors <= 10)
    median, most, worst = np.percentile(errors, [50, 95, 100], method="higher")
    row = f"| {kind} | {len(errors)} | {median:.2f} | {most:.2f} | {worst:.2f} | {share:.1%} |"
    print(row, flush=True)
    for each in (each for each in outcomes if not each.error <= 3):
        print(f"{each.error:.2f} times the tolerance: {each.label}", file=sys.stderr)
    return within_3 >= 0.95 and within_10 >= 0.99 and share < 0.2


def report_estimates(kind, outcomes):
    """Print how the estimate compares with each error above a tenth of the tolerance."""
    judged = [each for each in outcomes if not each.error <= 0.1]
    ratios = np.nan_to_num([each.estimate / each.error for each in judged] or [1.0])
    worst, good = max(each.error for each in outcomes), (ratios >= 0.5) & (ratios <= 2)
    figures = f"{worst:.3g} | {ratios.min():.2f} | {ratios.max():.2f} | {good.mean():.1%}"
    print(f"| {kind} | {len(outcomes)} | {len(judged)} | {figures} |", flush=True)
    for each in (each for each, fine in zip(judged, good, strict=False) if not fine):
        print(f"{each.estimate:.3g} estimated for {each.error:.3g}: {each.label}", file=sys.stderr)
    return good.mean() >= 0.95


HEADINGS = {
    report: "kind | problems | median | 95% | worst | rejected",
    report_estimates: "kind | problems | judged | worst error | least | largest | within 2",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"some of {list(COUNTS)}")
    parser.add_argument("--count", type=int, help="problems of each kind")
    parser.add_argument("--first", type=int, default=secrets.randbelow(10**9), help="a seed")
    arguments = parser.parse_args()
    if unknown := set(arguments.kinds) - set(COUNTS):
        parser.error(f"{sorted(unknown)} are none of {list(COUNTS)}")
    counts = {kind: arguments.count or COUNTS[kind] for kind in arguments.kinds or COUNTS}
    first = arguments.first
    print(f"The seeds begin at {first}. To repeat this run, pass FIRST={first} to make.")
    kept, headed = [], set()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for kind, count in counts.items():
            if (show := report_estimates if kind in ESTIMATED else report) not in headed:
                headed.add(show)
                print(f"\n| {HEADINGS[show]} |\n|---{'|---' * HEADINGS[show].count('|')}|")
            kept.append(
                show(kind, list(pool.map(solve, [kind] * count, range(first, first + count))))
            )
    sys.exit(0 if all(kept) else "The sweep misses its bounds.")
