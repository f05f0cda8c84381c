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
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchsep.corpus.locks import locked
from torchsep.corpus.records import Description, fingerprint, stamp

Record = dict[str, Any]
Stamps = dict[str, list[int]]  # by file, relative to a result's folder
MANIFEST = "manifest.jsonl"
_RESULT_NAME = re.compile(r"source_\d+\.(wav|flac)")
_ELSEWHERE = "choose another output folder"
REPLACE = f"pass --overwrite to replace it, or {_ELSEWHERE}"


class Conflict(ValueError):
    """A result is in the way, and may not be replaced."""


class Store:
    def __init__(self, root: Path, description: Description, overwrite: bool) -> None:
        if root.exists() and not root.is_dir():
            raise ValueError(f"the output {root} is a file, and must be a folder")
        self.root, self.overwrite, self._description = root, overwrite, description
        self._private = root / ".torchsep"
        # Further settings of single results, by name, such as a meeting's turns.
        self.particulars: dict[Path, dict[str, Any]] = {}

    def check_writable(self) -> None:
        try:
            self._private.mkdir(parents=True, exist_ok=True)
            for folder in (self.root, self._private):
                with tempfile.TemporaryFile(dir=folder) as file:
                    file.write(b"0")
                    file.flush()
        except OSError as error:
            cause = f"the output folder {self.root} cannot be written ({error.strerror})"
            raise ValueError(cause) from error

    def described(self, name: Path) -> Description:
        settings = self._description.settings | self.particulars.get(name, {})
        return replace(self._description, settings=settings)

    def fingerprint(self, sources: Sequence[Path]) -> dict[str, Any]:
        return fingerprint(*sources)

    def has_record(self, name: Path) -> bool:
        return self.record(name) is not None

    def is_output(self, file: Path) -> bool:
        path, root = file.parent.resolve() / file.name, self.root.resolve()
        for folder in path.parents[:2]:
            record = self.record(folder.relative_to(root)) if folder.is_relative_to(root) else None
            if record and path.relative_to(folder).as_posix() in files_of(record):
                return True
        return False

    def is_done(self, name: Path, sources: Sequence[Path]) -> bool:
        """Say whether the result is up to date. Raises `Conflict` if another is in its place."""
        record, folder = self.record(name), self.root / name
        if record is None:
            if not self.overwrite and any(map(_RESULT_NAME.fullmatch, names_in(folder))):
                raise Conflict(f"{folder} holds a result of unknown origin; {REPLACE}")
            return False
        present = [file for file in record["outputs"] if (folder / file).exists()]
        if not record["complete"] or not present:
            return False
        is_whole, additions = len(present) == len(record["outputs"]), _additions(record)
        # An addition guards its own files, until making the result again would remove them.
        added = {file for addition in additions for file in addition["outputs"]}
        guarded = {file: record["outputs"][file] for file in present if file not in added}
        for addition in additions:
            guarded |= addition["outputs"] if addition["complete"] and not is_whole else {}
        if cause := self._difference(name, record, sources, guarded):
            if self.overwrite:
                return False
            raise Conflict(f"{folder} holds a result {cause}; {REPLACE}")
        return is_whole

    def _difference(
        self, name: Path, record: Record, sources: Sequence[Path], stamps: Stamps
    ) -> str | None:
        if changed := self.described(name).changed_since(record):
            return f"made with other settings ({', '.join(changed[:4])})"
        known = record["input"]
        if known["stamp"] != stamp(*sources) and known["sha256"] != fingerprint(*sources)["sha256"]:
            return "of another input, or of this one before it changed"
        return "that was changed since" if self.were_changed(name, stamps) else None

    def were_changed(self, name: Path, stamps: Stamps) -> bool:
        """Say whether any of a result's files differs from its stamp. A missing one does not."""
        # Copying a corpus changes its times, so they count only when replacing is allowed.
        compared = 2 if self.overwrite else 1
        paths = ((self.root / name / file, then) for file, then in stamps.items())
        return any(p.exists() and stamp(p)[:compared] != then[:compared] for p, then in paths)

    @contextmanager
    def staging(self, name: Path) -> Iterator[Path]:
        """Yield an empty folder to write a result in. What a killed run left of it is cleared."""
        partial = self._private / "partial"
        for stale in partial.glob(f"{_key(name)}.*"):
            shutil.rmtree(stale, ignore_errors=True)
        folder = partial / f"{_key(name)}.{uuid.uuid4().hex}"
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def part_files(self, name: Path, sources: Sequence[Path], count: int) -> list[Path]:
        """Say where a result's parts wait. Parts from other settings or inputs are cleared."""
        made_from = json.dumps([self.described(name).settings, stamp(*sources), count])
        folder = self._private / "parts" / f"{_key(name)}.{_key(Path(made_from))}"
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
        """Move the parts out of other ranks' sight, and yield them.

        Yield None if some are missing, or another rank has claimed them.
        """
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
        # Those that a killed run claimed go too.
        for leftover in folder.parent.glob(f"{folder.name}.*"):
            shutil.rmtree(leftover, ignore_errors=True)

    def commit(
        self, name: Path, staged: Path, sources: Sequence[Path], read: Record, entry: Record
    ) -> None:
        """Move a staged result into place. `read` is the fingerprint of the input that made it."""
        folder, described = self.root / name, self.described(name)
        outputs = {file: stamp(staged / file) for file in names_in(staged)}
        before = files_of(self.record(name) or {})
        ours = before | outputs
        replaced = [f for f in names_in(folder) if f in ours or _RESULT_NAME.fullmatch(f)]
        for file in replaced:
            if (folder / file).resolve() in [source.resolve() for source in sources]:
                raise Conflict(f"its result would replace the input itself; {_ELSEWHERE}")
            if file not in before and not self.overwrite:
                raise Conflict(f"{folder / file} exists; {REPLACE}")
        record = {"settings": described.settings, "defaulted": sorted(described.defaulted)}
        record |= {"input": read, "outputs": ours}
        self.write_record(name, record | {"complete": False})
        folder.parent.mkdir(parents=True, exist_ok=True)
        if folder.exists():
            # The folder may hold the user's own files too, so it is not swapped as a whole.
            for file in replaced:
                (folder / file).unlink()
            for file in outputs:
                (folder / file).parent.mkdir(exist_ok=True)
                (staged / file).replace(folder / file)
        else:
            staged.rename(folder)
        self.log(name, sources, entry)
        record |= {"outputs": outputs, "complete": entry["status"] == "done"}
        record["entry"] = {key: entry[key] for key in entry if key != "outputs"}
        self.write_record(name, record)

    def log(self, name: Path, sources: Sequence[Path], entry: dict[str, Any]) -> None:
        """Append one whole line to the manifest, which all ranks share."""
        inputs = list(map(os.path.abspath, sources))
        entry = {"input": inputs[0], **({"inputs": inputs} if inputs[1:] else {}), **entry}
        line = json.dumps(entry | {"settings": self.described(name).settings})
        self._private.mkdir(parents=True, exist_ok=True)
        with locked(self._private / "manifest.lock"), (self.root / MANIFEST).open("ab+", 0) as file:
            end = file.seek(0, os.SEEK_END)
            file.seek(max(0, end - 1))
            data = (b"" if file.read(1) in (b"", b"\n") else b"\n") + line.encode() + b"\n"
            if file.write(data) != len(data):
                file.truncate(end)
                raise OSError("the manifest could not be written; is the disk full?")

    def record(self, name: Path) -> Record | None:
        try:
            return dict(json.loads((self._private / f"{_key(name)}.json").read_text()))
        except (FileNotFoundError, ValueError):
            return None

    def write_record(self, name: Path, record: Record) -> None:
        partial = self._private / f"{_key(name)}.partial"
        with partial.open("w") as file:
            json.dump(record, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(partial.with_suffix(".json"))


def files_of(record: Record) -> Stamps:
    """List the files of a result, and of what was added to it."""
    holders = record, *_additions(record)
    return {file: then for each in holders for file, then in each.get("outputs", {}).items()}


def _additions(record: Record) -> list[Record]:
    return list(record.get("additions", {}).values())


def _key(name: Path) -> str:
    return hashlib.sha256(os.fsencode(name.as_posix())).hexdigest()[:32]


def names_in(folder: Path) -> list[str]:
    """List the files in a result's folder, and in the folders within."""
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
