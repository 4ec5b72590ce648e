"""What a checkpoint holds, and which runs may take it up. docs/parallel.md has the layout."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.io import archive, identity
from epde_pde.fem.run import Run, check_room
from epde_pde.fem.system import System
from epde_pde.lift.lift import Lift
from epde_pde.lift.modes import Modes
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.problem import State, Term, Vectors

FORMAT, VERSION = "epde_pde checkpoint", 1


def save(path: Path, system: System, plan: Plan, run: Run) -> None:
    """Write ``run`` to ``path``."""
    V, comm = system.u.function_space, system.comm
    state: State = {"format": FORMAT, "version": VERSION}
    state["problem"] = _description(system, plan) | {"rtol": run.rtol, "horizon": run.horizon}
    state["problem"] |= {"ranks": comm.size, "layout": identity.layout_digest(V, comm)}
    state["dofs"] = archive.gathered(identity.dof_keys(V), comm)
    state["terms"] = {}
    for number, (operator, term) in enumerate(zip(plan.operators, run.terms, strict=True)):
        saved = {"operator": str(operator), "powers": np.array(operator.powers)}
        saved["du0"] = Vectors(term.derivatives, term.entries)
        saved |= {f"level{m}": vars(modes) for m, modes in enumerate(term.lift.levels)}
        state["terms"][str(number)] = saved
    archive.write(path, state | {"run": run.state()}, system.indices, comm)


def load(path: Path, system: System, plan: Plan) -> Run:
    """Return the run saved at ``path``. If that raises, nothing has changed."""
    with closing(archive.Reader(path, system.comm, partial(_explained, path))) as file:
        _check_format(path, file.attributes())
        problem, saved_terms = file.attributes("problem"), file.state("terms")
        _check_operators(path, saved_terms, plan)
        _check_problem(path, problem, system, plan)
        _check_times(path, problem, file.attributes("run")["t"], plan)
        sources = _sources(path, file, problem, system)
        lifts = [_lift(saved_terms[str(number)]) for number in range(len(saved_terms))]
        check_room(system, lifts)
        state, saved_terms = (
            file.state(name, sources, system.indices) for name in ("run", "terms")
        )
    terms = [
        Term(lift, index, saved_terms[str(number)]["du0"])
        for number, (lift, index) in enumerate(zip(lifts, system.indices, strict=True))
    ]
    run = Run(system, plan, terms, state["u0"][0], 1.0, problem["horizon"], problem["rtol"])
    run.restore({"newton": {}} | state)
    return run


def _description(system: System, plan: Plan) -> State:
    domain = system.u.function_space.mesh
    return {
        "element": identity.element_name(system.u.function_space),
        "cells": domain.topology.index_map(domain.topology.dim).size_global,
        "components": str([sorted(components) for components in system.residual.components]),
        "start": plan.start,
        "steps": "given" if plan.grid else "adaptive",
        "order": system.order,
    }


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no checkpoint at {path}.") from None
    except (PermissionError, IsADirectoryError):
        raise
    except (OSError, KeyError, RuntimeError, ValueError, IndexError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a checkpoint: {error}") from None


def _check_format(path: Path, header: State) -> None:
    if header.get("format") != FORMAT or "version" not in header:
        raise ValueError(f"{path} is an HDF5 file, but not a checkpoint of epde_pde.")
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than the version "
            f"{VERSION} that this release reads. Upgrade epde_pde."
        )


def _check_operators(path: Path, terms: State, plan: Plan) -> None:
    saved = [terms[str(number)] for number in range(len(terms))]
    same = len(saved) == len(plan.operators) and all(
        term["powers"].shape == np.shape(operator.powers)
        and np.allclose(term["powers"], operator.powers, rtol=1e-12, atol=0)
        for term, operator in zip(saved, plan.operators, strict=True)
    )
    if not same:
        theirs, ours = ", ".join(t["operator"] for t in saved), ", ".join(map(str, plan.operators))
        raise ValueError(f"{path} was saved with another operator: {theirs}, but F has {ours}.")


def _check_problem(path: Path, saved: State, system: System, plan: Plan) -> None:
    meanings = {
        "element": "another element",
        "cells": "another mesh, by its number of cells",
        "components": "the operators on other components of u",
        "start": "another start of t_span, which is where memory begins",
        "steps": "another kind of steps (dt or times, or neither)",
        "order": "another order of BDF",
    }
    for key, ours in _description(system, plan).items():
        if saved[key] != ours:
            raise ValueError(
                f"{path} was saved with {meanings[key]}: {saved[key]}, but this stepper has {ours}."
            )
    if plan.rtol < saved["rtol"] / 10:
        raise ValueError(
            f"{path} was saved with rtol = {saved['rtol']:g}, so its memory cannot give "
            f"rtol = {plan.rtol:g}. Resume with the saved rtol."
        )


def _check_times(path: Path, saved: State, t: float, plan: Plan) -> None:
    plan.check_horizon(saved["horizon"])
    if t > plan.end + plan.slack(plan.end):
        raise ValueError(f"{path} was saved at t = {t:g}, after t_span ends; let it end later.")


def _sources(path: Path, file: archive.Reader, saved: State, system: System) -> Array:
    """Return the place in the file of each dof that this rank owns."""
    V, comm = system.u.function_space, system.comm
    same_layout = identity.layout_digest(V, comm) == saved["layout"]
    if not same_layout and not identity.is_nodal(V):
        raise ValueError(
            f"{path} holds {saved['element']}, whose dofs depend on how the mesh is numbered and "
            f"shared out. Resume it as it was saved: the same mesh on {saved['ranks']} rank(s)."
        )
    ours, theirs = archive.gathered(identity.dof_keys(V), comm), file.whole("dofs")
    ends = np.cumsum(comm.mpi.allgather(system.owned))[:-1]

    def shares() -> list[Array]:
        rows = identity.match(theirs, ours, may_reorder=False) if same_layout else None
        if rows is None and identity.is_nodal(V):
            rows = identity.match(theirs, ours, may_reorder=True)
        if rows is None:
            raise ValueError(f"{path} was saved with another mesh: its cells lie elsewhere.")
        return np.split(rows, ends)

    return comm.mpi.scatter(comm.on_root(shares))


def _lift(term: State) -> Lift:
    return Lift([Modes(**term[key]) for key in sorted(term) if key.startswith("level")])
