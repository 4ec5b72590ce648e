"""Fixtures that also work when pytest itself runs under mpiexec."""

import launch  # noqa: F401, I001  (it notes the environment before MPI changes it)

import gc
from pathlib import Path

from mpi4py import MPI

import pytest


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(tmp_path))
    MPI.COMM_WORLD.barrier()


@pytest.fixture(autouse=True, scope="session")
def without_modules_in_collections():
    """Python need not search what the imports have made each time that it collects garbage."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def with_free_communicators():
    """Free the meshes that UFL's cycles hold. Each has a dozen of MPICH's 2,048 communicators."""
    if MPI.COMM_WORLD.size > 1:
        gc.collect()
