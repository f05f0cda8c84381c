"""The values that steer a meeting's enhancement. docs/settings.md describes each."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from torchsep.runtime.limits import check_fields, checked_overrides


@dataclass(frozen=True)
class MeetingSettings:
    most_channels: int
    wpe_order: int  # taps times channels
    n_wpe_iterations: int
    n_iterations: int
    n_band_iterations: int
    mask_floor: float = 0.2
    context: float = 15.0
    dereverberate: bool = True
    noise_class: bool = True
    lightweight: bool = False  # fewer frames and bins, a shorter WPE, and no refitted masks
    own_microphones: bool = True  # a speaker who has one is taken from it, and not beamformed

    def __post_init__(self) -> None:
        check_fields(self, {"wpe_order", "n_wpe_iterations", "n_iterations", "n_band_iterations"})
        if self.most_channels < 2:
            raise ValueError(f"most_channels must be at least 2, found {self.most_channels}")
        if not 0 <= self.mask_floor <= 1:
            raise ValueError(f"mask_floor must be from 0 to 1, found {self.mask_floor}")
        if self.context < 0:
            raise ValueError(f"context is in seconds and must be at least 0, found {self.context}")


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
    def from_plain(cls, plain: dict[str, Any]) -> "EnhancerConfig":
        return replace(cls(**plain), settings=MeetingSettings(**plain["settings"]))


MEETING_PRESETS = {
    "fast": MeetingSettings(
        most_channels=8,
        wpe_order=40,
        n_wpe_iterations=2,
        n_iterations=4,
        n_band_iterations=2,
        lightweight=True,
    ),
    "balanced": MeetingSettings(
        most_channels=10, wpe_order=64, n_wpe_iterations=2, n_iterations=5, n_band_iterations=4
    ),
}


def meeting_settings_for(preset: str, overrides: dict[str, Any]) -> MeetingSettings:
    chosen = checked_overrides(MEETING_PRESETS, preset, overrides)
    return replace(MEETING_PRESETS[preset], **chosen)
