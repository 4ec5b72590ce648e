"""Reading HDF5 files that others may hold open."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a file for h5py through Python, which takes no lock and shares no handle."""
    import h5py

    with path.open("rb") as raw:
        try:
            file = h5py.File(raw, "r")
        except OSError as error:
            if "already open for write" not in str(error):
                raise
            raise BlockingIOError(
                errno.EAGAIN,
                f"Another program holds {path} open for writing. Close it there; if that program "
                "has died, run `h5clear -s` on the file",
            ) from None
        with file:
            yield file
