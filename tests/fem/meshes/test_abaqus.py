"""Abaqus's syntax, and the names of its parts and its assembly."""

import pytest
import ufl
from measures import DATA, census, midpoints, read, size, written

from epde_pde.fem import read_mesh

AWKWARD = DATA / "awkward"
NODES = "*Node\n1, 0., 0.\n2, 1., 0.\n3, 2., 0.\n4, 0., 1.\n5, 1., 1.\n6, 2., 1.\n"
CELLS = "*Element, type=CPS4, elset=all\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
PLATE = NODES + CELLS
CUBE = "*Node\n" + "".join(f"{n + 1}, {n % 2}., {n // 2 % 2}., {n // 4}.\n" for n in range(8))
CUBE += "*Element, type=C3D8\n1, 1, 2, 4, 3, 5, 6, 8, 7\n"


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "area", "regions", "boundaries"),
    [
        ("abbreviated", 8, {"LOWER": 4}, {"BOTTOM": 4}),
        ("indented", 8, {}, {}),
        ("other_input", 8, {}, {}),
        ("parameter", 2, {}, {}),
        ("part_only", 2, {}, {}),
        ("utf_16", 2, {}, {}),
        ("windows_1252", 2, {"Kühl": 1, "Köhl": 1}, {}),
        (
            "same_set_names",
            8,
            {"Set-1": 4, "Set-2": 4, "Set-1 (assembly)": 2, "Set-2 (assembly)": 2},
            {"Set-1": 2, "Set-2": 2},
        ),
        (
            "same_surface_names",
            8,
            {"Set-1": 8, "Left": 2, "Set-2": 2},
            {"Left": 2, "Set-2": 2, "Surf-1": 2, "Surf-1 (part)": 4},
        ),
    ],
)
def test_ordinary_files(name, area, regions, boundaries):
    data, warned = read(AWKWARD / f"{name}.inp")
    assert census(data)[1:] == (regions, boundaries) and not warned
    assert size(ufl.dx(data.mesh)) == pytest.approx(area)


def test_a_shared_name_tags_the_material_and_the_assemblys_boundary():
    data = read_mesh(AWKWARD / "same_set_names.inp")
    cells = data.cell_tags.find(data.physical_groups["Set-1"].tag)
    facets = data.facet_tags.find(data.physical_groups["Set-1 (facets)"].tag)
    assert midpoints(data, 2, cells) == [(x + 0.5, 0.5, 0) for x in range(4)]
    assert midpoints(data, 1, facets) == [(0, 0.5, 0), (0, 1.5, 0)]


def test_parts_of_different_materials_may_share_a_name(tmp_path):
    text = "".join(
        f"*Part, name={n}\n{PLATE}*Solid Section, elset=all, material={n}\n*End Part\n"
        for n in "AB"
    )
    text += "*Instance, name=A-1, part=A\n*End Instance\n*Instance, name=B-1, part=B\n0, 5\n"
    data, warned = read(written(tmp_path / "two.inp", text))
    assert census(data)[1] == {"all": 4, "A-1.all": 2, "B-1.all": 2} and "A-1.all" in warned
    assert midpoints(data, 2, data.region("B-1.all")) == [(0.5, 5.5, 0), (1.5, 5.5, 0)]


@pytest.mark.parametrize(
    "text",
    [
        NODES + CELLS.replace("*Element, type=CPS4, elset", "\t* ELEM , TY = CPS4 , EL S"),
        NODES.replace("\n4", "\n  ** a comment\n4") + CELLS,
        NODES.replace("2., 1.", "2.D0, 1., 0.").replace("1, 0., 0.", "1,,") + CELLS,
        "*Heading\n2 * 1 plate\n" + PLATE.replace("3, 6", "3,\n6").replace("5, 4", "5, 4,"),
        "*Param\nw = 3\nv = 2 # w = 4\nw = v\nt = w**2\n" + PLATE.replace("2.,", "<w>,"),
        f"*Part, name=p\n{PLATE}*EndPart\n*Initial Conditions, type=stress, input=lost.txt",
    ],
)
def test_other_spellings_give_the_same_mesh(text, tmp_path):
    text += "\n*Nse, ns=low, gener\n1, 3\n*Surf, nam=end, typ=el\n2, S2"
    data, warned = read(written(tmp_path / "plate.inp", text))
    assert census(data) == (2, {"all": 2}, {"low": 2, "end": 1}) and not warned
    assert midpoints(data, 1, data.boundary("end")) == [(2, 0.5, 0)]


def test_a_missing_include_is_fatal_unless_it_follows_the_mesh(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no .*more\.inp.*delete that \*INCLUDE"):
        read_mesh(written(tmp_path / "a.inp", PLATE + "*Include, input=more.inp"))
    data, warned = read(written(tmp_path / "b.inp", PLATE + "*Step\n*Incl, inp=loads.inp"))
    assert census(data)[0] == 2 and "loads.inp, which is missing" in warned


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((AWKWARD / "decimal_comma.inp").read_text(), "line 4, '3, 2,25, 0.' has more numbers"),
        (PLATE.replace("3, 2., 0.", "3, 2., 0., 5."), "line 4, .* more numbers"),
        (PLATE.replace(".", ",0"), "line 2, .* more numbers"),
        (CUBE.replace("8, 1.,", "8, 1,5,"), "line 9, .* more numbers"),
        (PLATE.replace("3, 2., 0.", "3, 2. 0."), "line 4, .* commas between"),
        (PLATE.replace("5, 4\n", "5, 4 ** left\n"), "line 9, .* only whole numbers"),
        (PLATE.replace("5, 4\n2,", "5\n2, 4,"), "line 9, .* the 4 nodes of a CPS4"),
        (PLATE + "*Elset, elset=a, genrate\n1, 2", "line 11, .* option GENRATE"),
        (PLATE + "*Elset, elset=a, generate\n2, 1", "line 12, .* a first and a last"),
        (PLATE + "*Nset, nset=a, generate\n1, 1000000000000, 1", "the limit is 10,000,000"),
        (PLATE.replace("type=CPS4, ", ""), "line 8, .* needs the option TYPE="),
        (PLATE + "*El, elset=a\n1", "short for ELEMENT or ELSET"),
        ("*Parameter\nw = 1\nw *= 2\n" + PLATE.replace("2.,", "<w>,"), "<w>, which is a formula"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_refusal_names_the_line(text, message, folder):
    with pytest.raises(ValueError, match=message):
        read_mesh(written(folder / "slip.inp", text))
