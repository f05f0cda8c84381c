"""What `Separator.separate` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsep.dsp.stft import Grid


def source_labels(speakers: Sequence[str | None] | None, n_sources: int) -> list[str]:
    names = speakers or [None] * n_sources
    return [name or f"source_{number}" for number, name in enumerate(names, 1)]


@dataclass(frozen=True)
class Model:
    """The local Gaussian model of the last stage. Pass it as `model=` to initialise another call.

    With `noise=True` the noise is one more source, the last.

    Args:
        variances: (..., source, freq, frame), relative to the mixture's mean power.
        spatial_covariances: complex (..., source, freq, channel, channel).
        bases: (..., source, freq, basis); None if a `source_model` replaced the NMF.
        activations: (..., source, basis, frame); likewise.
        grid: of the frequencies and frames.
    """

    variances: Tensor = field(repr=False)
    spatial_covariances: Tensor = field(repr=False)
    bases: Tensor | None = field(repr=False)
    activations: Tensor | None = field(repr=False)
    grid: Grid


@dataclass(frozen=True)
class Separation:
    """All that `Separator.separate` finds. The leading axes are those of the batch.

    Args:
        images: (..., source, channel, time), in the caller's channels, timing and level.
        sample_rate: in Hz.
        delays: each source's TDOAs (..., source, channel), in seconds after channel 0.
        model: the parameters that were fitted.
        speakers: with a library, a name for each image, or None for an unknown voice. The lists
            are nested like the batch.
        candidates: the speakers that were scored.
        score_history: their scores (..., source, candidate, detection).
        costs: with `costs=True`, the negative log-likelihood (..., iteration).
        rig: a `Rig`, nested like the batch: what was found of the channels, and repaired.
        noise: with `noise=True`, the noise (..., channel, time).
        moving: whether the sources were followed as they moved, nested like the batch.
        advice: likewise; None, or the option that would take out strong noise or echo.
    """

    images: Tensor
    sample_rate: int
    delays: Tensor
    model: Model
    speakers: list[Any] | None = None
    candidates: list[str] | None = None
    score_history: Tensor | None = None
    costs: Tensor | None = None
    rig: Any = None
    noise: Tensor | None = None
    moving: Any = None
    advice: Any = None

    @property
    def n_sources(self) -> int:
        """The number of sources, without the noise."""
        return self.images.shape[-3]

    @property
    def scores(self) -> Tensor | None:
        """The last scores, (..., source, candidate)."""
        return None if self.score_history is None else self.score_history[..., -1]

    def __repr__(self) -> str:
        shape, rate = tuple(self.images.shape), self.sample_rate
        advice = f", advice={self.advice!r}" if isinstance(self.advice, str) else ""
        return f"Separation(images={shape}, sample_rate={rate}, speakers={self.speakers}{advice})"

    def _repr_html_(self) -> str | None:
        """Show players in a notebook, for one mixture."""
        from torchsep.io.pages import playable, render

        if self.images.ndim > 3:
            return None
        return render("players", sounds=playable(*self.labelled(), self.sample_rate))

    def labelled(self) -> tuple[list[str], Tensor]:
        """Label one mixture's images, and its noise if there is any.

        Returns:
            The labels, and the audio (label, channel, time) with the noise last.
        """
        labels = source_labels(self.speakers, self.n_sources)
        if self.noise is None:
            return labels, self.images
        return [*labels, "noise"], torch.cat([self.images, self.noise[None]])
