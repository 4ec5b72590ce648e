"""Bad input gets an early error that names the argument and the mend."""

import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem
from problems import Rod, boundary_dofs, interval, mixed, square, unknown
from ufl import dx

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc, models

pytestmark = pytest.mark.ranks

FORMS = {
    "no Dt": lambda u, v, t: u * v * dx,
    "trial or test": lambda u, v, t: Dt(ufl.TrialFunction(u.function_space), 0.5) * v * dx,
    "no trial": lambda u, v, t: Dt(u, 0.5) * ufl.TrialFunction(u.function_space) * v * dx,
    "nested": lambda u, v, t: Dt(Dt(u, 0.5), 0.3) * v * dx,
    "does not act on the u": lambda u, v, t: Dt(fem.Function(u.function_space), 0.5) * v * dx,
    "nothing moves": lambda u, v, t: (u + Dt(fem.Function(u.function_space), 0.5)) * v * dx,
    "holds only numbers": lambda u, v, t: (u + Dt(ufl.as_ufl(2.0), 0.5)) * v * dx,
    "must be positive": lambda u, v, t: Dt(u, 0) * v * dx,
    "finite": lambda u, v, t: Dt(u, np.nan) * v * dx,
    "at most 2": lambda u, v, t: Dt(u, 2.5) * v * dx,
    "pass du0": lambda u, v, t: Dt(u, 1.05) * v * dx,
    "must be a UFL form": lambda u, v, t: Dt(u, 0.5) * v,
}


@pytest.mark.parametrize("message", FORMS)
def test_bad_forms(message):
    u, v = unknown(interval())
    t = fem.Constant(u.function_space.mesh, 0.0)
    with pytest.raises((ValueError, TypeError), match=message):
        TimeStepper(FORMS[message](u, v, t), u, (0, 1), t=t)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 6}, "order must be"),
        ({"dt": -1}, "dt must be positive"),
        ({"dt": 1e-300}, "the limit is"),
        ({"dt": 0.1, "times": [0, 1]}, "not both"),
        ({"times": [0, 0.6, 0.5, 1]}, "times must increase"),
        ({"atol": -1}, "atol must be"),
        ({"t": 0.0}, "t must be a scalar fem.Constant"),
        ({"update": 3}, "update must be a function"),
        ({"rule": 30}, "rule must be"),
        ({"petsc_options": "-ksp_type cg"}, "petsc_options must be a dict"),
        ({"petsc_options": {"ksp_type": "conjugate"}}, "PETSc refuses petsc_options"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Rod(0.5).stepper(**options)


def test_parts_from_sub_are_not_the_unknown():
    domain = interval()
    u, v = unknown(domain, mixed(domain, 1, 1))
    with pytest.raises(ValueError, match=r"ufl\.split"):
        TimeStepper((Dt(u[0], 0.5) * v[0] + u.sub(1) * v[1]) * dx, u, (0, 1))


def test_a_coefficient_inside_dt_must_not_change():
    rod = Rod(0.5)
    density = fem.Constant(rod.V.mesh, 2.0)
    rod.F = Dt(density * rod.u, 0.5) * rod.v * dx
    stepper = rod.stepper(dt=0.1)
    stepper.advance(0.3)
    density.value = 3
    for _ in range(2):
        with pytest.raises(ValueError, match="inside Dt has changed"):
            stepper.solve()


def test_bad_boundary_conditions():
    rod, other = Rod(0.5), Rod(0.5)
    dofs = boundary_dofs(rod.V)
    for bc, message in [
        (other.bcs[0], "another space"),
        (fem.dirichletbc(0.0, boundary_dofs(other.V), other.V), "another space"),
        (dirichletbc(2 * rod.u, dofs, rod.V), "depends on u"),
        (dirichletbc(lambda x, t: np.ones((2, 50)), dofs, rod.V), "must return 1 real"),
        (0.0, "made by dirichletbc"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            TimeStepper(rod.F, rod.u, (0, 1), bcs=[bc]).solve()
    with pytest.raises(ValueError, match="do not belong to V"):
        dirichletbc(0.0, [10**6], rod.V)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}, "DIVERGED_(MAX_IT|ITS)"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "did not solve the system"),
    ],
)
def test_a_linear_solver_that_fails_raises(options, message):
    rod = Rod(0.5)
    with pytest.raises(ep.ConvergenceError, match=message):
        rod.stepper(dt=0.1, petsc_options=options).solve()
    assert rod.values() == pytest.approx(rod.u0)


@pytest.mark.parametrize("steps", [{"dt": 0.1}, {}])
@pytest.mark.parametrize("linear", [True, False])
def test_a_field_without_an_equation_raises(linear, steps):
    domain = interval()
    u, v = unknown(domain, mixed(domain, 1, 1))
    F = (Dt(u[0], 0.5) - (1 if linear else ufl.exp(u[0]))) * v[0] * dx
    with pytest.raises(ep.ConvergenceError, match="singular"):
        TimeStepper(F, u, (0, 1), **steps).solve()


def test_other_refusals():
    rod = Rod(0.5)
    stepper = rod.stepper(dt=0.1)
    stepper.advance(0.5)
    with pytest.raises(ValueError, match="time must lie between"):
        stepper.advance(0.2)
    with pytest.raises(ValueError, match="outside the mesh"):
        Probes(rod.u, [0.5, 1.001])
    with pytest.raises(ValueError, match="mixed_element"):
        models.cahn_hilliard(rod.u, 0.5, 0.1)
    with pytest.raises(ValueError, match="epsilon must be positive"):
        models.allen_cahn(rod.u, 0.5, -0.1)
    with pytest.raises(TypeError, match="t must hold a float64"):
        rod.stepper(t=fem.Constant(rod.V.mesh, np.float32(0)))
    rod.u.x.array[:1] = np.nan
    with pytest.raises(ValueError, match="initial value in u holds NaN"):
        rod.stepper().solve()


def test_a_history_that_cannot_fit_is_refused(monkeypatch):
    memory = psutil.virtual_memory()._replace(available=10**5)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    u, v = unknown(square(30))
    with pytest.raises(MemoryError, match=r"history of \d+ vectors needs .* GiB.*larger rtol"):
        TimeStepper(Dt(u, 0.5) * v * dx, u, (0, 1))
