"""Every example runs as printed: docstrings, the manual and the demos."""

import re

import launch
import meshio
import numpy as np
import pytest
from examples import MODULES, PAGES, ROOT, blocks, check_docstrings
from matplotlib.image import imread
from problems import DOLFINX

import epde_pde
import epde_pde.fem
import epde_pde.paper

ON_TWO_RANKS, SLOW = pytest.mark.mpiexec, pytest.mark.slow
# For each demo: arguments that make it quick, and a figure that it prints with its bounds.
DEMOS = {
    "subdiffusion": (["--cells", 8], r"to 1: (\S+)", 0, 2e-3),
    "on_a_mesh": (
        ["--alpha", 1, "--end", 50, "--bc", "left=2", "right=2"],
        r"is (\S+)",
        3.74,
        3.76,
    ),
    "epidemic": ([], r"α = 1.0: peak of (\S+)", 0.479, 0.481),  # 1 − (1 + ln 4.95) / 5
    "rough_heston": ([], r"K = 100: (\S+)", 9.473716, 9.473720),  # by tests/ode/test_volterra.py
    "allen_cahn": (["--cells", 24, "--alpha", 1, 0.8], r"α = 1: R² = (\S+)", 0.38, 0.43),
    "moving_mesh": (["--epsilon", 0.04, "--levels", 2], r"errs by (\S+)", 0, 1e-2),
    "cahn_hilliard": (["--cells", 12, "--end", 0.01], r"mass kept to (\S+)", 0, 1e-12),
    "coarsening": (["--cells", 24, "--alpha", 0.75], r"like t\^(\S+);", -0.6, -0.15),
    "zener": (["--cells", 1], r"relaxation by (\S+)", 0, 3e-6),
    "layers": (["--cells", 4, "--mixing", 0], r"silt: (\S+) m", 3.05, 3.2),  # 0.2 · 35^¾ / Γ(7/4)
    "fit": (["--noise", 1e-3], r"α = (\S+) ±", 0.619, 0.621),
    "inclusion": (["--cells", 12, "--iterations", 25], r"α = (\S+) \(", 0.57, 0.63),
    # A Gaussian of the squared width w² falls to w² / (w² + 4 κ t) in the middle.
    "long_jumps": (["--cells", 32], r"diffusion: u = (\S+)", 0.165, 0.168),
    "dumbbell_3d": (["--cells", 5], r"(\S+) CG iterations", 1.5, 20),
    "diffusion_wave": (["--steps", 180], r"d'Alembert by (\S+)", 0, 0.04),
    "mean_squared_displacement": ([], r"Distributed.* by (\S+)", 0, 1e-3),
    "paper_figures": (["--quick"], r"Case II.*: (\S+)", 0, 3e-12),
}
PARALLEL_DEMOS = [
    "subdiffusion",
    "on_a_mesh",
    "allen_cahn",
    "moving_mesh",
    "dumbbell_3d",
    "inclusion",
]


def demo(name, folder, *arguments, ranks=1, check=True):
    script = ROOT / "demos" / f"{name}.py"
    return launch.run(script, "--output", folder, *arguments, ranks=ranks, check=check)


@pytest.mark.parametrize("module", [name for name in MODULES if ".fem" in name])
def test_docstring_examples(module, monkeypatch):
    monkeypatch.chdir(ROOT)
    check_docstrings(module)


@pytest.mark.parametrize(
    ("page", "ranks"),
    [
        pytest.param(ROOT / "README.md", 1, id="README.md"),
        *(pytest.param(p, 1, id=p.name, marks=SLOW) for p in PAGES[1:] if blocks(p, "python")),
        pytest.param(ROOT / "README.md", 2, marks=ON_TWO_RANKS),
        pytest.param(ROOT / "docs" / "parallel.md", 2, marks=[ON_TWO_RANKS, SLOW]),
    ],
)
def test_a_page_prints_what_it_shows(page, ranks, tmp_path):
    if DOLFINX < (0, 11) and "real_element" in page.read_text(encoding="utf-8"):
        pytest.skip("global unknowns need DOLFINx 0.11")
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    result = launch.run("page.py", cwd=tmp_path, ranks=ranks)
    assert result.stdout == "".join(blocks(page, "text"))
    assert "Warning" not in result.stderr


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*epde_pde.__all__, *epde_pde.fem.__all__, *epde_pde.paper.__all__]
    names += [name for name in vars(epde_pde.fem.TimeStepper) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", page)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        *((name, 1) for name in DEMOS if name not in PARALLEL_DEMOS),
        *(pytest.param(name, 2, marks=ON_TWO_RANKS) for name in PARALLEL_DEMOS),
    ],
)
def test_a_demo_prints_the_right_figure_once_and_draws(name, ranks, tmp_path):
    arguments, pattern, low, high = DEMOS[name]
    (figure,) = re.findall(pattern, demo(name, tmp_path, *arguments, ranks=ranks).stdout)
    assert low <= float(figure) <= high
    assert min(imread(picture).std() for picture in tmp_path.glob("*.png")) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rod", "wedge", "bare-4.1"])
def test_the_mesh_demo_takes_any_dimension(name, tmp_path):
    mesh = ROOT / "tests" / "fem" / "meshes" / "data" / f"{name}.msh"
    printed = demo("on_a_mesh", tmp_path, "--mesh", mesh, "--alpha", 1, "--end", 100).stdout
    volume = {"rod": 2, "wedge": 0.5, "bare-4.1": np.pi}[name]
    assert float(re.search(r"is (\S+)", printed)[1]) == pytest.approx(volume, rel=1e-3)


@pytest.mark.slow
def test_the_mesh_demo_lists_and_takes_negative_tags(tmp_path):
    points, cells = [[0.0, 0], [2, 0], [0, 1], [2, 1]], [[0, 1, 2], [1, 3, 2]]
    blocks, tags = [("triangle", cells), ("line", [[0, 2], [1, 3]])], {"ref": [[1, 1], [-3, 4]]}
    meshio.Mesh(points, blocks, cell_data=tags).write(tmp_path / "mesh.xdmf")
    arguments = [
        "--mesh",
        tmp_path / "mesh.xdmf",
        "--alpha",
        1,
        "--end",
        100,
        "--bc",
        "-3=1",
        "4=2",
    ]
    printed = demo("on_a_mesh", tmp_path, *arguments).stdout
    assert "boundaries: [-3, 4" in printed
    assert float(re.search(r"is (\S+)", printed)[1]) == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_the_mesh_demo_names_the_boundaries_that_exist(tmp_path):
    result = demo("on_a_mesh", tmp_path, "--bc", "top=1", check=False)
    assert result.returncode == 2
    assert "['hole', 'left', 'right']" in result.stderr


@pytest.mark.slow
@ON_TWO_RANKS
def test_the_coarsening_demo_resumes_on_other_ranks(tmp_path):
    def energy(folder, *arguments, ranks=1):
        printed = demo("cahn_hilliard", folder, "--cells", 12, *arguments, ranks=ranks).stdout
        return float(re.search(r"energy ([\d.]+)", printed)[1])

    energy(tmp_path, "--end", 1e-3, ranks=2)
    resumed = energy(tmp_path, "--end", 0.1, "--resume")
    assert resumed == pytest.approx(energy(tmp_path / "unbroken", "--end", 0.1), rel=0.02)
    assert (tmp_path / "cahn_hilliard.pvd").read_text().count("<DataSet") == 26


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=[ON_TWO_RANKS, SLOW])])
def test_the_self_check(ranks):
    printed = launch.run("-m", "epde_pde", ranks=ranks).stdout
    assert printed.count(f"MPI ranks: {ranks}") == printed.count("OK") == 1
