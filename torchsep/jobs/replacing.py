"""The one rule for outputs.

A file is replaced or deleted only if torchsep wrote it, and its content is unchanged since.
Overwriting extends that to the edited outputs of the same command. An input is never replaced.
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchsep.jobs.records import MAIN, Record, State, content_hash

ELSEWHERE = "choose another place for the output"


class Conflict(ValueError):
    """A file or a result is in the way, and may not be replaced."""


@dataclass
class Changes:
    """What may be done to a folder, with names relative to it."""

    written: list[str] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class Rule:
    command: str
    overwrite: bool
    flag: str = "--overwrite"
    # As in gss, a file with no record counts as done, and overwriting makes every file again.
    as_gss: bool = False
    _inputs: dict[object, bool] = field(default_factory=dict)

    def protect(self, inputs: Iterable[Path | None], stand_in: bool = False) -> None:
        """Name the inputs. If they `stand_in` for an output of their name, that is left out."""
        for path in filter(None, inputs):
            with suppress(OSError, ValueError):
                self._inputs[_identity(path)] = stand_in

    def is_input(self, path: Path) -> bool:
        return path.exists() and _identity(path) in self._inputs

    def check_is_no_input(self, path: Path) -> None:
        if self.is_input(path):
            raise Conflict(f"the output would replace the input {path}; {ELSEWHERE}")

    def without_gss(self) -> "Rule":
        return replace(self, as_gss=False)

    @property
    def remedy(self) -> str:
        return f"pass {self.flag} to replace it, or {ELSEWHERE}"

    def writes(
        self, folder: Path, record: Record, step: str, new: Mapping[str, str | None], restores: bool
    ) -> Changes:
        """Decide which of a step's `new` files, with any hashes, go in. Raises a `Conflict`.

        A step that `restores` a result makes the same again, so it leaves edited files as they are.
        """
        changes = Changes()
        for name, sha256 in new.items():
            if self._may_write(folder, record, name, sha256, step, restores, changes.warnings):
                changes.written.append(name)
        return changes

    def changes(
        self, folder: Path, record: Record, step: str, new: Mapping[str, str | None], restores: bool
    ) -> Changes:
        """Decide also which of the earlier files go. A new main result outdates all of them."""
        changes = self.writes(folder, record, step, new, restores)
        outdates_all = step == MAIN and not restores
        for name, output in record.files.items():
            if name in new or not (outdates_all or output.step == step):
                continue
            if self.is_input(path := folder / name):
                continue
            state, is_own = record.state_of(folder, name), output.step == step
            if state is State.UNCHANGED:
                changes.deleted.append(name)
            elif state in (State.EDITED, State.UNPROVEN):
                if self.overwrite and is_own and output.command == self.command:
                    changes.deleted.append(name)
                    changes.warnings.append(f"deleted {path}, {_changed(state)}")
                else:
                    changes.warnings.append(f"kept {path} of the earlier result, {_changed(state)}")
        return changes

    def _may_write(
        self,
        folder: Path,
        record: Record,
        name: str,
        sha256: str | None,
        step: str,
        restores: bool,
        warnings: list[str],
    ) -> bool:
        if (path := folder / name).exists() and self._inputs.get(_identity(path)):
            warnings.append(f"kept {path} as it is, since it is an input")
            return False
        self.check_is_no_input(path)
        if (state := record.state_of(folder, name)) is State.MISSING:
            return True
        if state is State.FOREIGN:
            if path.is_file() and self.as_gss and self.overwrite:
                warnings.append(f"replaced {path}, of which there was no record")
                return True
            if path.is_file() and sha256 and sha256 == content_hash(path):
                return False
            cause = "and torchsep has no record of writing it"
            raise Conflict(f"{path} exists, {cause}; move it away, or {ELSEWHERE}")
        output = record.files[name]
        if restores and step == MAIN and output.step != MAIN:  # such as turns.json, with its words
            return False
        if state is State.UNCHANGED:
            return True
        if output.command != self.command:
            cause = f"is an output of `{output.command}`, {_changed(state)}"
            raise Conflict(f"{path} {cause}; move it away, or {ELSEWHERE}")
        if self.overwrite:
            warnings.append(f"replaced {path}, {_changed(state)}")
            return True
        if restores:
            if state is State.EDITED:
                warnings.append(f"kept {path}, {_changed(state)}")
            return False
        if state is State.UNPROVEN and step != MAIN:  # its size is all that there is to go by
            return True
        raise Conflict(f"{path} is in the way, {_changed(state)}; {self.remedy}")


def _changed(state: State) -> str:
    verb = "was changed" if state is State.EDITED else "may have been changed"
    return f"which {verb} since torchsep wrote it"


def _identity(path: Path) -> object:
    """Tell a file under any of its names."""
    stat = path.stat()
    return (stat.st_dev, stat.st_ino) if stat.st_ino else os.path.realpath(path)
