"""``python -m epde_pde``: check an installation by solving a small problem."""

from __future__ import annotations

import argparse
import math
import platform
import sys

import numpy as np
import scipy
from scipy.special import erfcx

import epde_pde

_BOUND = 1e-5


def _ode_error() -> float:
    solution = epde_pde.solve_fde(lambda t, y: -y, (0, 1), 1.0, 0.5, t_eval=[1])
    return abs(solution.y[0, 0] / erfcx(1) - 1)


def _pde_error() -> float:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    from epde_pde.fem import Dt, Probes, TimeStepper

    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 32), ("Lagrange", 3))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: np.cos(np.pi * x[0]))
    F = (Dt(u, 0.5) * v + u.dx(0) * v.dx(0)) * ufl.dx
    TimeStepper(F, u, (0, 1), dt=0.02, order=4).solve()
    return abs(Probes(u, 0.0)()[0] / erfcx(math.pi**2) - 1)


def main() -> int:
    """Report versions, ranks and errors, and return 1 if an error is too large."""
    argparse.ArgumentParser("python -m epde_pde", description=__doc__).parse_args()
    errors, rank = [_ode_error()], 0
    lines = [
        f"epde_pde {epde_pde.__version__} on Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}",
        f"D^0.5 y = -y:   relative error {errors[0]:.1e}",
    ]
    try:
        import epde_pde.fem as _  # noqa: F401
    except ImportError as missing:
        if missing.name != "dolfinx":
            raise
        lines.append(str(missing))
    else:
        from mpi4py import MPI

        import dolfinx
        from petsc4py import PETSc

        errors.append(_pde_error())
        rank, petsc = MPI.COMM_WORLD.rank, ".".join(map(str, PETSc.Sys.getVersion()))
        lines.append(
            f"DOLFINx {dolfinx.__version__}, PETSc {petsc}, MPI ranks: {MPI.COMM_WORLD.size}"
        )
        lines.append(f"D^0.5 u = u_xx: relative error {errors[1]:.1e}")
    passed = all(error < _BOUND for error in errors)
    if rank == 0:
        print(*lines, "OK" if passed else f"FAILED: errors must be below {_BOUND:g}", sep="\n")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
