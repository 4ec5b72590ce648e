"""Forms and arguments mean what they would mean to UFL and to Python."""

import pytest
import ufl
from basix.ufl import element, mixed_element
from known import relaxation
from problems import boundary_dofs, integral, interval, nodal_error, square, unknown
from ufl import dx, grad, inner, sym, tr

from epde_pde.fem import Dt, TimeStepper, dirichletbc


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("marked", [ufl.variable, lambda expression: expression])
def test_dt_sees_through_a_variable(marked):
    u, v = unknown(square(2), ("Lagrange", 1, (2,)), lambda x: (x[0], 2 * x[1]))
    strain, test_strain = marked(sym(grad(u))), sym(grad(v))
    energy = inner(strain, test_strain) + tr(strain) * tr(test_strain)
    inertia = inner(Dt(strain, 0.5), test_strain) + Dt(tr(strain), 0.5) * tr(test_strain)
    TimeStepper((inertia + energy) * dx, u, (0, 1)).solve()
    assert integral(ufl.div(u)) == pytest.approx(3 * relaxation(1, 0.5), rel=1e-6)


def test_dt_of_the_trace_of_a_variable_acts_on_all_components():
    u, v = unknown(square(1), ("Lagrange", 1, (2,)), lambda x: (0 * x[0], x[1] - 0.5))
    volume = tr(ufl.variable(sym(grad(u))))
    F = ((Dt(volume, 0.5) + volume) * ufl.div(v) + 1e-9 * inner(u, v) + 1e3 * u[0] * v[0]) * dx
    TimeStepper(F, u, (0, 1), dt=0.02, order=4).solve()
    assert integral(ufl.div(u)) == pytest.approx(relaxation(1, 0.5), rel=1e-5)


def test_a_parameter_with_a_default_keeps_it_unless_it_is_named_t():
    u, v = unknown(interval(2))
    V = u.function_space
    bcs = [
        dirichletbc(lambda x, t=0: 3 * t + 0 * x[0], boundary_dofs(V, lambda x: x[0] < 0.5), V),
        dirichletbc(lambda x, t, k=3: k * t + 0 * x[0], boundary_dofs(V, lambda x: x[0] > 0.5), V),
    ]
    options = {"du0": lambda x, k=3: k + 0 * x[0], "dt": 0.01}
    TimeStepper(Dt(u, 1.5) * v * dx, u, (0, 2), bcs=bcs, **options).solve()
    assert nodal_error(u, lambda x: 6 + 0 * x[0]) < 1e-9

    u.x.array[:] = 4
    held = dirichletbc(lambda x, k=4: k + 0 * x[0], boundary_dofs(V), V)
    TimeStepper(Dt(u, 0.5) * v * dx, u, (0, 1), bcs=[held], dt=0.5).solve()
    assert nodal_error(u, lambda x: 4 + 0 * x[0]) < 1e-12


def test_dt_of_a_mixed_function_splits_like_the_function():
    parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    w, _ = unknown(square(1), mixed_element(parts))
    assert [part.ufl_shape for part in ufl.split(Dt(w, 0.5))] == [(2,), ()]
