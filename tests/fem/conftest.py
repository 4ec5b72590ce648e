"""Fixtures that also work when pytest itself runs under mpiexec."""

import launch  # noqa: F401, I001  (it notes the environment before MPI changes it)

from pathlib import Path

from mpi4py import MPI

import pytest


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(tmp_path))
    MPI.COMM_WORLD.barrier()
