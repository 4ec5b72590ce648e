"""DOLFINx reads a function of another mesh by the number of the cell, which we must not allow."""

import pytest
import ufl
from dolfinx import fem, mesh
from problems import boundary_dofs, diffusion, interval, nodal_error, unknown
from ufl import dx

from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc

pytestmark = pytest.mark.ranks


def right_half(parent):
    return mesh.create_submesh(parent, 1, mesh.locate_entities(parent, 1, lambda x: x[0] > 0.49))[0]


def stepper_of(F, u, **options):
    return TimeStepper(F, u, (0, 1), dt=1, order=1, **options)


def held_by(value, u):
    return [dirichletbc(value, boundary_dofs(u.function_space), u.function_space)]


USES = {
    "boundary value": lambda u, v, g: held_by(g, u),
    "du0": lambda u, v, g: stepper_of(diffusion(u, v, 1.5), u, du0=g),
    "upper bound": lambda u, v, g: stepper_of(diffusion(u, v, 0.5), u, bounds=(None, 1 + g)),
    "expression": lambda u, v, g: Probes(u * g, [0.75]),
    "The expression": lambda u, v, g: stepper_of(diffusion(u, v, 0.5), u).record(
        "unwritten.pvd", fields={"g": g}
    ),
    "The form": lambda u, v, g: stepper_of(diffusion(u, v, 0.5), u).bind(
        g * Dt(u, 0.5) * dx(u.function_space.mesh)
    ),
    "F or": lambda u, v, g: stepper_of((Dt(u, 0.5) - g) * v * dx(u.function_space.mesh), u),
    "an order": lambda u, v, g: stepper_of(diffusion(u, v, 0.5 + g / 4), u),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("other", [right_half, lambda _: interval(4), lambda _: interval(8, 2.0)])
def test_a_function_of_another_mesh_is_refused(other, use):
    u, v = unknown(other(parent := interval(8)))
    g, _ = unknown(parent, initial=lambda x: x[0])
    with pytest.raises(ValueError, match=f"{use}.* another mesh"):
        USES[use](u, v, g)


def test_a_measure_or_a_cell_size_of_another_mesh_is_refused():
    u, v = unknown(right_half(parent := interval(8)))
    with pytest.raises(ValueError, match="integrates over another mesh"):
        stepper_of(Dt(u, 0.5) * v * dx(parent), u)
    with pytest.raises(ValueError, match="another mesh"):
        held_by(ufl.CellDiameter(interval(2)), u)


@pytest.mark.parametrize("twin", [False, True])
def test_what_means_the_same_on_both_meshes_is_taken(twin):
    parent = interval(8)
    u, v = unknown(interval(8) if twin else right_half(parent), initial=lambda x: x[0])
    x = unknown(parent, initial=lambda x: x[0])[0] if twin else ufl.SpatialCoordinate(parent)[0]
    stepper_of(diffusion(u, v, 0.5), u, bcs=held_by(fem.Constant(parent, 1.0) * x, u)).solve()
    assert nodal_error(u, lambda x: x[0]) < 1e-12
