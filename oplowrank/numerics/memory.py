"""Refusing an allocation before it exhausts the machine."""

import math
from contextlib import suppress

from oplowrank.numerics import cgroups

_SMALL = 2**26  # bytes that are not worth asking the system about
_SHARE = 0.8  # of what is available: the rest is for temporaries, and for other processes
_KILO = 1000

# The limits of ulimit -v and ulimit -d, and the size of the process that each is a limit on.
_PROCESS_LIMITS = {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data"}


def available_bytes() -> float:
    """What this process can still allocate, as far as the system tells."""
    import psutil

    rooms, own_bytes = [math.inf], 0
    with suppress(OSError):
        rooms.append(psutil.virtual_memory().available)
    with suppress(OSError, psutil.Error):
        process = psutil.Process()
        sizes = process.memory_info()
        own_bytes = sizes.rss - getattr(sizes, "shared", 0)  # which has the pages of mapped files
        if hasattr(process, "rlimit"):  # on the systems that enforce these
            for name, size in _PROCESS_LIMITS.items():
                limit, _ = process.rlimit(getattr(psutil, name))
                if limit != psutil.RLIM_INFINITY:
                    rooms.append(limit - getattr(sizes, size))
    return max(0, min([*rooms, *cgroups.headrooms(own_bytes)]))


def format_bytes(nbytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if round(nbytes) < _KILO:
            return f"{nbytes:.3g} {unit}"
        nbytes /= _KILO
    return f"{nbytes:.3g} TB"


def fits(nbytes: float) -> bool:
    return nbytes < _SMALL or nbytes < _SHARE * available_bytes()


def require_memory(nbytes: float, purpose: str) -> None:
    if not fits(nbytes):
        raise MemoryError(
            f"{purpose} needs {format_bytes(nbytes)} of memory, "
            f"and {format_bytes(available_bytes())} is available"
        )
