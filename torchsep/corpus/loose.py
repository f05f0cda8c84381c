"""An output folder with no records, where a file that exists is done."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchsep.corpus.records import Description
from torchsep.corpus.store import Record, Store


class LooseStore(Store):
    def __init__(self, root: Path, overwrite: bool) -> None:
        super().__init__(root, Description({}), overwrite)
        self._private = root
        self.files: dict[Path, list[Path]] = {}  # of each job, relative to the root

    def is_done(self, name: Path, sources: Sequence[Path]) -> bool:
        return not self.overwrite and all((self.root / file).exists() for file in self.files[name])

    def fingerprint(self, sources: Sequence[Path]) -> Record:
        return {}

    @contextmanager
    def staging(self, name: Path) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.root) as folder:
            yield Path(folder)

    def commit(
        self, name: Path, staged: Path, sources: Sequence[Path], read: Record, entry: Record
    ) -> None:
        for file in (self.root / output for output in self.files[name]):
            if (staged / file.name).exists() and (self.overwrite or not file.exists()):
                file.parent.mkdir(exist_ok=True)
                (staged / file.name).replace(file)

    def log(self, name: Path, sources: Sequence[Path], entry: Record) -> None:
        """Do nothing, since there is no manifest of attempts."""
