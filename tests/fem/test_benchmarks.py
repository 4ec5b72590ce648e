"""The benchmarks run, and measure what they say."""

import re

import launch
import numpy as np
import pytest
from examples import ROOT
from matplotlib.image import imread

import epde_pde

ERROR = r"error (\S+?)[);]"
# The start of a row, a pattern for figures in its result, and their bounds. None is a time.
FIGURES = [
    ("the default run over the cheapest", ERROR, 1e-12, 3e-6),
    ("with 13 results", ERROR, 1e-12, 3e-6),
    ("a moving source", ERROR, 1e-12, 3e-6),
    ("a source with two terms", r"(\d+) assemblies", 2, 2),
    ("the default run over hand-written", ERROR, 1e-12, 3e-2),
    ("the default run over hand-written BDF, quasi", r"for (\d+) steps", 40, 1000),
    ("steps for 900 samples", r"^(\S+)", 0.8, 1.2),
    ("steps for five periods", ERROR, 1e-12, 3e-6),
    ("steps for five periods", r"^(\d+), (\d+), (\d+)", 10, 300),
    ("attempts for each held sample", r"^(\S+), (\S+), (\S+)", 1, 40),
    ("`solve_fde` at 1e-12", ERROR, 0, 1e-11),
    ("history memory", r"(\S+) vectors", 30, 200),
    ("a BDF2 step in layers", r"(\d+) factorization", 1, 1),
    ("Cahn–Hilliard step, α = 0.7", r"(\S+) and (\S+) Newton", 1, 8),
    ("Cahn–Hilliard on 8²", ERROR, 1e-12, 3e-2),
    ("Cahn–Hilliard on 2³", r"mass kept to (\S+)\)", 0, 1e-13),
    ("CG iterations", r"^(\d+)", 2, 30),
    ("the default run against L1", ERROR, 1e-12, 3e-6),
    ("`differentiate` against", r"errors (\S+) and (\S+)\)", 3e-4, 7e-4),  # both are the L1 scheme
    ("`differentiate` against", r"by default \d+ \((\S+)\)", 1e-12, 1e-7),
    ("a gradient over its run", r"(\d+) vectors", 3, 30),
    ("a step of Cahn–Hilliard with s", r"(\S+) iterations", 1, 8),
    ("multigrid in", r"(\d+) and (\d+) iterations", 2, 15),
    ("modes for 1e-06", r"(\d+)$", 40, 56),  # the untuned trapezoid rule takes the upper bound
    ("modes for 1e-12", r"(\d+)$", 80, 103),
]


@pytest.mark.slow
@pytest.mark.mpiexec
def test_the_benchmarks_report_sound_errors_and_counts(tmp_path):
    printed = launch.run(ROOT / "benchmarks" / "run.py", "--quick", "--output", tmp_path).stdout
    rows = re.findall(r"^\| (.+) \| (.+) \|$", printed, re.MULTILINE)[1:]
    assert len(rows) in (54, 55)  # the last with the gmsh package
    assert not re.search(r"\b(nan|inf)\b", printed)
    for start, pattern, low, high in FIGURES:
        results = [result for measure, result in rows if measure.startswith(start)]
        figures = np.array([re.search(pattern, each).groups() for each in results], float)
        assert low <= figures.min() <= figures.max() <= high, (start, results)
    assert imread(tmp_path / "work_precision.png").std() > 0.05


@pytest.mark.slow
def test_the_benchmarks_baseline_solves_the_heat_equation():
    from harness import CHOLESKY, Heat
    from step_cost import ordinary_bdf

    heat, times = Heat(8), epde_pde.graded((0, 1), 200, 2)
    values = ordinary_bdf(heat, np.diff(times), 3, CHOLESKY)
    by_hand = [next(values).copy() for _ in range(60)][-1]
    assert by_hand == pytest.approx(heat.stepper(1.0).advance(times[60]).x.array, abs=1e-4)
