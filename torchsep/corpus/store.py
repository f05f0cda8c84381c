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
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchsep.corpus.locks import locked
from torchsep.corpus.records import Description, fingerprint, stamp

MANIFEST = "manifest.jsonl"
_RESULT_NAME = re.compile(r"source_\d+\.(wav|flac)")
_REPLACE = "pass --overwrite to replace it, or choose another output folder"


class Conflict(ValueError):
    """A result is in the way, and may not be replaced."""


class Store:
    def __init__(self, root: Path, description: Description, overwrite: bool) -> None:
        if root.exists() and not root.is_dir():
            raise ValueError(f"the output {root} is a file, and must be a folder")
        self.root, self.overwrite, self._description = root, overwrite, description
        self._own = root / ".torchsep"
        # Further settings of single results, by name, such as a meeting's turns.
        self.particulars: dict[Path, dict[str, Any]] = {}

    def check_writable(self) -> None:
        try:
            self._own.mkdir(parents=True, exist_ok=True)
            for folder in (self.root, self._own):
                with tempfile.TemporaryFile(dir=folder) as file:
                    file.write(b"0")
                    file.flush()
        except OSError as error:
            cause = f"the output folder {self.root} cannot be written ({error.strerror})"
            raise ValueError(cause) from error

    def _described(self, name: Path) -> Description:
        settings = self._description.settings | self.particulars.get(name, {})
        return Description(settings, self._description.defaulted)

    def fingerprint(self, sources: Sequence[Path]) -> dict[str, Any]:
        return fingerprint(*sources)

    def has_record(self, name: Path) -> bool:
        return self._record(name) is not None

    def is_output(self, file: Path) -> bool:
        path, root = file.parent.resolve() / file.name, self.root.resolve()
        for folder in path.parents[:2]:
            record = self._record(folder.relative_to(root)) if folder.is_relative_to(root) else None
            if record and path.relative_to(folder).as_posix() in record["outputs"]:
                return True
        return False

    def is_done(self, name: Path, sources: Sequence[Path]) -> bool:
        """Whether the result is up to date. Raises `Conflict` if another is in its place."""
        record, folder = self._record(name), self.root / name
        if record is None:
            if not self.overwrite and any(map(_RESULT_NAME.fullmatch, _names_in(folder))):
                raise Conflict(f"{folder} holds a result of unknown origin; {_REPLACE}")
            return False
        present = {one: stamp(folder / one) for one in record["outputs"] if (folder / one).exists()}
        if not record["complete"] or not present:
            return False
        if cause := self._difference(name, record, sources, present):
            if self.overwrite:
                return False
            raise Conflict(f"{folder} holds a result {cause}; {_REPLACE}")
        return len(present) == len(record["outputs"])

    def _difference(
        self,
        name: Path,
        record: dict[str, Any],
        sources: Sequence[Path],
        present: dict[str, list[int]],
    ) -> str | None:
        if changed := self._described(name).changed_since(record):
            return f"made with other settings ({', '.join(changed[:4])})"
        known = record["input"]
        if known["stamp"] != stamp(*sources) and known["sha256"] != fingerprint(*sources)["sha256"]:
            return "of another input, or of this one before it changed"
        # Copying a corpus changes its times, so they count only when replacing is allowed.
        compared = 2 if self.overwrite else 1
        if any(now[:compared] != record["outputs"][one][:compared] for one, now in present.items()):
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

    def part_files(self, name: Path, sources: Sequence[Path], count: int) -> list[Path]:
        """Where a result's parts wait. Parts from other settings or inputs are cleared."""
        made_from = json.dumps([self._described(name).settings, stamp(*sources), count])
        folder = self._own / "parts" / f"{_key(name)}.{_key(Path(made_from))}"
        for stale in folder.parent.glob(f"{_key(name)}.*"):
            if not stale.name.startswith(folder.name):
                shutil.rmtree(stale, ignore_errors=True)
        return [folder / str(index) for index in range(count)]

    @contextmanager
    def new_part(self, file: Path) -> Iterator[Path]:
        file.parent.mkdir(parents=True, exist_ok=True)
        yield (partial := file.with_suffix(".partial"))
        partial.replace(file)

    @contextmanager
    def claiming(self, files: list[Path]) -> Iterator[list[Path] | None]:
        """The parts, moved out of other ranks' sight; None if some are missing or were claimed."""
        if not all(map(Path.exists, files)):
            yield None
            return
        folder = files[0].parent
        claimed = folder.with_name(f"{folder.name}.{uuid.uuid4().hex}")
        try:
            folder.rename(claimed)
        except FileNotFoundError:
            yield None
            return
        try:
            yield [claimed / file.name for file in files]
        except BaseException:
            with suppress(OSError):
                claimed.rename(folder)
            raise
        for one in folder.parent.glob(f"{folder.name}.*"):  # with any that a killed run claimed
            shutil.rmtree(one, ignore_errors=True)

    def commit(
        self,
        name: Path,
        staged: Path,
        sources: Sequence[Path],
        read: dict[str, Any],
        entry: dict[str, Any],
    ) -> None:
        """Move a staged result into place. `read` is the fingerprint of the input that made it."""
        folder, described = self.root / name, self._described(name)
        outputs = {one: stamp(staged / one) for one in _names_in(staged)}
        before = (self._record(name) or {}).get("outputs", {})
        replaced = [
            one
            for one in _names_in(folder)
            if one in before or one in outputs or _RESULT_NAME.fullmatch(one)
        ]
        for one in replaced:
            if (folder / one).resolve() in [source.resolve() for source in sources]:
                raise Conflict(
                    "its result would replace the input itself; choose another output folder"
                )
            if one not in before and not self.overwrite:
                raise Conflict(f"{folder / one} exists; {_REPLACE}")
        record = {"settings": described.settings, "defaulted": sorted(described.defaulted)}
        record |= {"input": read, "outputs": before | outputs}
        self._write_record(name, record | {"complete": False})
        folder.parent.mkdir(parents=True, exist_ok=True)
        if folder.exists():
            # The folder may hold the user's own files too, so it is not swapped as a whole.
            for one in replaced:
                (folder / one).unlink()
            for one in outputs:
                (folder / one).parent.mkdir(exist_ok=True)
                (staged / one).replace(folder / one)
        else:
            staged.rename(folder)
        self.log(name, sources, entry)
        self._write_record(
            name, record | {"outputs": outputs, "complete": entry["status"] == "done"}
        )

    def log(self, name: Path, sources: Sequence[Path], entry: dict[str, Any]) -> None:
        """Append one whole line to the manifest, which all ranks share."""
        inputs = list(map(os.path.abspath, sources))
        entry = {"input": inputs[0], **({"inputs": inputs} if inputs[1:] else {}), **entry}
        line = json.dumps(entry | {"settings": self._described(name).settings})
        self._own.mkdir(parents=True, exist_ok=True)
        with locked(self._own / "manifest.lock"), (self.root / MANIFEST).open("ab+", 0) as file:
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
    """The files in a result's folder, and in the folders within."""
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
