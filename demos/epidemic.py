"""An SIR epidemic in which infection and recovery remember the past.

D^α S = −β S I,   D^α I = β S I − γ I,   D^α R = γ I.  No mesh is needed: this is `solve_fde`.
"""

import command_line
import matplotlib.pyplot as plt
import numpy as np

import epde_pde as ep

args = command_line.parser(__doc__).parse_args()


def sir(t, y, beta, gamma):
    infections, recoveries = beta * y[0] * y[1], gamma * y[1]
    return [-infections, infections - recoveries, recoveries]


figure, row = plt.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")
for axes, alpha in zip(row, (1.0, 0.85, 0.7), strict=True):
    sol = ep.solve_fde(
        sir, (0, 150), [0.99, 0.01, 0], alpha, args=(0.5, 0.1), t_eval=np.linspace(0, 150, 601)
    )
    peak, drift = sol.y[1].argmax(), np.abs(sol.y.sum(axis=0) - 1).max()
    print(
        f"α = {alpha}: peak of {sol.y[1, peak]:.3f} at t = {sol.t[peak]}; total kept to {drift:.0e}"
    )
    axes.plot(sol.t, sol.y.T, label=["susceptible", "infected", "recovered"])
    axes.set(title=f"α = {alpha}", xlabel="t")
row[0].set_ylabel("share of the population")
row[0].legend()
command_line.save(figure, args.output / "epidemic.png")
