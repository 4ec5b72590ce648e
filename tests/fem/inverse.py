"""Inverse problems, one for each feature, and the differences that their gradients are held to."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import boundary_dofs, interval, mixed, square, unknown
from ufl import dS, ds, dx, exp, grad, inner

import epde_pde as ep
from epde_pde.fem import Dt, It, Probes, TimeStepper, dirichletbc, models

WORLD = MPI.COMM_WORLD


def values_of(control):
    return control.x.array if isinstance(control, fem.Function) else control.value


def field(domain, kind=("Lagrange", 1), mean=0.0, swing=0.3):
    f = fem.Function(fem.functionspace(domain, kind))
    f.interpolate(lambda x: mean + swing * np.sin(3 * x[0] + 2 * x[1] + 1))
    return f


def constants(domain, *values):
    return [fem.Constant(domain, np.array(value, float)) for value in values]


def left(V):
    return boundary_dofs(V, lambda x: np.isclose(x[0], 0))


def wave(x):
    return 0.6 + 0.5 * np.cos(2 * x[0] + x[1])


class Inverse:
    """J adds the ``misfits`` at the ``times``. Each is a form, or what `Probes` takes."""

    def __init__(self, F, u, controls, misfits, times=(0.23, 0.6, 1.0), between=None, **options):
        self.F, self.u, self.controls, self.times, self.options = F, u, controls, times, options
        self.misfits, self.between = misfits, between or (lambda now: None)
        self.unknowns = u if isinstance(u, list) else [u]
        self.initial = [each.x.array.copy() for each in self.unknowns]

    def stepper(self, **options):
        self.restart()
        stepper = TimeStepper(self.F, self.u, (0, self.times[-1]), **self.options | options)
        self.terms = [
            stepper.bind(x) if isinstance(x, ufl.Form) else Probes(stepper.bind(x[0]), x[1])
            for x in self.misfits
        ]
        return stepper

    def restart(self):
        for function, values in zip(self.unknowns, self.initial, strict=True):
            function.x.array[:] = values

    def run(self, stepper, add):
        self.between(0.0)
        for time in self.times:
            stepper.advance(time)
            for term in self.terms:
                add(term)
            self.between(time)

    def gradient(self, **options):
        stepper = self.stepper(tape=True, **options)
        self.run(stepper, lambda x: stepper.add_misfit(x, *(0.1, 2.0) * isinstance(x, Probes)))
        return stepper.gradient(self.controls)

    def value(self, stepper, changes=()):
        """Return J from a run with no tape, after these ``changes`` of the controls."""
        stepper.reset()
        self.restart()
        given, terms = [values_of(control).copy() for control, _ in changes], []
        for control, change in changes:
            values_of(control)[...] += change

        def add(x):
            if isinstance(x, Probes):
                terms.append(((x() - 0.1) ** 2).sum())
            else:
                form = fem.form(x, **{k: v for k, v in self.options.items() if k == "entity_maps"})
                terms.append(WORLD.allreduce(fem.assemble_scalar(form)))

        self.run(stepper, add)
        for (control, _), values in zip(changes, given, strict=True):
            values_of(control)[...] = values
        return sum(terms)


def direction_for(control, derivative):
    """Return a change of the ``control``, and what the ``derivative`` makes of it."""
    if isinstance(control, fem.Constant):
        change = 1 + 0.5 * np.arange(derivative.size).reshape(derivative.shape)
        return change, (change * derivative).sum()
    change, V = control.copy(), control.function_space
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    change.x.array[:] = np.random.default_rng(WORLD.rank).uniform(0.2, 1, len(change.x.array))
    change.x.array[:] *= np.where(derivative.x.array < 0, -1, 1)  # so that no error can cancel
    change.x.scatter_forward()
    return change.x.array, WORLD.allreduce(change.x.array[:owned] @ derivative.x.array[:owned])


def errors_of(problem, options, exact_options=None, step=1e-4):
    """Return the relative error of J, and of each derivative against central differences."""
    J, derivatives = problem.gradient(**options)
    stepper = problem.stepper(**exact_options or options)
    errors = [abs(J / problem.value(stepper) - 1)]
    for control, derivative in zip(problem.controls, derivatives, strict=True):
        change, slope = direction_for(control, derivative)
        up, down = (problem.value(stepper, [(control, x * change)]) for x in (step, -step))
        errors.append(abs(slope * 2 * step / (up - down) - 1))
    return np.array(errors)


def diffusion(order=0.6, nonlinearity=0):
    """Controls in the order, the mass, a coefficient that is no polynomial, and moving data."""
    (u, v), kappa = unknown(domain := interval(8), initial=wave), field(domain)
    alpha, c, g, t = constants(domain, order, 0.7, [0.4, 0.2], 0)
    flux = 0.3 * exp(kappa) * (1 + nonlinearity * u**2) * u.dx(0)
    F = (c**alpha * Dt(u, alpha) * v + flux * v.dx(0) - c * ufl.sin(3 * t) * v) * dx
    V, velocity = u.function_space, field(domain)
    bcs = [dirichletbc(g[0] + g[1] ** 2 * t, left(V), V)]
    controls = [alpha, c, g, kappa, u, *[velocity] * (order > 1)]
    misfits = [(u, [0.0, 0.31, 0.8]), u**2 * kappa * dx]
    return Inverse(F, u, controls, misfits, t=t, bcs=bcs, du0=velocity)


def quadrilaterals():
    """DOLFINx's own conditions, of which two meet, and terms on facets."""
    domain = square(
        3, cell_type=mesh.CellType.quadrilateral, ghost_mode=mesh.GhostMode.shared_facet
    )
    domain.geometry.x[:, 1] *= 1 + 0.3 * domain.geometry.x[:, 0]
    (u, v), kappa = unknown(domain, ("Q", 2), wave), field(domain, ("DG", 0), 0.4)
    V, g, (h, a, b) = u.function_space, u.copy(), constants(domain, 0.3, 0.5, [1, 2])
    F = (Dt(u, 0.7) * v + kappa * inner(grad(u), grad(v)) + inner(b, grad(u)) * v / 5) * dx
    F += a * Dt(u, 0.4) * v * ds + a**2 * ufl.jump(u.dx(0)) * ufl.jump(v.dx(0)) / 50 * dS
    bottom = boundary_dofs(V, lambda x: np.isclose(x[1], 0))
    bcs = [fem.dirichletbc(g, left(V)), fem.dirichletbc(h, bottom, V)]
    misfits = [(kappa * grad(u), [(0.3, 0.6), (0.8, 0.2)]), u**2 * ds]
    return Inverse(F, u, [kappa, g, h, a, b, u], misfits, bcs=bcs)


def operators():
    (u, v), domain = unknown(domain := interval(6), initial=wave), domain
    a, b, c = constants(domain, 0.4, 0.3, 0.8)
    memory = ep.Tempered(0.6, 2.0) + ep.Exponential(3.0) + ep.Distributed(np.ones_like, (0.2, 0.5))
    F = (c * Dt(u, memory) + b * It(u, 1 - a) + b**2 * Dt(u, ep.RiemannLiouville(0.3))) * v * dx
    F += (Dt(u.dx(0), a) * v.dx(0) / 10 + Dt(u, ep.VariableOrder(lambda t: 0.5 + t / 4)) * v) * dx
    misfits = [(u, [0.4]), (Dt(u, a) + It(u, 1 - a), [0.7])]
    return Inverse(F, u, [a, b, c, u], misfits, times=(0.25, 0.625, 1.0))


def order_in_time():
    (u, v), (a, t) = unknown(domain := interval(6), initial=wave), constants(domain, [0.4, 0.3], 0)
    F = (Dt(u, a[0] + a[1] * t) * v + 0.2 * u.dx(0) * v.dx(0) + u**3 * v) * dx
    return Inverse(F, u, [a, u], [(u, [0.4]), Dt(u, a[0] + a[1] * t) ** 2 * dx], t=t)


def order_in_space(swing=0.1):
    (u, v), alpha = (
        unknown(domain := interval(5), initial=wave),
        field(domain, ("P", 1), 0.6, swing),
    )
    F = (2**alpha * Dt(u, alpha) * v + (0.2 * u.dx(0) + Dt(u.dx(0), alpha) / 9) * v.dx(0)) * dx
    return Inverse(F, u, [alpha, u], [(u, [0.1, 0.7])])


def layers():
    (u, v), (a, b) = unknown(domain := interval(6), initial=wave), constants(domain, 0.4, 0.8)
    order = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, a, b)
    F = (Dt(u + u**3, order) * v + 0.2 * u.dx(0) * v.dx(0)) * dx
    return Inverse(F, u, [a, b], [(u, [0.1, 0.7])])


def expressions(order=0.7):
    """Histories at the points of cells and of facets, with controls inside them."""
    (u, v), k = unknown(domain := square(2), initial=wave), field(domain, mean=1)
    alpha, a, w, t = constants(domain, order, 0.5, 0.3, 0)
    F = (Dt(k * u + a * u**3 * (1 + t), alpha) * v + inner(grad(u), grad(v)) / 3) * dx
    F += Dt(exp(a * u), 0.5) * v * ds + (1 + u**2) * Dt(u, 0.3) * v * dx
    velocity = w**2 * k
    return Inverse(
        F, u, [alpha, a, k, u, *[w] * (order > 1)], [(u, [(0.3, 0.4)])], t=t, du0=velocity
    )


def solid():
    """A vector that swings, under a stress with a memory."""
    domain = square(2)
    u, v = unknown(domain, ("Lagrange", 1, (2,)))
    (rho, eta, pull), mu = constants(domain, 1.2, 0.3, [0.2, 0.1]), field(domain, ("DG", 0), 1)
    stress = mu * ufl.sym(grad(u)) + eta * Dt(ufl.sym(grad(u)), 0.5)
    F = (rho * inner(Dt(u, 1.9), v) + inner(stress, grad(v)) - inner(pull, v)) * dx
    bcs = [dirichletbc((0.0, 0.0), left(u.function_space), u.function_space)]
    misfits = [(u, [(1, 0.5)]), stress[0, 0] * ds]
    return Inverse(F, u, [rho, eta, pull, mu], misfits, bcs=bcs, du0=0)


def measured_forces():
    """J reads histories at the points of cells and of facets."""
    (u, v), (alpha, a) = unknown(domain := square(2), initial=wave), constants(domain, 0.6, 0.5)
    flux, uptake = Dt((1 + a * u**2) * grad(u), alpha) / 5, Dt(exp(a * u), alpha)
    F = (Dt(u, alpha) * v + inner(flux + grad(u), grad(v))) * dx + uptake * v * ds
    misfits = [flux[0] * u * ds + uptake**2 * ds, (flux[1] + Dt(u, alpha), [(0.3, 0.6)])]
    return Inverse(F, u, [alpha, a, u], misfits, times=(0.25, 1.0))


def rough_coefficient():
    """The quadrature errs by much, so a derivative with another rule would too."""
    (u, v), k = unknown(domain := square(2), initial=wave), field(domain, swing=3)
    F = (Dt(u, 0.5) * v + exp(k) * inner(grad(u), grad(v)) / 9 + ufl.sin(3 * u + k) * v / 9) * dx
    return Inverse(F, u, [k, u], [ufl.cos(k + 3 * u) * dx])


def cahn_hilliard():
    domain = interval(8)
    u, _ = unknown(domain, mixed(domain, 1, 1))
    u.sub(0).interpolate(lambda x: 0.5 * np.cos(4 * x[0]))
    alpha, epsilon = constants(domain, 0.8, 0.3)
    F = models.cahn_hilliard(u, alpha, epsilon, mobility=0.1).residual
    return Inverse(F, u, [alpha, epsilon], [(u, [0.2]), (u.sub(1), [0.9])])


def periodic():
    (u, v), k = unknown(domain := square(3)), field(domain, ("DG", 0), 0.5)
    u.interpolate(lambda x: 0.5 + np.sin(2 * np.pi * x[1]) * x[0])
    (g,), V = constants(domain, 0.3), u.function_space
    F = (Dt(u, 0.6) * v + k * (1 + u**2) * inner(grad(u), grad(v)) + u.dx(1) * v) * dx
    options = {"bcs": [dirichletbc(g, left(V), V)], "periodic": [(0, 1)]}
    return Inverse(F, u, [k, g, u], [(u, [(0.9, 0.95)]), u**2 * dx], **options)


def bulk_surface_and_reservoir():
    domain = square(3)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    surface, entity_map = mesh.create_submesh(domain, 1, facets)[:2]
    side = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))(1)
    (u, _), (w, _) = unknown(domain, initial=wave), unknown(surface)
    r = fem.Function(fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), ())))
    spaces = (each.function_space for each in (u, w, r))
    v, q, s = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    (alpha, a), k = constants(domain, 0.6, 0.7), field(surface, mean=1)
    uptake = k * u * (1 - w) - a * w
    F = (Dt(u, alpha) * v + inner(grad(u), grad(v)) / 3 + (u - r) * v) * dx + uptake * v * side
    F += (Dt(w, 0.8) - uptake) * q * side + (Dt(r + a * r**2) + r - u) * s * dx
    misfits = [w**2 * side + r * u * dx, (w, [(0, 0.4)])]
    return Inverse(F, [u, w, r], [alpha, a, k, u, w, r], misfits, entity_maps=[entity_map])


def enclosed_flow():
    """Nothing fixes the mean pressure, so it stays what it was. The force is f(t) g(x)."""
    domain = square(3)
    cell = domain.basix_cell()
    parts = basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)
    w, test = unknown(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q), W = ufl.split(w), ufl.split(test), w.function_space
    (alpha, t), mu, g = constants(domain, 0.7, 0), field(domain, mean=1), field(domain, mean=2)
    F = (inner(Dt(u, alpha), v) + mu * inner(grad(u), grad(v)) / 20 - p * ufl.div(v)) * dx
    F += (q * ufl.div(u) - g * ufl.cos(2 * t) * v[0]) * dx
    bcs = [dirichletbc((0.0, 0.0), boundary_dofs(W.sub(0)), W.sub(0))]
    return Inverse(F, w, [alpha, mu, g], [(w, [(0.3, 0.8)])], t=t, bcs=bcs)


def exchange():
    """Unknowns of different degrees, so that some blocks have rules with one point."""
    (u, v), (w, q) = unknown(domain := square(2), initial=wave), unknown(domain, ("DG", 0))
    (a,), k = constants(domain, 0.7), field(domain, mean=1)
    F = [
        (Dt(u, 0.8) * v + k * inner(grad(u), grad(v)) / 9 + a * (u - w) * v) * dx,
        (Dt(w, 0.8) - a * (u - w)) * q * dx,
    ]
    return Inverse(F, [u, w], [a, k], [(u, [(0, 0)])])


def reduced_integration():
    (u, v), (a,) = unknown(domain := square(2), initial=wave), constants(domain, 0.7)
    F = (Dt(u, 0.8) + a * u) * v * dx + a * u * v * dx(degree=1)
    return Inverse(F, u, [a], [(u, [(0, 0)])])


def changed_data():
    """One source is set by ``update``, and a coefficient and a wall by hand between the steps."""
    (u, v), k = unknown(domain := interval(6), initial=wave), field(domain, mean=1)
    f, (switch, wall, c) = fem.Function(u.function_space), constants(domain, 1, 0, 0.5)

    def between(now):
        switch.value, wall.value = (3.0, 0.5) if 0.2 < now < 0.5 else (1.0, 0.2)

    def update(now):
        f.interpolate(lambda x: np.sin(4 * now + x[0]))

    F = (Dt(u, 0.6) * v + switch * k * u.dx(0) * v.dx(0) / 5 - c * f * v) * dx
    bcs = [fem.dirichletbc(wall, left(u.function_space), u.function_space)]
    misfits = [(u - f) ** 2 * switch * dx]
    return Inverse(F, u, [k, c, u], misfits, between=between, update=update, bcs=bcs)


def hidden_jump():
    """The run is at rest, so it does not see the switch that its control multiplies."""
    (u, v), (f, t) = unknown(domain := interval(6)), constants(domain, 0, 0)
    x, V = ufl.SpatialCoordinate(domain)[0], u.function_space
    F = (Dt(u, 0.5) * v + u.dx(0) * v.dx(0) - ufl.conditional(t > 0.4, f * x, 0) * v) * dx
    return Inverse(F, u, [f], [(u, [0.7])], t=t, bcs=[dirichletbc(0.0, left(V), V)])
