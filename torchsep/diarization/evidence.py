"""Measure what each speaker wins of a block's time-frequency points.

The sure segments guide a cACGMM, with a class for each spatial cluster and one for noise. All then
compete for every point, so that a word is found under another's speech.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsep.diarization.clusters import sure_clusters
from torchsep.diarization.segments import LENGTH, Saliency, Segments, smoothed
from torchsep.dsp import cacgmm
from torchsep.dsp.cacgmm import MEETING_EXPONENT, SharedWeights
from torchsep.dsp.stft import Grid
from torchsep.runtime.devices import sent

BAND, LOW, HIGH = (150.0, 7000.0), 1000.0, 3000.0  # Hz
FEW_CHANNELS = 4  # these say less in each bin, so twice the bins are used
LEAST_EXPONENT = 4  # of the likelihood; a pair's own leaves the posteriors too vague
IN_PAUSES = 0.7  # of what a class wins during speech; one that wins more in pauses is a noise
LEAST_WEIGHT, KEPT = 0.01, 0.5  # of a class; and of its sums, from one block to the next


class Evidence(NamedTuple):
    speakers: list[int]
    own: Tensor  # (speaker, measure, frame); see `measures_of`
    whole: Tensor  # (measure, frame)
    guide: Tensor  # (speaker, 2, frame): the best fit of their clusters, and whether it is sure
    n_channels: int


class Competition:
    """Lets the clusters compete for block after block. Each remembers what it has won."""

    def __init__(self, segments: Segments, fits: Tensor, owners: Tensor, grid: Grid) -> None:
        """Take each segment's `fits` to the clusters and its speaker, all on the CPU."""
        self._segments, self._fits, self._owners, self._grid = segments, fits, owners, grid
        self._clusters = sure_clusters(fits)
        self._channels: Sequence[int] = ()
        self._sums: Tensor | None = None

    def bins_for(self, channels: Sequence[int]) -> slice:
        """Choose the next block's bins. What was learnt of other channels is forgotten."""
        if channels != self._channels:
            self._channels, self._sums = channels, None
        low, high = map(self._grid.bins_below, BAND)
        return slice(low, high, 2 if len(channels) <= FEW_CHANNELS else 4)

    def evidence(self, spectrum: Tensor, speech: Tensor, block: int, origin: int) -> Evidence:
        """Share out complex (freq, channel, frame), whose first frame lies on sample `origin`."""
        grid, device, (n_bins, n_channels, n_frames) = self._grid, spectrum.device, spectrum.shape
        classes, is_usual = self._classes_in(block)
        seconds = (origin + grid.hop * torch.arange(n_frames)) / grid.sample_rate
        owners = torch.stack([self._owner_at(seconds, cluster) for cluster in classes])
        speakers, numbers = owners.unique(return_inverse=True)
        members = sent(one_hot(numbers).permute(2, 0, 1).float(), device)
        marks = sent(self._marks(classes, block, seconds), device)

        if self._sums is None:
            self._sums = marks.new_zeros(2, n_bins, self._fits.shape[1], n_channels**2)
        bins = torch.arange(grid.n_bins, device=device)[self.bins_for(self._channels)]
        rows, hertz = sent(classes, device), bins * grid.bin_width
        own, whole, sums = measures_of(spectrum, hertz, marks[1], self._sums[:, :, rows])
        self._sums[:, :, rows] = sums
        members *= (sent(is_usual, device) | ~_are_noises(own, speech))[:, None]
        own, guide = torch.einsum("skt,kmt->smt", members, own), (members[:, None] * marks).amax(2)
        return Evidence(speakers.tolist(), own, whole, guide, n_channels)

    def _classes_in(self, block: int) -> tuple[Tensor, Tensor]:
        """Pick the clusters that a block is sure of. Add and mark each speaker's usual one."""
        clusters, owners, blocks = self._clusters, self._owners, self._segments.blocks
        is_sure = clusters >= 0
        is_known = is_sure & (blocks <= blocks[is_sure][0].clamp_min(block))
        own = (clusters[is_known & (owners == owner)] for owner in owners[is_known].unique())
        usual = torch.stack([some.mode().values for some in own])
        classes = torch.cat([clusters[is_sure & (blocks == block)], usual]).unique()
        return classes, torch.isin(classes, usual)

    def _owner_at(self, seconds: Tensor, cluster: Tensor) -> Tensor:
        """Give each moment of a cluster to the speaker of its nearest segment."""
        times = self._segments.times[is_own := self._clusters == cluster]
        return self._owners[is_own][torch.searchsorted((times[1:] + times[:-1]) / 2, seconds)]

    def _marks(self, classes: Tensor, block: int, seconds: Tensor) -> Tensor:
        """Give each class's fit, and whether it is sure, as (2, class, frame)."""
        is_here = self._segments.blocks == block
        slots = torch.searchsorted(seconds[::LENGTH].contiguous(), self._segments.times[is_here])
        marks = torch.zeros(2, len(classes), len(seconds) // LENGTH + 1)
        marks[0, :, slots - 1] = self._fits[is_here][:, classes].T / 2
        marks[1, :, slots - 1] = (self._clusters[is_here] == classes[:, None]).float()
        return marks.repeat_interleave(LENGTH, -1)[..., : len(seconds)]


def measures_of(
    spectrum: Tensor, hertz: Tensor, guide: Tensor, earlier: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Find what each class wins of complex (freq, channel, frame), as (class, measure, frame).

    The `guide` (class, frame) marks the sure frames. Also gives what the block holds in all, as
    (measure, frame), and sums (2, freq, class, channel²) that are a later block's `earlier`.
    """
    saliency, directions = Saliency.of(spectrum), cacgmm.directions_of(spectrum[None])
    presence, onsets = saliency.presence, saliency.onsets
    points = cacgmm.Points.of(directions, MEETING_EXPONENT)
    scatter = pad(KEPT * earlier[:1], (0, 0, 0, 1))
    points = replace(points, exponent=max(points.exponent, LEAST_EXPONENT), scatter=scatter)
    salient = torch.cat([presence.expand(-1, len(guide), -1), 1.05 - presence], 1)[None]
    start = pad(guide, (0, 0, 0, 1), value=1.0)
    rules = [SharedWeights(start + LEAST_WEIGHT), SharedWeights(_weights_of)]
    model = cacgmm.fit(points, start.expand(1, len(hertz), -1, -1), rules, salient)
    (posteriors,), (inverse_forms,) = cacgmm.expectation(points, model)

    heard = posteriors[:, :-1] * presence
    sums = torch.stack([heard * inverse_forms[:, :-1], guide * onsets]) @ directions.mT
    sums += KEPT * earlier
    fits = posteriors / model.weights(slice(None))  # without the weights, which feed on themselves
    fits = (fits[:, :-1] / fits.sum(1, keepdim=True)).square_()
    magnitudes = (saliency.power / (saliency.power.mean(-1, keepdim=True) + 1e-20)).sqrt()
    bands = torch.stack([hertz < LOW, (hertz >= LOW) & (hertz < HIGH), hertz >= HIGH]).to(heard)
    bands /= bands.sum(1, keepdim=True).clamp_min(1)
    own = [
        *torch.tensordot(bands, heard, 1),
        (heard * onsets).mean(0),
        (heard * magnitudes).mean(0),
        (heard * cacgmm.whole_power(posteriors[:, :-1], 4)).mean(0),
        (fits * presence).mean(0),
        (fits * onsets).mean(0),
        _direct_shares(directions[0], onsets, sums[1]),
    ]
    whole = [bands @ presence[:, 0], onsets.mean(0), magnitudes.mean(0)]
    return torch.stack(own, 1), torch.cat(whole), sums


def _are_noises(measures: Tensor, speech: Tensor) -> Tensor:
    """Mark the classes that have learnt a fan or a loudspeaker, and so are heard in pauses too."""
    heard, pauses = measures[:, :3].sum(1), (1 - speech) ** 4
    in_pauses, in_speech = (heard @ frames / (frames.sum() + LENGTH) for frames in (pauses, speech))
    return in_pauses > IN_PAUSES * in_speech


def _weights_of(mean: Tensor) -> Tensor:
    """Learn the mixture weights (class, frame) from the posteriors' mean over the bins."""
    return smoothed(mean[0, 0], 3) + LEAST_WEIGHT


def _direct_shares(directions: Tensor, onsets: Tensor, sums: Tensor) -> Tensor:
    """Project each frame's onsets on each class's mean onset, less what all sound has in common."""
    common = directions @ (1 - onsets).mT / ((1 - onsets).sum(-1, keepdim=True) + 1e-9)
    counts = sums[..., :: cacgmm.n_channels_of(directions) + 1].mean(-1, keepdim=True)
    means = (sums - counts * common.mT) / (counts + 3)
    projections = ((means @ directions - means @ common) * onsets).mean(0)
    return (projections / (means.square().sum(-1).mean(0)[:, None] + 1e-6)).relu()
