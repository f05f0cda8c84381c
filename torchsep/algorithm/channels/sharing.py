"""Images for the sound that the method could not use, where some channels are out."""

from collections.abc import Collection

import torch
from torch import Tensor

from torchsep.algorithm.model.one_channel import by_example
from torchsep.algorithm.settings import Settings
from torchsep.dsp.stft import Grid, istft, stft, total_power
from torchsep.dsp.times import Span

WINDOW, FADE = 0.128, 0.02  # seconds


def shared_like(audio: Tensor, images: Tensor, sample_rate: int) -> Tensor:
    """Share (channel, time) among the sources as their images in other channels are shared."""
    grid = Grid.from_seconds(sample_rate, WINDOW, WINDOW / 4)
    powers = total_power(images / images.abs().max().clamp_min(1e-37), grid) + 1e-12
    masks = powers / powers.sum(0)
    return istft(masks[:, None] * stft(audio, grid), grid, audio.shape[-1])


def filled(
    images: Tensor,
    mixture: Tensor,
    gaps: Collection[Span],
    examples: Tensor | None,
    sample_rate: int,
    settings: Settings,
) -> Tensor:
    """Separate the gaps by the sources' voices, of which (source, 1, time) are `examples`.

    Without any, the sound is shared equally. The fades lie outside the gaps.
    """
    times, fade = torch.arange(mixture.shape[-1]), FADE * sample_rate
    share = torch.zeros(len(times))
    for start, stop, _ in gaps:
        share = share.maximum(1 + torch.minimum(times - start, stop - 1 - times) / fade)
    share = share.clamp_max(1).to(mixture.device)
    for channel, audio in enumerate(mixture.to(torch.promote_types(mixture.dtype, share.dtype))):
        voices = audio / len(images)
        if examples is not None and audio[share > 0].any():
            voices = by_example(audio[None], examples.to(audio), sample_rate, settings)[:, 0]
        images[:, channel] = torch.lerp(images[:, channel].to(audio), voices, share.to(audio))
    return images
