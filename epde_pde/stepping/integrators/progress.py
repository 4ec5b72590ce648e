"""The progress bar."""

from __future__ import annotations

import math
from bisect import bisect_left
from typing import Any

from epde_pde.errors import ConvergenceError
from epde_pde.stepping.integrators.driver import Observer
from epde_pde.stepping.plan import Plan

# Adaptive steps spend about as long on each decade of time. So many e-folds count as much as the
# span itself, which leaves room for a solution that keeps changing.
_FOLDS_IN_A_SPAN = 40.0


class Progress(Observer):
    """Shows on stderr about how much of the work of a ``plan`` is done, if ``shown``."""

    def __init__(self, plan: Plan, shown: bool) -> None:
        self.plan, self._shown, self._first = plan, shown, 0.0
        self._bar: Any = None

    def tick(self, t: float) -> None:
        self.show(t, self.plan)

    def fail(self, error: ConvergenceError) -> None:
        self.close()

    def show(self, t: float, plan: Plan) -> None:
        """Move the bar to the time ``t``."""
        if not self._shown:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
            self._bar = tqdm(total=1.0, bar_format=layout, miniters=0)
        self._bar.set_description_str(f"t = {t:.4g}", refresh=False)
        self._bar.n = min(self.share(t, plan), 1.0)
        self._bar.update(0)

    def share(self, t: float, plan: Plan) -> float:
        """Return the share of the work that is done at ``t``: by steps, if they are given."""
        if plan.grid:
            return bisect_left(range(plan.grid.count), t, key=plan.grid.time) / plan.grid.count
        if not (elapsed := t - plan.start):
            return 0.0
        self._first = self._first or elapsed

        def work(elapsed: float) -> float:
            return math.log(elapsed / self._first) / _FOLDS_IN_A_SPAN + elapsed / plan.span

        return work(max(elapsed, self._first)) / work(plan.span)

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
