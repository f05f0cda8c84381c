"""The values that steer the separation, and their presets. docs/settings.md describes each."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from torchsep.runtime.limits import (
    check_fields,
    check_integer,
    check_number,
    check_window,
    checked_overrides,
)


@dataclass(frozen=True)
class Settings:
    window: float
    hop: float
    n_bases: int
    beta_extraction: float
    beta_detection: float
    beta_estimation: float
    mu: float
    n_iterations: int
    n_basis_iterations: int
    n_estimation_iterations: int
    n_first_iterations: int
    n_free_iterations: int
    smoothing: bool
    pool_channels: bool
    voiceprints: bool
    n_passes: int
    n_cluster_iterations: int
    stages: tuple[float, ...]
    n_averaged: int
    runs: tuple[float, ...]
    array_scale: float
    max_delay: float = 0.006
    grad_iterations: int = 2
    low_band: float = 0.0
    most_channels: int = 16
    anchors: bool = False
    n_searches: int = 1
    n_late_iterations: int = 0
    late_band: float = 1200.0
    most_stacked: int = 4
    postfilter: bool = False

    def __post_init__(self) -> None:
        check_fields(self, _AT_LEAST_ONE)
        for name, scales in (("stages", self.stages), ("runs", self.runs)):
            if not isinstance(scales, tuple | list) or not scales:
                raise TypeError(f"{name} must be a tuple of window multiples, found {scales!r}")
            object.__setattr__(self, name, tuple(scales))
            for scale in scales:
                check_number(f"each of {name}", scale)
        for factors in product(self.stages, self.runs, (1, self.array_scale)):
            check_window(self.window * math.prod(factors), self.hop * math.prod(factors))
        if not 0 <= self.mu <= 1:
            raise ValueError(f"mu must be from 0 to 1, found {self.mu}")
        if self.max_delay <= 0:
            raise ValueError(
                f"max_delay must be a positive time in seconds, found {self.max_delay}"
            )
        if self.low_band and self.low_band < 500:
            raise ValueError(
                f"low_band is in Hz and must be 0 or at least 500, found {self.low_band}"
            )
        check_integer("n_searches", self.n_searches, 1, 4)
        if self.late_band < 200:
            raise ValueError(f"late_band is in Hz and must be at least 200, found {self.late_band}")
        if self.smoothing and self.pool_channels:
            raise ValueError("smoothing needs each channel's power: pass pool_channels=False too")

    def for_channels(self, n_channels: int) -> "Settings":
        """Shorten the window for a large array, whose covariances need more frames to fit."""
        scale = self.array_scale if n_channels > 4 else 1.0
        return replace(self, window=self.window * scale, hop=self.hop * scale, array_scale=1.0)

    def scaled(self, scale: float) -> "Settings":
        """Give the settings of one of the `runs`."""
        return replace(self, window=self.window * scale, hop=self.hop * scale, runs=(1.0,))

    def coarser(self) -> "Settings":
        """Give what comes before the last stage three quarters of the frames, if they are dense."""
        overlap = round(self.window / self.hop)
        return replace(self, hop=self.window / round(0.75 * overlap)) if overlap > 3 else self

    def opening(self) -> "Settings":
        """Keep all stages but the last. On the low band, fewer bases and iterations do."""
        return replace(
            self.coarser(),
            stages=self.stages[:-1],
            n_averaged=1,
            n_bases=-(-2 * self.n_bases // 3),
            n_iterations=-(-2 * self.n_iterations // 3),
        )

    def closing(self) -> "Settings":
        """Keep the last stage alone. After stages on the low band, half the iterations do."""
        return replace(
            self,
            stages=self.stages[-1:],
            n_averaged=1,
            n_first_iterations=-(-self.n_first_iterations // 2),
            n_iterations=self.n_iterations // 2,
            n_free_iterations=-(-self.n_free_iterations // 2),
        )


_AT_LEAST_ONE = {"n_bases", "n_first_iterations", "n_averaged"}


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
    n_cluster_iterations=4,
    stages=(0.5, 1.5, 1.0),
    n_averaged=2,
    array_scale=0.75,
    low_band=2250.0,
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
        n_bases=8,
        anchors=False,
        n_first_iterations=1,
        n_cluster_iterations=3,
        stages=(1.0,),
        n_averaged=1,
    ),
    "balanced": _BALANCED,
    "best": replace(
        _BALANCED,
        n_passes=3,
        n_iterations=4,
        n_cluster_iterations=5,
        low_band=3000.0,
        runs=(2.0, 0.5, 1.0),
        n_searches=2,
        n_late_iterations=16,
        most_stacked=6,
        postfilter=True,
    ),
}
# With `noise` or `dereverberate`, the model of late reverberation replaces the opening stages.
_IN_HARD_ROOMS = PRESETS | {
    "balanced": replace(_BALANCED.closing(), n_searches=2, n_late_iterations=8, postfilter=True)
}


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
        if overrides.get("smoothing") or overrides.get("pool_channels") is False:
            raise ValueError("moving=True needs smoothing=False and pool_channels=True")
        overrides = overrides | {"pool_channels": True, "smoothing": False}
    if has_network:  # it is built for one grid, and has the last word on the variances
        one_grid = {"stages": (1.0,), "runs": (1.0,), "array_scale": 1.0}
        unrefined = {"n_free_iterations": 0, "n_late_iterations": 0, "postfilter": False}
        overrides = one_grid | unrefined | overrides
    chosen = checked_overrides(PRESETS, preset, overrides)
    base = preset_for(preset, is_hard_room and not has_network, is_moving)
    if has_network:
        chosen.setdefault("n_iterations", max(1, base.n_iterations))
    if isinstance(chosen.get("window"), int | float):
        chosen.setdefault("array_scale", 1.0)
        chosen.setdefault("hop", chosen["window"] * base.hop / base.window)
    if chosen.get("smoothing"):
        chosen.setdefault("pool_channels", False)
    return replace(base, **chosen)
