"""Open what earlier releases stored: their pickles, and the records of their folders.

This is imported with the package, so it must not import torch.
"""

import math
import sys
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# The pickles of releases 0.1 and 0.2 name these classes by the modules that held them then.
# Each is an old module, a class, and the module that has the class now.
PICKLED_CLASSES = [
    ("algorithm.settings", "Settings", "separation.settings"),
    ("algorithm.meeting.settings", "MeetingSettings", "meeting.settings"),
    ("algorithm.channels.rig", "Rig", "rig.findings"),
    ("ops.stft", "Grid", "dsp.stft"),
    ("turns", "Turn", "dsp.times"),
    ("execution", "Compiler", "runtime.compiling"),
    ("runtime.replay", "Replayer", "runtime.compiling"),
]
_PRIVATE = "_compiler", "_library_grid", "_rows"

# Release 0.1 did not record what was defaulted. These were its presets' values for the settings
# that had flags; every other setting of the algorithm could not be chosen.
_FLAGGED = "n_bases beta_extraction beta_detection beta_estimation mu window hop n_iterations"
_FLAGGED += " n_basis_iterations n_estimation_iterations max_delay"
_FIRST_PRESETS = {
    "paper": (35, 0.6, 0.3, 0.3, 0.1, 0.128, 0.064, 100, 2, 2, 0.006),
    "fast": (16, 0.75, 0.3, 0.75, 0.0, 0.256, 0.128, 1, 1, 1, 0.006),
    "balanced": (16, 0.75, 0.3, 0.5, 0.0, 0.256, 0.064, 2, 1, 1, 0.006),
    "best": (16, 0.75, 0.3, 0.5, 0.0, 0.256, 0.064, 2, 1, 1, 0.006),
}
_FIRST_CHOICES = {"preset", "n_sources", "speakers", "library", "seed", "format", "block", "report"}


def register_pickled_classes() -> None:
    """Let pickle find those classes. An old module holds its class and nothing else."""
    for old, name, home in PICKLED_CLASSES:
        path = "torchsep"
        for part in old.split("."):
            path += f".{part}"
            if path != "torchsep.runtime":  # which is still a package
                sys.modules.setdefault(path, ModuleType(path))
        vars(sys.modules[path])["__getattr__"] = partial(_class_in, home, name)


def _class_in(home: str, name: str, wanted: str) -> Any:
    if wanted != name:
        raise AttributeError(wanted)
    return getattr(import_module(f"torchsep.{home}"), name)


def migrated_configuration(saved: dict[str, Any]) -> dict[str, Any]:
    """Bring the state of a pickled module, or the recipe of an exported one, up to date."""
    # Releases 0.1 and 0.2 kept these as private attributes, and saved objects for plain values.
    saved = {key.lstrip("_") if key in _PRIVATE else key: value for key, value in saved.items()}
    for name in ("settings", "library_grid"):
        if not isinstance(saved.get(name), dict | None):
            saved[name] = vars(saved[name])
    if not isinstance(saved.get("compiler"), dict | None):
        saved["compiler"] = saved["compiler"].options
    # Up to release 0.3, two other choices of an `Enhancer` implied these.
    if count := saved["settings"].get("n_band_iterations"):
        implied = {"lightweight": count <= 2, "own_microphones": saved["repair"]}
        saved["settings"] = implied | saved["settings"]
    return saved


def migrated_record(record: dict[str, Any]) -> dict[str, Any]:
    return record if "version" in record else _from_version_1(record)


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Releases 0.1 to 0.3 kept a result's fields at the top, and files' stamps but no hashes."""
    command, steps, files = record["settings"].get("command", "separate"), {}, {}
    for name, step in ({"result": record} | record.get("additions", {})).items():
        settings = step["settings"]
        steps[name] = {
            "command": command,
            "settings": settings,
            "defaulted": step["defaulted"] if "defaulted" in step else _first_defaulted(settings),
            "input": step.get("input", {}),
            "outputs": list(step["outputs"]),
            "complete": step["complete"],
            "entry": step.get("entry", {}),
        }
        for file, stamp in step["outputs"].items():
            files[file] = {"command": command, "step": name, "stamp": stamp, "sha256": None}
    return {"steps": steps, "files": files, "pending": {}}


def _first_defaulted(settings: Mapping[str, Any]) -> list[str]:
    preset = dict(zip(_FLAGGED.split(), _FIRST_PRESETS[settings["preset"]], strict=True))
    preset["hop"] *= settings["window"] / preset["window"]  # a window alone kept the overlap
    chosen = {key for key, value in preset.items() if not math.isclose(settings[key], value)}
    return sorted(set(settings) - chosen - _FIRST_CHOICES)
