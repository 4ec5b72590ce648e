"""Lists of unknowns: on one mesh, on submeshes, and global ones."""

import math
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import inverse_laplace, relaxation
from problems import DOLFINX, WORLD, boundary_dofs, interval, largest, nodal_error, square, unknown
from ufl import dx, grad, inner

from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc

blocks = pytest.mark.skipif(DOLFINX < (0, 10), reason="several unknowns need DOLFINx 0.10")
reals = pytest.mark.skipif(DOLFINX < (0, 11), reason="global unknowns need DOLFINx 0.11")
SCHUR = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_0_pc_type": "lu"}


def test_an_old_dolfinx_is_named(monkeypatch):
    monkeypatch.setattr("epde_pde.fem.backend.submeshes._HAS_ENTITY_MAPS", False)
    (u, v), (w, q) = unknown(domain := interval()), unknown(domain)
    with pytest.raises(NotImplementedError, match=r"needs DOLFINx 0\.10"):
        TimeStepper([(Dt(u) + w) * v * dx, (w - u) * q * dx], [u, w], (0, 1))


def global_unknown(domain, shape=()):
    return fem.Function(
        fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), shape))
    )


def value_of(r):
    owned = r.x.array[: r.function_space.dofmap.index_map.size_local]
    return r.function_space.mesh.comm.allreduce(owned.sum())


def left_side(domain):
    """Return the facets at x = 0, and a measure on them."""
    dim = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dim, lambda x: np.isclose(x[0], 0))
    tags = mesh.meshtags(domain, dim, facets, 1)
    return facets, ufl.Measure("ds", domain, subdomain_data=tags)(1)


class Electrode:
    """A constant-phase electrode, 1 cm wide, that is charged through a resistor. All is in SI."""

    sigma, Q, alpha, R, E, length = 1.5, 0.2, 0.8, 2.0, 0.05, 0.01

    def __init__(self, comm=WORLD, cells=4, listed=False):
        domain = mesh.create_rectangle(comm, [(0, 0), (self.length,) * 2], (cells, cells))
        (self.phi, _), self.V = unknown(domain), global_unknown(domain)
        self.u, self.ds = [self.phi, self.V], left_side(domain)[1]
        spaces = [each.function_space for each in self.u]
        v, s = map(ufl.TestFunction, spaces)
        if not listed:
            v, s = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
        self.current = self.Q * Dt(self.V - self.phi, self.alpha)
        self.F = [
            self.sigma * inner(grad(self.phi), grad(v)) * dx - self.current * v * self.ds,
            (self.current - (self.E - self.V) / (self.R * self.length)) * s * self.ds,
        ]
        self.F = self.F if listed else sum(self.F)
        far = boundary_dofs(spaces[0], lambda x: np.isclose(x[0], self.length))
        self.bcs = [dirichletbc(0.0, far, spaces[0])]

    def stepper(self, **options):
        return TimeStepper(self.F, self.u, (0, 0.01), bcs=self.bcs, **options)

    def exact_current(self, t):
        total = self.R + 1 / self.sigma
        return self.E / total * relaxation(t, self.alpha, 1 / (total * self.Q * self.length))

    def error(self, t=0.01):
        return abs(value_of(self.V) / (self.E - self.R * self.exact_current(t)) - 1)


@reals
@pytest.mark.ranks
@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "BDF"},
        {"dt": 2e-5, "order": 4},
        {"cells": 50},
        {"cells": 50, "method": "Radau"},
        {"listed": True, "atol": [1e-9, 1e-9]},
        {"periodic": [(0, 0.01)]},
        {"bounds": [None, (None, 1.0)]},
        {"dt": 1e-4, "order": 4, "petsc_options": SCHUR},
    ],
    ids=str,
)
def test_an_electrode_in_a_circuit(options):
    options = dict(options)
    cell = Electrode(**{key: options.pop(key) for key in ("cells", "listed") if key in options})
    assert cell.stepper(**options).solve() == cell.u
    assert cell.error() < 3e-6


@reals
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("alpha", [0.8, 1])
@pytest.mark.parametrize("method", ["BDF", "Radau"])
def test_the_first_steps_do_not_round_the_circuit_away(method, alpha, monkeypatch):
    """The derivative acts on V − φ alone, and a loop over the steps asks for very early results."""
    monkeypatch.setattr(Electrode, "alpha", alpha)
    cell = Electrode()
    assert max(cell.error(t) for t in cell.stepper(method=method, rtol=1e-5)) < 3e-5


@reals
def test_bind_events_and_the_estimate():
    cell = Electrode()

    def charged(t):
        return value_of(cell.V) - (cell.E - cell.R * cell.exact_current(0.004))

    charged.terminal, charged.direction = True, 1
    stepper = cell.stepper(events=charged, estimate_error=True)
    current = fem.form(stepper.bind(cell.current * cell.ds))
    stepper.solve()
    assert stepper.t == pytest.approx(0.004, rel=1e-5)
    found = WORLD.allreduce(fem.assemble_scalar(current))
    assert found == pytest.approx(cell.exact_current(stepper.t), rel=1e-5)
    assert abs(value_of(stepper.error[1])) < 1e-6 * cell.E


class Surface:
    """A bulk u, a field w on its left side and a reservoir r, each with an order of its own.

    The solution is u = (1 + x + y) t², w = y² t and r = t^1.5, which the elements hold.
    """

    def __init__(self, comm=WORLD, nonlinear=False, cells=3):
        domain = square(cells, comm)
        facets, ds = left_side(domain)
        self.side, self.map = mesh.create_submesh(domain, 1, facets)[:2]
        u, w = unknown(domain)[0], unknown(self.side, ("Lagrange", 2))[0]
        self.u, w.name, self.t = [u, w, r := global_unknown(domain)], "w", fem.Constant(domain, 0.0)
        v, q, s = ufl.TestFunctions(ufl.MixedFunctionSpace(*(f.function_space for f in self.u)))
        (x, y), along, t = (
            ufl.SpatialCoordinate(domain),
            ufl.SpatialCoordinate(self.side)[1],
            self.t,
        )
        du, dw, dr = u - (1 + x + y) * t**2, w - along**2 * t, r - t**1.5
        exchange, on_side = du - (w - y**2 * t) + dr, dx(self.side)
        stored = Dt(w, 0.4) - along**2 * t**0.6 / math.gamma(1.6)
        if nonlinear:
            stored += Dt(w**2, 0.4) - 2 * along**4 * t**1.6 / math.gamma(2.6)
            exchange += Dt(u * r, 0.7) - (1 + y) * math.gamma(4.5) / math.gamma(3.8) * t**2.8
        self.forms = [
            ((Dt(u, 0.7) - 2 * (1 + x + y) * t**1.3 / math.gamma(2.3)) * v + dr * v) * dx(domain)
            + inner(grad(du), grad(v)) * dx(domain)
            + exchange * v * ds,
            (stored * q + inner(grad(dw), grad(q))) * on_side - exchange * q * ds,
            (Dt(r) - 1.5 * t**0.5 + du) * s * dx(domain),
        ]

    def stepper(self, **options):
        options = {"t": self.t, "entity_maps": [self.map]} | options
        return TimeStepper(sum(self.forms), self.u, (0, 1), **options)

    def error(self):
        u, w, r = self.u
        errors = nodal_error(u, lambda x: 1 + x[0] + x[1]) / 3, nodal_error(w, lambda x: x[1] ** 2)
        return max(*errors, abs(value_of(r) - 1))


@reals
@pytest.mark.ranks
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("method", "nonlinear"), [("BDF", True), ("Radau", False)])
def test_a_checkpoint_of_a_bulk_a_surface_and_a_reservoir(method, nonlinear, folder):
    if WORLD.rank == 0:
        stepper = Surface(MPI.COMM_SELF, nonlinear).stepper(method=method)
        stepper.advance(0.4)
        stepper.save(folder / "run.h5")
    WORLD.barrier()
    stepper = (problem := Surface(nonlinear=nonlinear)).stepper()
    stepper.load(folder / "run.h5")
    stepper.solve()
    assert problem.error() < 3e-6


@reals
@pytest.mark.slow
@pytest.mark.ranks
def test_all_unknowns_go_on_to_another_mesh():
    coarse, fine = Surface(cells=2).stepper(), (problem := Surface(cells=5)).stepper()
    coarse.advance(0.5)
    fine.continue_from(coarse)
    fine.solve()
    assert problem.error() < 3e-6


@reals
@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("suffix", ["pvd", "bp"])
def test_each_mesh_gets_a_file(suffix, folder):
    stepper = (problem := Surface()).stepper()
    u, w, r = problem.u
    stepper.record(folder / f"run.{suffix}", [1], fields={"rate": Dt(w, 0.4), "product": u * r})
    stepper.solve()
    assert Probes(r, [(0.5, 0.5)])() == pytest.approx(1, rel=3e-6)
    assert (folder / f"run_w.{suffix}").exists()
    for stem, names in {"run": {"u_0", "u_2", "product"}, "run_w": {"w", "rate"}}.items():
        if suffix == "pvd":
            arrays = ElementTree.parse(folder / f"{stem}_frames/000000.pvtu").iter("PDataArray")
            assert {each.attrib["Name"] for each in arrays} == names | {"Points"}


@blocks
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["BDF", "Radau"])
def test_a_vector_beside_a_field_on_some_cells(method):
    """D^1.5 u = −u everywhere, and w = u₀ + u₁ on the left half, in other units."""
    domain = square(4)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    half, entity_map = mesh.create_submesh(domain, 2, cells)[:2]
    u, v = unknown(domain, ("Lagrange", 1, (2,)), lambda x: (x[0], 0 * x[0]))
    w, q = unknown(half)
    F = [inner(Dt(u, 1.5) + u, v) * dx, (1e9 * w - u[0] - u[1]) * q * dx(half)]
    du0 = [lambda x: (0 * x[0], x[1]), None]
    TimeStepper(F, [u, w], (0, 1), du0=du0, entity_maps=[entity_map], method=method).solve()
    one, other = (inverse_laplace(lambda z, p=p: z**p / (z**1.5 + 1), 1) for p in (0.5, -0.5))
    assert nodal_error(w, lambda x: 1e-9 * (one * x[0] + other * x[1])) < 3e-15


@reals
@pytest.mark.slow
@pytest.mark.parametrize("cells", [4, 60])
def test_a_multiplier_holds_a_mean(cells):
    """The block of w alone is singular, as only the equation of r says what its mean is."""
    domain = square(cells)
    w, r = unknown(domain, initial=lambda x: 1 + 0 * x[0])[0], global_unknown(domain)
    q, s = ufl.TestFunctions(ufl.MixedFunctionSpace(w.function_space, r.function_space))
    F = (inner(grad(w), grad(q)) + (r - 2) * q + (Dt(w, 0.5) + w) * s) * dx
    TimeStepper(F, [w, r], (0, 1)).solve()
    assert largest(w.x.array - relaxation(1, 0.5)) < 3e-6
    assert value_of(r) == pytest.approx(2)


@blocks
def test_a_bound_that_would_replace_a_balance_of_mass_is_refused():
    (c, v), (mu, q) = unknown(domain := interval()), unknown(domain)
    F = [
        (Dt(c, 0.7) * v + inner(grad(mu), grad(v))) * dx,
        ((mu + c) * q - 0.01 * inner(grad(c), grad(q))) * dx,
    ]
    with pytest.raises(ValueError, match="balance of mass"):
        TimeStepper(F, [c, mu], (0, 1), bounds=[(-1, 1), None])


@reals
@pytest.mark.ranks
def test_mistakes_are_named():
    problem = Surface()
    (u, w, r), (bulk, surface, reservoir) = problem.u, problem.forms
    v, q, _ = ufl.TestFunctions(ufl.MixedFunctionSpace(*(f.function_space for f in problem.u)))
    domain, whole = u.function_space.mesh, bulk + surface + reservoir
    for F, unknowns, options, message in (
        (
            whole,
            problem.u,
            {"entity_maps": None},
            "than that of (the test function of )?w, and entity_maps",
        ),
        (whole, problem.u, {"entity_maps": [3]}, "entity_maps must list"),
        (bulk + reservoir, problem.u, {}, "no equation for w"),
        ([bulk, surface], problem.u, {}, r"no equation for u\[2\]"),
        ([bulk, None, reservoir], problem.u, {}, "no equation for w"),
        ([surface, bulk, reservoir], problem.u, {}, r"F\[0\] must be a residual"),
        (whole, [w, u, r], {}, "in the order of the unknowns"),
        (whole, [u, w, w], {}, r"u\[2\] is listed twice"),
        (whole + w * v * ufl.ds(domain), problem.u, {}, "w in an integral that reaches beyond"),
        (whole + u * q * dx(problem.side), problem.u, {}, "take ds or dS from the whole mesh"),
        (whole + w.dx(1) * v * left_side(domain)[1], problem.u, {}, "gradient on a submesh"),
        (whole, problem.u, {"atol": [1, 1]}, "each of the 3"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            options = {"t": problem.t, "entity_maps": [problem.map]} | options
            TimeStepper(F, unknowns, (0, 1), **options)
