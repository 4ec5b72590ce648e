"""How much memory is left under each limit, and the refusal of what cannot fit."""

from __future__ import annotations

import os
import platform
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


class Room(NamedTuple):
    """The bytes that are ``free`` under a ``limit``. Processes with one ``owner`` share them."""

    free: float
    limit: str
    owner: str


def rooms(available: float | None = None) -> list[Room]:
    """Return the room under each limit that this system shows.

    ``available`` is the machine's free memory, for a caller that has a better way to know it.
    """
    host = platform.node()
    machine = Room(_available() if available is None else available, "on this machine", host)
    return [machine, *_process_rooms(host), *_cgroup_rooms(host)]


def check_room(needs: Sequence[tuple[int, list[Room]]], what: str, mend: str) -> None:
    """Raise MemoryError unless all fit; ``needs`` has the bytes and the `rooms` of each process."""
    totals: Counter[str] = Counter()
    for size, own in needs:
        totals.update({room.owner: size for room in own})
    short = [room for _, own in needs for room in own if totals[room.owner] > room.free]
    if room := min(short, default=None):
        raise MemoryError(
            f"{what} needs {_gib(totals[room.owner])}, but only {described(room)}. {mend}"
        )


def described(room: Room) -> str:
    """Return a clause that says how much is free, and under which limit."""
    return f"{_gib(max(room.free, 0))} are free {room.limit}"


def _available() -> float:
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        free = _entry(_PROC / "meminfo", "MemAvailable")
        return free or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float("inf")


def _process_rooms(host: str) -> Iterator[Room]:
    if sys.platform != "linux":  # other systems do not enforce these limits
        return
    import resource

    for kind, flag, used in (
        (resource.RLIMIT_AS, "v", "VmSize"),
        (resource.RLIMIT_DATA, "d", "VmData"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = limit - _entry(_PROC / "self" / "status", used)
            name = f"under the limit of {_gib(limit)} that ulimit -{flag} sets"
            yield Room(free, name, f"{host} {os.getpid()} {flag}")


def _cgroup_rooms(host: str) -> Iterator[Room]:
    """A container limits the root cgroup, and Slurm one between that and the process's own."""
    for line in _text(_PROC / "self" / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2
            root, file, used = _CGROUPS, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, file, used = _CGROUPS / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        for group in (own := PurePosixPath(path), *own.parents):
            folder = root / group.relative_to("/")
            if (limit := _text(folder / file).strip()).isdigit():
                # Cached files count toward the limit too, but they give way when memory is needed.
                free = int(limit) - _entry(folder / "memory.stat", used)
                name = f"under the limit of {_gib(int(limit))} of the cgroup {group}"
                yield Room(free, name, f"{host} {folder}")


def _entry(path: Path, key: str) -> int:
    """Return the bytes in a line like "key: 4 kB" or "key 4096", or 0 if there is none."""
    found = re.search(rf"^{key}:?\s+(\d+)( kB)?", _text(path), re.MULTILINE)
    return int(found[1]) * (1024 if found[2] else 1) if found else 0


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _gib(size: float) -> str:
    return f"{size / 2**30:.3g} GiB"
