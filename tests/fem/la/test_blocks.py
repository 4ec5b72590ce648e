"""Preconditioners that know the fields: Cahn–Hilliard's, `fieldsplit`, and rigid motions."""

import ast
import re

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import mesh
from launch import ROOT
from problems import WORLD, boundary_dofs, integral, largest, mixed, square, unknown
from ufl import Identity, div, ds, dx, grad, inner, sym

import epde_pde as ep
from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc, models

BLOCKS, LU = {"pc_type": "cahn_hilliard"}, {"pc_type": "lu"}


def iterations(stepper):
    return stepper.stats.linear_iterations / (stepper.stats.solves + stepper.stats.start_solves)


def recipe(name):
    """Return the options of this name, as the manual prints them."""
    page = (ROOT / "docs" / "solvers.md").read_text(encoding="utf-8")
    shared, own = (re.search(rf"^{n} = .*?(\{{.*?\}})", page, re.M | re.S) for n in ("schur", name))
    return ast.literal_eval(shared[1]) | ast.literal_eval(own[1])


def drops(cells, epsilon):
    u, _ = unknown(domain := square(cells), mixed(domain, 1, 1))

    def profile(x):
        centres = np.array([[0.3, 0.3, 0], [0.72, 0.7, 0]])[..., None]
        depth = (np.array([[0.2], [0.205]]) - np.linalg.norm(x - centres, axis=1)).max(axis=0)
        return np.tanh(depth / (2**0.5 * epsilon))

    u.sub(0).interpolate(profile)
    return u


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "most"), [(0.01, 13), (1, 17), (100, 22)])
@pytest.mark.ranks
def test_iterations_stay_few_on_finer_meshes_and_long_steps(ratio, most):
    """The step is ``ratio`` times 4ε², in late coarsening. The default needs no options."""
    counts = []
    for cells in (64, 128):
        u, epsilon = drops(cells, 0.02), 0.02
        model, h = models.cahn_hilliard(u, 1, epsilon), ratio * 4 * epsilon**2
        mass, stepper = (
            model.mass(),
            TimeStepper(model.residual, u, (0, h), dt=h, order=1, rtol=1e-2),
        )
        stepper.solve()
        counts.append(iterations(stepper))
        assert model.mass() == pytest.approx(mass, abs=1e-12)
    assert 1 < counts[1] < min(1.3 * counts[0], most)


def by_hand(domain, c_first, swapped, sign, degree):
    """In SI units, with a mobility that depends on c."""
    u, tests = unknown(domain, mixed(domain, degree, degree))
    own, size = int(not c_first), 1e-7
    c, mu, q, v = u[own], u[1 - own], tests[own ^ swapped], tests[1 - own ^ swapped]
    u.sub(own).interpolate(lambda x: 0.5 + 0.2 * np.cos(7 * x[0] / size) * np.cos(4 * x[1] / size))
    c = ufl.variable(c)
    potential = ufl.diff(1e8 * c**2 * (1 - c) ** 2, c) * v + 4e-9 * inner(grad(c), grad(v))
    flux = 1e-22 * c * (1 - c) * grad(mu)
    return u, own, (Dt(u[own], 0.8) * q + inner(flux, grad(q)) + sign * (mu * v - potential)) * dx


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("c_first", "swapped", "sign", "degree", "options"),
    [
        (True, False, 1, 1, {}),
        (False, False, -1, 2, {}),
        (True, True, 1, 1, {"periodic": [(1e-7, 0)]}),
        (False, True, -1, 1, {"method": "Radau"}),
    ],
)
@pytest.mark.ranks
def test_a_form_by_hand_gets_the_same(c_first, swapped, sign, degree, options):
    results = []
    for solver in (LU, BLOCKS):
        domain = mesh.create_rectangle(WORLD, [(0, 0), (1e-7, 1e-7)], (12, 12))
        u, own, F = by_hand(domain, c_first, swapped, sign, degree)
        mass = integral(u[own])
        stepper = TimeStepper(F, u, (0, 0.01), dt=2e-3, rtol=1e-5, petsc_options=solver, **options)
        results.append(Probes(stepper.solve(), [(0, 0), (3e-8, 5e-8)])())
        assert integral(u[own]) == pytest.approx(mass, rel=1e-9, abs=0)
    assert results[1] == pytest.approx(results[0], rel=1e-5)
    assert abs(results[0][0, own] - 0.7) > 0.01
    assert 1 < iterations(stepper) < 20


@pytest.mark.slow
@pytest.mark.parametrize("cells", [4, 8])
def test_a_faint_wave_takes_the_steps_that_it_takes_with_lu(cells):
    """μ is tiny beside c. On the coarser mesh, f″ outweighs the gradient energy of a cell."""
    steps = []
    for solver in (LU, BLOCKS):
        domain = mesh.create_unit_cube(WORLD, cells, cells, cells, mesh.CellType.hexahedron)
        u, _ = unknown(domain, mixed(domain, 1, 1))
        u.sub(0).interpolate(lambda x: 0.5 + 1e-4 * np.cos(np.pi * x).prod(axis=0))
        (c, mu), (q, v) = ufl.split(u), ufl.TestFunctions(u.function_space)
        F = Dt(c, 0.7) * q + inner(grad(mu), grad(q)) - 2.5e-3 * inner(grad(c), grad(v))
        F += (mu - 2 * c * (1 - c) * (1 - 2 * c)) * v
        stepper = TimeStepper(F * dx(degree=3), u, (0, 2e-3), petsc_options=solver)
        stepper.solve()
        steps.append(stepper.stats.steps + stepper.stats.rejected)
    assert steps[1] < 1.3 * steps[0] and iterations(stepper) < 20


@pytest.mark.ranks
def test_the_two_fields_may_be_a_vector():
    results = []
    for solver in (LU, BLOCKS):
        u, _ = unknown(
            square(8), ("Lagrange", 1, (2,)), lambda x: (0.3 * np.cos(7 * x[0] + x[1]), 0 * x[0])
        )
        F = models.cahn_hilliard(u, 0.8, 0.1).residual
        results.append(TimeStepper(F, u, (0, 0.01), dt=2e-3, petsc_options=solver).solve().x.array)
    assert largest(results[1] - results[0]) < 1e-8


def test_other_equations_are_not_taken_for_it():
    u, v = unknown(domain := square(2), mixed(domain, 1, 1))
    F = (Dt(u[0], 0.5) * v[0] + inner(grad(u), grad(v)) + u[0] * v[1] + u[1] * v[1]) * dx
    with pytest.raises(ValueError, match="does not have that structure"):
        TimeStepper(F, u, (0, 1), petsc_options=BLOCKS)


def taylor_hood(cells, size, *more):
    domain = mesh.create_rectangle(WORLD, [(0, 0), (size, size)], (cells, cells))
    parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    w, _ = unknown(domain, mixed_element([*parts, *more]))
    return w, w.function_space, ufl.split(w), ufl.TestFunctions(w.function_space)


def stokes(cells, dt, options):
    w, W, (u, p), (v, q) = taylor_hood(cells, 0.01)
    F = 1e3 * inner(Dt(u, 0.7), v) + 0.1 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    F -= 1e3 * ufl.SpatialCoordinate(W.mesh)[1] * v[0]
    bcs = [dirichletbc((0, 0), boundary_dofs(W.sub(0)), W.sub(0))]
    return TimeStepper(F * dx, w, (0, dt), dt=dt, order=1, bcs=bcs, petsc_options=options)


def biot(cells, dt, options, heated=False):
    w, W, (u, p, *rest), (v, q, *tests) = taylor_hood(
        cells, 10, *[element("P", "triangle", 1)] * heated
    )
    stress = 2e7 * sym(grad(u)) + (3e7 * div(u) - p) * Identity(2)
    F = inner(stress, grad(v)) - Dt(1e-10 * p + div(u), 0.8) * q - 1e-10 * inner(grad(p), grad(q))
    for T, s in zip(rest, tests, strict=True):
        F += (Dt(T, 0.8) - 1) * s + inner(grad(T), grad(s)) - 1e2 * T * div(v)
    bcs = [
        dirichletbc((0, 0), boundary_dofs(W.sub(0), lambda x: x[1] < 1e-9), W.sub(0)),
        dirichletbc(0, boundary_dofs(W.sub(1), lambda x: x[1] > 10 - 1e-9), W.sub(1)),
    ]
    F = F * dx + 1e4 * v[1] * ds
    return TimeStepper(F, w, (0, dt), dt=dt, order=1, bcs=bcs, petsc_options=options)


def assert_same(stepper, direct):
    for own, exact in zip(stepper.solve().split(), direct.solve().split(), strict=True):
        own, exact = own.collapse().x.array, exact.collapse().x.array
        assert largest(own - exact) < 1e-6 * largest(exact)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("problem", "dt", "name", "most"),
    [(stokes, 1.0, "viscous", 110), (stokes, 1e-7, "porous", 50), (biot, 1e3, "porous", 70)],
)
@pytest.mark.ranks
def test_the_recipes_of_the_manual(problem, dt, name, most):
    assert_same(stepper := problem(16, dt, recipe(name)), problem(16, dt, None))
    assert 5 < iterations(stepper) < most


def test_what_an_iteration_leaves_is_not_taken_for_a_net_inflow():
    rough, direct = stokes(16, 1.0, recipe("viscous") | {"ksp_rtol": 1e-7}), stokes(16, 1.0, None)
    own, exact = (each.solve().sub(0).collapse().x.array for each in (rough, direct))
    assert largest(own - exact) < 1e-3 * largest(exact)


@pytest.mark.parametrize(
    "options",
    [
        {f"fieldsplit_{n}_pc_type": "lu" for n in range(3)},
        {
            "pc_fieldsplit_0_fields": "2", "pc_fieldsplit_1_fields": "0,1",
            "fieldsplit_1_pc_type": "fieldsplit", "fieldsplit_1_pc_fieldsplit_type": "schur",
            "fieldsplit_1_fieldsplit_0_pc_type": "lu", "fieldsplit_1_fieldsplit_1_ksp_rtol": 1e-10,
        },
    ],
)  # fmt: skip
@pytest.mark.ranks
def test_three_parts_side_by_side_or_nested(options):
    options = {"pc_type": "fieldsplit", "ksp_gmres_restart": 200, **options}
    assert_same(biot(4, 1e4, options, heated=True), biot(4, 1e4, None, heated=True))


def test_options_that_fail_in_the_set_up_are_named():
    u, v = unknown(square(2))
    options = {"pc_type": "fieldsplit"}
    with pytest.raises(ValueError, match="PETSc refuses petsc_options"):
        TimeStepper((Dt(u, 0.5) - 1) * v * dx, u, (0, 1), petsc_options=options).solve()


def test_splits_must_cover_the_parts():
    with pytest.raises(ValueError, match="each of the parts 0, 1 once"):
        biot(2, 1, {"pc_type": "fieldsplit", "pc_fieldsplit_0_fields": "0,2"})


def test_a_singular_preconditioner_does_not_pass_for_convergence():
    options = recipe("viscous") | {
        "fieldsplit_1_pc_type": "lsc",
        "fieldsplit_1_lsc_pc_type": "gamg",
    }
    options |= {"pc_fieldsplit_schur_precondition": "self", "fieldsplit_1_lsc_ksp_type": "preonly"}
    with pytest.raises(ep.ConvergenceError):
        stokes(12, 1.0, options | {"ksp_max_it": 400}).solve()


@pytest.mark.slow
@pytest.mark.parametrize("within_a_split", [False, True])
@pytest.mark.ranks
def test_a_slender_beam(within_a_split):
    domain = mesh.create_box(WORLD, [(0, 0, 0), (2, 0.1, 0.1)], (80, 4, 4))
    vector, options = element("Lagrange", "tetrahedron", 1, shape=(3,)), {"pc_type": "gamg"}
    w, test = unknown(domain, mixed_element([vector, vector]) if within_a_split else vector)
    u, v, V, F = w, test, w.function_space, 0
    if within_a_split:
        (other, u), (its, v), V = ufl.split(w), ufl.split(test), V.sub(1)
        options = {"pc_type": "fieldsplit", "ksp_type": "gmres", "ksp_gmres_restart": 100}
        options |= {"fieldsplit_0_pc_type": "sor", "fieldsplit_1_pc_type": "gamg"}
        F = inner(other, its) * dx
    strain = sym(grad(u)) + 0.3 * Dt(sym(grad(u)), 0.5)
    F += (inner(2e9 * strain + 1.5e9 * ufl.tr(strain) * Identity(3), grad(v)) + 1e4 * v[2]) * dx
    bcs = [dirichletbc((0, 0, 0), boundary_dofs(V, lambda x: x[0] < 1e-9), V)]
    stepper = TimeStepper(F, w, (0, 1), bcs=bcs, dt=1, order=1, petsc_options=options)
    stepper.solve()
    assert 5 < iterations(stepper) <= 45
