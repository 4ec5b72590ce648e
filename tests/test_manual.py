"""The docstrings of the core, and the links of the manual."""

import re
import subprocess
import sys

import pytest
from examples import MODULES, PAGES, check_docstrings


@pytest.mark.parametrize("module", [name for name in MODULES if ".fem" not in name])
def test_docstring_examples(module):
    check_docstrings(module)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_core_imports_nothing_of_the_finite_element_stack():
    code = "import sys, epde_pde, epde_pde.paper; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"dolfinx", "mpi4py", "petsc4py", "ufl", "h5py"} & set(loaded)
