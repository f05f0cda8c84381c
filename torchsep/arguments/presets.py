"""The presets. Each is a set of values for the one algorithm; docs/settings.md lists them."""

from dataclasses import fields, replace
from typing import Any

from torchsep.algorithm.meeting.settings import MeetingSettings
from torchsep.algorithm.settings import Settings

_PAPER = Settings(
    window=0.128,
    hop=0.064,
    n_bases=35,
    beta_extraction=0.6,
    beta_detection=0.3,
    beta_estimation=0.3,
    mu=0.1,
    n_iterations=100,
    n_basis_iterations=2,
    n_estimation_iterations=2,
    n_first_iterations=20,
    n_free_iterations=0,
    smoothing=True,
    pool_channels=False,
    voiceprints=False,
    n_passes=0,
    n_cluster_iterations=6,
    stages=(1.0,),
    n_averaged=1,
    runs=(1.0,),
    array_scale=1.0,
)
_BALANCED = replace(
    _PAPER,
    window=0.256,
    hop=0.256 / 3,
    n_bases=24,
    beta_extraction=0.5,
    beta_estimation=0.5,
    mu=0.0,
    n_iterations=3,
    n_basis_iterations=1,
    n_estimation_iterations=1,
    n_first_iterations=6,
    n_free_iterations=1,
    smoothing=False,
    pool_channels=True,
    voiceprints=True,
    n_passes=2,
    n_cluster_iterations=5,
    stages=(0.5, 1.5, 1.0),
    n_averaged=2,
    array_scale=0.75,
    low_band=3000.0,
    most_channels=4,
    anchors=True,
)
PRESETS = {
    "paper": _PAPER,
    "fast": replace(
        _BALANCED,
        hop=0.128,
        beta_estimation=0.75,
        n_iterations=0,
        n_bases=16,
        anchors=False,
        n_first_iterations=1,
        n_cluster_iterations=3,
        stages=(1.0,),
        n_averaged=1,
    ),
    "balanced": _BALANCED,
    "best": replace(
        _BALANCED,
        hop=0.064,
        n_passes=3,
        n_iterations=4,
        runs=(2.0, 1.5, 0.75, 0.5, 1.0),
        n_searches=2,
        n_late_iterations=16,
        most_stacked=6,
    ),
}
# With `noise` or `dereverberate`, the model of late reverberation replaces the opening stages.
_IN_HARD_ROOMS = PRESETS | {
    "balanced": replace(_BALANCED.closing(), n_searches=2, n_late_iterations=8)
}
DEFAULT_PRESET = "balanced"
DEFAULT_MODEL = "openai/whisper-large-v3-turbo"  # docs/transcripts.md says why


MEETING_PRESETS = {
    "fast": MeetingSettings(
        most_channels=8, wpe_order=40, n_wpe_iterations=2, n_iterations=4, n_band_iterations=2
    ),
    "balanced": MeetingSettings(
        most_channels=10, wpe_order=64, n_wpe_iterations=2, n_iterations=5, n_band_iterations=4
    ),
}


def _chosen(presets: dict[str, Any], preset: str, overrides: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(preset, str) or preset not in presets:
        raise ValueError(f"preset must be one of {', '.join(presets)}, found {preset!r}")
    names = [field.name for field in fields(presets[preset])]
    if unknown := [name for name in overrides if name not in names]:
        raise TypeError(f"unknown setting {unknown[0]!r}; the settings are {', '.join(names)}")
    return {name: value for name, value in overrides.items() if value is not None}


def meeting_settings_for(preset: str, overrides: dict[str, Any]) -> MeetingSettings:
    chosen = _chosen(MEETING_PRESETS, preset, overrides)
    return replace(MEETING_PRESETS[preset], **chosen)


def preset_for(name: str, is_hard_room: bool, is_moving: bool) -> Settings:
    """Look a preset up. Late reverberation is not modelled for sources that move."""
    return (_IN_HARD_ROOMS if is_hard_room and not is_moving else PRESETS)[name]


def settings_for(
    preset: str,
    overrides: dict[str, Any],
    is_moving: bool = False,
    has_network: bool = False,
    is_hard_room: bool = False,
) -> Settings:
    if is_moving:  # covariances by block need one plane for each source
        overrides = overrides | {"pool_channels": True, "smoothing": False}
    if has_network:  # it is built for one grid, and has the last word on the variances
        one_grid = {"stages": (1.0,), "runs": (1.0,), "array_scale": 1.0}
        overrides = one_grid | {"n_free_iterations": 0, "n_late_iterations": 0} | overrides
    chosen = _chosen(PRESETS, preset, overrides)
    base = preset_for(preset, is_hard_room and not has_network, is_moving)
    if has_network:
        chosen.setdefault("n_iterations", max(1, base.n_iterations))
    if isinstance(chosen.get("window"), int | float):
        chosen.setdefault("array_scale", 1.0)
        chosen.setdefault("hop", chosen["window"] * base.hop / base.window)
    if chosen.get("smoothing"):
        chosen.setdefault("pool_channels", False)
    return replace(base, **chosen)
