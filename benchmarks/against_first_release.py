"""Adaptive runs against those of the first release. As a script: time one problem of `PROBLEMS`."""

import io
import math
import pickle
import subprocess
import sys
import tarfile
import tempfile
from ast import literal_eval
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from harness import Heat, brusselator, quench, seconds
from scipy import special

import epde_pde as ep
from epde_pde.fem import TimeStepper

ROOT, FIRST_RELEASE = Path(__file__).parents[1], "9ceb235"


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


def time_ode(name, tolerance=1e-12):
    arguments, exact = PROBLEMS[name]

    def solve():
        return ep.solve_fde(*arguments, rtol=tolerance, atol=tolerance).y[:, -1]

    return seconds(solve, 3), np.abs(solve() - exact).max()


def time_moving_source(cells, **options):
    """A Gaussian source goes once round a circle."""
    heat = Heat(cells, diffusivity=0.05)
    x, t = ufl.SpatialCoordinate(heat.V.mesh), fem.Constant(heat.V.mesh, 0.0)
    centre = 0.5 + 0.25 * ufl.cos(2 * np.pi * t), 0.5 + 0.25 * ufl.sin(2 * np.pi * t)
    source = ufl.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.005)
    stepper = heat.stepper(source=10 * source, t=t, **options)
    return seconds(stepper.solve), stepper.stats.factorizations, stepper.solve().x.array.copy()


def time_coarsening(settings):
    cells, end, rtol = settings
    u, model = quench(cells, 2)
    stepper = TimeStepper(model.residual, u, (0, end), rtol=rtol)
    return seconds(stepper.solve), stepper.stats.steps, u.sub(0).collapse().x.array.copy()


@contextmanager
def first_release(environment):
    """Yield what calls a function of this file with that release, or None without git."""
    try:
        command = ["git", "archive", FIRST_RELEASE, "epde_pde"]
        archive = subprocess.check_output(command, cwd=ROOT, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        yield None
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")

        def call(function, argument):
            command = [sys.executable, __file__, folder, function.__name__, repr(argument)]
            subprocess.run(command, env=environment | {"PYTHONPATH": folder}, check=True)
            return pickle.loads(Path(folder, "result").read_bytes())

        yield call


UNMEASURED = f"not measured: it needs git, and the commit {FIRST_RELEASE}"


def twelve_digits(quick, environment):
    with first_release(environment) as call:
        for name in [*PROBLEMS][-1:] if quick else PROBLEMS:
            measure = f"`solve_fde` at 1e-12 against the first release, {name}"
            if not call:
                yield measure, UNMEASURED
                continue
            its_error = call(time_ode, name)[1]
            enough = (each for each in (1e-9, 1e-10, 1e-11) if time_ode(name, each)[1] <= its_error)
            tolerance = next(enough, 1e-12)
            turns = [
                (time_ode(name), time_ode(name, tolerance), call(time_ode, name))
                for _ in range(1 if quick else 5)
            ]
            (fast, error), (faster, _), (slow, _) = np.min(turns, axis=0)
            yield (
                measure,
                f"{slow / fast:.1f} times faster ({1e3 * fast:.0f} and {1e3 * slow:.0f} ms; errors "
                f"{error:.0e} and {its_error:.0e}); {slow / faster:.1f} at equal error",
            )


def moving_source(quick, environment):
    cells = 4 if quick else 256
    measure = f"a moving source against the first release, {(cells + 1) ** 2:,} dofs"
    with first_release(environment) as call:
        if not call:
            yield measure, UNMEASURED
            return
        runs = time_moving_source(cells), call(time_moving_source, cells)
    reference = time_moving_source(cells, dt=1e-3, order=5)[2]
    (fast, slow), (few, many), results = zip(*runs, strict=True)
    errors = np.abs(results - reference).max(axis=1) / reference.max()
    yield (
        measure,
        f"{slow / fast:.1f} times faster ({fast:.0f} and {slow:.0f} s; {few} and {many} "
        f"factorizations; errors {errors[0]:.0e} and {errors[1]:.0e})",
    )


if __name__ == "__main__":
    folder, function, argument = sys.argv[1:]
    assert Path(ep.__file__).is_relative_to(folder)
    Path(folder, "result").write_bytes(pickle.dumps(globals()[function](literal_eval(argument))))
