"""Random inverse problems on a rod. Their error counts in tens of rtol, so 3 is the promise."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from manufactured import Outcome

from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc

CELLS = 10
X = np.linspace(0, 1, CELLS + 1)


def contour(t, reach):
    """Return nodes and weights for Laplace inversion, past all poles within this ``reach``."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    height = int(reach * t) + 2
    corners = (1 + 1j * np.arange(height + 1)) / t
    corners = np.append(corners, corners[-1] - np.arange(1, 40) / t)
    half, middle = np.diff(corners)[:, None] / 2, (corners[1:] + corners[:-1])[:, None] / 2
    z = (middle + half * nodes).ravel()
    return z, (half * weights).ravel() * np.exp(z * t) / np.pi


class RandomRod:
    """D^α u = (κ (1 + b u²) u′)′ + f(x) s(t), with u = g at the left end, in random units.

    Half of them are at rest, and in some of those the source s oscillates.
    """

    def __init__(self, seed, nonlinearity=0.0):
        self.rng = rng = np.random.default_rng([seed, 28])
        self.rtol, self.is_at_rest = 10 ** rng.uniform(-8, -3), rng.random() < 0.5
        self.T, self.unit = 10 ** rng.uniform(-5, 5), 10 ** rng.uniform(-9, 9)
        order = rng.uniform(1.05, 1.95) if rng.random() < 0.3 else rng.uniform(0.1, 0.99)
        self.omega = rng.choice([0, rng.uniform(1, 60)]) / self.T
        self.method = "Radau" if order > 1.68 or seed % 2 else "BDF"
        domain = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
        V, Q = (fem.functionspace(domain, kind) for kind in (("P", 1), ("DG", 0)))
        self.u, self.f, self.velocity, self.kappa = map(fem.Function, (V, V, V, Q))
        self.nodes, self.cells = (np.argsort(W.tabulate_dof_coordinates()[:, 0]) for W in (V, Q))
        size, rate = self.unit * (not self.is_at_rest), self.T**-order
        stiffness = 10 ** rng.uniform(-2, -0.5 if order > 1 else 1)
        self.kappa.x.array[:] = stiffness * rate * rng.uniform(0.3, 1.7, CELLS)
        self.units = {self.u: 1, self.f: rate, self.velocity: 1 / self.T}
        for function, unit in self.units.items():
            function.x.array[:] = size * unit * rng.uniform(-1, 1, CELLS + 1)
        values = order, size * rng.uniform(-1, 1), 0.0, self.omega, nonlinearity / self.unit**2
        self.alpha, self.g, self.t, omega, b = (fem.Constant(domain, x) for x in values)
        u, v = self.u, ufl.TestFunction(V)
        flux = self.kappa * (1 + b * u**2 if nonlinearity else 1) * u.dx(0)
        source = self.f * ufl.cos(omega * self.t)
        self.F = ((Dt(u, self.alpha) - source) * v + flux * v.dx(0)) * ufl.dx
        self.bcs = [dirichletbc(self.g, self.nodes[:1], V)]
        self.points, self.initial = rng.uniform(0.1, 1, 2), u.x.array.copy()
        self.times = np.sort(
            self.T * 10 ** rng.uniform(-rng.uniform(0.3, 4), 0, rng.integers(1, 9))
        )
        self.data = self.unit * rng.uniform(2, 4, (len(self.times), 2))
        self.probes = Probes(u, self.points)
        self.controls = [self.alpha, self.g, self.kappa, self.f, u, *[self.velocity] * (order > 1)]
        self.label = f"α = {order:.2f}, {self.method}, at rest: {self.is_at_rest}, seed {seed}"

    def stepper(self, **options):
        self.u.x.array[:] = self.initial
        return TimeStepper(
            self.F, self.u, (0, self.T), t=self.t, bcs=self.bcs, du0=self.velocity, **options
        )

    def gradient(self):
        stepper = self.stepper(rtol=self.rtol, method=self.method, tape=True)
        for _, data in zip(stepper.at(self.times), self.data, strict=True):
            stepper.add_misfit(self.probes, data)
        derivatives = stepper.gradient(self.controls)[1]
        return stepper.stats, [
            x.x.array if isinstance(x, fem.Function) else x[None] for x in derivatives
        ]

    def outcome(self, stats, errors):
        label = f"{self.label}, rtol {self.rtol:.0e}, control {np.argmax(errors)}"
        return Outcome(np.max(errors) / (10 * self.rtol), stats.steps, stats.rejected, label)

    def exact_terms(self, t, data):
        """Return the derivatives of one misfit, from the transform of the semi-discrete system."""
        alpha, kappa = float(self.alpha.value), self.kappa.x.array[self.cells]
        u0, f, velocity = (
            x[self.nodes] for x in (self.initial, self.f.x.array, self.velocity.x.array)
        )
        slopes, sums = np.diff(np.eye(CELLS + 1), axis=0), np.eye(CELLS, CELLS + 1, 1)
        sums = sums + np.eye(CELLS, CELLS + 1)
        mass = (sums.T @ sums + np.diag(sums.sum(axis=0))) / (6 * CELLS)
        stiffness = CELLS * slopes.T @ (kappa[:, None] * slopes)
        fastest = (12 * CELLS**2 * kappa.max()) ** (1 / alpha) * (alpha > 1)
        z, weights = contour(t, max(fastest, self.omega))
        z, shape = z[:, None], z[:, None] / (z[:, None] ** 2 + self.omega**2)
        past = u0 / z + (alpha > 1) * velocity / z**2
        whole = z[..., None] ** alpha * mass + stiffness
        matrix, right = whole.copy(), (z**alpha * past + shape * f) @ mass
        matrix[:, 0], right[:, :1] = np.eye(CELLS + 1)[0], self.g.value / z
        u = np.linalg.solve(matrix, right[..., None])[..., 0]
        reading = np.array([np.interp(self.points, X, unit) for unit in np.eye(CELLS + 1)])
        source = reading @ ((weights @ u).imag @ reading - data)
        adjoint = np.linalg.solve(matrix.transpose(0, 2, 1), source[None, :, None])[..., 0]
        by_g, adjoint[:, 0] = adjoint[:, :1] / z, 0
        weighted = adjoint @ mass
        transforms = [
            (z**alpha * np.log(z) * weighted * (past - u)).sum(axis=1, keepdims=True),
            by_g,
            (-CELLS * np.diff(adjoint) * np.diff(u))[:, np.argsort(self.cells)],
            *(
                (x * weighted)[:, np.argsort(self.nodes)]
                for x in (shape, z ** (alpha - 1), z ** (alpha - 2))
            ),
        ]
        return [(weights @ each).imag for each in transforms]


def differentiate_random_rod(seed):
    """Each derivative counts against its largest entry; that of a constant against its terms."""
    rod = RandomRod(seed)
    stats, found = rod.gradient()
    terms = zip(*map(rod.exact_terms, rod.times, rod.data), strict=True)
    errors = [
        np.abs(own - np.sum(exact, axis=0)).max() / (np.abs(exact).sum(axis=0).max() or 1.0)
        for own, exact in zip(found, terms, strict=False)
    ]
    return rod.outcome(stats, errors)


def differentiate_random_nonlinear_rod(seed):
    """Against differences of tight runs, along the signs of each derivative."""
    rod = RandomRod(seed, nonlinearity=1.0)
    rod.rtol = max(rod.rtol, 1e-6)
    (stats, found), tight, errors = rod.gradient(), rod.stepper(rtol=1e-10, method="Radau"), []

    def misfit(control, change):
        tight.reset()
        rod.u.x.array[:] = rod.initial
        values = control.x.array if isinstance(control, fem.Function) else control.value
        given = values.copy()
        values += change.reshape(values.shape)
        residuals = np.array([rod.probes() for _ in tight.at(rod.times)]) - rod.data
        values[...] = given
        return (residuals**2).sum() / 2

    sizes = {rod.alpha: 0.1, rod.g: rod.unit, rod.kappa: rod.kappa.x.array.min()}
    sizes |= {control: rod.unit * unit for control, unit in rod.units.items()}
    for number in rod.rng.permutation(len(found))[:1]:
        control, change = rod.controls[number], np.sign(found[number])
        change *= 1e-3 * sizes[control]
        exact = (misfit(control, change) - misfit(control, -change)) / 2
        errors.append(abs(found[number] @ change - exact) / (abs(exact) + 1e-4 * rod.unit**2))
    return rod.outcome(stats, errors)
