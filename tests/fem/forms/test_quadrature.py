"""Our own choices of quadrature. A macro element of degree 1 is P1 on the refined mesh."""

import numpy as np
import pytest
import ufl
from basix.ufl import element
from problems import diffusion, interval, largest, square, unknown
from ufl import dx, grad, inner

from epde_pde.fem import Dt, Probes, TimeStepper, models

pytestmark = pytest.mark.ranks
STEPS = {"dt": 0.1, "order": 2}
NODES = np.outer(np.linspace(0, 1, 7), [1, 0])


def macro_and_refined():
    return unknown(square(3), element("iso", "triangle", 1), wave), unknown(square(6), initial=wave)


def wave(x):
    return np.cos(np.pi * x[0])


def cubic(u, v, x):
    return (Dt(u, 0.5) + u**3) * v * dx


def layered(u, v, x):
    return Dt(u, 0.5 + x[0] / 4) * v * dx


def pulled(u, v, x):
    return Dt(u, 0.5) * v * dx - v.dx(0) * dx


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("terms", "error"), [(cubic, 1e-8), (layered, 1e-6), (pulled, 1e-12)])
def test_a_macro_element_gives_the_solution_of_the_refined_mesh(terms, error):
    found = []
    for u, v in macro_and_refined():
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        F = terms(u, v, x) + 0.1 * inner(grad(u), grad(v)) * dx
        found.append(Probes(TimeStepper(F, u, (0, 1), **STEPS).solve(), NODES)())
    assert found[0] == pytest.approx(found[1], abs=error)


def test_the_energy_and_the_probes_of_a_macro_element_see_its_inner_nodes():
    (macro, _), (refined, _) = macro_and_refined()
    energies = [models.allen_cahn(u, 0.5, 0.3).energy() for u in (macro, refined)]
    assert energies[0] == pytest.approx(energies[1], rel=1e-12)
    assert Probes(2 * macro, NODES)() == pytest.approx(2 * wave(NODES.T), abs=1e-12)


def test_a_macro_element_on_an_interval_is_right_or_refused():
    def solved(cells, kind):
        u, v = unknown(interval(cells), kind, wave)
        return Probes(TimeStepper(diffusion(u, v, 0.5), u, (0, 1), **STEPS).solve(), NODES[:, 0])()

    macro = element("iso", "interval", 1)
    if np.abs(macro.tabulate(1, np.array([[0.2]]))[1]).max() == pytest.approx(2):
        assert solved(3, macro) == pytest.approx(solved(6, ("Lagrange", 1)), abs=1e-12)
    else:
        with pytest.raises(ValueError, match="Basix gets wrong"):
            solved(3, macro)


def test_an_order_on_a_macro_element_is_checked_at_its_inner_nodes():
    u, v = unknown(domain := interval(1))
    alpha, _ = unknown(domain, element("iso", "interval", 1), lambda x: 0.5 + np.sin(np.pi * x[0]))
    with pytest.raises(ValueError, match=r"1\.5"):
        TimeStepper(Dt(u, alpha) * v * dx, u, (0, 1), **STEPS).solve()


def test_a_negative_degree_leaves_the_choice_open():
    found = []
    for measure in (dx, dx(metadata={"quadrature_degree": -1})):
        u, v = unknown(domain := square(2), initial=wave)
        alpha = 0.5 + ufl.SpatialCoordinate(domain)[0] / 4
        F = (Dt(u, alpha) * v + inner(grad(u), grad(v))) * measure
        found.append(TimeStepper(F, u, (0, 1), **STEPS).solve().x.array)
    assert largest(found[0] - found[1]) < 1e-12


@pytest.mark.parametrize("own", [{}, {"degree": 1}])
def test_a_term_with_one_point_lends_no_values_to_the_others(own):
    """All these rules are exact, so the run must be that with one rule for all."""
    results = []
    for first, others in ((dx(**own), dx), (dx(degree=4), dx(degree=4))):
        u, v = unknown(square(2), initial=lambda x: 1 + 3 * x[0] ** 2 + x[1])
        w, flux = u.copy(), ufl.inner(ufl.grad(u), ufl.grad(v)) / 100
        F = u * flux * first + (Dt(u, 0.5) * v + u * w * flux) * others
        results.append(TimeStepper(F, u, (0, 1), dt=0.5).solve().x.array)
    assert results[0] == pytest.approx(results[1], rel=1e-8)
