"""OUT/manifest.jsonl, which has a line for each attempt, and which all ranks share."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsep.corpus.locks import locked
from torchsep.corpus.replacing import ELSEWHERE, Conflict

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
