"""Imports point only downward, and only `fem` knows of DOLFINx, PETSc and MPI."""

import ast
from pathlib import Path

import pytest

import epde_pde

ROOT = Path(epde_pde.__file__).parent
# From the bottom up. A module belongs to the longest name that it starts with.
LAYERS = [
    "checks", "errors", "room", "lift", "memories",
    "stepping", "stepping.history", "stepping.methods", "stepping.control", "stepping.integrators",
    "stepping.adjoint", "ode", "signals", "paper",
    "fem.backend", "fem.forms", "fem.la", "fem.solvers", "fem.meshes", "fem.io", "fem",
]  # fmt: skip
HEAVY = {"basix", "dolfinx", "h5py", "meshio", "mpi4py", "petsc4py", "ufl"}
MODULES = [path for path in ROOT.rglob("*.py") if path.parent != ROOT or path.stem in LAYERS]


def layer(name):
    return LAYERS.index(
        max((each for each in LAYERS if f"{name}.".startswith(f"{each}.")), key=len)
    )


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_only_downward():
    for path in MODULES:
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for name in imports(path):
            package, _, rest = name.partition(".")
            assert package != "epde_pde" or layer(rest) <= own, f"{path} imports {name}"
            assert package not in HEAVY or LAYERS[own].startswith("fem"), f"{path} imports {name}"


@pytest.mark.parametrize("folder", sorted({path.parent for path in MODULES} - {ROOT}))
def test_each_folder_says_what_it_is_for(folder):
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
