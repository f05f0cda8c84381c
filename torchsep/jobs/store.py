"""The output folder: results that appear whole or not at all, and what is known about each.

OUT/.torchsep holds a record for each result, the results that are being written, and the parts of
long ones. A record is written before its files are moved into place and again after, so a run that
is stopped at any point leaves either a finished result or one that the next run may redo.
"""

import errno
import hashlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, SoftFileLock, Timeout

from torchsep.io.text import save_whole
from torchsep.jobs.records import (
    CHANGED_MEANWHILE,
    MAIN,
    Description,
    Output,
    Record,
    Result,
    State,
    Step,
    input_hash,
    stamp,
    synced_hashes,
)
from torchsep.jobs.replacing import ELSEWHERE, Changes, Conflict, Rule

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
            stack.enter_context(_taken_over(path.with_suffix(".soft")))
        yield


def _taken_over(marker: Path) -> AbstractContextManager[object]:
    """Lock by making a file. One that stays for too long was left by a run that was killed."""
    while True:
        try:
            return SoftFileLock(marker).acquire(timeout=STALE_SECONDS)
        except Timeout:
            marker.unlink(missing_ok=True)


def is_held(path: Path) -> bool:
    with suppress(FileNotFoundError):
        return time.time() - path.with_suffix(".soft").stat().st_mtime < ALIVE_SECONDS
    try:
        with FileLock(path, timeout=0):
            return False
    except (Timeout, PermissionError):  # the second is another user's
        return True
    except (OSError, NotImplementedError):
        return False


MANIFEST = "manifest.jsonl"


@dataclass(frozen=True)
class Manifest:
    folder: Path
    lock: Path

    def check(self) -> None:
        """Refuse to add to a file of that name that is the user's own. Other tools use it too."""
        if not (path := self.folder / MANIFEST).is_file():
            return
        with path.open("rb") as file:
            line = file.readline(2**20).removeprefix(b"\xef\xbb\xbf")
        is_whole = line.endswith(b"\n")
        has_ours = all(key in line for key in (b'"input"', b'"status"', b'"settings"'))
        if not (has_ours or (not is_whole and b'{"input"'.startswith(line[:8]))):
            raise Conflict(f"{path} exists, and is not torchsep's; move it away, or {ELSEWHERE}")

    def append(self, sources: Sequence[Path], entry: dict[str, Any]) -> None:
        """Append one whole line."""
        inputs = list(map(os.path.abspath, sources))
        line = json.dumps(
            {"input": inputs[0], **({"inputs": inputs} if inputs[1:] else {}), **entry}
        )
        with locked(self.lock), (self.folder / MANIFEST).open("ab+", 0) as file:
            end = file.seek(0, os.SEEK_END)
            file.seek(max(0, end - 1))
            data = (b"" if file.read(1) in (b"", b"\n") else b"\n") + line.encode() + b"\n"
            if file.write(data) != len(data):
                file.truncate(end)
                raise OSError("the manifest could not be written; is the disk full?")


class Status(NamedTuple):
    is_done: bool
    restores: bool = False  # the same result was finished before
    edited: tuple[Path, ...] = ()


class Store(ExitStack):
    """It is written to within its context, by any number of threads and processes."""

    def __init__(self, root: Path, rule: Rule, keeps_manifest: bool = True) -> None:
        super().__init__()
        if root.exists() and not root.is_dir():
            raise ValueError(f"the output {root} is a file, and must be a folder")
        self.root, self.rule, self._private = root, rule, root / ".torchsep"
        self._manifest = Manifest(root, self._private / "manifest.lock") if keeps_manifest else None
        self._workspace = self._private / "partial" / uuid.uuid4().hex

    def __enter__(self) -> "Store":
        """Take a workspace, which stays locked, and clear those that killed runs have left."""
        if self._manifest:
            self._manifest.check()
        try:
            for name in ("locks", "partial", "parts"):
                (self._private / name).mkdir(parents=True, exist_ok=True)
            with locked(self._private / "locks" / "workspaces"):
                for other in self._workspace.parent.iterdir():
                    if not is_held(other / "lock"):
                        shutil.rmtree(other, ignore_errors=True)
                self._workspace.mkdir()
                self.callback(shutil.rmtree, self._workspace, ignore_errors=True)
                self.enter_context(locked(self._workspace / "lock"))
            (self._workspace / "probe").write_bytes(b"0")
            if not os.access(self.root, os.W_OK):
                raise PermissionError(13, "Permission denied")
        except OSError as error:
            self.close()
            cause = f"the output folder {self.root} cannot be written ({error.strerror})"
            raise ValueError(cause) from error
        return self

    def record(self, name: Path, folder: Path | None = None) -> Record:
        return Record.load(self._private / f"{_key(name)}.json", self.root / (folder or name))

    def is_output(self, file: Path) -> bool:
        path, root = file.parent.resolve() / file.name, self.root.resolve()
        return any(
            path.relative_to(folder).as_posix() in self.record(folder.relative_to(root)).files
            for folder in path.parents[:2]
            if folder.is_relative_to(root)
        )

    def status(self, result: Result) -> Status:
        """Say whether a result is up to date. Raises `Conflict` if it could not be written."""

        def looked_up() -> Status:
            record = self.record(result.name, result.folder)
            if not (status := self._status(result, record)).is_done:
                expected, folder = dict.fromkeys(result.expected), self.root / result.folder
                self.rule.writes(folder, record, result.step, expected, status.restores)
            return status

        with suppress(Conflict, FileNotFoundError):  # another run may be moving it into place
            return looked_up()
        with self._changing(result):
            return looked_up()

    def _status(self, result: Result, record: Record) -> Status:
        folder, rule, step = self.root / result.folder, self.rule, record.steps.get(result.step)
        if step is None:
            return Status(rule.as_gss and not rule.overwrite and (self.root / result.name).exists())
        # A later step may have rewritten a file of the main one, but not the other way round.
        own = [name for name in step.outputs if record.files[name].step == result.step]
        counted = step.outputs if result.step == MAIN else own
        present = [name for name in counted if (folder / name).exists()]
        if not step.complete:
            return Status(False)
        if cause := self._difference(result, step):
            if present and not (rule.overwrite or result.follows):
                raise Conflict(f"{folder} holds a {result.step} {cause}; {rule.remedy}")
            return Status(False)
        n_trusted = 3 if rule.overwrite else 2  # moving a file changes its ctime
        ours = (name for name in own if not rule.is_input(folder / name))
        states = {folder / name: record.state_of(folder, name, n_trusted) for name in ours}
        edited = tuple(path for path, state in states.items() if state is State.EDITED)
        # An earlier release may have written fewer files.
        lacking = (
            n for n in result.expected if n not in record.files and not (folder / n).exists()
        )
        is_short = result.step != MAIN and any(lacking)
        is_doubtful = is_short or edited or State.UNPROVEN in states.values()
        is_forced = rule.overwrite and (rule.as_gss or is_doubtful)
        return Status(0 < len(present) == len(step.outputs) and not is_forced, True, edited)

    def _difference(self, result: Result, step: Step) -> str | None:
        if step.command != self.rule.command:
            return f"made by `{step.command}`"
        if changed := result.description.changed_since(step.settings, step.defaulted):
            return f"made with other settings ({', '.join(changed[:4])})"
        if not step.input or step.input["stamp"] == list(result.stamp):
            return None
        is_same = step.input["sha256"] == input_hash(result.sources)
        return None if is_same else "of another input, or of this one before it changed"

    def staging(self) -> Path:
        """Make an empty folder to write a result in."""
        (folder := self._workspace / uuid.uuid4().hex).mkdir()
        return folder

    def commit(self, result: Result, staged: Path, entry: dict[str, Any]) -> list[str]:
        """Move a staged result into place. Returns what the user must hear of their files."""
        hashes, command, read = synced_hashes(staged), self.rule.command, {}
        if result.sources and result.step == MAIN:
            read = {"stamp": list(result.stamp), "sha256": input_hash(result.sources)}
        if stamp(*result.sources) != list(result.stamp):
            raise ValueError(CHANGED_MEANWHILE)
        with self._changing(result):
            record, folder = self.record(result.name, result.folder), self.root / result.folder
            if (status := self._status(result, record)).is_done:  # by another run, meanwhile
                return []
            if result.step != MAIN and MAIN not in record.steps:
                raise ValueError(f"the record of {folder} was removed meanwhile")
            changes = self.rule.changes(folder, record, result.step, hashes, status.restores)
            if not status.restores:
                added_to = record.steps if result.step != MAIN else {}
                record.steps = {
                    name: step for name, step in added_to.items() if name != result.step
                }
            for name in changes.written:
                record.pending[name] = Output(
                    command, result.step, stamp(staged / name), hashes[name]
                )
            self._save(result, record)
            _apply(changes, staged, folder, record)
            ours = [n for n in hashes if n in record.files and not self.rule.is_input(folder / n)]
            settings, defaulted = result.description.settings, sorted(result.description.defaulted)
            known = {key: value for key, value in entry.items() if key != "outputs"}
            is_complete = entry.get("status") != "failed"
            step = Step(command, settings, defaulted, read, ours, is_complete, known)
            record.steps[result.step] = step
            if entry:
                self.log(result, entry, record)
            self._save(result, record)
        return changes.warnings

    def log(self, result: Result, entry: dict[str, Any], record: Record | None = None) -> None:
        """Add a line to the manifest. An added step's line repeats the main result's."""
        if self._manifest is None:
            return
        settings = result.description.settings
        main = (record or self.record(result.name)).steps.get(MAIN) if result.step != MAIN else None
        if main is not None:
            folder, settings = (self.root / result.folder).absolute(), main.settings
            outputs = [*(str(folder / n) for n in sorted(main.outputs)), *entry.get("outputs", ())]
            warning = "; ".join(filter(None, (main.entry.get("warning"), entry.get("warning"))))
            entry = main.entry | entry | {"outputs": outputs, "warning": warning or None}
        self._manifest.append(result.sources, entry | {"settings": settings})

    def assembling(self, result: Result, waits: Callable[[], None]) -> AbstractContextManager[None]:
        """Lock a result's parts against other runs. `waits` is called if one has them."""
        if is_held(lock := self._private / "locks" / _key(result.name)):
            waits()
        return locked(lock)

    def part_files(self, result: Result, layout: Sequence[int]) -> list[Path]:
        """Say where a result's parts wait. Parts from other settings or inputs are cleared.

        The `layout` is their count, and anything else that their spans depend on.
        """
        folder = self._folder_of_parts(result, layout)
        for other in self._part_folders(result):
            if other != folder:
                shutil.rmtree(other, ignore_errors=True)
        return [folder / str(index) for index in range(layout[0])]

    def save_part(self, result: Result, file: Path, data: bytes) -> None:
        file.parent.mkdir(exist_ok=True)
        file.with_name(f"of-{result.step}").touch()
        save_whole(file, data, self._workspace, syncs=False)

    def clear_parts(self, result: Result, layout: Sequence[int]) -> None:
        """Remove the parts of a finished step, but not those that another step has begun."""
        own = self._folder_of_parts(result, layout).name
        for folder in self._part_folders(result):
            if folder.name.startswith(own) or (folder / f"of-{result.step}").exists():
                shutil.rmtree(folder, ignore_errors=True)

    def _folder_of_parts(self, result: Result, layout: Sequence[int]) -> Path:
        made_from = json.dumps([result.description.settings, result.stamp, *layout])
        return self._private / "parts" / f"{_key(result.name)}.{_key(Path(made_from))}"

    def _part_folders(self, result: Result) -> list[Path]:
        return list((self._private / "parts").glob(f"{_key(result.name)}.*"))

    def _changing(self, result: Result) -> AbstractContextManager[None]:
        """Lock a record and its files. Results share sixteen locks, so that few files are left."""
        return locked(self._private / "locks" / _key(result.name)[0])

    def _save(self, result: Result, record: Record) -> None:
        record.save(self._private / f"{_key(result.name)}.json", self._workspace)


def save_files(files: Mapping[Path, bytes], rule: Rule) -> list[str]:
    """Write files that have no input to be compared with. If one may not be written, none is."""
    with ExitStack() as stack:
        stores = {folder: Store(folder, rule, False) for folder in {p.parent for p in files}}
        results = {}
        for path, data in files.items():
            sha256, name = hashlib.sha256(data).hexdigest(), Path(path.name)
            results[path] = Result(
                name, Description({"sha256": sha256}), is_file=True, follows=True
            )
            record = stores[path.parent].record(name, Path())
            rule.writes(path.parent, record, MAIN, {path.name: sha256}, restores=False)
        warnings = []
        for store in stores.values():
            stack.enter_context(store)
        for path, data in files.items():
            (staged := stores[path.parent].staging()).joinpath(path.name).write_bytes(data)
            warnings += stores[path.parent].commit(results[path], staged, {})
        return warnings


def _apply(changes: Changes, staged: Path, folder: Path, record: Record) -> None:
    """Move each file by itself, since the folder may hold the user's own too."""
    for name in changes.deleted:
        (folder / name).unlink()
        del record.files[name]
    for name in changes.written:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (staged / name).replace(folder / name)
        record.files[name] = replace(record.pending.pop(name), stamp=stamp(folder / name))


def _key(name: Path) -> str:
    return hashlib.sha256(os.fsencode(name.as_posix())).hexdigest()[:32]
