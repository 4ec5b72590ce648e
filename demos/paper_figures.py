"""The figures of Ding and Mao, redrawn with the scheme as printed (`epde_pde.paper`)."""

import command_line
import matplotlib.pyplot as plt
import numpy as np

import epde_pde as ep
from epde_pde import paper

parser = command_line.parser(__doc__)
parser.add_argument("--quick", action="store_true", help="a few points only")
args = parser.parse_args()
# Each case, with its orders α and its two end times.
CASES = dict.fromkeys(["I", "II", "III"], ((0.2, 0.8), (1.0, 20.0)))
CASES |= dict.fromkeys(["IV", "V"], ((0.3, 0.7), (1.0, 100.0)))


def error(name, alpha, T, steps, order, M):
    """Return the error at T, relative where the solution exceeds 1; NaN if Picard diverges."""
    problem = paper.case(name, alpha)
    try:
        value = paper.solve(problem, T, steps, order=order, M=M).y[-1]
    except ep.ConvergenceError:
        return np.nan
    return max(abs(value - problem.exact(T)) / max(problem.exact(T), 1), 1e-16)


def panels(xlabel):
    """Return a figure, and for each of its panels the axes, case, orders and end time."""
    figure, grid = plt.subplots(2, 5, figsize=(15, 6), sharey=True, layout="constrained")
    figure.supxlabel(xlabel)
    figure.supylabel("error at T")
    found = []
    for column, (name, (alphas, ends)) in zip(grid.T, CASES.items(), strict=True):
        for axes, T in zip(column, ends, strict=True):
            axes.set_title(f"Case {name}, T = {T:g}")
            found.append((axes, name, alphas, T))
    return figure, found


def mark_divergence(axes):
    if any(np.isnan(line.get_ydata()).all() for line in axes.lines):
        axes.text(0.5, 0.5, "Picard iteration diverges", ha="center", transform=axes.transAxes)


def stability_regions():
    figure, row = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    count = 5 if args.quick else 36
    real, imaginary = np.linspace(-0.3, 1.2, 2 * count), np.linspace(0, 0.75, count)
    for axes, alpha in zip(row, (0.2, 0.4, 0.6, 0.8), strict=True):
        scale = 0.01 ** (1 - alpha) * 7**alpha  # the size of the unstable set
        radii = paper.spectral_radius(scale * (real + 1j * imaginary[:, None]), alpha)
        for half in (scale * imaginary, -scale * imaginary):  # ρ is the same at the conjugate
            axes.contourf(scale * real, half, radii, [0, 1], colors=["lightsteelblue"])
        axes.axvline(0, color="k", linewidth=0.5)
        axes.set(title=f"α = {alpha}", xlabel="Re σ", ylabel="Im σ", aspect="equal")
    figure.suptitle("BDF3, M = 30, Δt = 0.01: stable where shaded")
    return figure


def error_against_nodes():
    figure, found = panels("M (BDF5, 1,000 steps)")
    degrees, steps = ([4, 12], 50) if args.quick else (range(2, 31, 4), 1000)
    for axes, name, alphas, T in found:
        for alpha in alphas:
            errors = [error(name, alpha, T, steps, 5, M) for M in degrees]
            axes.semilogy(degrees, errors, "o-", label=f"α = {alpha}")
        axes.legend()
        mark_divergence(axes)
    return figure


def error_against_step():
    figure, found = panels("Δt (M = 30)")
    counts = np.array([80, 160] if args.quick else [80, 160, 320, 640, 1280])
    for axes, name, alphas, T in found:
        for alpha, style in zip(alphas, ("o-", "s--"), strict=True):
            for order in (4,) if args.quick else (3, 4, 5):
                errors = [error(name, alpha, T, steps, order, 30) for steps in counts]
                axes.loglog(
                    T / counts,
                    errors,
                    f"C{order - 3}{style}",
                    ms=3,
                    label=f"BDF{order}, α = {alpha}",
                )
        axes.set_xticks(T / counts[::2], [f"{dt:.2g}" for dt in T / counts[::2]])
        axes.minorticks_off()
        mark_divergence(axes)
    for number in (0, 6):
        found[number][0].legend(fontsize="x-small", ncols=2)
    return figure


print(f"Case II, α = 0.8, T = 1, M = 30, BDF5: {error('II', 0.8, 1.0, 1000, 5, 30):.1e}")
for picture in (stability_regions, error_against_nodes, error_against_step):
    command_line.save(picture(), args.output / f"paper_{picture.__name__}.png")
