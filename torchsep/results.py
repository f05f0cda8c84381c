"""What `Separator.separate` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsep.ops.stft import Grid


def source_labels(speakers: Sequence[str | None] | None, n_sources: int) -> list[str]:
    names = speakers or [None] * n_sources
    return [name or f"source_{number}" for number, name in enumerate(names, 1)]


@dataclass(frozen=True)
class Model:
    """The local Gaussian model of the last stage. Pass it as `model=` to start another call.

    Variances are relative to the mixture's mean power. `bases` and `activations` are None when a
    `source_model` replaced the NMF. With `noise=True` the noise is one more source, the last.
    """

    variances: Tensor = field(repr=False)  # (..., source, freq, frame)
    spatial_covariances: Tensor = field(repr=False)  # complex (..., source, freq, channel, channel)
    bases: Tensor | None = field(repr=False)  # (..., source, freq, basis)
    activations: Tensor | None = field(repr=False)  # (..., source, basis, frame)
    grid: Grid


@dataclass(frozen=True)
class Separation:
    images: Tensor  # (..., source, channel, time)
    sample_rate: int
    delays: Tensor  # (..., source, channel), in seconds after channel 0
    model: Model
    # A name, or None if unknown, for each image; nested like the batch. None when blind.
    speakers: list[Any] | None = None
    # The speakers that were scored, and their scores (..., source, candidate, detection).
    candidates: list[str] | None = None
    score_history: Tensor | None = None
    costs: Tensor | None = None  # (..., iteration), with `separate(..., costs=True)`
    rig: Any = None  # a `Rig`, nested like the batch: what was found of the channels, and done
    noise: Tensor | None = None  # (..., channel, time), with `noise=True`

    @property
    def n_sources(self) -> int:
        return self.images.shape[-3]

    @property
    def scores(self) -> Tensor | None:
        """The last scores, (..., source, candidate)."""
        return None if self.score_history is None else self.score_history[..., -1]

    def __repr__(self) -> str:
        shape, rate = tuple(self.images.shape), self.sample_rate
        return f"Separation(images={shape}, sample_rate={rate}, speakers={self.speakers})"

    def _repr_html_(self) -> str | None:
        """Show players in a notebook, for one mixture."""
        from torchsep.pages.players import players

        if self.images.ndim > 3:
            return None
        return players(*self.labelled(), self.sample_rate)

    def labelled(self) -> tuple[list[str], Tensor]:
        """One mixture's images and then its noise, with a label for each."""
        labels = source_labels(self.speakers, self.n_sources)
        if self.noise is None:
            return labels, self.images
        return [*labels, "noise"], torch.cat([self.images, self.noise[None]])
