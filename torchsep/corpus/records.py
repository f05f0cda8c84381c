"""What torchsep knows of a result's folder: the steps that made it, and each file that they wrote.

These fields are stored data. A change to them raises `VERSION`, and adds to `migrations`.
"""

import json
import os
from dataclasses import asdict, dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any

from torchsep.corpus.results import content_hash, stamp
from torchsep.jobs.migrations import migrated_record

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
    step: str  # that wrote it last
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

    def save(self, path: Path, staged: Path) -> None:
        with staged.open("w") as file:
            file.write(json.dumps({"version": VERSION} | asdict(self)))
            file.flush()
            os.fsync(file.fileno())
        staged.replace(path)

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
