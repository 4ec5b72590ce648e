"""Creep and relaxation of a polymer bar, a fractional Zener solid, in SI units.

    σ = C : (E₀ ε(u) + (E∞ − E₀) τ^α D^α ε(w)),   τ^α D^α w + w = u,   div σ = 0

C is the elasticity of a unit Young's modulus, and w is the displacement that has relaxed.
"""

from mpi4py import MPI

import command_line
import matplotlib.pyplot as plt
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from drawing import IS_ROOT, say
from pymittagleffler import mittag_leffler
from ufl import dx, grad, inner, sym

from epde_pde.fem import Dt, Probes, TimeStepper, dirichletbc

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, default=0.45, help="the order, in (0, 1]")
parser.add_argument("--cells", type=int, default=3, help="across the bar")
args = parser.parse_args()

RUBBERY, GLASSY, POISSON, TAU = 2e7, 1.5e9, 0.35, 0.5  # Pa, Pa, 1, s
LENGTH, WIDTH, STRESS, STRAIN = 0.1, 0.01, 2e5, 1e-3  # m, m, Pa, 1
TIMES, alpha = np.geomspace(1e-4, 1e7, 23), args.alpha

corners, cells = [(0, 0, 0), (LENGTH, WIDTH, WIDTH)], args.cells * np.array([4, 1, 1])
domain = mesh.create_box(MPI.COMM_WORLD, corners, cells)
vector = element("Lagrange", "tetrahedron", 1, shape=(3,))
W = fem.functionspace(domain, mixed_element([vector, vector]))


def face(axis, place):
    return mesh.locate_entities_boundary(domain, 2, lambda x: np.abs(x[axis] - place) < 1e-9)


def held(axis, place, value):
    component = W.sub(0).sub(axis)
    return dirichletbc(
        value, fem.locate_dofs_topological(component, 2, face(axis, place)), component
    )


def pull(name, traction, bcs):
    """Return the stress and the strain along the bar at its centre, at each time."""
    state = fem.Function(W)
    (u, w), (v, z) = ufl.split(state), ufl.TestFunctions(W)
    load = sym(grad(RUBBERY * u + (GLASSY - RUBBERY) * TAU**alpha * Dt(w, alpha)))
    stress = (load + POISSON / (1 - 2 * POISSON) * ufl.tr(load) * ufl.Identity(3)) / (1 + POISSON)
    end = ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 2, face(0, LENGTH), 1))
    F = inner(stress, grad(v)) * dx + inner(TAU**alpha * Dt(w, alpha) + w - u, z) * dx
    F -= fem.Constant(domain, traction) * v[0] * end
    rollers = [held(axis, 0.0, 0.0) for axis in range(3)]
    stepper = TimeStepper(F, state, (0, TIMES[-1]), bcs=rollers + bcs, progress=True)
    stepper.record(args.output / f"{name}.pvd", TIMES, names=["u", "w"], fields={"stress": stress})
    along = stepper.bind(ufl.as_vector([stress[0, 0], u[0].dx(0)]))
    probe, values = Probes(along, [(LENGTH / 2, WIDTH / 2, WIDTH / 2)]), []
    for time in TIMES:
        stepper.advance(time)
        values.append(probe()[0])
    return np.transpose(values)


def exact(t):
    """Return the strain in creep, and the stress in relaxation."""
    slow, fast = (
        mittag_leffler(-rate * (t / TAU) ** alpha, alpha, 1.0).real
        for rate in (RUBBERY / GLASSY, 1)
    )
    compliance = 1 / RUBBERY - (1 / RUBBERY - 1 / GLASSY) * slow
    return STRESS * compliance, STRAIN * (RUBBERY + (GLASSY - RUBBERY) * fast)


creep = pull("creep", STRESS, [])[1]
relaxation = pull("relaxation", 0.0, [held(0, LENGTH, STRAIN * LENGTH)])[0]
errors = np.abs(np.divide([creep, relaxation], exact(TIMES)) - 1).max(axis=1)
say(f"The strain in creep errs by {errors[0]:.0e}, and the stress in relaxation by {errors[1]:.0e}")

if IS_ROOT:
    figure, row = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    smooth = np.geomspace(TIMES[0], TIMES[-1], 200)
    for axes, curve, points in zip(row, exact(smooth), (creep, relaxation), strict=True):
        axes.loglog(smooth, curve, "k", label="exact")
        axes.loglog(TIMES, points, "o", label="computed")
    row[0].set(xlabel="t (s)", ylabel="strain", title=f"creep under {STRESS / 1e3:g} kPa")
    row[1].set(xlabel="t (s)", ylabel="stress (Pa)", title=f"relaxation at a strain of {STRAIN:g}")
    row[0].legend()
    command_line.save(figure, args.output / "zener.png")
