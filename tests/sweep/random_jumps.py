"""Random problems with a fractional Laplacian, against its dense eigenvectors."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from manufactured import SMALLEST, Outcome, RandomOperator, Signal, random_times, recent
from spectra import SELF, Spectrum
from ufl import dx

from epde_pde.fem import Dt, TimeStepper, dirichletbc, fractional_laplacian


class Body:
    """A graded rod, plate or block in random units, with a coefficient that jumps."""

    def __init__(self, rng, most_cells=(300, 16, 5)):
        self.dim = dim = rng.choice([1, 2, 3], p=[0.5, 0.4, 0.1])
        degree = rng.choice([1, 2]) if dim < 3 else 1
        cells = [max(rng.integers(3, most_cells[dim - 1] + 1) // degree, 2)] * dim
        make = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
        domain = make[dim - 1](SELF, *map(int, cells))
        self.length, self.T, self.unit = 10 ** rng.uniform([-6, -6, -12], [6, 6, 12])
        domain.geometry.x[:] = self.length * domain.geometry.x ** rng.choice([1, 1.5])
        self.V = V = fem.functionspace(domain, ("Lagrange", int(degree)))
        self.s, self.rtol = rng.choice([rng.uniform(0.05, 1), 1], p=[0.9, 0.1]), rng.uniform(-8, -3)
        self.rtol = 10**self.rtol
        self.kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
        contrast, level = 10 ** rng.uniform([-2, -3], [2, 0.5])
        contrast = rng.choice([1, contrast])
        self.kappa.interpolate(lambda x: np.where(x[0] < 0.4 * self.length, contrast, 1.0))
        self.kappa.x.array[:] *= level * self.length**2
        self.kind = rng.choice(["no flux", "wall", "periodic"], p=[0.3, 0.5, 0.2])
        self._far = lambda x: np.isclose(x[0] / self.length, 1)
        self.spectrum = Spectrum(
            V, self._far if self.kind == "wall" else None, self.kappa, self._image
        )
        self.u, self.v, self.t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)

    def _image(self, x):
        return x - np.outer([self.length, 0, 0], self._far(x)) if self.kind == "periodic" else x

    def rough(self, rng):
        """Return the dofs of a plateau with sharp edges."""
        x = self._image(self.spectrum.x) / self.length
        centre, low = rng.uniform(0.3, 0.7), rng.choice([0, rng.uniform(-1, 1)])
        return low + (np.abs(x[: self.dim] - centre).max(axis=0) < 0.27)

    def function(self, values):
        function = fem.Function(self.V)
        function.x.array[:] = values
        return function

    def stepper(self, F, wall, **options):
        dofs = np.flatnonzero(self.spectrum.fixed).astype(np.int32)
        shifts = [self.length * np.eye(self.dim)[0]] if self.kind == "periodic" else None
        return TimeStepper(
            F, self.u, (0, self.T), t=self.t, bcs=[dirichletbc(wall, dofs, self.V)],
            periodic=shifts, rtol=self.rtol, **options,
        )  # fmt: skip

    def __str__(self):
        size = len(self.u.x.array)
        return f"{self.dim}D, {size} dofs, {self.kind}, s {self.s:.2f}, rtol {self.rtol:.0e}"


def solve_random_jumps(seed, **options):
    """Solve D u + L^s u + r u = f from rough data, with walls and a source that may move."""
    rng = np.random.default_rng(seed)
    body, operator = Body(rng), RandomOperator(rng, highest=1.0)
    while operator.kind == "distributed":
        operator = RandomOperator(rng, highest=1.0)
    u, tau, unit = body.u, body.t / body.T, body.unit
    initial, shape = body.rough(rng) * rng.choice([0, 1, 1]), body.rough(rng)
    reaction, wall, ramp, f = rng.uniform([-0.5, -1, -1, -3], [5, 1, 1, 3]) * rng.choice([0, 1], 4)
    f = f if initial.any() else 1.0
    k = fem.Constant(body.V.mesh, np.array([reaction, unit * wall, unit * ramp, unit * f]))
    u.x.array[:] = unit * initial
    jumps = fractional_laplacian(u, body.s, body.kappa)
    rate = Dt(u, operator.in_unit(body.T))
    F = (rate + jumps + k[0] * u - k[3] * (1 + tau) * body.function(shape)) * body.v * dx
    stepper, error = body.stepper(F, k[1] + k[2] * tau, **options), 0.0

    def symbol(z):
        return z * (z + operator.rate) ** (operator.orders - 1) @ operator.weights

    def exact(time):
        walls, source = (
            lambda z: wall / z + ramp / z**2 + 0 * shape,
            lambda z: f * (1 / z + 1 / z**2) * shape,
        )
        return body.spectrum.solution(time, body.s, symbol, initial, walls, source, reaction)

    for time in random_times(rng)[:: rng.choice([-1, -7])][::-1]:
        stepper.advance(body.T * time)
        wanted = exact(time)
        size = 1e-3 * np.abs(initial).max() + max(np.abs([wanted, exact(time / 2)]).max(), SMALLEST)
        error = max(error, np.abs(u.x.array / unit - wanted).max() / (body.rtol * size))
    label = f"jumps {seed}: {operator}, {body}"
    return Outcome(error, stepper.stats.steps, stepper.stats.rejected, label)


def solve_random_nonlinear_jumps(seed, **options):
    """Solve D u + m(x) L^s u + c u³ = f for u = Σ X_i(t) φ_i(x) with rough φ_i, at any order."""
    rng = np.random.default_rng(seed)
    body, operator = Body(rng, (40, 6, 3)), RandomOperator(rng)
    signals, shapes = zip(
        *((Signal(rng, operator), body.rough(rng)) for _ in range(2)), strict=True
    )
    shapes, unit = np.array(shapes), body.unit
    images = np.array([body.spectrum.power(body.s, shape) for shape in shapes])
    known, cubic = [fem.Function(body.V) for _ in range(3)], rng.choice([0, 2]) * rng.random()

    def exact(tau):
        return np.array([signal(tau) for signal in signals]).T @ shapes

    def update(t):
        known[0].x.array[:] = unit * exact(tau := t / body.T)
        known[1].x.array[:] = unit * ([signal.derivative(tau) for signal in signals] @ shapes)
        known[2].x.array[:] = unit * ([signal(tau) for signal in signals] @ images)

    u, (value, rate, image) = body.u, known
    u.x.array[:] = unit * exact(0.0)
    mobility = body.function(1 + rng.choice([0, 9]) * np.abs(shapes[0]))
    jumps = mobility * (fractional_laplacian(u, body.s, body.kappa) - image)
    growth = fem.Constant(body.V.mesh, cubic / unit**2) * (u**3 - value**3)
    F = (Dt(u, operator.in_unit(body.T)) - rate + jumps + growth) * body.v * dx
    if operator.order > 1:
        options["du0"] = body.function(unit / body.T * ([s.slope for s in signals] @ shapes))
    stepper, error = body.stepper(F, value, update=update, **options), 0.0
    for tau in random_times(rng):
        stepper.advance(body.T * tau)
        size = max(np.abs(exact(recent(tau))).max(), SMALLEST)
        error = max(error, np.abs(u.x.array / unit - exact(tau)).max() / (body.rtol * size))
    label = f"nonlinear jumps {seed}: {operator}, {body}"
    return Outcome(error, stepper.stats.steps, stepper.stats.rejected, label)
