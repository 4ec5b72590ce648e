"""save and load."""

import os
import shutil
import signal
import subprocess
import sys

import golden
import h5py
import launch
import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import WORLD, Rod, diffusion, largest, square, unknown
from restartable import PORTABLE, discontinuous, edge_elements, from_file, samples, uniform
from ufl import dx

import epde_pde as ep
from epde_pde.fem import TimeStepper
from epde_pde.fem.io import archive
from epde_pde.fem.io.formats import VERSION


def finished(build, checkpoint=None):
    _, stepper = build()
    if checkpoint:
        stepper.load(checkpoint)
    else:
        stepper.advance(0.3)
    return samples(stepper.solve())


@pytest.mark.quick_cases(2)
@pytest.mark.ranks
@pytest.mark.parametrize("build", [*PORTABLE[:-1], edge_elements])
def test_a_resumed_run_equals_the_unbroken_one(build, folder):
    u, stepper = build()
    stepper.advance(0.3)
    stepper.save(folder / "run.h5")
    there, stats = samples(u), dict(stepper.stats)
    u, stepper = build()
    stepper.load(folder / "run.h5")
    assert (stepper.t, dict(stepper.stats)) == (0.3, stats)
    assert samples(u) == pytest.approx(there, abs=1e-14)
    assert samples(stepper.solve()) == pytest.approx(finished(build), abs=1e-11)


@pytest.mark.slow
@pytest.mark.mpiexec
@pytest.mark.parametrize(("ranks", "builds"), [(2, PORTABLE), (3, [from_file, discontinuous])])
def test_any_number_of_ranks_agrees_and_resumes_any_other(ranks, builds, tmp_path):
    unbroken = {}
    for build in builds:
        _, stepper = build()
        stepper.advance(0.3)
        stepper.save(tmp_path / f"{build.__name__}-1.h5")
        unbroken[build] = samples(stepper.solve())
    launch.run(launch.SCRIPTS / "resume.py", tmp_path, *(b.__name__ for b in builds), ranks=ranks)
    theirs = np.load(tmp_path / f"results-{ranks}.npz")
    for build, wanted in unbroken.items():
        name = build.__name__
        assert theirs[f"{name} unbroken"] == pytest.approx(wanted, abs=1e-11), name
        assert theirs[f"{name} resumed"] == pytest.approx(wanted, abs=1e-11), name
        assert finished(build, tmp_path / f"{name}-{ranks}.h5") == pytest.approx(wanted, abs=1e-11)
    with pytest.raises(ValueError, match=rf"N1E1.* on {ranks} rank"):
        edge_elements()[1].load(tmp_path / "edges.h5")


@pytest.mark.parametrize("steps", [0, 1, 3, 12, 13])
def test_any_step_can_be_saved(steps, tmp_path):
    u, stepper = uniform()
    stepper.advance(0.013 * steps)
    stepper.save(tmp_path / "run.h5")
    assert finished(uniform, tmp_path / "run.h5") == pytest.approx(
        samples(stepper.solve()), abs=1e-14
    )
    assert largest(u.x.array) < 0.1


@pytest.mark.parametrize("steps", [{"dt": 0.013, "order": 5}, {"method": "BDF"}, {}])
def test_a_finished_run_resumes_to_ten_times_its_span(steps, tmp_path):
    rod, path = Rod(0.5), tmp_path / "run.h5"
    stepper = rod.stepper(**steps)
    stepper.solve()
    stepper.save(path)
    with pytest.raises(ValueError, match=r"covers only 10.*WindowRule\(longest=50\)"):
        rod.stepper(50, **steps).load(path)
    stepper = rod.stepper(10, **steps)
    stepper.load(path)
    stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(10), abs=1e-8)


def test_the_option_that_a_refusal_names_does_allow_more(tmp_path):
    rod = Rod(0.5)
    stepper = rod.stepper(rule=ep.WindowRule(longest=1e3))
    stepper.solve()
    stepper.save(tmp_path / "run.h5")
    stepper = rod.stepper(1e3)
    stepper.load(tmp_path / "run.h5")
    stepper.solve()
    assert rod.values() == pytest.approx(rod.exact(1e3), abs=1e-8)


def heat(alpha=0.5, domain=None, kind=("Lagrange", 1), t_span=(0, 1), **options):
    u, v = unknown(domain or square(4), kind)
    u.x.array[:] = 2
    return u, TimeStepper(diffusion(u, v, alpha) + u * v * dx, u, t_span, **({"dt": 0.1} | options))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("difference", "message"),
    [
        (lambda: {"alpha": 0.6}, r"another operator: Caputo\(0.5\), but F has Caputo\(0.6\)"),
        (lambda: {"kind": ("Lagrange", 2)}, "another element: P1 on triangle, .* P2"),
        (lambda: {"domain": square(5)}, "another mesh.* 32, .* 50"),
        (lambda: {"domain": square(4, diagonal=mesh.DiagonalType.left)}, "another mesh"),
        (
            lambda: {"domain": mesh.create_rectangle(WORLD, [(0, 0), (1, 1.000001)], (4, 4))},
            "another mesh",
        ),
        (lambda: {"order": 3}, "another order"),
        (lambda: {"method": "Radau"}, "another method: BDF"),
        (lambda: {"dt": None}, "another kind of steps"),
        (lambda: {"rtol": 1e-12}, "rtol = 1e-09"),
        (lambda: {"t_span": (0.5, 1)}, "another start"),
        (lambda: {"t_span": (0, 0.2)}, "after t_span ends"),
    ],
)
def test_another_problem_is_refused_and_nothing_changes(difference, message, folder):
    _, stepper = heat()
    stepper.advance(0.5)
    stepper.save(folder / "run.h5")
    u, other = heat(**difference())
    with pytest.raises(ValueError, match=message):
        other.load(folder / "run.h5")
    assert other.stats.steps == largest(u.x.array - 2) == 0


def test_damaged_files_are_refused_or_read_whole(tmp_path):
    path, (_, stepper) = tmp_path / "run.h5", heat()
    stepper.advance(0.5)
    stepper.save(path)
    whole, wanted = path.read_bytes(), stepper.solve().x.array.copy()
    for length in (0, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            stepper.load(path)
    refused = 0
    for place in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            stepper.load(path)
        except ValueError:
            refused += 1
        else:  # the byte was padding
            assert stepper.solve().x.array == pytest.approx(wanted, abs=1e-14)
    assert refused > 10


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_checkpoint_that_is_open_elsewhere_is_not_called_damaged(mode, tmp_path):
    path, (u, stepper) = tmp_path / "run.h5", heat()
    stepper.advance(0.5)
    stepper.save(path)
    wanted = stepper.solve().x.array.copy()
    with h5py.File(path, "r"):
        stepper.load(path)
    code = f"import h5py; file = h5py.File({str(path)!r}, {mode!r}); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as other:
        other.stdout.readline()
        try:
            stepper.load(path)
        except BlockingIOError as error:
            assert mode == "r+" and "Another program holds" in str(error)
        other.communicate(b"\n")
    stepper.solve()
    assert u.x.array == pytest.approx(wanted, abs=1e-14)


@pytest.mark.quick_cases(2)
@pytest.mark.ranks
@pytest.mark.parametrize("run", list(golden.RUNS))
def test_dofs_travel_in_bounded_pieces(run, folder, monkeypatch):
    def measured(method):
        def call(*arguments):
            result = method(*arguments)
            if len(arguments) > 2:  # and not a whole small table
                sizes.append(np.size(arguments[-1] if result is None else result))
            return result

        return call

    sizes = []
    monkeypatch.setattr(archive, "WINDOW", 4)
    monkeypatch.setattr(archive.Reader, "piece", measured(archive.Reader.piece))
    monkeypatch.setattr(archive._Draft, "put_piece", measured(archive._Draft.put_piece))
    stepper, values, exact = run()
    stepper.load(golden.path_of(run, VERSION))
    stepper.save(folder / "again.h5")
    stepper, values, exact = run()
    stepper.load(folder / "again.h5")
    stepper.advance(0.31)
    assert values() == pytest.approx(exact(0.31), abs=1e-6)
    assert max(sizes) == 4


def test_missing_foreign_and_newer_files_are_refused(tmp_path):
    path, (_, stepper) = tmp_path / "run.h5", heat()
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        stepper.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(ValueError, match="not a checkpoint"):
        stepper.load(path)
    stepper.save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(ValueError, match="version 99, which is newer"):
        stepper.load(path)


@pytest.mark.quick_cases(5)
@pytest.mark.ranks
@pytest.mark.parametrize(
    ("run", "version"),
    [(run, n) for run, first in golden.RUNS.items() for n in range(first, VERSION + 1)],
)
def test_every_format_still_opens(run, version, folder):
    with h5py.File(golden.path_of(run, version)) as file:
        assert file.attrs["version"] == version
    stepper, values, exact = run()
    stepper.load(golden.path_of(run, version))
    assert values() == pytest.approx(exact(0.3), abs=1e-6)
    stepper.save(folder / "again.h5")
    stepper, values, exact = run()
    stepper.load(folder / "again.h5")
    for time in (0.3001, 1.0):
        stepper.advance(time)
        assert values() == pytest.approx(exact(time), abs=1e-6)


OPTIONAL = ["run/stats", *(f"run/state/{name}" for name in ("scales", "control", "problem"))]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("run", golden.RUNS)
def test_a_checkpoint_needs_only_its_mathematics(run, tmp_path):
    shutil.copy(golden.path_of(run, VERSION), path := tmp_path / "bare.h5")
    with h5py.File(path, "r+") as file:
        for group in OPTIONAL:
            file.pop(group, None)
    stepper, values, exact = run()
    stepper.load(path)
    for time in (0.3, 0.31, 1.0):
        stepper.advance(time)
        assert values() == pytest.approx(exact(time), abs=1e-6)


def test_another_step_control_needs_no_other_format(tmp_path):
    shutil.copy(golden.path_of(golden.adaptive, VERSION), path := tmp_path / "tuned.h5")
    with h5py.File(path, "r+") as file:
        control = file["run/state/control"].attrs
        control["wanted_step"] = control.pop("h")
    stepper, values, exact = golden.adaptive()
    stepper.load(path)
    stepper.solve()
    assert values() == pytest.approx(exact(1.0), abs=1e-6)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("run", golden.RUNS)
def test_what_a_checkpoint_must_hold_changes_only_with_its_format(run, tmp_path):
    def required(path):
        with h5py.File(path) as file:
            file.visit((names := []).append)
            names += [f"{name}/{key}" for name in names for key in file[name].attrs]
        return {name for name in names if not name.startswith(tuple(OPTIONAL))}

    stepper, *_ = run()
    stepper.load(golden.path_of(run, VERSION))  # which also sets the method
    stepper.advance(stepper.t + 0.01)
    stepper.save(tmp_path / "new.h5")
    assert required(tmp_path / "new.h5") == required(golden.path_of(run, VERSION))


def time_saved(path):
    rod = Rod(0.5)
    stepper = rod.stepper(dt=1e-3)
    stepper.load(path)
    assert rod.values() == pytest.approx(rod.exact(stepper.t), abs=1e-4)
    return stepper.t


@pytest.mark.slow
def test_a_kill_in_mid_write_leaves_the_last_checkpoint(tmp_path):
    result = launch.run(launch.SCRIPTS / "interrupted.py", "kill", tmp_path / "run.h5", check=False)
    assert result.returncode == -signal.SIGKILL
    assert (tmp_path / "run.h5.partial").stat().st_size > 0
    assert time_saved(tmp_path / "run.h5") == 0.05


@pytest.mark.slow
def test_a_full_disk_raises_and_leaves_the_last_checkpoint(tmp_path):
    result = launch.run(launch.SCRIPTS / "interrupted.py", "fill", tmp_path / "run.h5")
    assert result.stdout.count("earlier checkpoint is unharmed") == 3
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]
    assert time_saved(tmp_path / "run.h5") == 0.05


@pytest.mark.slow
@pytest.mark.mpiexec
@pytest.mark.parametrize("ranks", [1, 2])
def test_sigterm_to_one_rank_saves_and_stops_them_all(ranks, tmp_path):
    with launch.start(
        launch.SCRIPTS / "interrupted.py", "wait", tmp_path / "run.h5", ranks=ranks
    ) as job:
        os.kill(int(job.stdout.readline()), signal.SIGTERM)
        assert job.wait(100) == 143
    assert 0.06 < time_saved(tmp_path / "run.h5") < 1


def test_autosave_keeps_its_interval_and_gives_sigterm_back(tmp_path):
    path, handler, rod = tmp_path / "run.h5", signal.getsignal(signal.SIGTERM), Rod(0.5)
    stepper = rod.stepper(0.2, dt=1e-3)
    stepper.autosave(path, steps=40)
    stepper.advance(0.1)
    assert time_saved(path) == pytest.approx(0.08)
    stepper.solve()
    assert time_saved(path) == 0.2
    assert signal.getsignal(signal.SIGTERM) == handler


def test_autosave_gives_sigterm_back_if_a_loaded_run_is_finished(tmp_path):
    path, handler = tmp_path / "run.h5", signal.getsignal(signal.SIGTERM)
    for _ in range(2):
        stepper = Rod(0.5).stepper(dt=0.1)
        if path.exists():
            stepper.load(path)
        stepper.autosave(path)
        stepper.solve()
        assert signal.getsignal(signal.SIGTERM) == handler


def test_autosave_saves_before_a_failure(tmp_path):
    rod = Rod(0.5)
    source = fem.Constant(rod.V.mesh, 0.0)
    rod.F += source * rod.v * dx
    stepper = rod.stepper(
        dt=1e-3, update=lambda t: setattr(source, "value", np.nan if t > 0.0705 else 0)
    )
    stepper.autosave(tmp_path / "run.h5")
    with pytest.raises(ep.ConvergenceError):
        stepper.solve()
    assert time_saved(tmp_path / "run.h5") == pytest.approx(0.07)
