"""What a result is made from, and the record of its folder: its steps, and each file written.

A record's fields are stored data. A change to them raises `VERSION`, and adds to `migrations`.
"""

import hashlib
import json
import os
import threading
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from enum import Enum, auto
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchsep.io.text import save_whole
from torchsep.jobs.migrations import migrated_record

MAIN = "result"  # the step that the others, such as a transcript, are added to
CHANGED_MEANWHILE = "it changed during the run; run the command again"
# These switches are left out unless they are set, so that an earlier release's parts still fit.
RECORDED_IF_SET = {"all_tracks": None, "pad_start": None, "as_array": None}
_HASHING = threading.Lock()


@dataclass
class Description:
    """Everything that decides a result, and the names of what the user left to a default.

    A release may add a setting or change a default without putting old results out of date.
    """

    settings: dict[str, Any]
    defaulted: Collection[str] = field(default_factory=list)
    added: Collection[str] = ()  # settings that decide only what is added to a result

    def __post_init__(self) -> None:
        self.settings = json.loads(json.dumps(self.settings))

    def including(self, **settings: Any) -> "Description":
        return Description(self.settings | settings, self.defaulted, self.added)

    def changed_since(self, then: Mapping[str, Any], defaulted: Collection[str]) -> list[str]:
        return [
            key
            for key, now in (RECORDED_IF_SET | self.settings).items()
            if then.get(key) != now
            and key not in self.added
            and not (key in self.defaulted and (key in defaulted or key not in then))
        ]


@dataclass(frozen=True)
class Result:
    """The files that one step of a command makes of one recording."""

    name: Path  # of its folder, or of its only file, relative to the output folder
    description: Description
    sources: tuple[Path, ...] = ()
    stamp: Sequence[int] = ()  # of the sources, from before anything was read of them
    step: str = MAIN
    expected: Sequence[str] = ()  # those of its files whose names are known before the work
    is_file: bool = False
    follows: bool = False  # other settings or input make it again, with no need to overwrite

    @property
    def folder(self) -> Path:
        return self.name.parent if self.is_file else self.name


def stamp(*paths: Path) -> list[int]:
    found = map(Path.stat, paths)
    return [value for stat in found for value in (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)]


def content_hash(*paths: Path) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            while chunk := file.read(2**20):
                digest.update(chunk)
    return digest.hexdigest()


def synced_hashes(folder: Path) -> dict[str, str]:
    """Hash the files under a folder, and flush them to the disk. Large ones go side by side."""

    def synced_hash(path: Path) -> str:
        with path.open("rb+") as file:
            os.fsync(file.fileno())
        return content_hash(path)

    paths = [path for path in folder.rglob("*") if path.is_file()]
    is_large = sum(path.stat().st_size for path in paths) > 2**25
    with ThreadPoolExecutor(4) as threads:
        hashes = list((threads.map if is_large else map)(synced_hash, paths))
    return dict(zip((path.relative_to(folder).as_posix() for path in paths), hashes, strict=True))


def input_hash(sources: tuple[Path, ...]) -> str:
    """Hash a recording, once for all its segments."""
    with _HASHING:
        return _hash_at(tuple(map(Path.absolute, sources)), tuple(stamp(*sources)))


@lru_cache(maxsize=16)
def _hash_at(sources: tuple[Path, ...], _stamp: tuple[int, ...]) -> str:
    return content_hash(*sources)


def digest_of(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


VERSION = 2


class State(Enum):
    MISSING = auto()
    UNCHANGED = auto()  # since torchsep wrote it
    EDITED = auto()
    UNPROVEN = auto()  # it has no hash, and copying its folder has changed its time
    FOREIGN = auto()


@dataclass
class Output:
    command: str
    step: str  # the last step that wrote it
    stamp: list[int]
    sha256: str | None  # records of version 1 had none


@dataclass
class Step:
    command: str
    settings: dict[str, Any]
    defaulted: list[str]
    input: dict[str, Any]  # its stamp and its hash
    outputs: list[str]
    complete: bool
    entry: dict[str, Any]  # of the manifest


@dataclass
class Record:
    steps: dict[str, Step] = field(default_factory=dict)
    files: dict[str, Output] = field(default_factory=dict)
    # Files that are about to be moved into place. After a kill, their hashes tell which were.
    pending: dict[str, Output] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path, folder: Path) -> "Record":
        """Read a folder's record. A damaged one knows nothing, so its files are left alone."""
        try:
            plain = dict(json.loads(path.read_bytes()))
            if (version := plain.get("version", 1)) <= VERSION:
                record = cls._of(migrated_record(plain))
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return cls()
        if version > VERSION:
            raise ValueError(f"{folder} was written by a later torchsep; upgrade this one")
        for name, output in record.pending.items():
            if (folder / name).is_file() and content_hash(folder / name) == output.sha256:
                record.files[name] = output
        record.pending = {}
        return record

    @classmethod
    def _of(cls, plain: dict[str, Any]) -> "Record":
        files, pending = (
            {name: Output(**output) for name, output in plain[key].items()}
            for key in ("files", "pending")
        )
        return cls({name: Step(**step) for name, step in plain["steps"].items()}, files, pending)

    def save(self, path: Path, workspace: Path) -> None:
        save_whole(path, json.dumps({"version": VERSION} | asdict(self)).encode(), workspace)

    def state_of(self, folder: Path, name: str, n_trusted: int = 0) -> State:
        """Compare a file with what was written.

        If so many values of its stamp (size, mtime, ctime) are as they were, it is not read.
        """
        if not os.path.lexists(path := folder / name):
            return State.MISSING
        if (output := self.files.get(name)) is None or not path.is_file():
            return State.FOREIGN
        now, n_trusted = stamp(path), n_trusted if output.sha256 else 2
        if now[0] != output.stamp[0]:
            return State.EDITED
        if n_trusted and now[:n_trusted] == output.stamp[:n_trusted]:
            return State.UNCHANGED
        if output.sha256:
            return State.UNCHANGED if content_hash(path) == output.sha256 else State.EDITED
        return State.EDITED if self._keeps_its_times(folder) else State.UNPROVEN

    def _keeps_its_times(self, folder: Path) -> bool:
        unhashed = ((folder / name, o.stamp) for name, o in self.files.items() if not o.sha256)
        return any(path.is_file() and stamp(path)[1] == then[1] for path, then in unhashed)
