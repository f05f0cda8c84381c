"""Describe each quarter of a second of a block: where its direct sound comes from, and its voice.

Echoes change as a talker sways, and the direct path hardly does. It arrives first, so points count
by how far they rise above what came before (the precedence effect).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.dsp import voice
from torchsep.dsp.levels import mean_power_of, noise_floor, power_of, speech_presence
from torchsep.dsp.stft import Grid, irfft

WINDOW, HOP = 0.064, 0.032  # seconds
LENGTH = 8  # frames of a segment
TOP, STEP = 7000.0, 2  # Hz, and bins; TDOAs of up to 16 ms are told apart
N_LAGS, N_PEAKS = 1024, 3  # of each pair's GCC-PHAT
ANY_PEAK = 4.0  # standard deviations; a panned mix has none so high
RUMBLE = 3  # of those bins hold no speech
NOISE_QUANTILE, NOISE_MARGIN = 0.1, 4.0
POOLED, NOISE_REACH = 4, 80  # frames in each mean power, and means in about ten seconds
ONSET_DECAY = 0.64  # of an earlier frame's power, in each frame


def grid_for(sample_rate: int) -> Grid:
    return Grid.from_seconds(sample_rate, WINDOW, HOP)


def smoothed(values: Tensor, n_frames: int) -> Tensor:
    """Average (row, frame) over an odd number of frames."""
    return avg_pool1d(pad(values, (n_frames // 2, n_frames // 2), "replicate"), n_frames, 1)


@dataclass(frozen=True)
class Saliency:
    """What each time-frequency point holds. All are (freq, 1, frame)."""

    power: Tensor
    presence: Tensor  # the probability of more than steady noise
    onsets: Tensor  # near one where a sound begins, and near zero in its echo

    @classmethod
    def of(cls, spectrum: Tensor) -> "Saliency":
        power = mean_power_of(spectrum)
        mean = power.mean(-1, keepdim=True) + 1e-20
        noise = _noise_floors(avg_pool1d(power, POOLED, ceil_mode=True))
        noise = noise.repeat_interleave(POOLED, -1)[..., : power.shape[-1]].maximum(1e-3 * mean)
        earlier = pad(power, (1, -1))
        for lag in (1, 2, 4):
            earlier = earlier.maximum(ONSET_DECAY**lag * pad(earlier, (lag, 0))[..., :-lag])
        presence = speech_presence(power, NOISE_MARGIN * noise)
        return cls(power, presence, presence * speech_presence(power, earlier + 1e-9 * mean) ** 2)


def _noise_floors(means: Tensor) -> Tensor:
    """Estimate the noise under (freq, 1, mean), from what is not digital silence.

    Where it is louder for part of a block, it is the least power just before or just after.
    """
    usual, spare = noise_floor(means, NOISE_QUANTILE), NOISE_REACH - 1
    padded = torch.cat([usual.expand(-1, -1, spare), means, usual.expand(-1, -1, spare)], -1)
    least = -max_pool1d(-padded, NOISE_REACH, 1)
    return torch.maximum(least[..., :-spare], least[..., spare:]).clamp_min(usual)


class Segments(NamedTuple):
    """Segments in order. Pairs of channels are in the order of a lower triangle."""

    times: Tensor  # (segment,): the middle, in seconds
    blocks: Tensor  # (segment,)
    speech: Tensor  # (segment,): its probability
    delays: Tensor  # (segment, pair, peak): the TDOAs at which GCC-PHAT peaks, in ms
    heights: Tensor  # likewise: the highest first, in standard deviations of chance
    levels: Tensor  # (segment, channel), in dB, and NaN while a channel is out
    apertures: Tensor  # (segment, pair): the longest TDOA that its block's echoes have, in ms
    frames: Tensor  # (segment, frame, band): mel powers
    pitches: Tensor  # (segment, frame), in octaves, and NaN where it is not voiced

    def only(self, rows: Tensor) -> "Segments":
        return Segments(*(values[rows] for values in self))

    def on_the_host(self) -> "Segments":
        return Segments(*(values.cpu() for values in self))


def segments_of(spectrum: Tensor, speech: Tensor, grid: Grid, origin: int, block: int) -> Segments:
    """Describe complex (freq, channel, frame), whose first frame is centred on sample `origin`."""
    spare, thinned = (0, -spectrum.shape[-1] % LENGTH), spectrum[: grid.bins_below(TOP) : STEP]
    power, speech = pad(mean_power_of(spectrum)[:, 0], spare), pad(speech, spare)
    mels = voice.in_bands(power, grid)
    loudness = mels.pow(0.3).sum(0) @ speech / (speech.sum() + 1e-9)
    mels /= loudness ** (1 / 0.3) + 1e-30  # so that blocks compare

    saliency = Saliency.of(thinned)
    shares = pad(power_of(thinned).mul_(saliency.onsets / (saliency.power + 1e-30)).sum(0), spare)
    levels = 10 * (_around(shares.unflatten(1, (-1, LENGTH)).sum(-1).T) + 1e-3).log10()
    phases, onsets = pad(thinned.sgn(), spare), pad(saliency.onsets, spare)
    delays, heights, apertures = _direct_paths(phases, onsets, STEP * grid.bin_width)
    middles = LENGTH * torch.arange(len(delays), device=delays.device) + (LENGTH - 1) / 2
    return Segments(
        times=(origin + grid.hop * middles) / grid.sample_rate,
        blocks=torch.full_like(middles, block, dtype=torch.long),
        speech=speech.view(-1, LENGTH).mean(-1),
        delays=delays,
        heights=heights,
        levels=levels,
        apertures=apertures.repeat(len(delays), 1),  # if expanded, their median is garbage
        frames=mels.T.unflatten(0, (-1, LENGTH)),
        pitches=voice.pitches_of(power[: voice.N_HARMONIC_BINS].T.sqrt(), grid).view(-1, LENGTH),
    )


def _around(values: Tensor, weight: float = 0.5) -> Tensor:
    """Add a share of each segment's neighbours to (segment, ...)."""
    summed = values.clone()
    summed[1:].add_(values[:-1], alpha=weight)
    summed[:-1].add_(values[1:], alpha=weight)
    return summed


def _direct_paths(phases: Tensor, onsets: Tensor, bin_width: float) -> tuple[Tensor, ...]:
    """Find the `delays` and `heights` of each segment, and the block's `apertures`."""
    rest = (1 - onsets).pow(8)
    diffuse = (phases * rest) @ phases.mH / (rest.sum(-1, keepdim=True) + 1e-9)
    weights, weighted = onsets[:, 0].unflatten(1, (-1, LENGTH)), (phases * onsets).conj_physical_()
    sums, chance = weights.sum(-1), (_around(weights.square().sum((0, 2)), 0.25) / 2 + 1).sqrt()
    none = sums.new_zeros(len(chance), 0, N_PEAKS)  # one channel has no pairs
    found = [(none, none, none[:1, :, 0])]
    for channel in range(1, phases.shape[1]):  # with each earlier one
        coherence = diffuse[:, :channel, channel]
        cross = (phases[:, :channel] * weighted[:, channel, None]).unflatten(2, (-1, LENGTH))
        # What echoes and noise have in common would draw every peak towards zero.
        cross = cross.sum(-1) - coherence[..., None] * sums[:, None]
        cross *= 1 - power_of(coherence[..., None])
        lags, heights = _peaks(irfft(_around(cross.transpose(0, 2).contiguous()), N_LAGS))
        delays, heights = lags / (N_LAGS * bin_width), heights * N_LAGS / 2 / chance[:, None, None]
        highest, clearest = heights[..., 0].max(0, keepdim=True)
        usual = delays[..., 0].gather(0, clearest) * (highest > ANY_PEAK)
        found.append((1000 * delays, heights, 1000 * _apertures(coherence, usual, bin_width)))
    return tuple(torch.cat(parts, 1) for parts in zip(*found, strict=True))


def _peaks(correlations: Tensor) -> tuple[Tensor, Tensor]:
    """Find the lags and the heights of each circular correlation's peaks, by parabolas."""
    before, after = correlations.roll(1, -1), correlations.roll(-1, -1)
    heights, lags = (correlations * (correlations > before.maximum(after))).topk(N_PEAKS)
    before, after = before.gather(-1, lags), after.gather(-1, lags)
    fraction = (after - before) / (4 * heights - 2 * (before + after)).clamp_min(1e-20)
    return (lags + fraction.clamp(-1, 1) + N_LAGS / 2) % N_LAGS - N_LAGS / 2, heights


def _apertures(coherence: Tensor, delays: Tensor, bin_width: float) -> Tensor:
    """Judge the spacing (1, pair) in seconds of sound, by how soon coherence (freq, pair) falls.

    In a diffuse field it is a sinc, whose square has an area of a quarter over the spacing. That of
    phases alone has about half. Some talker's `delays` are undone first, since clocks may differ.
    """
    hertz = torch.arange(len(coherence), device=delays.device)[:, None] * bin_width
    turned = (coherence * (2j * torch.pi * hertz * delays).exp())[RUMBLE:].T
    pooled = avg_pool1d(turned.real, 5, 1).square() + avg_pool1d(turned.imag, 5, 1).square()
    return 1 / (8 * bin_width * (pooled.cummin(-1).values.sum(-1) + RUMBLE))[None]
