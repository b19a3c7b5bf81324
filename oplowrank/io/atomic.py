"""Replacing a file all at once, or not at all."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def require_writable(path: str | os.PathLike[str]) -> Path:
    """The file that writing to `path` would replace, once nothing is seen to stand in the way."""
    target = Path(os.path.realpath(path))

    def refusal(code: int, reason: str) -> OSError:
        return OSError(code, reason, os.fspath(path))

    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise refusal(errno.EISDIR, "It is a directory, where a file is to be written")
    if not target.parent.is_dir():
        raise refusal(errno.ENOENT, "No such directory to write in")
    if os.path.exists(path) and not target.is_file():
        raise refusal(errno.EINVAL, "Only a regular file can be replaced")
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise refusal(errno.EACCES, "Permission to write is denied")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file beside `path`, which takes its place only once it is whole and on the disk."""
    target = require_writable(path)
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(OSError):  # there may be no old file, or no modes on this disk
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is not None:
            error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a directory
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
