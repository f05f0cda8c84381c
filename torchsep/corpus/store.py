"""The output folder: results that appear whole or not at all, and what is known about each.

OUT/.torchsep holds one record for each result, and the results that are being written. A record
is written before its files are moved into place and marked complete after, so a run stopped at
any point leaves either a finished result or one that the next run may redo.
"""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

MANIFEST = "manifest.jsonl"
_RESULT_NAME = re.compile(r"source_\d+\.(wav|flac)")
_REPLACE = "pass --overwrite to replace it, or choose another output folder"


class Conflict(ValueError):
    """A result is in the way, and may not be replaced."""


def fingerprint(path: Path) -> dict[str, Any]:
    stamp, digest = _stamp(path), hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return {"stamp": stamp, "sha256": digest.hexdigest()}


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


class Store:
    def __init__(self, root: Path, settings: dict[str, Any], overwrite: bool) -> None:
        if root.exists() and not root.is_dir():
            raise ValueError(f"the output {root} is a file, and must be a folder")
        self.root, self.overwrite = root, overwrite
        self.settings = json.loads(json.dumps(settings))
        self._own = root / ".torchsep"

    def is_output(self, file: Path) -> bool:
        folder, root = file.parent.resolve(), self.root.resolve()
        record = self._record(folder.relative_to(root)) if folder.is_relative_to(root) else None
        return record is not None and file.name in record["outputs"]

    def is_done(self, name: Path, source: Path) -> bool:
        """Whether the result is up to date. Raises `Conflict` if another is in its place."""
        record, folder = self._record(name), self.root / name
        if record is None:
            if not self.overwrite and any(map(_RESULT_NAME.fullmatch, _names_in(folder))):
                raise Conflict(f"{folder} holds a result of unknown origin; {_REPLACE}")
            return False
        present = {
            one: _stamp(folder / one) for one in record["outputs"] if (folder / one).exists()
        }
        if not record["complete"] or not present:
            return False
        if cause := self._difference(record, source, present):
            if self.overwrite:
                return False
            raise Conflict(f"{folder} holds a result {cause}; {_REPLACE}")
        return len(present) == len(record["outputs"])

    def _difference(
        self, record: dict[str, Any], source: Path, present: dict[str, list[int]]
    ) -> str | None:
        if changed := [
            key for key, now in self.settings.items() if record["settings"].get(key) != now
        ]:
            return f"made with other settings ({', '.join(changed[:4])})"
        known = record["input"]
        if known["stamp"] != _stamp(source) and known["sha256"] != fingerprint(source)["sha256"]:
            return "of another input, or of this one before it changed"
        # Copying a corpus changes its times, so they count only when replacing is allowed.
        compared = 2 if self.overwrite else 1
        if any(
            stamp[:compared] != record["outputs"][one][:compared] for one, stamp in present.items()
        ):
            return "that was changed since"
        return None

    @contextmanager
    def staging(self, name: Path) -> Iterator[Path]:
        """An empty folder to write a result in. What a killed run left of it is cleared."""
        partial = self._own / "partial"
        for stale in partial.glob(f"{_key(name)}.*"):
            shutil.rmtree(stale, ignore_errors=True)
        folder = partial / f"{_key(name)}.{uuid.uuid4().hex}"
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def commit(
        self, name: Path, staged: Path, source: Path, read: dict[str, Any], entry: dict[str, Any]
    ) -> None:
        """Move a staged result into place. `read` is the fingerprint of the input that made it."""
        folder, outputs = self.root / name, {path.name: _stamp(path) for path in staged.iterdir()}
        before = (self._record(name) or {}).get("outputs", {})
        replaced = [
            one
            for one in _names_in(folder)
            if one in before or one in outputs or _RESULT_NAME.fullmatch(one)
        ]
        for one in replaced:
            if (folder / one).resolve() == source.resolve():
                raise Conflict(
                    "its result would replace the input itself; choose another output folder"
                )
            if one not in before and not self.overwrite:
                raise Conflict(f"{folder / one} exists; {_REPLACE}")
        record = {"settings": self.settings, "input": read, "outputs": before | outputs}
        self._write_record(name, record | {"complete": False})
        folder.parent.mkdir(parents=True, exist_ok=True)
        if folder.exists():
            # The folder may hold the user's own files too, so it is not swapped as a whole.
            for one in replaced:
                (folder / one).unlink()
            for one in outputs:
                (staged / one).replace(folder / one)
        else:
            staged.rename(folder)
        self.log(source, entry)
        self._write_record(name, record | {"outputs": outputs, "complete": True})

    def log(self, source: Path, entry: dict[str, Any]) -> None:
        """Append one whole line to the manifest, which all ranks share."""
        line = json.dumps({"input": os.path.abspath(source), **entry, "settings": self.settings})
        self._own.mkdir(parents=True, exist_ok=True)
        with FileLock(self._own / "manifest.lock"), (self.root / MANIFEST).open("ab+", 0) as file:
            end = file.seek(0, os.SEEK_END)
            file.seek(max(0, end - 1))
            data = (b"" if file.read(1) in (b"", b"\n") else b"\n") + line.encode() + b"\n"
            if file.write(data) != len(data):
                file.truncate(end)
                raise OSError("the manifest could not be written; is the disk full?")

    def _record(self, name: Path) -> dict[str, Any] | None:
        try:
            return dict(json.loads((self._own / f"{_key(name)}.json").read_text()))
        except (FileNotFoundError, ValueError):
            return None

    def _write_record(self, name: Path, record: dict[str, Any]) -> None:
        partial = self._own / f"{_key(name)}.partial"
        with partial.open("w") as file:
            json.dump(record, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(partial.with_suffix(".json"))


def _key(name: Path) -> str:
    return hashlib.sha256(os.fsencode(name.as_posix())).hexdigest()[:32]


def _names_in(folder: Path) -> list[str]:
    return os.listdir(folder) if folder.is_dir() else []
