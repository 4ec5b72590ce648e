"""The layout of a checkpoint, and the way from each older format to the present one.

docs/checkpoints.md says what the entries mean. A change to `LAYOUT` needs a new `VERSION`.

All older formats pass through `from_format_5`. Beyond that, formats 2 to 4 only lack entries, so
`load` reads them with these defaults:

- Format 4 has no variable terms, and so no ``order`` or ``tail`` in a term.
- Format 3 also has no ``kind`` and no ``transform``: all its operators are of Caputo's kind.
- Format 2 also has no ``method``, and is always BDF.

Format 1 lacks the same entries as format 2, and `from_format_1` mends its other differences.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.stepping.problem import Index, State

FORMAT, VERSION = "epde_pde checkpoint", 6

# The entries of each group. N stands for a number, and an entry with ? belongs to some runs only.
# A run has the groups of one method.
LAYOUT = {
    "": "format version dofs",
    "problem": "element cells components start steps method order rtol horizon ranks layout",
    "terms/N": "operator kind powers transform order du0 tail?",
    "terms/N/levelN": "rates gains",
    "run": "t u u0",
    "run/stats": "steps rejected solves start_solves factorizations residuals jacobians "
    "linear_iterations",
    "run/bdf": "smooth_steps steps order last_order recent equal_steps?",
    "run/bdf/historyN": "initial coefficients vectors compressed columns",
    "run/bdf/normN": "last peak initial area duration noise formula_noise coming",
    "run/radau": "smooth_steps last_h",
    "run/radau/modesN": "initial now earlier excess",
    "run/radau/nodesN": "values",
    "run/radau/normN": "last peak initial area duration noise formula_noise coming",
    "run/control": "t elapsed steps origin? age? starts? at_surprise? h? last_h? span? "
    "noise_step? resolution? looked_until?",
    "run/control/warm_up": "duration? share? sizes?",
    "run/control/stalls": "counts? pace? regular_sizes?",
    "run/newton": "weights? fields?",
}


def check_layout(paths: Iterable[str]) -> None:
    """Refuse to write entries that differ from `LAYOUT`, which no release could be sure to read."""
    found = {re.sub(r"\d+/", "N/", path) for path in paths}
    other = "run/radau" if "run/bdf/order" in found else "run/bdf"
    groups = {group: keys for group, keys in LAYOUT.items() if not group.startswith(other)}
    listed = [f"{group}/{key}".lstrip("/") for group in groups for key in groups[group].split()]
    allowed, needed = {each.rstrip("?") for each in listed}, {e for e in listed if e[-1] != "?"}
    if stray := (found - allowed) | (needed - found):
        raise AssertionError(f"Format {VERSION} disagrees about {sorted(stray)}.")


def from_format_5(run: State, start: float) -> State:
    """Return the group ``run`` of format 5 as format 6 has it.

    Its norms have no ``formula_noise`` or ``coming``, and its control no ``looked_until``, so the
    run will look ahead when it needs to. Nothing reads their ``slow_noise`` and ``unresolved``.
    """
    name = "bdf" if "bdf" in run else "radau"
    method = {
        key: entry | dict.fromkeys(("formula_noise", "coming"), 0 * entry["noise"])
        if key.startswith("norm")
        else entry
        for key, entry in run[name].items()
    }
    return run | {name: method, "control": run["control"] | {"looked_until": start}}


def from_format_1(run: State, start: float, indices: Sequence[Index], differential: Array) -> State:
    """Return the group ``run`` of format 1 as format 5 has it.

    Format 1 differs in these places:

    - ``run`` also has ``inside_step``.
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
    bdf |= {"smooth_steps": taken, "equal_steps": old.get("steady", 0)}
    bdf["recent"] = ring[[(taken - back) % len(ring) for back in range(len(ring))]]
    for number, index in enumerate(indices):
        bdf[f"history{number}"] = old[f"history{number}"] | {"initial": run["u0"][:, index]}
    for key in (key for key in old if key.startswith("track")):
        # It knew a velocity as one field. Its peaks stand in for usual sizes, where they are tame.
        last, peak = (np.resize(old[key][size], len(differential)) for size in ("last", "peak"))
        usual = np.minimum(peak, 1e3 * last) * differential
        bdf[key.replace("track", "norm")] = {
            "last": last, "peak": peak, "initial": usual, "area": elapsed * last,
            "duration": elapsed, "noise": 0 * last,
        }  # fmt: skip

    new = {"t": control["t"], "elapsed": elapsed, "steps": run["stats"]["steps"]}
    if "h" in control:  # adaptive steps; a start of their own frees them from what came before
        first = control["first_result"]
        new |= {"origin": control["t"] if taken else start, "age": 0.0, "starts": 0}
        new |= {"at_surprise": False, "h": 0.0, "last_h": 0.0, "noise_step": 0.0}
        new |= {"span": control["span"], "resolution": 0.0 if taken else first}
        new["warm_up"] = {"duration": 0.0, "share": 1.0, "sizes": []}
        sizes = bdf["norm0"]["last"]
        new["stalls"] = {"counts": np.zeros(3, int), "pace": np.zeros(2), "regular_sizes": sizes}
    return run | {"bdf": bdf, "control": new}
