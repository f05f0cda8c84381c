"""All that decides a result, apart from tensors. Modules, operators and tasks hold one of these.

They are saved as plain values, which name no class that a later release could move.
"""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from torchsep.algorithm.meeting.settings import MeetingSettings
from torchsep.algorithm.settings import Settings
from torchsep.dsp.stft import Grid
from torchsep.runtime.compiling import Compiler


@dataclass(frozen=True)
class SeparatorConfig:
    """The arguments of a `Separator`. A new field needs a default, since saved modules lack it."""

    n_sources: int | None  # without the noise
    sample_rate: int
    settings: Settings
    preset: str = ""
    seed: int = 0
    noise: bool = False
    dereverberate: bool = False
    moving: bool = False
    repair: bool = True
    library_grid: Grid | None = None
    speakers: list[str] | None = None
    candidates: list[str] | None = None  # the speakers, or else all names in the library
    rows: list[int] | None = None  # of the speakers in the library's tensors
    compiler: Compiler | None = None

    def __post_init__(self) -> None:
        count = len(self.candidates or ())
        if count and not self.settings.voiceprints and count < (self.n_sources or 0):
            raise ValueError(
                f"the paper's detection needs a speaker for each of {self.n_sources} sources, "
                f"found {count} in the library; the other presets allow unknown ones"
            )

    def plain(self) -> dict[str, Any]:
        options = self.compiler and self.compiler.options
        return asdict(replace(self, compiler=None)) | {"compiler": options}

    @classmethod
    def taken_from(cls, saved: dict[str, Any]) -> "SeparatorConfig":
        return cls(**_taken(cls, saved, settings=Settings, library_grid=Grid, compiler=Compiler))


@dataclass(frozen=True)
class EnhancerConfig:
    """The arguments of an `Enhancer`."""

    sample_rate: int
    settings: MeetingSettings
    preset: str
    repair: bool
    candidates: list[str]  # the names in the library

    def plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def taken_from(cls, saved: dict[str, Any]) -> "EnhancerConfig":
        return cls(**_taken(cls, saved, settings=MeetingSettings))


def _taken(config: Any, saved: dict[str, Any], **nested: type) -> dict[str, Any]:
    """Pop a configuration's fields from what was saved, and make its `nested` objects again.

    Earlier releases saved those as objects, and some fields with a leading underscore.
    """
    names = {field.name for field in fields(config)}
    taken = {key.lstrip("_"): saved.pop(key) for key in list(saved) if key.lstrip("_") in names}
    for name, kind in nested.items():
        if isinstance(taken.get(name), dict):
            taken[name] = kind(**taken[name])
    return taken
