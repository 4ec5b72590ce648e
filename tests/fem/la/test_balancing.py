"""The scaling of fields must not spoil a system whose fields drive each other one way."""

import numpy as np
import pytest
from dolfinx import fem
from problems import interval, mixed, unknown
from ufl import dot, dx, grad, inner

from epde_pde.fem import Dt, Probes, TimeStepper

pytestmark = pytest.mark.ranks
SPECIES, CELLS = 10, 200
ONE = np.eye(SPECIES)
CHAIN = ONE - np.eye(SPECIES, k=-1)
NETWORKS = {
    "chain": CHAIN,
    "backward": CHAIN.T.copy(),
    "faint branches": CHAIN - 1e-20 * np.tri(SPECIES, k=-2),
    "faint loop": CHAIN - 1e-20 * np.eye(SPECIES, k=-2) - 1e-40 * np.eye(SPECIES, k=SPECIES - 1),
    "reversible": CHAIN + 0.1 * CHAIN.T,
}


@pytest.mark.parametrize(
    ("network", "unit"), [*((name, 1.0) for name in NETWORKS), ("chain", 1e6), ("chain", 1e-6)]
)
def test_each_species_of_a_network_of_reactions_is_right(network, unit):
    """A cosine is an eigenvector of the P1 matrices, so a step of Euler has a closed form."""
    u, v = unknown(domain := interval(CELLS), mixed(domain, *[1] * SPECIES))
    units = unit ** np.arange(SPECIES)
    start, rates = ONE[0] + ONE[-1], NETWORKS[network]
    for species in (0, SPECIES - 1):
        u.sub(species).interpolate(lambda x, size=units[species]: size * np.cos(np.pi * x[0]))
    reactions = dot(fem.Constant(domain, units[:, None] * rates / units), u)
    F = (inner(Dt(u, 1) + reactions, v) + 0.1 * inner(grad(u), grad(v))) * dx
    TimeStepper(F, u, (0, 3), dt=1, order=1).solve()
    cosine = np.cos(np.pi / CELLS)
    step = np.linalg.inv((1 + 0.6 * CELLS**2 * (1 - cosine) / (2 + cosine)) * ONE + rates)
    exact = np.linalg.matrix_power(step, 3) @ start
    assert Probes(u, [0.0])()[0] / units == pytest.approx(exact, rel=1e-8)
