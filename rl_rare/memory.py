"""How much more memory this process can take before it is killed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By the controller that a line of the membership names, which is none in version 2: the files of
# the limit and the usage, and the prefix of the statistics that count the groups below as well.
_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_memory() -> int:
    """In bytes. Slurm and containers set limits in cgroups, far below what the machine has."""
    return max(0, min([psutil.virtual_memory().available, *_room_in_cgroups()]))


def _room_in_cgroups() -> Iterator[int]:
    with suppress(OSError):  # only Linux has them
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for controller in _FILES.keys() & controllers.split(","):
                for folder in (group, *group.parents):
                    with suppress(OSError, ValueError):  # it is hidden, or its limit is "max"
                        yield _room(_CGROUPS / controller / folder, *_FILES[controller])


def _room(folder: Path, limit: str, usage: str, prefix: str) -> int:
    room = int((folder / limit).read_text())
    with suppress(OSError):
        room -= int((folder / usage).read_text())
        # The usage includes cached files, which the kernel gives up when it has to.
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        room += sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return room
