"""Random linear problems with rough data, large enough to be stepped in a subspace.

The reference inverts the Laplace transform of the semi-discrete system. All numbers enter through
constants and functions, so a few compiled forms serve every seed.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from known import inverted
from manufactured import Outcome, RandomOperator, random_times
from scipy.sparse.linalg import spsolve
from ufl import dx, grad, inner

from epde_pde.fem import Dt, TimeStepper, dirichletbc

CUT = 0.1


def random_patch(rng):
    """Return a function of x: a box, a bump or a ripple."""
    centre, width, kind = rng.uniform(0.2, 0.8, (2, 1)), rng.uniform(0.05, 0.3), rng.integers(3)

    def patch(x):
        distances = (x[:2] - centre) / width
        shapes = abs(distances).max(axis=0) < 1, np.exp(-(distances**2).sum(axis=0))
        return 1.0 * (*shapes, np.sin(distances[0]) * np.cos(distances[1]))[kind]

    return patch


class Plate:
    """D u = ∇·(κ∇u) − b·∇u − C u + f₀ + f₁ (1 − e^(−3τ)), for one field or two, in random units.

    κ jumps between two materials. The left edge is held at g₀ + g₁ τ, and the others have no flux.
    In a ``pulse``, f₀ and g₀ end at τ = `CUT`, and the flow may be strong.
    """

    def __init__(self, seed, comm, pulse=False):
        self.rng = rng = np.random.default_rng(seed)
        count, self.moves = 1 + (rng.random() < 0.3), rng.random() < 0.4
        self.pulse = pulse
        self.T, self.units = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12, count)
        self.rtol = 10 ** rng.uniform(-8, -3)
        self.operators = [RandomOperator(rng, highest=0.55 if pulse else 1.0) for _ in range(count)]
        self.domain = domain = mesh.create_unit_square(comm, *[(45, 35)[count - 1]] * 2)
        linear = element("Lagrange", "triangle", 1)
        self.V = V = fem.functionspace(domain, mixed_element([linear] * 2) if count > 1 else linear)
        self.u, self.t = self._field(), fem.Constant(domain, 0.0)
        self.sources = [self._field(), self._field(self.moves)]
        self.edge_values = rng.choice([0, 1], 2) * [1, self.moves] * self.units[0]
        self.spaces = [V.sub(0), V.sub(1)] if count > 1 else [V]
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
        self.edge = fem.locate_dofs_topological(self.spaces[0], 1, facets)

        kappas = 10 ** rng.uniform(-3, 1, (count, 1)) * 10 ** rng.uniform(-1, 1, (count, 2))
        flow = rng.choice([0, 1]) * rng.uniform(0, 1, 2) * min(5 * kappas.min(), 1)
        if pulse:
            flow = np.array([10 ** rng.uniform(0, 2.5) * kappas.min(), 0])
            self.edge_values[0] = self.units[0]
        root = rng.normal(size=(count, count))
        reactions = root @ root.T - rng.choice([0, 0.5]) * np.eye(count)
        self._numbers = [fem.Constant(domain, each) for each in (kappas, flow, reactions)]
        self._scales = fem.Constant(domain, self.units)

    def stepper(self, **options):
        tau, tests = self.t / fem.Constant(self.domain, self.T), ufl.split(ufl.TestFunction(self.V))
        on = ufl.conditional(tau < CUT, 1, 0) if self.pulse else 1
        source = on * self.sources[0] + (1 - ufl.exp(-3 * tau)) * self.sources[1]
        F = self._stiffness(self.u) - inner(source, ufl.TestFunction(self.V)) * dx
        for part, operator, v in zip(ufl.split(self.u), self.operators, tests, strict=True):
            F += Dt(part, operator.in_unit(self.T)) * v * dx
        first, slope = self.edge_values
        moves, cut = self.moves or self.pulse, CUT * self.T if self.pulse else np.inf

        def moving(x, t):
            return first * (t < cut) + slope * t / self.T + 0 * x[0]

        value = moving if moves else float(first)
        return TimeStepper(
            F, self.u, (0, self.T), bcs=[dirichletbc(value, self.edge, self.spaces[0])],
            t=self.t if moves else None, breakpoints=[cut] * self.pulse, rtol=self.rtol, **options,
        )  # fmt: skip

    def solution(self):
        """Return the dofs as a function of τ. Call this before any step, on one rank."""
        w, v, initial = ufl.TrialFunction(self.V), ufl.TestFunction(self.V), self.u.x.array.copy()
        forms = [self._stiffness(w)]
        forms += [a * b * dx for a, b in zip(ufl.split(w), ufl.split(v), strict=True)]
        stiffness, *masses = (fem.assemble_matrix(fem.form(form)).to_scipy() for form in forms)
        still, moving = (sum(masses) @ source.x.array for source in self.sources)
        free, units = np.setdiff1d(np.arange(len(initial)), self.edge), np.empty(len(initial))
        for dofs, unit in zip(self.dofs(), self.units, strict=True):
            units[dofs] = unit

        def transform(z, lasting=1):
            symbols = [each.in_unit(1.0).symbol(z) for each in self.operators]
            inertia = sum(complex(symbol) * m for symbol, m in zip(symbols, masses, strict=True))
            values, matrix = np.zeros(len(initial), complex), inertia + stiffness
            values[self.edge] = self.edge_values @ [1 / z, lasting / z**2]
            right = (
                still + lasting * (inertia @ initial + 3 * moving / (z + 3))
            ) / z - matrix @ values
            matrix = matrix.multiply(units / units[0]).multiply(units[0] / units[:, None]).tocsr()
            values[free] = units[free] * spsolve(matrix[free][:, free], (right / units)[free])
            return values

        def at(tau):
            ended = self.pulse and tau > CUT
            missing = inverted(lambda z: transform(z, lasting=0), tau - CUT) if ended else 0
            return inverted(transform, tau) - missing

        return at

    def dofs(self):
        return [np.unique(space.dofmap.list) for space in self.spaces]

    def _field(self, factor=1):
        function = fem.Function(self.V)
        for number, unit in enumerate(self.units):
            patch, size = random_patch(self.rng), factor * unit * self.rng.choice([0, 1, 1])
            part = function.sub(number) if len(self.units) > 1 else function
            part.interpolate(lambda x, patch=patch, size=size: size * patch(x))
        return function

    def _stiffness(self, w):
        (kappas, flow, reactions), scales = self._numbers, self._scales
        x, parts, density = ufl.SpatialCoordinate(self.domain), ufl.split(w), 0
        for i, v in enumerate(ufl.split(ufl.TestFunction(self.V))):
            kappa = ufl.conditional(x[0] + x[1] < 1.1, kappas[i, 0], kappas[i, 1])
            density += kappa * inner(grad(parts[i]), grad(v)) + inner(flow, grad(parts[i])) * v
            density += (
                sum(reactions[i, j] * p * scales[i] / scales[j] for j, p in enumerate(parts)) * v
            )
        return density * dx


def solve_random_plate(seed, pulse=False, **options):
    """Compare at the end alone, or at several times."""
    plate = Plate(seed, MPI.COMM_SELF, pulse)
    exact, times = plate.solution(), random_times(plate.rng)[:: plate.rng.choice([2, 6])][-4:]
    times = times[-1:] if len(times) == 2 else times
    if pulse:
        times = CUT + np.sort(10 ** plate.rng.uniform(-6, -1, 2))
    stepper, error = plate.stepper(atol=1e-3 * plate.rtol * plate.units, **options), 0.0
    before = np.abs(exact(CUT)) if pulse else 0  # a field that falls keeps its errors for a while
    for tau in times:
        wanted, found = exact(tau), stepper.advance(plate.T * tau).x.array
        for dofs, unit in zip(plate.dofs(), plate.units, strict=True):
            tolerance = plate.rtol * (1e-3 * unit + np.maximum(abs(wanted), before)[dofs].max())
            error = max(error, np.abs(found - wanted)[dofs].max() / tolerance)
    label = f"plate {seed}: rtol {plate.rtol:.0e}, {plate.operators}, {len(times)} results"
    label += (
        f", {'moving' if plate.moves else 'still'}, {stepper.stats.factorizations} factorizations"
    )
    return Outcome(error, stepper.stats.steps, stepper.stats.rejected, label)
