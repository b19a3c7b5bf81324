"""The memory limits of Linux's control groups, which containers, Slurm and systemd set.

Groups are nested, and the limit of each binds all the processes beneath it together.
"""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_MOUNT = "/sys/fs/cgroup"
_MEMBERSHIP = "/proc/self/cgroup"


class _Version(NamedTuple):
    controller: str  # its name in the list of memberships, and its folder under the mount
    limits: tuple[str, ...]  # files
    usage: str  # a file
    reclaimable: tuple[str, ...]  # keys of memory.stat: caches that the kernel drops when it must


_VERSIONS = (
    _Version(
        controller="memory",
        limits=("memory.limit_in_bytes",),
        usage="memory.usage_in_bytes",
        reclaimable=("total_active_file", "total_inactive_file"),
    ),
    _Version(
        controller="",
        limits=("memory.max", "memory.high"),  # beyond the second, a process all but stops
        usage="memory.current",
        reclaimable=("active_file", "inactive_file", "slab_reclaimable"),
    ),
)


def headrooms(own_bytes: int) -> Iterator[int]:
    """The bytes left under each limit. `own_bytes` stands in for a usage that cannot be read."""
    for version in _VERSIONS:
        for group in _groups(version.controller):
            limits = [int(n) for name in version.limits if (n := _read(group / name)).isdecimal()]
            if limits:
                used = _used(group, version)
                yield min(limits) - (own_bytes if used is None else used)


def _groups(controller: str) -> list[Path]:
    """The folders of our group and of all above it. A container may see only the topmost."""
    ours = PurePosixPath()
    for line in _read(Path(_MEMBERSHIP)).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controller in controllers.split(","):
            ours = PurePosixPath(path.lstrip("/"))
    return [Path(_MOUNT, controller, group) for group in (ours, *ours.parents)]


def _used(group: Path, version: _Version) -> int | None:
    """Without the pages of files, whether they are mapped or only cached."""
    usage, words = _read(group / version.usage), _read(group / "memory.stat").split()
    if not (usage.isdecimal() and words):
        return None
    counts = dict(zip(words[::2], words[1::2], strict=False))
    return max(0, int(usage) - sum(int(counts.get(key, 0)) for key in version.reclaimable))


def _read(file: Path) -> str:
    try:
        return file.read_text().strip()
    except (OSError, UnicodeError):
        return ""
