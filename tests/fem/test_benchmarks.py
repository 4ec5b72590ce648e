"""The benchmarks run, and measure what they say."""

import launch
import numpy as np
import pytest
from examples import ROOT

import epde_pde


@pytest.mark.mpiexec
def test_the_benchmarks_run(tmp_path):
    printed = launch.run(ROOT / "benchmarks" / "run.py", "--quick", "--output", tmp_path).stdout
    assert len(printed.splitlines()) in (38, 39)  # the last with the gmsh package
    assert (tmp_path / "work_precision.png").exists()


def test_the_benchmarks_baseline_solves_the_heat_equation():
    from harness import CHOLESKY, Heat
    from step_cost import ordinary_bdf

    heat, times = Heat(8), epde_pde.graded((0, 1), 200, 2)
    values = ordinary_bdf(heat, np.diff(times), 3, CHOLESKY)
    by_hand = [next(values).copy() for _ in range(60)][-1]
    assert by_hand == pytest.approx(heat.stepper(1.0).advance(times[60]).x.array, abs=1e-4)
