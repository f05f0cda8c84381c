"""Files that are made from a finished result and added to its folder, such as a transcript.

Each kind has its settings and files in the result's record, so it is made, resumed and replaced
without the result. Making the result again removes them all.
"""

from collections.abc import Sequence
from pathlib import Path

from torchsep.corpus.records import Description, stamp
from torchsep.corpus.store import REPLACE, Conflict, Record, Store, files_of, names_in


class Additions(Store):
    """A store for one `kind` of addition to the results of another."""

    follows_settings = False  # whether other settings make it again, with no need to overwrite

    def __init__(self, results: Store, kind: str, description: Description) -> None:
        super().__init__(results.root, description, results.overwrite)
        self.results, self.kind = results, kind

    def fingerprint(self, sources: Sequence[Path]) -> Record:
        return {}

    def result(self, name: Path) -> Record:
        """Give the record of the result that is added to."""
        if (record := self.record(name)) is None:
            raise ValueError(f"the record of {self.root / name} was removed meanwhile")
        return record

    def addition(self, name: Path) -> Record | None:
        """Give the record of what was added to a result, if that was finished."""
        addition = self.result(name).get("additions", {}).get(self.kind)
        return addition if addition and addition["complete"] else None

    def is_done(self, name: Path, sources: Sequence[Path]) -> bool:
        if (addition := self.addition(name)) is None:
            return False
        changed = self.described(name).changed_since(addition)
        if changed and not self.follows_settings:
            cause = f"made with other settings ({', '.join(changed)})"
        elif self.were_changed(name, addition["outputs"]):
            cause = "that was changed since"
        else:
            paths = (self.root / name / file for file in addition["outputs"])
            return not changed and all(map(Path.exists, paths))
        if self.overwrite:
            return False
        raise Conflict(f"{self.root / name} holds a {self.kind} {cause}; {REPLACE}")

    def commit(
        self, name: Path, staged: Path, sources: Sequence[Path], read: Record, entry: Record
    ) -> None:
        """Move the files into place, each in one step, since one may replace the result's own."""
        record, folder, described = self.result(name), self.root / name, self.described(name)
        outputs, ours = {file: stamp(staged / file) for file in names_in(staged)}, files_of(record)
        for file in outputs:
            if (folder / file).exists() and file not in ours and not self.overwrite:
                raise Conflict(f"{folder / file} exists; {REPLACE}")
        additions = record.setdefault("additions", {})
        before = additions.get(self.kind, {}).get("outputs", {})
        addition = {"settings": described.settings, "defaulted": sorted(described.defaulted)}
        additions[self.kind] = addition | {"outputs": before | outputs, "complete": False}
        self.write_record(name, record)
        for file in before.keys() - outputs.keys():
            (folder / file).unlink(missing_ok=True)
        for file in outputs:
            (folder / file).parent.mkdir(exist_ok=True)
            (staged / file).replace(folder / file)
        self.log(name, sources, entry)
        additions[self.kind] = addition | {"outputs": outputs, "complete": True}
        self.write_record(name, record)

    def log(self, name: Path, sources: Sequence[Path], entry: Record) -> None:
        """Repeat what is known of the result, since an input's last line is the current one."""
        record, folder = self.record(name) or {}, (self.root / name).absolute()
        known = record.get("entry", {})
        own = [str(folder / file) for file in sorted(record.get("outputs", ()))]
        warnings = filter(None, (known.get("warning"), entry.get("warning")))
        both = {
            "outputs": [*own, *entry.get("outputs", ())],
            "warning": "; ".join(warnings) or None,
        }
        self.results.log(name, sources, known | entry | both)
