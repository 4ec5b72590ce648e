"""What a solver can gain from knowing the structure of the equations."""

from __future__ import annotations

from typing import Any

from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.la.fields import BlockPreconditioner

_NEWTON_LINEAR_RTOL = 1e-6


class Structure:
    """No structure at all. A subclass knows one kind of equations, and is recognized in a form."""

    def bounds(self, given: Any) -> Any:
        """Return what the user's ``bounds`` mean for these equations."""
        return given

    def admit(self, data: MovingData) -> None:
        """Rearrange the equations for the constraints in ``data``, or refuse those."""

    def newton_rtol(self, rtol: float) -> float:
        """Return the accuracy of Newton's linear solves, in a run with this ``rtol``."""
        return _NEWTON_LINEAR_RTOL

    def preconditioner(self, comm: MpiCommunicator) -> BlockPreconditioner | None:
        """Return one for the matrix of a step, if the structure has its own."""
        return None
