"""The files of a job's parts, of which some may still be on their way."""

import threading
from collections.abc import Iterable, Iterator
from pathlib import Path


class Abandoned(Exception):
    """A part will never come, since the work on it has stopped."""


class Parts:
    """Asking for a part that is `coming` waits until another thread has saved it.

    It is a context, at whose end any that have not come are abandoned.
    """

    def __init__(self, files: list[Path], coming: Iterable[int] = ()) -> None:
        self.files = files
        self._coming, self._is_abandoned = set(coming), False
        self._changed = threading.Condition()

    @property
    def folder(self) -> Path:
        return self.files[0].parent

    def __getitem__(self, index: int) -> Path:
        with self._changed:
            self._changed.wait_for(lambda: index not in self._coming or self._is_abandoned)
            if self._is_abandoned:
                raise Abandoned
        return self.files[index]

    def __iter__(self) -> Iterator[Path]:
        return (self[index] for index in range(len(self.files)))

    def present(self) -> list[Path]:
        with self._changed:
            return [file for index, file in enumerate(self.files) if index not in self._coming]

    def announce(self, index: int) -> None:
        with self._changed:
            self._coming.remove(index)
            self._changed.notify_all()

    def __enter__(self) -> "Parts":
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._is_abandoned = bool(self._coming)
            self._changed.notify_all()
