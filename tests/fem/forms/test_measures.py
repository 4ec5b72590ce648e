"""Tags that do not fit their measure, which DOLFINx would ignore or misread."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import diffusion, integral, interval, square, unknown

from epde_pde.fem import TimeStepper

pytestmark = pytest.mark.ranks


def tagged(domain, dim, where=lambda x: x[0] < 1e-9):
    return mesh.meshtags(domain, dim, mesh.locate_entities(domain, dim, where), 1)


def heated(domain, name, tag, tags):
    """Return the heat that a unit source on this measure brings in a unit of time."""
    u, v = unknown(domain)
    measure = ufl.Measure(name, domain, subdomain_data=tags)(tag)
    F = diffusion(u, v, 1) - (v("+") if name == "dS" else v) * measure
    return integral(TimeStepper(F, u, (0, 1), dt=1, order=1).solve())


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("name", "tag", "tags", "message"),
    [
        ("ds", 1, lambda _: None, r"ds\(1\) has no subdomain_data.*ufl.Measure"),
        ("ds", 1, lambda m: tagged(m, 0, lambda x: x[0] == 0.5), "no boundary facet has the tag 1"),
        ("ds", 2, lambda m: tagged(m, 0), r"ds\(2\) covers nothing.*Correct the tag"),
        ("dS", 1, lambda m: tagged(m, 0), "no interior facet has the tag 1"),
        ("dx", 1, lambda _: None, r"dx\(1\) has no subdomain_data"),
        ("dx", 1, lambda m: tagged(m, 1), "no cell has the tag 1"),
        ("dx", 1, lambda _: [(1, np.zeros(0, np.int32))], "no cell has the tag 1"),
    ],
)
def test_a_term_that_covers_nothing_gets_a_warning(name, tag, tags, message):
    domain = interval(8)
    with pytest.warns(UserWarning, match=message) if domain.comm.rank == 0 else nullcontext():
        assert heated(domain, name, tag, tags(domain)) == 0


@pytest.mark.parametrize("twin", [False, True])
def test_a_tag_that_one_rank_has_is_taken_in_silence(twin):
    domain = interval(8)
    with warnings.catch_warnings(action="error", category=UserWarning):
        heat = heated(domain, "ds", 1, tagged(interval(8) if twin else domain, 0))
    assert heat == pytest.approx(1)


@pytest.mark.parametrize(("name", "dim"), [("dx", 2), ("ds", 1), ("dS", 1)])
def test_tags_of_another_mesh_or_dimension_are_refused(name, dim):
    domain = square(4)
    for other in (square(8), square(4, diagonal=mesh.DiagonalType.left)):
        with pytest.raises(ValueError, match=rf"{name}\(1\) are tags of another mesh"):
            heated(domain, name, 1, tagged(other, dim))
    with pytest.raises(ValueError, match=f"dimension {3 - dim}.*dimension {dim}"):
        heated(domain, name, 1, tagged(domain, 3 - dim))


def test_bind_checks_the_tags_too():
    u, v = unknown(domain := interval(8))
    stepper = TimeStepper(diffusion(u, v, 0.5), u, (0, 1), dt=1, order=1)
    with pytest.raises(ValueError, match="tags of another mesh"):
        stepper.bind(u * ufl.ds(1, domain=domain, subdomain_data=tagged(interval(16), 0)))
