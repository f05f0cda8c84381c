"""Channel selection: keep the most useful of many channels.

Noise and reverberation fill the gaps in speech, and so flatten its envelope (Wolf and Nadeu,
"Channel selection measures for multi-microphone speech recognition", 2014). By that alone all the
channels would come from the devices near whoever speaks most. So one counts for less the more its
neighbours have been chosen.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d

from torchsep.dsp.stft import Grid, stft
from torchsep.rig.findings import Finding, Rig
from torchsep.rig.repair import rows_of
from torchsep.rig.thresholds import RIG

JUDGED = 16  # seconds
# Hz. Here a room's sound is coherent across one device and not across two, whatever the SRO.
NEIGHBOUR_BAND = 120.0, 500.0


def envelope_variances(audio: Tensor, sample_rate: int) -> Tensor:
    """Score each of (channel, time) by the variance of its envelope. Higher is better."""
    grid = Grid.from_seconds(sample_rate, 0.032, 0.016)
    variances = []
    for row in audio:
        spectrum = stft(row / row.abs().max().clamp_min(1e-30), grid)[4 : grid.bins_below(4000)]
        bands = avg_pool2d(spectrum.abs().square()[None], (8, 1))[0]
        envelopes = (bands / (bands.mean(-1, keepdim=True) + 1e-20)) ** (1 / 3)
        sounding = envelopes.sum(0).sign()
        mean = envelopes.sum(-1, keepdim=True) / sounding.sum().clamp_min(1)
        variances.append(((envelopes / (mean + 1e-20) - 1).square() * sounding).mean(-1))
    by_channel = torch.stack(variances)
    return (by_channel / (by_channel.amax(0) + 1e-20)).mean(-1)


def _nearness(audio: Tensor, sample_rate: int) -> Tensor:
    """Measure the squared coherence of each (channel, other), in which every point counts alike."""
    grid = Grid.from_seconds(sample_rate, 0.032, 0.032)
    band = slice(*map(grid.bins_below, NEIGHBOUR_BAND))
    phases = torch.stack([stft(row, grid)[band].sgn() for row in audio], 1)
    crosses = (phases @ phases.mH).abs().square().mean(0)
    scales = (crosses.diagonal() + 1e-20).rsqrt()
    return crosses * scales.outer(scales)


def _spread_out(scores: Tensor, nearness: Tensor, count: int) -> list[int]:
    """Choose channels one by one, each by its score over its nearness to those before."""
    chosen: list[int] = []
    for _ in range(count):
        merits = scores / (1 + nearness[chosen].sum(0))
        merits[chosen] = -1
        chosen.append(int(merits.argmax()))
    return chosen


def _loudest_part(audio: Tensor, sample_rate: int) -> Tensor:
    if (n_seconds := audio.shape[-1] // sample_rate) <= JUDGED:
        return audio
    seconds = audio[:, : n_seconds * sample_rate].unflatten(1, (n_seconds, -1))
    levels = torch.linalg.vector_norm(seconds[..., ::8], 1, -1).sqrt()
    loudness = (levels / (levels.mean(1, keepdim=True) + 1e-30)).mean(0, keepdim=True)
    first = int(avg_pool1d(loudness, JUDGED, 1).argmax())
    return audio[:, first * sample_rate : (first + JUDGED) * sample_rate]


def selected(rig: Rig, audio: Tensor, sample_rate: int, count: int) -> Rig:
    """Keep at most `count` of a rig's channels, the best. Its matrix must be diagonal."""
    if len(rig.kept) <= count:
        return rig
    audio = rows_of(_loudest_part(audio, sample_rate), rig.kept)
    scores = envelope_variances(audio, sample_rate).cpu()
    rows = scores.argsort(descending=True)
    rows = rows[: max(2, int((scores > RIG.least_share * scores.max()).sum()))]
    nearness = _nearness(audio, sample_rate).cpu()[rows][:, rows]
    best = sorted(rows[_spread_out(scores[rows], nearness, min(count, len(rows)))].tolist())
    kept = tuple(rig.kept[index] for index in best)
    matrix = None
    if rig.matrix is not None:  # levelled against those that are left
        gains = torch.tensor(rig.matrix).diagonal()[best]
        matrix = tuple(map(tuple, (gains / gains.abs().median()).diag().tolist()))
    finding = Finding("selected", kept, out_of=len(rig.kept))
    return replace(rig, kept=kept, matrix=matrix, findings=(*rig.findings, finding))
