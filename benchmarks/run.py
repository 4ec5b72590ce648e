"""Run the benchmarks, print their table, and draw error against time."""

import argparse
import os
from functools import partial
from pathlib import Path


def benchmarks(curves):
    # BLAS reads its number of threads when it is loaded, and MPI then adds to the environment.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    environment = dict(os.environ)
    import data
    import default_run
    import files
    import gradients
    import laplacian
    import nonlinear
    import oscillating
    import phase_fields
    import printed
    import scaling
    import step_cost
    from against_l1 import time_to_error
    from against_ode_solvers import against_pycaputo, against_scipy, mode_counts
    from twelve_digits import many_orders, twelve_digits

    return {
        "default": default_run.constant_data,
        "moving": default_run.moving_source,
        "sources": default_run.product_sources,
        "nonlinear": nonlinear.against_hand_written,
        "larger": partial(nonlinear.larger, environment=environment),
        "split": partial(nonlinear.on_two_ranks, environment=environment),
        "oscillating": oscillating.against_each_method,
        "trace": oscillating.trace,
        "waves": default_run.waves,
        "samples": default_run.held_samples,
        "digits": twelve_digits,
        "sets": many_orders,
        "uniform": step_cost.uniform_steps,
        "memory": step_cost.history_memory,
        "orders": step_cost.variable_order,
        "variable": step_cost.variable_steps,
        "cahn-hilliard": step_cost.cahn_hilliard,
        "square": phase_fields.in_a_square,
        "cube": phase_fields.in_a_cube,
        "cubes": partial(phase_fields.larger_cubes, environment=environment),
        "beam": phase_fields.beam,
        "l1": partial(time_to_error, curves=curves),
        "coupled": step_cost.coupled_blocks,
        "pycaputo": partial(against_pycaputo, curves=curves),
        "data": data.samples,
        "scipy": against_scipy,
        "steps": scaling.more_steps,
        "dofs": scaling.more_dofs,
        "ranks": partial(scaling.more_ranks, environment=environment),
        "solid": printed.finite_strain,
        "global": printed.global_unknown,
        "laplacian": laplacian.linear_runs,
        "jumps": laplacian.phase_field_steps,
        "gradients": gradients.backward_over_forward,
        "frames": files.frames,
        "reading": files.reading,
        "modes": mode_counts,
    }


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(curves), 3.6), layout="constrained")
    for axes, (title, lines) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        for label, points in lines.items():
            axes.loglog(*zip(*points, strict=True), "o-", label=label)
        axes.set(title=title, xlabel="seconds", ylabel="error at t = 1")
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    known = benchmarks(curves := {})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(known)}; by default all")
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, only to see that all runs"
    )
    parser.add_argument(
        "--output", type=Path, default=Path("output"), help="folder for the picture"
    )
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"there is no benchmark {unknown.pop()}; choose from {', '.join(known)}")
    print("| measure | result |\n|---|---|")
    for name in args.names or known:
        for measure, result in known[name](args.quick):
            print(f"| {measure} | {result} |", flush=True)
    if curves:
        draw(curves, args.output / "work_precision.png")


if __name__ == "__main__":
    main()
