"""PETSc options, kept out of the global database except while a solver reads them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_serial_numbers = itertools.count()


class Options:
    """The user's ``petsc_options`` over the command line's, over our ``defaults``."""

    def __init__(self, given: Any, prefix: str | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f'petsc_options must be a dict like {{"ksp_type": "cg"}}: {given!r}.')
        if not isinstance(prefix, str | None):
            raise TypeError(f'petsc_options_prefix must be a string like "heat_", not {prefix!r}.')
        self.prefix = prefix or f"epde_pde_{next(_serial_numbers)}_"
        self.given = self._in_database()
        self.given |= {str(key).lstrip("-"): value for key, value in (given or {}).items()}
        # We raise for every failure ourselves, but only once the retries have failed too.
        for key in ("ksp_error_if_not_converged", "snes_error_if_not_converged"):
            if key in self.given:
                self.given[key] = False
        if self.given.get("ksp_type") == "none":  # PETSc's other name for it
            self.given["ksp_type"] = "preonly"
        self.defaults: dict[str, Any] = {}

    @property
    def are_for_snes(self) -> bool:
        """Whether the user has asked anything of PETSc's SNES."""
        return any(key.startswith("snes_") for key in self.given)

    def within(self, prefix: str) -> Options:
        """Return the options of an inner solver, whose names begin with ``prefix``."""
        own = {
            key.removeprefix(prefix): x for key, x in self.given.items() if key.startswith(prefix)
        }
        return Options(own, self.prefix + prefix)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the options into the database. Nested solvers read them as late as a first solve."""
        database, options = PETSc.Options(self.prefix), self.defaults | self.given
        before = self._in_database()
        try:
            for key, value in options.items():
                database[key] = value
            yield
        finally:
            for key in options:
                del database[key]
            for key, value in before.items():
                database[key] = value

    def configure(self, solver: Any) -> None:
        """Let a KSP or SNES read its options."""
        solver.setOptionsPrefix(self.prefix)
        with self.applied(), self.blamed():
            solver.setFromOptions()

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report an error of PETSc's as one in the options, if the user has given any."""
        try:
            yield
        except PETSc.Error as error:
            cause = error.__cause__ or error  # petsc4py wraps what a callback has raised
            if not (self.given and isinstance(cause, PETSc.Error)):
                raise cause from None
            raise ValueError(f"PETSc refuses petsc_options = {self.given}:\n{cause}") from None

    def _in_database(self) -> dict[str, Any]:
        # With a prefix, petsc4py would take the option after a flag for the flag's value.
        return {
            key.removeprefix(self.prefix): value or None
            for key, value in PETSc.Options().getAll().items()
            if key.startswith(self.prefix)
        }


def reason_name(reasons: type, code: int) -> str:
    """Return the name of a converged reason, such as DIVERGED_MAX_IT."""
    names = [name for name, value in vars(reasons).items() if name.isupper() and value == code]
    return names[0] if names else f"reason {code}"
