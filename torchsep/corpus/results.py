"""What a result is made from, and whether that has changed."""

import hashlib
import json
import threading
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

MAIN = "result"  # the step that the others, such as a transcript, are added to
CHANGED_MEANWHILE = "it changed during the run; run the command again"
# These switches are left out unless they are set, so that an earlier release's parts still fit.
RECORDED_IF_SET = {"all_tracks": None, "pad_start": None}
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


def hashes_in(folder: Path) -> dict[str, str]:
    """Hash the files under a folder, the long tracks of a meeting side by side."""
    paths = [path for path in folder.rglob("*") if path.is_file()]
    is_large = sum(path.stat().st_size for path in paths) > 2**25
    with ThreadPoolExecutor(4) as threads:
        hashes = list((threads.map if is_large else map)(content_hash, paths))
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
