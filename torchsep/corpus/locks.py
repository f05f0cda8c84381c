"""Locks between processes, which also work where the file system has no `flock`."""

import errno
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

_UNSUPPORTED = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS}
# Without `flock`, a lock is waited for this long, and its holder counts as alive for a day.
STALE_SECONDS, ALIVE_SECONDS = 30, 86400


@contextmanager
def locked(path: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path).acquire(poll_interval=0.005))
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
                raise
            stack.enter_context(_by_folder(path.with_suffix(".held")))
        yield


def is_held(path: Path) -> bool:
    with suppress(FileNotFoundError):
        return time.time() - path.with_suffix(".held").stat().st_mtime < ALIVE_SECONDS
    try:
        with FileLock(path, timeout=0):
            return False
    except (Timeout, PermissionError):  # the second is another user's
        return True
    except (OSError, NotImplementedError):
        return False


@contextmanager
def _by_folder(folder: Path) -> Iterator[None]:
    """Lock by making a folder, which is atomic on every network file system."""
    deadline = time.monotonic() + STALE_SECONDS
    while True:
        with suppress(FileExistsError):
            folder.mkdir()
            break
        if time.monotonic() > deadline:
            break
        time.sleep(0.02)
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            folder.rmdir()
