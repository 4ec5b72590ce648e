"""A series meets a full disk. A limit on the size of files stands in for that."""

import ast
import importlib.util
import resource
import shutil
from contextlib import contextmanager
from pathlib import Path

import launch
import numpy as np
import pytest
import ufl
from problems import WORLD, interval, unknown

from epde_pde.fem import Dt, TimeStepper
from epde_pde.fem.io import vtx

CELLS = 2000
# PyPI's adios2 cannot share a process with DOLFINx's. A series that seems open would time out.
READ = """
import adios2, sys
found = []
for path in sys.argv[1:]:
    with adios2.Stream(path, "r") as file:
        for _ in file.steps():
            u = file.read("u", block_id=0)
            found.append([file.read("step").item(), u.min().item(), u.max().item()])
print(found)
"""


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def recording(folder, until):
    """Return a stepper for u = t, which has written its frames ``until`` then."""
    u, v = unknown(interval(CELLS))
    stepper = TimeStepper((Dt(u, 1) - 1) * v * ufl.dx, u, (0, 1), dt=0.25)
    stepper.record(folder / "u.bp")
    if until:
        stepper.advance(until)
    WORLD.barrier()
    return stepper


def nearly_full(folder):
    sizes = [file.stat().st_size for file in folder.glob("u.bp/data.*")]
    return files_limited_to(max(sizes, default=0) + 5000)


def check_frames(folder, names):
    assert sorted(path.name for path in folder.glob("*.bp")) == sorted(names)
    if WORLD.rank == 0 and importlib.util.find_spec("adios2"):  # there is none for ARM
        printed = launch.run("-c", READ, *(folder / name for name in names), seconds=60).stdout
        assert ast.literal_eval(printed) == pytest.approx(np.outer(np.arange(5) / 4, [1, 1, 1]))


@pytest.mark.parametrize("until", [0, 0.25])
@pytest.mark.ranks
def test_a_frame_without_room_raises_and_is_written_later(until, folder):
    stepper = recording(folder, until)
    with nearly_full(folder), pytest.raises(OSError, match="limit on a file's size"):
        stepper.solve()
    stepper.solve()
    check_frames(folder, ["u.bp"])


@pytest.mark.ranks
def test_the_room_asked_for_is_a_little_more_than_a_frame_takes(folder, monkeypatch):
    def written():
        WORLD.barrier()
        return WORLD.bcast(sum(file.stat().st_size for file in folder.glob("u.bp/*")))

    stepper, usage = recording(folder, 0.25), shutil.disk_usage(folder)
    before = written()
    stepper.advance(0.5)
    size = written() - before
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=size))
    with pytest.raises(OSError, match="no room"):
        stepper.solve()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=2 * size))
    assert stepper.solve().x.array == pytest.approx(1)


@pytest.mark.slow
def test_a_program_that_ends_on_a_full_disk_leaves_a_readable_series(folder):
    code = """
import pathlib, resource, sys
sys.path.append(sys.argv[2])
from test_full_disk import recording
stepper = recording(pathlib.Path(sys.argv[1]), 0.5)
stepper.extend(2)
stepper.advance(1)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
stepper.solve()
"""
    result = launch.run("-c", code, folder, Path(__file__).parent, check=False)
    assert result.returncode == 1 and "OSError" in result.stderr
    check_frames(folder, ["u.bp"])


def test_after_a_write_that_fails_unforeseen_the_series_goes_on_in_a_new_folder(
    folder, monkeypatch
):
    """A quota does not show in the free space of a disk."""
    monkeypatch.setattr(vtx, "_check_room", lambda *_: None)
    stepper = recording(folder, 0.25)
    with nearly_full(folder), pytest.raises(OSError, match="could not write"):
        stepper.solve()
    with pytest.warns(UserWarning, match=r"u\.1\.bp"):
        stepper.solve()
    del stepper
    check_frames(folder, ["u.bp", "u.1.bp"])
