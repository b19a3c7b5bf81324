"""Refusing an allocation before it exhausts the machine."""

import math
import os
from contextlib import suppress
from pathlib import Path

_SMALL = 2**26  # bytes that are not worth asking the system about


def available_bytes() -> float:
    """What this process can still allocate, as far as the system tells."""
    free = math.inf
    with suppress(AttributeError, ValueError, OSError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, IndexError):
        free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    with suppress(OSError, ValueError):
        mapped, resident = (
            int(pages) * os.sysconf("SC_PAGE_SIZE")
            for pages in Path("/proc/self/statm").read_text().split()[:2]
        )
        for file in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's limit
            with suppress(OSError, ValueError):
                free = min(free, int(Path("/sys/fs/cgroup", file).read_text()) - resident)
        address_space = Path("/proc/self/limits").read_text().partition("Max address space")[2]
        free = min(free, int(address_space[:30].split(maxsplit=1)[0]) - mapped)  # ulimit -v
    return free


def format_bytes(nbytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} TB"


def fits(nbytes: float) -> bool:
    return nbytes < _SMALL or nbytes < 0.8 * available_bytes()


def require_memory(nbytes: float, purpose: str) -> None:
    if not fits(nbytes):
        raise MemoryError(
            f"{purpose} needs {format_bytes(nbytes)} of memory, "
            f"and {format_bytes(available_bytes())} is available"
        )
