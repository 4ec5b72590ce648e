"""Orders that are functions of x and t."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from known import observed_order, relaxation
from problems import WORLD, integral, interval, largest, square, step_data, unknown
from random_orders import solve_random_layers, solve_random_varying_rod
from scipy.special import gamma
from ufl import dx, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, It, Probes, TimeStepper


def cellwise(domain, function):
    return unknown(domain, ("DG", 0), function)[0]


def places(u):
    return u.function_space.tabulate_dof_coordinates().T


@pytest.mark.quick_cases(2)
@pytest.mark.ranks
@pytest.mark.parametrize(
    "way", [{"rtol": 1e-4}, {"dt": 0.05, "order": 4}, {"dt": 0.1, "method": "Radau"}]
)
def test_two_materials_agree_with_two_derivatives(way):
    domain = square(4)
    alpha = cellwise(domain, lambda x: np.where(x[0] < 0.5, 0.3, 1.0))
    cells = np.arange(len(alpha.x.array), dtype=np.int32)
    tags = mesh.meshtags(domain, 2, cells, 1 + (alpha.x.array > 0.5).astype(np.int32))
    region, results = ufl.Measure("dx", domain, subdomain_data=tags), []
    for pieces in ([(alpha, region)], [(0.3, region(1)), (1.0, region(2))]):
        u, v = unknown(domain, ("Lagrange", 2), step_data)
        F = sum((Dt(u, a) * v + inner(Dt(grad(u), a), grad(v)) / 9) * part for a, part in pieces)
        stepper = TimeStepper(F + inner(grad(u), grad(v)) * region, u, (0, 1), **way)
        results.append(stepper.solve().x.array)
    assert largest(results[0] - results[1]) < (1e-9 if "dt" in way else 1e-4)


@pytest.mark.slow
def test_the_order_is_seen_wherever_the_quadrature_looks():
    """A seam lies between the nodes of a cell, and another between those of a facet."""
    results = []
    for at_once in (True, False):
        u, v = unknown(domain := square(1, MPI.COMM_SELF), initial=lambda x: x[0] + x[1] ** 2)
        x, y = ufl.SpatialCoordinate(domain)
        seams = [
            ufl.conditional(abs(x - 0.25) < 0.1, 1, 0),
            ufl.conditional(abs(y - 0.8) < 0.1, 1, 0),
        ]
        seams[1] *= ufl.conditional(x > 1 - 1e-3, 1, 0)
        F = inner(grad(u), grad(v)) * dx
        for seam, low, measure in zip(
            seams, (0.3, 0.5), (dx(degree=8), ufl.ds(degree=3)), strict=True
        ):
            apart = seam * Dt(u, low) + (1 - seam) * Dt(u, 0.9)
            F += (Dt(u, 0.9 + (low - 0.9) * seam) if at_once else apart) * v * measure
        results.append(TimeStepper(F, u, (0, 9), dt=1).solve().x.array)
    assert results[0] == pytest.approx(results[1], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "jumps"), [(1, False), (2, False), (2, True)])
def test_space_keeps_its_order(degree, jumps):
    """u = t² cos πx, whose derivative at t = 1 is 2 cos πx / Γ(3 − α)."""
    errors = []
    for cells in (8, 16):
        domain = interval(cells)
        u, v = unknown(domain, ("Lagrange", degree))
        x, t = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)
        alpha = ufl.conditional(x < 0.5, 0.3, 1 - x / 4) if jumps else 0.2 + 0.8 * x
        gammas = unknown(domain, ("DG", 5))[0]
        right = np.repeat(places(cellwise(domain, None))[0] > 0.5, 6)
        at = places(gammas)[0]
        gammas.x.array[:] = gamma(
            3 - (np.where(right, 1 - at / 4, 0.3) if jumps else 0.2 + 0.8 * at)
        )
        source = (2 * t ** (2 - alpha) / gammas + np.pi**2 * t**2) * ufl.cos(np.pi * x)
        F = (Dt(u, alpha) * v + inner(grad(u), grad(v))) * dx - source * v * dx(degree=8)
        TimeStepper(F, u, (0, 1), t=t, rtol=1e-7, method="Radau").solve()
        errors.append(integral((u - ufl.cos(np.pi * x)) ** 2) ** 0.5)
    assert observed_order(errors) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.ranks
def test_each_of_many_cells_relaxes_by_its_own_order_with_one_factorization():
    u, v = unknown(domain := interval(50), ("DG", 0), lambda x: 1 + 0 * x[0])
    alpha = cellwise(domain, lambda x: np.minimum(0.02 + x[0], 1))
    stepper = TimeStepper((Dt(u, alpha) + u) * v * dx, u, (0, 1), dt=0.005, order=5)
    wanted = [relaxation(1, each) for each in alpha.x.array]
    assert stepper.solve().x.array == pytest.approx(wanted, abs=1e-8)
    assert stepper.stats.factorizations == 1


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("way", [{"rtol": 1e-4}, {"dt": 0.04, "method": "Radau"}])
def test_an_order_that_spreads_in_a_nonlinear_mixed_problem_with_its_bound_derivative(way):
    """D a = b and b + b³ = f + f³, for the f of a = t³. The order sets out from one value."""
    domain = interval(6)
    u, v = unknown(domain, mixed_element([element("DG", "interval", 0)] * 2))
    (a, b), alpha, f = ufl.split(u), cellwise(domain, None), cellwise(domain, None)
    x = places(alpha)[0]

    def update(now):
        alpha.x.array[:] = order = 0.5 + np.maximum(now - 0.3, 0) ** 4 * np.floor(3 * x)
        f.x.array[:] = 6 * now ** (3 - order) / gamma(4 - order)

    F = ((Dt(a, alpha) + Dt(a, 0.5) / 1e30 - b) * v[0] + (b + b**3 - f - f**3) * v[1]) * dx
    stepper = TimeStepper(F, u, (0, 1), update=update, **way)
    miss = fem.form(stepper.bind((Dt(a, alpha) - f) ** 2 * dx))
    for time in (0.7, 1):
        stepper.advance(time)
        assert Probes(a, [0.1, 0.9])() == pytest.approx(time**3, rel=1e-4)
        assert WORLD.allreduce(fem.assemble_scalar(miss)) < 1e-6


@pytest.mark.parametrize("kind", ["expression", "operator"])
def test_an_order_that_varies_only_in_time(kind):
    u, v = unknown(domain := interval(2))
    t, f = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    alpha = t if kind == "expression" else ep.VariableOrder(lambda t: t)

    def update(now):
        f.value = now ** (1 - now) / gamma(2 - now)

    stepper = TimeStepper((Dt(u, alpha) - f) * v * dx, u, (0, 1), t=t, update=update, rtol=1e-4)
    rate = Probes(stepper.bind(Dt(u, alpha)), [0.5])
    assert stepper.advance(0.5).x.array == pytest.approx(0.5, rel=1e-4)
    assert rate() == pytest.approx(0.5**0.5 / gamma(1.5), rel=1e-4)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_bound_gradient_is_not_the_gradient_of_the_derivative(folder):
    u, v = unknown(domain := square(2, cell_type=mesh.CellType.quadrilateral))
    x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    alpha = ufl.conditional(x[0] < 0.5, 0.25, 0.75)
    F = ((u - t * (x[0] + 2 * x[1])) + fem.Constant(domain, 0.0) * Dt(u, alpha)) * v * dx
    stepper = TimeStepper(F, u, (0, 2), t=t, rtol=1e-4)
    flux = Probes(stepper.bind(Dt(grad(u), alpha)), [(0.49, 0.3), (0.51, 0.3)])
    stepper.record(folder / "run.pvd", [2], fields={"rate": Dt(u, alpha)})
    stepper.solve()
    orders = np.array([[0.25], [0.75]])
    assert flux() == pytest.approx(2 ** (1 - orders) / gamma(2 - orders) * [1, 2], rel=1e-4)
    stepper.reset()
    assert not flux().any()


@pytest.mark.slow
@pytest.mark.ranks
def test_reset_reads_the_order_anew_and_a_checkpoint_knows_it(folder):
    u, v = unknown(domain := interval(4), ("DG", 0))
    alpha = cellwise(domain, lambda x: 0.5 + 0 * x[0])
    stepper = TimeStepper((Dt(u, alpha) - 1) * v * dx, u, (0, 2), rtol=1e-4)
    for order in (lambda x: 0.5 + 0 * x[0], lambda x: 1 - x[0], lambda x: x[0]):
        stepper.reset()
        alpha.interpolate(order)
        if order(np.zeros(1)) == 0:  # the same values as in the file, at other places
            with pytest.raises(ValueError, match="variable order had other values"):
                stepper.load(folder / "run.h5")
        wanted = 2**alpha.x.array / gamma(1 + alpha.x.array)
        assert stepper.solve().x.array == pytest.approx(wanted, rel=1e-4)
        stepper.save(folder / "run.h5")


@pytest.mark.ranks
def test_an_order_that_leaves_its_range_is_refused_with_the_time_and_the_place():
    u, v = unknown(domain := interval(4), initial=step_data)
    x, t = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)
    with pytest.raises(ValueError, match=r"is 0 at t = 0 and x = \(0\)"):
        TimeStepper(Dt(u, x) * v * dx, u, (0, 1))
    alpha = 0.5 + ufl.conditional(t > 0.55, x, 0)
    stepper = TimeStepper((Dt(u, alpha) + u) * v * dx, u, (0, 1), t=t, dt=0.1)
    with pytest.raises(ValueError, match=r"is 1\.\d+ at t = 0\.6 and x = \((1|0\.[57])"):
        stepper.solve()
    assert stepper.t == pytest.approx(0.5)


def test_other_slips_are_refused():
    u, v = unknown(domain := interval(4), initial=step_data)
    alpha = cellwise(domain, lambda x: 0.5 + 0 * x[0])
    for F, message in (
        (Dt(u, 0.5 + u / 9), "depends on u"),
        (Dt(u, Dt(u, 0.5)), "depends on u"),
        (u + It(u, alpha), "only Dt takes"),
    ):
        with pytest.raises(ValueError, match=message):
            TimeStepper(F * v * dx, u, (0, 1))
    with pytest.raises(TypeError, match="one number at each point"):
        Dt(u, ufl.SpatialCoordinate(domain))
    with pytest.raises(TypeError, match="Interpolate an order"):
        Dt(u, lambda x: x[0])
    stepper = TimeStepper((Dt(u, alpha) + u) * v * dx, u, (0, 1), dt=0.1)
    stepper.advance(0.2)
    with pytest.raises(ValueError, match="constant order"):
        stepper.theta_fields()
    alpha.x.array[:] = 0.6
    with pytest.raises(ValueError, match="changed between two steps"):
        stepper.solve()
    alpha.x.array[:] = 0.5
    assert stepper.solve().x.array.max() == pytest.approx(relaxation(1, 0.5), abs=3e-3)


@pytest.mark.slow
def test_random_orders_meet_the_tolerance():
    """The layers are stepped in a subspace."""
    outcomes = [solve_random_varying_rod(9), solve_random_varying_rod(5), solve_random_layers(5)]
    assert max(outcomes).error < 1, max(outcomes)
    assert int(outcomes[-1].label.split()[-2]) <= 5  # factorizations; ordinary steps take 40
