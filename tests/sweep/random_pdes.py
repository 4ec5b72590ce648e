"""Random rods for `TimeStepper`, whose solutions lie in the finite-element space.

All numbers enter through constants, so a few compiled forms serve every seed.
"""

import copy

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from manufactured import (
    SMALLEST,
    Integration,
    Outcome,
    RandomOperator,
    Signal,
    random_times,
    recent,
)
from ufl import dx

from epde_pde.fem import Dt, It, TimeStepper, dirichletbc

KINDS = ("single", "coupled", "stress")
SAMPLES = np.linspace(0, 1, 13)


class RandomField:
    """A quadratic in x, with a signal for each end and one for the middle. Ends may rest at 0."""

    def __init__(self, rng, operator, domain):
        self.signals = [Signal(rng, operator) for _ in range(3)]
        self.active = np.array([*rng.choice([0, 1], 2), 1])
        self._put_on(domain)

    def under(self, operator, domain):
        """Return this field, with another operator as its derivative."""
        other = copy.copy(self)
        other.signals = copy.deepcopy(self.signals)
        for signal in other.signals:
            signal.under(operator)
        other._put_on(domain)
        return other

    def _put_on(self, domain):
        self._values, self._derivatives = (fem.Constant(domain, np.zeros(3)) for _ in range(2))
        x = ufl.SpatialCoordinate(domain)[0]
        shapes = ufl.as_vector([1 - x, x, 4 * x * (1 - x)])
        self.value = ufl.dot(self._values, shapes)
        self.derivative = ufl.dot(self._derivatives, shapes)

    def amplitudes(self, tau, derivative=False):
        if derivative:
            return self.active * [signal.derivative(tau) for signal in self.signals]
        return self.active * np.array([signal(tau) for signal in self.signals]).T

    def move_to(self, tau):
        self._values.value = self.amplitudes(tau)
        self._derivatives.value = self.amplitudes(tau, derivative=True)

    @property
    def slopes(self):
        return self.active * [signal.slope for signal in self.signals]


def at(amplitudes, x):
    return amplitudes @ np.array([1 - x, x, 4 * x * (1 - x)])


def gradient_at(amplitudes, x):
    return amplitudes @ np.array([0 * x - 1, 0 * x + 1, 4 - 8 * x])


def solve_random_pde(
    seed,
    kind,
    units=None,
    comm=MPI.COMM_SELF,
    waves=False,
    draw=RandomOperator,
    integral=False,
    **options,
):
    """Solve a reaction–diffusion equation, two coupled ones, or a bar with its stress.

    With an ``integral``, the first equation also holds an `It` of its field's gradient.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    domain, rtol = mesh.create_unit_interval(comm, 4), 10 ** rng.uniform(-10, -3)
    T, drawn = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12, 2)
    units = drawn if units is None else np.resize(units, 2)
    operators = [draw(rng, 1.0 if kind == "stress" or integral else 2.0, waves)]
    if kind == "coupled":
        operators.append(operators[0] if rng.random() < 0.5 else draw(rng, waves=waves))
    highest = max(operator.order for operator in operators)
    if highest <= 1.68:  # as on a large mesh
        options.setdefault("method", "BDF")
    fields = [RandomField(rng, operator, domain) for operator in operators]

    def constant(value):
        return fem.Constant(domain, float(value))

    quadratic = element("Lagrange", "interval", 2)
    second = element("DG", "interval", 1) if kind == "stress" else quadratic
    V = fem.functionspace(
        domain, quadratic if kind == "single" else mixed_element([quadratic, second])
    )
    w, tests = fem.Function(V), ufl.split(ufl.TestFunction(V))
    spaces = [V] if kind == "single" else [V.sub(0), V.sub(1)]
    # Each equation is written in the unit of its own field.
    scales = [constant(unit) for unit in units]
    parts = [part / scale for part, scale in zip(ufl.split(w), scales, strict=False)]
    misses = [part - field.value for part, field in zip(parts, fields, strict=False)]
    rates = [Dt(p, o.in_unit(T)) for p, o in zip(parts, operators, strict=False)]
    cubic = constant(rng.uniform(0, 2)) if rng.random() < 0.4 else None
    stiffness = 10 ** rng.uniform(-2, 1.3 if highest > 1 else 4, 2)

    if kind == "stress":
        (field,), (v, q) = fields, tests
        stress = constant(stiffness[0]) * field.value.dx(0) + field.derivative.dx(0)
        law = parts[1] - constant(stiffness[0]) * parts[0].dx(0) - rates[0].dx(0)
        equations = [(parts[1] - stress) * v.dx(0), law * q]
    else:
        equations = [
            (rate - field.derivative) * v + constant(k) * miss.dx(0) * v.dx(0)
            for rate, field, miss, v, k in zip(
                rates, fields, misses, tests, stiffness, strict=False
            )
        ]
    if kind == "coupled":  # a passive coupling keeps the system stable, whatever the orders
        root = rng.normal(size=(2, 2)) * 10 ** rng.uniform(-1, 0.7)
        coupling = root @ root.T + (highest <= 1) * 3 * rng.random() * (root - root.T)
        reactions = fem.Constant(domain, coupling) * ufl.as_vector(misses)
        equations = [each + reactions[n] * tests[n] for n, each in enumerate(equations)]
    moving = list(fields)
    if integral:
        order = rng.uniform(0.05, 1.9 - operators[0].order)
        moving.append(past := fields[0].under(Integration(order), domain))
        memory = It(parts[0], order) / constant(T**order) - past.derivative
        equations[0] += constant(10 ** rng.uniform(-2, 1)) * memory.dx(0) * tests[0].dx(0)
    if cubic is not None:
        equations[0] += cubic * (parts[0] ** 3 - fields[0].value ** 3) * tests[0]
    F = sum(scale * equation for scale, equation in zip(scales, equations, strict=False)) * dx

    velocity, bcs = fem.Function(V), []
    for number, (field, space, unit) in enumerate(zip(fields, spaces, units, strict=False)):
        for function, amplitudes in ((w, field.amplitudes(0.0)), (velocity, field.slopes / T)):
            target = function if kind == "single" else function.sub(number)
            target.interpolate(lambda x, a=unit * amplitudes: at(a, x[0]))
        held = (1 if kind == "stress" else rng.choice(3)) + (rng.random() < 0.5)  # ends, at most 2
        facets = mesh.locate_entities_boundary(domain, 0, lambda x, held=held: x[0] < held - 0.5)
        dofs = fem.locate_dofs_topological(space, 0, facets)
        bcs.append(
            dirichletbc(
                lambda x, t, f=field, u=unit: u * at(f.amplitudes(t / T), x[0]), dofs, space
            )
        )

    floor = rng.choice([0, 0, 1e-3, 1])
    stepper = TimeStepper(
        F, w, (0, T), bcs=bcs, rtol=rtol, du0=velocity,
        atol=floor * rtol * units[: len(spaces)] if floor else None,
        update=lambda now: [field.move_to(now / T) for field in moving], **options,
    )  # fmt: skip

    def exact(number, tau, x):
        if number < len(fields):
            return at(fields[number].amplitudes(tau), x)
        rate = fields[0].amplitudes(tau, derivative=True)
        return gradient_at(stiffness[0] * fields[0].amplitudes(tau) + rate, x)

    error = estimate = 0.0
    for tau in random_times(rng):
        stepper.advance(T * tau)
        for number, unit in enumerate(units[: len(spaces)]):
            part = w if kind == "single" else w.sub(number).collapse()
            x = part.function_space.tabulate_dof_coordinates()[:, 0]
            size = max(np.abs(exact(number, past, SAMPLES)).max() for past in recent(tau)[::-4])
            miss = np.abs(part.x.array / unit - exact(number, tau, x)).max(initial=0.0)
            error = max(error, miss / (tolerance := rtol * (floor + max(size, SMALLEST))))
            if (guess := stepper.error) is not None:
                guess = guess if kind == "single" else guess.sub(number).collapse()
                estimate = max(estimate, np.abs(guess.x.array).max(initial=0.0) / unit / tolerance)
    label = f"{kind} {seed}: rtol {rtol:.0e}, {operators}, {'linear' if cubic is None else 'cubic'}"
    error, estimate = (comm.allreduce(each, MPI.MAX) for each in (error, estimate))
    return Outcome(error, stepper.stats.steps, stepper.stats.rejected, label, estimate)
