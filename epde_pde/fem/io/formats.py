"""The way from each older format of a checkpoint to the present one.

docs/reference/checkpoint-format.md lists the entries. Those that a run cannot do without change
only with a new `VERSION`. The optional ones, of the step control and the solvers, may change at any
time.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.terms import Term
from epde_pde.stepping.tree import Data

FORMAT, VERSION = "epde_pde checkpoint", 7


def current_term(term: Data) -> Data:
    """Return a term of any format as the present one has it.

    Up to format 3 it has no ``kind`` and no ``transform``, and all are of Caputo's kind. Up to
    format 6, so are the orders above 1. Up to format 4 it has no ``order``, as none varies.
    """
    term = {"kind": "Caputo", "transform": np.zeros(0), "order": np.zeros(0)} | term
    return term | {"kind": "above 1"} if term["kind"] == "Caputo" and "level1" in term else term


def current_run(run: Data, version: int, terms: Sequence[Term], differential: Array) -> Data:
    """Return the group ``run`` of this ``version`` as the present format has it."""
    if version == 1:
        run = _from_format_1(run, terms, differential)
    return _from_format_6(run, terms) if version <= 6 else run


def _from_format_6(run: Data, terms: Sequence[Term]) -> Data:
    """Formats 2 to 6 have ``bdf`` or ``radau``, ``control`` and ``newton``, and no ``state``.

    The method's group holds the sizes of the fields as ``normN``. Up to format 5, these have no
    ``formula_noise`` or ``coming``, and ``control`` has no ``looked_until``.
    """
    old, control = run.get("bdf") or run["radau"], run["control"]
    norms = [old[f"norm{n}"] for n in range(sum(key.startswith("norm") for key in old))]
    state = {key: control[key] for key in ("t", "elapsed", "steps")}
    state |= {"smooth_steps": old["smooth_steps"], "problem": run.get("newton", {})}
    state |= (_bdf_of_format_6 if "bdf" in run else _radau_of_format_6)(old, terms)
    later = {"formula_noise": 0 * norms[0]["noise"], "coming": 0 * norms[0]["noise"]}
    later["noise_step"] = control.get("noise_step", 0.0)
    state["scales"] = _numbered([later | norm for norm in norms])
    if stalls := control.get("stalls"):  # adaptive steps
        names = "attempts", "rejections", "slow_windows", "began", "best_progress"
        pace = dict(zip(names, stalls["counts"].tolist() + stalls["pace"].tolist(), strict=True))
        renamed = {"at_unnamed_jump": control["at_surprise"], "pace": pace} | stalls
        state["control"] = {"looked_until": control["t"]} | renamed | control
    return run | {"state": state}


def _bdf_of_format_6(old: Data, terms: Sequence[Term]) -> Data:
    """``recent`` holds the present value, and then the earlier ones."""
    histories = (old[f"history{number}"] for number in range(len(terms)))
    return {
        "value": old["recent"][:1],
        "modes": _numbered([history | {"origin": history["initial"]} for history in histories]),
        "method": old | {"earlier": old["recent"][1:]},
    }


def _radau_of_format_6(old: Data, terms: Sequence[Term]) -> Data:
    """``nodesN`` holds the controlled quantities, and then the value of each term.

    That is the drive, except in an integral. Adaptive steps keep ``earlier`` modes only if the
    order varies, as nothing else reads them before the next step.
    """
    controlled = 1 + sum(term.memory.derivatives for term in terms)
    nodes, modes = [old[f"nodes{n}"] for n in range(controlled + len(terms))], []
    for number, (memory, operand, _) in enumerate(terms):
        own, drive = old[f"modes{number}"], nodes[controlled + number]["values"]
        drive = drive if memory.differentiates else operand.values(nodes[0]["values"])
        earlier = own["earlier"] if len(own["earlier"]) else own["now"]
        modes.append(own | {"origin": own["initial"], "earlier": earlier, "drive": drive})
    method = {"h": old["last_h"], "nodes": _numbered(nodes[:controlled])}
    return {"value": nodes[0]["values"][-1:], "modes": _numbered(modes), "method": method}


def _from_format_1(run: Data, terms: Sequence[Term], differential: Array) -> Data:
    """Return the group ``run`` of format 1 as format 2 has it.

    - ``run/bdf`` has ``taken``, the number of steps, in place of ``smooth_steps``. It has no
      ``recent``, and its histories have no ``initial``.
    - ``run/bdf/trackN`` stands in place of ``normN``. It has the sizes ``last`` and ``peak``.
      Its vectors ``ring`` are the last values of u (N = 0) or of ∂u/∂t, with step s in row
      s mod (order + 1).
    - ``run/control`` is the state of another step control, so adaptive steps start anew.
    """
    old, control = run["bdf"], run["control"]
    taken, elapsed, ring = old["taken"], control["elapsed"], old["track0"]["ring"]
    bdf = {key: old[key] for key in ("steps", "order", "last_order")}
    bdf["smooth_steps"] = taken
    bdf["recent"] = ring[[(taken - back) % len(ring) for back in range(len(ring))]]
    for number, term in enumerate(terms):
        initial = term.operand.values(run["u0"])
        bdf[f"history{number}"] = old[f"history{number}"] | {"initial": initial}
    for key in (key for key in old if key.startswith("track")):
        # It knew a velocity as one field. Its peaks stand in for usual sizes, within a limit.
        last, peak = (np.resize(old[key][size], len(differential)) for size in ("last", "peak"))
        usual = np.minimum(peak, 1e3 * last) * differential
        bdf[key.replace("track", "norm")] = {
            "last": last, "peak": peak, "initial": usual, "area": elapsed * last,
            "duration": elapsed, "noise": 0 * last,
        }  # fmt: skip
    control = {"t": control["t"], "elapsed": elapsed, "steps": run["stats"]["steps"]}
    return run | {"bdf": bdf, "control": control}


def _numbered(groups: Sequence[Data]) -> Data:
    return {str(number): group for number, group in enumerate(groups)}
