"""Module names of earlier releases. Saved separators name them, and so may programs."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each earlier module, and the modules that now hold what it did.
MOVED = {
    "checks": ["arguments.checks"],
    "devices": ["runtime.devices", "runtime.timing"],
    "execution": ["runtime.compiling", "runtime.precision", "runtime.heap"],
    "heap": ["runtime.heap"],
    "limits": ["runtime.limits"],
    "players": ["pages.players", "results"],
    "presets": ["arguments.presets"],
    "report": ["pages.report"],
    "starts": ["arguments.guides"],
    "streaming": ["pipelines.stream"],
    **{
        f"algorithm.{name}": [f"algorithm.initialisation.{name}"]
        for name in ("counting", "directions", "soft_masks")
    },
    **{
        f"algorithm.{name}": [f"algorithm.model.{name}"]
        for name in (
            "bases",
            "blend",
            "loop",
            "one_channel",
            "posterior",
            "source_models",
            "voices",
        )
    },
}


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "torchsep" and rest in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.partition(".")[2]]:
            held = vars(import_module(f"torchsep.{home}"))
            vars(module).update({key: held[key] for key in held if not key.startswith("__")})


def keep_importable() -> None:
    sys.meta_path.append(_Finder())
