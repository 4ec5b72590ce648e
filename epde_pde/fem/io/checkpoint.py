"""Which runs may take up a checkpoint, and how its dofs find their places."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.backend.spaces import is_nodal
from epde_pde.fem.forms.points import PointOperand
from epde_pde.fem.io import archive, identity
from epde_pde.fem.io.formats import FORMAT, VERSION, current_run, current_term
from epde_pde.lift.algebra import Operator
from epde_pde.memories.kinds import MEMORIES
from epde_pde.memories.memory import Memory
from epde_pde.stepping.methods.scheme import Scheme
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.terms import Entries, Index, Term
from epde_pde.stepping.tree import Data, Vectors


class Subject(NamedTuple):
    """The problem that a checkpoint belongs to.

    Each operator acts on some ``components``, which have the entries ``indices`` among the dofs
    and the points of the ``operands``. ``differential`` says for each field whether any does. With
    no ``scheme``, that of the checkpoint will do. ``fingerprint(term, t)`` tells a varying order
    from others.
    """

    space: ProductSpace
    operands: Sequence[PointOperand]
    translations: Array
    components: Sequence[frozenset[int]]
    indices: Sequence[Index]
    differential: Array
    plan: Plan
    scheme: Scheme | None
    comm: MpiCommunicator
    fingerprint: Callable[[int, float], Array]


class Contents(NamedTuple):
    """The ``terms``, whose modes serve until ``horizon`` to this ``rtol``, and the ``run``."""

    scheme: Scheme
    terms: Sequence[Term]
    horizon: float
    rtol: float
    run: Data


def save(path: Path, subject: Subject, contents: Contents) -> None:
    """Write a checkpoint."""
    space, comm, keys = subject.space, subject.comm, identity.keys(subject.space, subject.operands)
    state: Data = {"format": FORMAT, "version": VERSION, "terms": {}, "run": contents.run}
    state["problem"] = _description(subject) | {"rtol": contents.rtol, "horizon": contents.horizon}
    state["problem"] |= {"ranks": comm.size, "layout": identity.layout_digest(space, comm)}
    state["dofs"] = archive.Rows(keys)
    for number, (operator, term) in enumerate(
        zip(subject.plan.operators, contents.terms, strict=True)
    ):
        saved = {"operator": str(operator), **_signature(operator, contents.horizon)}
        saved["du0"] = Vectors(term.derivatives, len(term.derivatives), number)
        saved["order"] = _order(subject, number, contents.run["t"])
        state["terms"][str(number)] = saved | term.memory.saved()
    archive.write(path, state, subject.indices, len(keys), comm)


def load(
    path: Path, subject: Subject, check_room: Callable[[list[Memory], Scheme], None]
) -> Contents:
    """Read a checkpoint of any format, once ``check_room`` has let its memories pass."""
    plan, indices = subject.plan, subject.indices
    with closing(archive.Reader(path, subject.comm, partial(_explained, path))) as file:
        _check_format(path, header := file.attributes())
        problem = file.attributes("problem")
        problem.setdefault("method", "BDF")  # the only one up to format 2
        saved_terms = {name: current_term(term) for name, term in file.state("terms").items()}
        scheme = Scheme(problem["method"], problem["order"])
        origin = f"{path} was saved"
        _check_operators(origin, saved_terms, plan, problem["horizon"])
        _check_problem(origin, problem, _description(subject), plan)
        _check_times(origin, problem, t := file.attributes("run")["t"], plan)
        sources = _sources(path, file, problem, subject)
        for name, term in saved_terms.items():
            check_order(origin, term["order"], _order(subject, int(name), t), t)
        memories = [
            MEMORIES[operator.kind].loaded(operator, saved_terms[str(number)])
            for number, operator in enumerate(plan.operators)
        ]
        check_room(memories, scheme)
        run, saved_terms = (file.state(name, sources, indices) for name in ("run", "terms"))
    terms = [
        Term(memory, Entries(index, len(sources)), saved_terms[str(number)]["du0"])
        for number, (memory, index) in enumerate(zip(memories, indices, strict=True))
    ]
    run = current_run(run, header["version"], terms, subject.differential)
    return Contents(scheme, terms, problem["horizon"], problem["rtol"], run)


def check_continuation(contents: Contents, theirs: Subject, ours: Subject) -> None:
    """Refuse to go on with the ``contents`` of a run, unless only its space and steps differ."""
    origin, horizon, own = "other was run", contents.horizon, _description(ours)
    terms = {
        str(number): {"operator": str(operator), **_signature(operator, horizon)}
        for number, operator in enumerate(theirs.plan.operators)
    }
    saved = _description(theirs) | {"rtol": contents.rtol, "horizon": horizon}
    own = {key: value for key, value in own.items() if key not in ("element", "cells", "steps")}
    _check_operators(origin, terms, ours.plan, horizon)
    _check_problem(origin, saved, own, ours.plan)
    _check_times("other stands", saved, contents.run["t"], ours.plan)


def _description(subject: Subject) -> Data:
    topology, name = (
        subject.space.largest.mesh.topology,
        identity.name(subject.space, subject.operands),
    )
    return {
        "element": name + identity.periods(subject.translations),
        "cells": topology.index_map(topology.dim).size_global,
        "components": str([sorted(components) for components in subject.components]),
        "start": subject.plan.start,
        "steps": "given" if subject.plan.grid else "adaptive",
        **(subject.scheme._asdict() if subject.scheme else {}),
    }


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no checkpoint at {path}.") from None
    except (PermissionError, IsADirectoryError, BlockingIOError):
        raise
    except (OSError, KeyError, RuntimeError, ValueError, IndexError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a checkpoint: {error}") from None


def _check_format(path: Path, header: Data) -> None:
    if header.get("format") != FORMAT or "version" not in header:
        raise ValueError(f"{path} is an HDF5 file, but not a checkpoint of epde_pde.")
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than the version "
            f"{VERSION} that this release reads. Upgrade epde_pde."
        )


def _signature(operator: Operator, horizon: float) -> Data:
    """A kernel is known by its values, at two frequencies in each decade that a run may feel."""
    z = 1j * np.logspace(0, 11, 23) / horizon
    values = sum(transform(z) for transform in operator.transforms)
    samples = np.abs(values) if operator.transforms else np.zeros(0)
    return {"kind": operator.kind, "powers": operator.table, "transform": samples}


def _check_operators(origin: str, terms: Data, plan: Plan, horizon: float) -> None:
    def matches(term: Data, operator: Operator) -> bool:
        own = _signature(operator, horizon)
        return term["kind"] == own["kind"] and all(
            term[key].shape == own[key].shape
            and np.allclose(term[key], own[key], rtol=rtol, atol=0, equal_nan=True)
            for key, rtol in (("powers", 1e-12), ("transform", 1e-10))
        )

    saved = [terms[str(number)] for number in range(len(terms))]
    if len(saved) != len(plan.operators) or not all(map(matches, saved, plan.operators)):
        theirs, ours = ", ".join(t["operator"] for t in saved), ", ".join(map(str, plan.operators))
        ours += ", with other values" * (ours == theirs)
        raise ValueError(f"{origin} with another operator: {theirs}, but F has {ours}.")


def _order(subject: Subject, term: int, t: float) -> Array:
    """No step reads an order at the start itself, so it may have no value there."""
    unread = t == subject.plan.start and any(v.moves for v in subject.plan.operators[term].varying)
    return np.zeros(0) if unread else subject.fingerprint(term, t)


def check_order(origin: str, theirs: Array, ours: Array, t: float) -> None:
    """Refuse an operator whose fingerprint at the time ``t`` was another one."""
    if len(theirs) == len(ours) and not np.allclose(theirs, ours, rtol=1e-8, atol=0):
        raise ValueError(
            f"{origin} with another operator: a parameter or its variable order had other values "
            f"at t = {t:g}. Set it as it was."
        )


def _check_problem(origin: str, saved: Data, description: Data, plan: Plan) -> None:
    meanings = {
        "element": "other periodic conditions or quadrature points, or another element",
        "cells": "another mesh, by its number of cells",
        "components": "the operators on other components of u",
        "start": "another start of t_span, which is where memory begins",
        "steps": "another kind of steps (dt or times, or neither)",
        "method": "another method",
        "order": "another order of the method",
    }
    for key, ours in description.items():
        if saved[key] != ours:
            raise ValueError(
                f"{origin} with {meanings[key]}: {saved[key]}, but this stepper has {ours}."
            )
    if plan.rtol < saved["rtol"] / 10:
        raise ValueError(
            f"{origin} with rtol = {saved['rtol']:g}, so its memory cannot give "
            f"rtol = {plan.rtol:g}. Go on with that rtol."
        )


def _check_times(origin: str, saved: Data, t: float, plan: Plan) -> None:
    plan.check_horizon(saved["horizon"])
    if t > plan.end + plan.slack(plan.end):
        raise ValueError(f"{origin} at t = {t:g}, after t_span ends; let it end later.")


def _sources(path: Path, file: archive.Reader, saved: Data, subject: Subject) -> Array:
    """Return the place in the file of each dof that this rank owns."""
    space, comm = subject.space, subject.comm
    same_layout = identity.layout_digest(space, comm) == saved["layout"]
    has_sides = any(each.points.kind == "interior_facet" for each in subject.operands)
    nodal = all(map(is_nodal, space.parts)) and not has_sides
    if not same_layout and not nodal:
        raise ValueError(
            f"{path} holds {saved['element']}, whose dofs depend on how the mesh is numbered and "
            f"shared out. Resume it as it was saved: the same mesh on {saved['ranks']} rank(s)."
        )
    ours, shape = identity.keys(space, subject.operands), file.shape("dofs")
    first, count = archive.own_range(len(ours), comm)

    def match(first: int | None) -> Array | None:
        pieces = ((cut.start, file.piece("dofs", cut)) for cut in archive.windows(*shape))
        return identity.match(pieces, ours, first, comm) if shape == (count, 4) else None

    rows = match(first) if same_layout else None
    if rows is None and nodal:
        rows = match(None)
    if rows is None:
        raise ValueError(f"{path} was saved with another mesh: its cells lie elsewhere.")
    return rows
