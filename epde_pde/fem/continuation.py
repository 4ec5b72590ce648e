"""``continue_from``: the state of a run on another mesh or element, carried to this one."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.io import checkpoint
from epde_pde.fem.system import System
from epde_pde.fem.transfer import transfer_for
from epde_pde.stepping.terms import Entries, Term
from epde_pde.stepping.tree import Data, Vectors

# A change by less than this share of a quantity's size is put down to interpolation.
INTERPOLATION_SHARE = 0.05


def carried_over(
    contents: checkpoint.Contents,
    old: tuple[System, checkpoint.Subject],
    new: tuple[System, checkpoint.Subject],
) -> checkpoint.Contents:
    """Return the ``contents`` of an ``old`` run as a ``new`` one would have saved them."""
    (source, theirs), (target, ours), t = old, new, contents.run["t"]
    _check_spaces(theirs, ours)
    checkpoint.check_continuation(contents, theirs, ours)
    for number in range(len(contents.terms)) if t > ours.plan.start else ():
        field = source.residual.orders.get(number) or target.residual.orders.get(number)
        if not (field and field.in_space):  # no two meshes sample such an order alike
            checkpoint.check_order(
                "other was run", theirs.fingerprint(number, t), ours.fingerprint(number, t), t
            )
    here, there = ProductFunction.zero(theirs.space), ProductFunction.zero(ours.space)
    transfers = [transfer_for(*pair, target.comm) for pair in zip(here, there, strict=True)]

    def moved(row: Array, term: int | None) -> Array:
        here.fill(0.0)
        source.fill(here, row, slice(None) if term is None else source.indices[term])
        for transfer in transfers:
            transfer()
        values = target.single.setup.assembler.unknowns_of(there.values())
        return values[slice(None) if term is None else target.indices[term]].copy()

    def carried(data: Data | Vectors) -> Data | Array:
        if isinstance(data, Vectors):
            index = slice(None) if data.term is None else target.indices[data.term]
            length = target.length_of(index)
            return np.reshape([moved(row, data.term) for row in data.rows], (data.height, length))
        return {
            key: carried(each) if isinstance(each, dict | Vectors) else each
            for key, each in data.items()
        }

    terms = []
    for number, (operator, term) in enumerate(
        zip(ours.plan.operators, contents.terms, strict=True)
    ):
        derivatives = carried(Vectors(term.derivatives, len(term.derivatives), number))
        assert isinstance(derivatives, np.ndarray)
        memory = term.memory.loaded(operator, term.memory.saved())
        terms.append(Term(memory, Entries(target.indices[number], target.length), derivatives))
    contents.run["state"].pop("problem", None)  # a Jacobian of the old mesh
    run = carried(contents.run)
    assert isinstance(run, dict)
    return contents._replace(terms=terms, run=run)


def within_bounds(system: System, t: float, values: Array) -> Array:
    """Return ``values`` within the bounds at the time ``t``, which an interpolant may overshoot."""
    system.data.move_to(t)
    clipped, sizes = system.data.bounds.clipped(values), system.norm.sizes
    if ((moves := sizes(clipped - values)) > INTERPOLATION_SHARE * sizes(values)).any():
        system.comm.warn(
            f"The solution of other lies outside this stepper's bounds, so u was moved by up to "
            f"{moves.max():.3g} at t = {t:.6g}. See that both steppers have the same bounds."
        )
    return clipped


def _check_spaces(theirs: checkpoint.Subject, ours: checkpoint.Subject) -> None:
    if theirs.operands or ours.operands:
        raise ValueError(
            "continue_from cannot carry the history of an expression that is not linear in u, as "
            "it lies at quadrature points. Make that expression an unknown of its own."
        )
    old, new = theirs.space.largest.mesh, ours.space.largest.mesh
    if MPI.Comm.Compare(old.comm, new.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("other lives on other ranks; make both meshes on one communicator.")
    if old.geometry.dim != new.geometry.dim:
        raise ValueError(
            f"other has a mesh in {old.geometry.dim}D, but this one is in {new.geometry.dim}D."
        )
    one, other = ([part.shape for part in each.space.parts] for each in (theirs, ours))
    if one != other or len(theirs.space.spaces) != len(ours.space.spaces):
        raise ValueError(
            f"The parts of other's u have the shapes {one}, but those of this u have {other}. Only "
            "the mesh and the elements may differ."
        )
