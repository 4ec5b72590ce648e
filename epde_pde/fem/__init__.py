"""Time-fractional PDEs on DOLFINx, PETSc and MPI. Write a residual with `Dt`; step it."""

from importlib.util import find_spec

if find_spec("dolfinx") is None:
    raise ImportError(
        "epde_pde.fem needs DOLFINx 0.9 or later, which is not installed. On Linux x86-64 with "
        'Python 3.12 or later, run  pip install ".[fem]"  in a checkout of epde_pde. Elsewhere, '
        "get DOLFINx first (Debian 13: apt-get install python3-dolfinx; conda: conda install -c "
        'conda-forge fenics-dolfinx) and then run  pip install ".[fem-system]".',
        name="dolfinx",
    )

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it first)

from epde_pde.fem import models
from epde_pde.fem.forms.boundary import dirichletbc
from epde_pde.fem.forms.derivative import Dt, It
from epde_pde.fem.forms.laplacian import fractional_laplacian
from epde_pde.fem.io.probes import Probes
from epde_pde.fem.meshes.reading import MeshData, read_mesh
from epde_pde.fem.stepper import TimeStepper
from epde_pde.fem.theta import ThetaFields

__all__ = [
    "Dt",
    "It",
    "MeshData",
    "Probes",
    "ThetaFields",
    "TimeStepper",
    "dirichletbc",
    "fractional_laplacian",
    "models",
    "read_mesh",
]
