"""What a result was made from, and whether that has changed."""

import hashlib
import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# Records of the first layout have no `defaulted`. These were the presets' values then, for the
# settings that had flags; every other setting of the algorithm could not be chosen.
_FLAGGED = "n_bases beta_extraction beta_detection beta_estimation mu window hop n_iterations"
_FLAGGED += " n_basis_iterations n_estimation_iterations max_delay"
_FIRST_PRESETS = {
    "paper": (35, 0.6, 0.3, 0.3, 0.1, 0.128, 0.064, 100, 2, 2, 0.006),
    "fast": (16, 0.75, 0.3, 0.75, 0.0, 0.256, 0.128, 1, 1, 1, 0.006),
    "balanced": (16, 0.75, 0.3, 0.5, 0.0, 0.256, 0.064, 2, 1, 1, 0.006),
    "best": (16, 0.75, 0.3, 0.5, 0.0, 0.256, 0.064, 2, 1, 1, 0.006),
}
_FIRST_CHOICES = {"preset", "n_sources", "speakers", "library", "seed", "format", "block", "report"}
# These switches are left out unless they are set, so that an earlier release's parts still fit.
RECORDED_IF_SET = {"all_tracks": None, "pad_start": None}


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

    def changed_since(self, record: Mapping[str, Any]) -> list[str]:
        then = record["settings"]
        defaulted = record["defaulted"] if "defaulted" in record else _first_defaulted(then)
        return [
            key
            for key, now in (RECORDED_IF_SET | self.settings).items()
            if then.get(key) != now
            and key not in self.added
            and not (key in self.defaulted and (key in defaulted or key not in then))
        ]


def _first_defaulted(settings: Mapping[str, Any]) -> set[str]:
    preset = dict(zip(_FLAGGED.split(), _FIRST_PRESETS[settings["preset"]], strict=True))
    preset["hop"] *= settings["window"] / preset["window"]  # a window alone kept the overlap
    chosen = {key for key, value in preset.items() if not math.isclose(settings[key], value)}
    return set(settings) - chosen - _FIRST_CHOICES


def fingerprint(*paths: Path) -> dict[str, Any]:
    stamps, digest = stamp(*paths), hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            while chunk := file.read(2**20):
                digest.update(chunk)
    return {"stamp": stamps, "sha256": digest.hexdigest()}


def stamp(*paths: Path) -> list[int]:
    found = map(Path.stat, paths)
    return [value for stat in found for value in (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)]
