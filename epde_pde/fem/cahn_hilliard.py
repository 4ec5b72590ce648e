"""Equations like Cahn and Hilliard's: how they are recognized, bounded and preconditioned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.backend.spaces import cell_dofs, dof_count, owned_count
from epde_pde.fem.forms.blocks import arguments_of
from epde_pde.fem.forms.bounds import has_pairs
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.dependence import without_variables
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.la import matrices
from epde_pde.fem.la.options import Options
from epde_pde.fem.solvers.structure import Structure

NAME = "cahn_hilliard"
# One V-cycle with a symmetric Gauss–Seidel sweep, which needs no eigenvalues when a matrix changes.
_OPTIONS = {
    "ksp_gmres_restart": 60,
    f"{NAME}_pc_gamg_reuse_interpolation": True,
    f"{NAME}_mg_levels_ksp_type": "richardson",
    f"{NAME}_mg_levels_ksp_max_it": 1,
    f"{NAME}_mg_levels_pc_type": "sor",
    **{f"{NAME}_{of}pc_factor_zeropivot": 1e-300 for of in ("", "sub_", "mg_coarse_sub_")},
}
# σ over ε / √g. In a step that has one solution, f″ can lower B by up to twice that; more than 3
# costs iterations on short steps.
_SHIFT = 3.0
# With this share of mass, a factor has so few scales that ILU does as well as multigrid, for less.
_EASY = 0.02
_DRIFT = 4.0  # multigrid's interpolation is made anew once that share has changed by this factor
_FEWEST_DOFS = {2: 8000, 3: 3000}  # by the dimension; from these on it is quicker than LU
# A kept Jacobian is no better than the loosest of these. But at a tight rtol, what a solve leaves
# in a small potential would pass for divergence.
_NEWTON_LINEAR_RTOLS = 3e-5, 3e-2


def recognized(residual: Residual, options: Options) -> Structure | None:
    """Return the structure of a ``residual`` that is, or may contain, such an equation."""
    (u, *others), pair = residual.u, None
    elements = u.ufl_element().sub_elements
    alike = not others and u.ufl_shape == (2,) and len(elements) == 2 and elements[0] == elements[1]
    lagrange = alike and elements[0].family_name == "P" and not elements[0].discontinuous
    acted_on = residual.under(range(len(residual.operators)))
    if lagrange and len(acted_on) == len(residual.evolving) == 1:
        pair = _pair_in(residual.jacobians(), min(residual.evolving))
    if options.given.get("pc_type") == NAME:
        if not pair:
            raise ValueError(
                f"petsc_options asks for pc_type {NAME}, but F does not have that structure: "
                "two Lagrange fields of one degree, with Dt on one of them."
            )
        options.given["pc_type"] = "python"
    if pair:
        return _Alone(residual, pair)
    return _AmongOtherFields(residual) if len(u.ufl_shape) == 1 or others else None


class _Pair(NamedTuple):
    """A fourth-order equation as two of second order, for a field c and its potential μ:

        D c = ∇·(m ∇μ) + ...,   μ = −∇·(κ ∇c) + f(c) + ...

    c is the component ``field`` of u, and the test function's component ``evolution`` goes with
    the first equation.
    """

    field: int
    evolution: int


def _pair_in(jacobians: Sequence[ufl.Form], field: int) -> _Pair | None:
    """Recognize one from ∂F/∂u and each ∂F/∂d, with this ``field`` as its c."""
    stiffness, *masses = map(_couplings, jacobians)
    mass = set().union(*masses)
    fluxes = sorted((row, column) for row, a, column, b in stiffness if a == b == 1)
    for (evolution, potential), (other, column) in product(fluxes, fluxes):
        distinct = column == field != potential and other != evolution
        plain = (other, 0, potential, 0) in stiffness and (other, potential) not in fluxes
        if distinct and plain and (evolution, 0, field, 0) in mass:
            return _Pair(field, evolution)
    return None


def _couplings(form: ufl.Form) -> set[tuple[int, ...]]:
    """Return the terms in the cells, as the component and the gradients of test and trial."""
    found: set[tuple[int, ...]] = set()
    for integral in form.integrals_by_type("cell"):
        integrand = expand_indices(without_variables(integral.integrand()))
        terms: dict[Any, set[tuple[tuple[int, int, int], ...]]] = {}
        for node in unique_post_traversal(integrand):
            below = [terms[operand] for operand in node.ufl_operands if terms[operand]]
            if isinstance(node, classes.Product) and len(below) == 2:
                terms[node] = {tuple(sorted(one + other)) for one, other in product(*below)}
            else:
                terms[node] = set().union(*below) or _argument_in(node)
        found |= {term[0][1:] + term[1][1:] for term in terms[integrand] if len(term) == 2}
    return found


def _argument_in(node: Any) -> set[tuple[tuple[int, int, int], ...]]:
    if not isinstance(node, classes.Indexed):
        return set()
    (operand, indices), gradients = node.ufl_operands, 0
    while isinstance(operand, classes.Grad):
        operand, gradients = operand.ufl_operands[0], gradients + 1
    is_argument = isinstance(operand, ufl.Argument)
    return {((operand.number(), int(indices[0]), gradients),)} if is_argument else set()


class _Alone(Structure):
    """The ``pair`` makes up the whole ``residual``."""

    def __init__(self, residual: Residual, pair: _Pair) -> None:
        self._residual, self._pair, self._space = residual, pair, residual.space.largest

    def bounds(self, given: Any) -> Any:
        """One (low, high) is meant for the field, as a potential has no bounds of its own."""
        own = [given if number == self._pair.field else None for number in (0, 1)]
        return given if has_pairs(given) else own

    def admit(self, data: MovingData) -> None:
        """A bound takes the place of its dof's equation, which must not be the balance of mass."""
        if not data.bounds or self._pair.evolution != self._pair.field:
            return
        one, other = (np.isin(cell_dofs(self._space.sub(n)), data.boundary.given) for n in (0, 1))
        if self._residual.comm.any((one != other).any()):
            raise ValueError(
                "bounds act in the equation of the potential, but bcs hold only one of the two "
                "fields. Test that equation with the test function of the bounded field."
            )
        self._residual.permute_equations([1, 0])
        self._pair = self._pair._replace(evolution=1 - self._pair.evolution)

    def newton_rtol(self, rtol: float) -> float:
        return float(np.clip(30 * rtol**1.5, *_NEWTON_LINEAR_RTOLS))

    def preconditioner(self, comm: MpiCommunicator) -> _Preconditioner:
        return _Preconditioner(self._space, self._pair, comm)


class _AmongOtherFields(Structure):
    """A ``residual`` with several fields, of which two may be such a pair."""

    def __init__(self, residual: Residual) -> None:
        self._residual = residual

    def admit(self, data: MovingData) -> None:
        """Refuse a bound that would replace the balance of mass of a phase field."""
        space, bounded = self._residual.space, [V._cpp_object for V in data.bounds.spaces]
        jacobians = self._residual.jacobians() if bounded else []
        if len(space.spaces) > 1:
            jacobians = [_in_one_vector(form, space) for form in jacobians]
        for part in space.parts:
            is_bounded = any(V.contains(part.space._cpp_object) for V in bounded)
            for field in part.components if is_bounded else ():
                pair = _pair_in(jacobians, field)
                if pair and pair.evolution == field:
                    raise ValueError(
                        f"bounds on component {field} of u would take the place of its balance of "
                        "mass. Exchange the test functions of its two equations, so that its own "
                        "goes with that of the potential, and give one pair of bounds or None for "
                        "each part."
                    )


def _in_one_vector(form: ufl.Form, space: ProductSpace) -> ufl.Form:
    """Return ``form`` as if its several unknowns were the components of one."""
    domain, shape = space.largest.mesh, (space.component_count,)
    element = basix.ufl.element("Lagrange", domain.basix_cell(), 1, shape=shape)
    whole, pieces = ufl.FunctionSpace(domain.ufl_domain(), element), {}
    for own in (*arguments_of(space, 0), *arguments_of(space, 1)):
        vector, first = ufl.Argument(whole, own.number()), space.first_component(own.part())
        entries = np.empty(math.prod(own.ufl_shape), object)
        for number in range(len(entries)):
            entries[number] = vector[first + number]
        pieces[own] = ufl.as_tensor(entries.reshape(own.ufl_shape).tolist())
    cells = ufl.Form(list(form.integrals_by_type("cell")))
    return cells if cells.empty() else expand_derivatives(ufl.replace(cells, pieces))


class _Preconditioner:
    """A `BlockPreconditioner` for the matrix [[T, K], [−B, N]] of a ``pair``, with T ≈ τ N.

    It solves exactly, but for multigrid's error, with the matrix whose Schur complement is
    (K + N τ / σ) N⁻¹ (B + σ N) in place of T + K N⁻¹ B. All is read from the matrix, so any form,
    sign and unit will do. docs/method.md derives it.
    """

    def __init__(self, V: fem.FunctionSpace, pair: _Pair, comm: MpiCommunicator) -> None:
        partners = np.full(len(fem.Function(V).x.array), -1)
        partners[cell_dofs(V.sub(0))] = cell_dofs(V.sub(1))
        first = np.flatnonzero(partners[: owned_count(V)] >= 0)
        dofs = first, partners[first]
        self._field, self._potential = dofs[pair.field], dofs[1 - pair.field]
        self._evolution, self._definition = dofs[pair.evolution], dofs[1 - pair.evolution]
        self._comm, self.held = comm, np.zeros(0, int)
        self._blocks: list[PETSc.Mat | None] = [None] * 3
        self._cycles: dict[int, PETSc.PC] = {}
        self._built_for, self._space = [0.0, 0.0], V

    def options(self, work: Any) -> dict[str, Any]:
        return _OPTIONS

    def beats_factors(self) -> bool:
        return dof_count(self._space) >= _FEWEST_DOFS.get(self._space.mesh.topology.dim, math.inf)

    def rough_rtol(self, rtol: float) -> float:
        """Its preconditioned residual is the error itself, and so needs no margin."""
        return min(max(10 * rtol, 1e-4), 0.1)

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        stiffness, energy, mass = self._extract(matrix)
        free = ~np.isin(self._field, self.held) & ~np.isin(self._potential, self.held)
        ones = np.zeros(matrix.getLocalSize()[0])
        ones[self._field] = free
        sums = [matrices.times(matrix, ones)[self._evolution], matrices.times(mass, 1.0 * free)]
        sums += [matrices.diagonal(stiffness), -matrices.diagonal(energy)]
        sums += [-matrices.times(energy, 1.0 * free), matrices.diagonal(mass)]
        *totals, curvature, diagonal = self._comm.sum(np.array(sums) @ free)
        t, n, k, b = (total or 1.0 for total in totals)
        b -= curvature * diagonal / n  # the share of f″, which on a coarse mesh could turn its sign
        self._shift = math.copysign(_SHIFT * math.sqrt(abs(t / n * b / k)), b * n)
        self._weight, self._signs = t / n / self._shift, np.sign([k, b])

        energy.scale(-1.0)
        for block, factor, sign in zip(
            (stiffness, energy), (self._weight, self._shift), self._signs, strict=True
        ):
            block.axpy(factor, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            block.scale(sign)
        matrices.hold(energy, np.flatnonzero(~free), abs(b) / energy.getSize()[0])
        both = np.isin(self._field, self.held) & np.isin(self._potential, self.held)
        matrices.hold(stiffness, np.flatnonzero(both), abs(k) / stiffness.getSize()[0])
        self._set_up_cycle(pc, 0, abs(self._weight * n / k))
        self._set_up_cycle(pc, 1, abs(self._shift * n / b))
        self._note_balance(matrix, both)

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        given, load, image = right.array_r, self._load, self._image
        evolution, definition = given[self._evolution], given[self._definition]
        load.array_w[:] = self._signs[0] * (evolution + self._weight * definition)
        self._cycles[0].apply(load, image)
        mixture = image.array_r.copy()
        self._mass.mult(image, load)
        load.array_w[:] = self._signs[1] * (load.array_r - definition)
        self._cycles[1].apply(load, image)
        solution = result.array_w
        solution[self._field] = image.array_r
        solution[self._potential] = mixture - self._shift * image.array_r
        solution[self.held] = 0
        if self._lift is not None:
            lack = self._comm.sum(np.array([evolution.sum() - self._balance @ solution]))[0]
            solution[self._field] += lack * self._lift

    def _extract(self, matrix: PETSc.Mat) -> list[PETSc.Mat]:
        """Return K, −B and N."""
        places = [(self._evolution, self._potential), (self._definition, self._field)]
        for number, sides in enumerate([*places, (self._definition, self._potential)]):
            sets = [matrices.index_set(matrix, dofs) for dofs in sides]
            block = matrix.createSubMatrix(*sets, submat=self._blocks[number])
            if self._blocks[number] is None:
                self._blocks[number] = self._comm.own(block)
                block.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            for each in sets:
                each.destroy()
        self._mass = block
        return list(self._blocks)

    def _set_up_cycle(self, pc: PETSc.PC, number: int, mass_share: float) -> None:
        """Prepare for one factor, in which the mass has this share beside the diagonal."""
        if not hasattr(self, "_load"):
            self._load, self._image = map(self._comm.own, self._mass.createVecs())
        built_for, shared = self._built_for[number], self._comm.size > 1
        easy = mass_share > _EASY
        outdated = not built_for / _DRIFT < mass_share < built_for * _DRIFT
        if not built_for or easy != (built_for > _EASY) or (outdated and not easy):
            if number in self._cycles:
                self._comm.disown(self._cycles[number])
            self._cycles[number] = cycle = self._comm.own(PETSc.PC().create(pc.comm))
            cycle.setOptionsPrefix(f"{pc.getOptionsPrefix()}{NAME}_")
            cycle.setType(("asm" if shared else "ilu") if easy else "gamg")
            cycle.setFromOptions()
            self._built_for[number] = mass_share
        cycle = self._cycles[number]
        cycle.setOperators(self._blocks[number])
        cycle.setUp()
        cycle.setUpOnBlocks()

    def _note_balance(self, matrix: PETSc.Mat, both: Array) -> None:
        """A constant added to the field makes the sum of its equations exact, and so keeps mass."""
        ones = np.zeros(matrix.getLocalSize()[0])
        ones[self._evolution] = ~both
        self._balance = matrices.times(matrix, ones, transposed=True)
        movable = ~np.isin(self._field, self.held)
        local = [self._balance[self._field] @ movable, np.abs(self._balance[self._field]).sum()]
        total, size = self._comm.sum(np.array(local))
        # Where a boundary lets mass through, that sum depends on the potential, and is no law.
        leak = np.abs(self._balance[self._potential]) > 1e-8 * np.abs(
            matrices.diagonal(self._blocks[0])
        )
        conserved = abs(total) > size / 2 and not self._comm.any(leak.any())
        self._lift: Array | None = movable / total if conserved else None
