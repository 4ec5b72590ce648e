"""The docstrings of the core, and the links of the manual."""

import subprocess
import sys

import pytest
from examples import MODULES, PAGES, ROOT, anchors, check_docstrings, links


@pytest.mark.parametrize("module", [name for name in MODULES if ".fem" not in name])
def test_docstring_examples(module):
    check_docstrings(module)


def broken_links(page):
    return [
        (file.name, anchor)
        for file, anchor in links(page)
        if not file.exists() or (anchor and file.suffix == ".md" and anchor not in anchors(file))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_to_files_and_headings_that_exist(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# `Dt` of Cahn–Hilliard, again\n## Twice\n## Twice\n```sh\n# comment\n```\n"
        "[a](#dt-of-cahnhilliard-again) [b](page.md#twice-1) `f[0](x)` $[a, b](t)$\n"
        "[c](#comment) [d](page.md#twice-2) [`e`](gone.md) [f](https://example.org/#g)\n",
        encoding="utf-8",
    )
    assert broken_links(page) == [("page.md", "comment"), ("page.md", "twice-2"), ("gone.md", "")]


def test_the_front_page_links_to_every_page():
    index = ROOT / "docs" / "index.md"
    assert set(PAGES) - {file for file, _ in links(index)} - {index, ROOT / "README.md"} == set()


def test_the_core_imports_nothing_of_the_finite_element_stack():
    code = "import sys, epde_pde, epde_pde.paper; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"dolfinx", "mpi4py", "petsc4py", "ufl", "h5py"} & set(loaded)
