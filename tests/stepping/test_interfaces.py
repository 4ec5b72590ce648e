"""The methods, with nothing around them but what their interfaces ask for."""

import numpy as np
import pytest
from known import relaxation
from scipy.special import gamma
from toys.euler import Euler
from toys.weighted import Weighted, WeightedMemory

import epde_pde as ep
from epde_pde.memories.kinds import MEMORIES, memory_of
from epde_pde.ode.equation import Equation
from epde_pde.ode.step import OdeStep
from epde_pde.stepping.communicator import Communicator
from epde_pde.stepping.integrators.adaptive import Settings
from epde_pde.stepping.integrators.choice import integrator_for
from epde_pde.stepping.methods.records import Setup
from epde_pde.stepping.methods.scheme import METHODS, Scheme
from epde_pde.stepping.newton import Equations, Newton
from epde_pde.stepping.norm import ErrorNorm, Fields
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import Stats
from epde_pde.stepping.terms import Entries, Operand, Term

every_method = pytest.mark.parametrize("method", METHODS)


def integrator_of(problem, operand, method, times=None, order=None, compressed=False):
    """One for D^½ of the ``operand``, and one unknown that begins at 1."""
    options = dict.fromkeys(["dt", "rtol", "rule", "max_step", "breakpoints"])
    plan = Plan((0, 1), [ep.Caputo(0.5)], times=times, **options)
    scheme = Scheme.checked(method, order, plan, costly=False)
    term = Term(memory_of(ep.Caputo(0.5), plan.rule, plan.window(1e-9)), operand, np.zeros((0, 1)))
    norm = ErrorNorm(plan.rtol, None, Communicator(), Fields(None, np.array([True]), str, 1))
    setup = Setup(problem(scheme.basis), [term], np.ones(1), norm, Stats(), compressed)
    return integrator_for(scheme.on(setup, plan), plan, set(), Settings(1e-9, 1e-9, 1.2))


def decay(basis):
    options = dict.fromkeys(["jac", "jac_sparsity", "mass", "past", "vectorized"])
    equation = Equation(lambda t, y: -y, 0.0, np.ones(1), args=(), stats=Stats(), **options)
    return OdeStep(equation, [slice(None)], basis, Stats())


def advanced(integrator, state, stop):
    while state.t < stop:
        state = integrator.step(state, stop, stop)
    return state


@every_method
def test_a_state_can_be_stepped_from_again_and_again(method):
    integrator = integrator_of(decay, Entries(slice(None), 1), method)
    middle = advanced(integrator, integrator.start(), 0.3)
    for stop in (1.0, 0.5, 1.0):
        end = advanced(integrator, middle, stop)
        assert end.value == pytest.approx(relaxation([stop], 0.5), rel=1e-6)


@every_method
@pytest.mark.parametrize("compressed", [(False, True), (True, False)])
def test_a_linear_map_of_the_state_maps_the_solution(method, compressed):
    one, other = (
        integrator_of(decay, Entries(slice(None), 1), method, compressed=each)
        for each in compressed
    )
    data = advanced(one, one.start(), 0.3).map(
        lambda vectors: vectors._replace(rows=[-row for row in vectors.rows])
    )
    end = advanced(other, other.resumed(data), 1.0)
    assert end.value == pytest.approx(-relaxation([1.0], 0.5), rel=1e-6)


class Powers(Operand):
    """(u², u³), which is longer than u and not linear in it."""

    def values(self, u):
        return u ** np.array([2, 3])

    def embed(self, errors):
        return np.abs(errors).max(axis=-1, keepdims=True)


class SumOfPowers(Equations):
    """D^½ u² + D^½ u³ = f, with the f of u = 1 + t."""

    not_finite = "NaN"

    def solve(self, equation):
        self.posed = equation
        return Newton(affordable=3).solve(self, equation, equation.guess())

    def residual(self, change):
        posed, powers = self.posed, np.array([1, 2, 3])
        excess = Powers().variation(posed.base, change) + posed.offsets[0]
        terms = posed.times[:, None] ** (powers - 0.5) * gamma(powers + 1) / gamma(powers + 0.5)
        return ((posed.matrices[0] @ excess).sum(axis=1) - terms @ [5, 4, 1])[:, None]

    def linearize(self, change, each_stage=False):
        u = (self.posed.base + change)[:, 0]
        self.jacobian = self.posed.matrices[0] * (2 * u + 3 * u**2)
        return True

    def correction(self, residual):
        return -np.linalg.solve(self.jacobian, residual)

    def has_jacobian(self):
        return False

    def jacobian_holds(self, change, nudge, tolerance):
        return True

    def response(self, shifts, rtol):
        return np.zeros(1)

    def rounding(self, magnitudes, change):
        return 1e-16 * magnitudes

    drop_jacobian = difference = lambda *_: None


@pytest.mark.parametrize(("method", "order"), [("BDF", 3), ("Radau", 5)])
def test_an_operand_may_be_any_vector(method, order):
    times = ep.graded((0, 1), 200, 3)
    integrator = integrator_of(lambda basis: SumOfPowers(), Powers(), method, times, order)
    assert advanced(integrator, integrator.start(), 1.0).value == pytest.approx(2, rel=1e-6)


@every_method
def test_a_new_kind_of_memory_needs_only_its_entry(method, monkeypatch):
    monkeypatch.setitem(MEMORIES, Weighted.kind, WeightedMemory)
    operators = [Weighted(0.5, lambda t: 2 + np.sin(5 * t)), Weighted(0.5, lambda t: 9.0)]
    sol = ep.solve_fde(
        lambda t, y: -y * [2 + np.sin(5 * t), 9], (0, 1), [1, 1], operators, method=method
    )
    assert sol.y[:, -1] == pytest.approx(relaxation([1.0, 1.0], 0.5), rel=3e-6)
    with pytest.raises(TypeError, match="stands alone"):
        2 * operators[0]


@pytest.mark.parametrize("steps", [{"dt": 0.005}, {"rtol": 1e-3}])
def test_a_new_method_needs_only_its_entry(steps, monkeypatch):
    monkeypatch.setitem(METHODS, "Euler", Euler)
    sol = ep.solve_fde(lambda t, y: -y, (0, 1), 1, 0.5, method="euler", t_eval=[1], **steps)
    assert sol.y[0] == pytest.approx(relaxation([1.0], 0.5), rel=1e-3)
