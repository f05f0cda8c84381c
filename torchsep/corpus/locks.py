"""A lock between ranks that also works where the file system has no `flock`."""

import errno
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_UNSUPPORTED = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS}
# A lock is held for one line of a manifest, so one this old was left by a killed process.
STALE_SECONDS = 30


@contextmanager
def locked(path: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path))
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
                raise
            stack.enter_context(_by_folder(path.with_suffix(".held")))
        yield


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
