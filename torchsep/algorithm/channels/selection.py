"""Channel selection: keep the most useful of many channels.

Noise and reverberation fill the gaps in speech, and so flatten its envelope (Wolf and Nadeu,
"Channel selection measures for multi-microphone speech recognition", 2014).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsep.algorithm.channels.rig import Finding, Rig
from torchsep.ops.stft import Grid, stft


@dataclass(frozen=True)
class SelectionLimits:
    """Which channels are worth keeping. No tuning set is on record."""

    least_share: float = 0.3  # of the best score; below it, a channel brings mostly noise


SELECTION = SelectionLimits()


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
    each = torch.stack(variances)
    return (each / (each.amax(0) + 1e-20)).mean(-1)


def selected(rig: Rig, audio: Tensor, sample_rate: int, count: int) -> Rig:
    """Keep at most `count` of a rig's channels, the best. Its matrix must be diagonal."""
    if len(rig.kept) <= count:
        return rig
    scores = envelope_variances(audio[list(rig.kept)], sample_rate)
    count = max(2, min(count, int((scores > SELECTION.least_share * scores.max()).sum())))
    best = sorted(scores.topk(count).indices.tolist())
    kept = tuple(rig.kept[index] for index in best)
    matrix = None
    if rig.matrix is not None:  # levelled against those that are left
        gains = torch.tensor(rig.matrix).diagonal()[best]
        matrix = tuple(map(tuple, (gains / gains.abs().median()).diag().tolist()))
    finding = Finding("selected", kept, out_of=len(rig.kept))
    return replace(rig, kept=kept, matrix=matrix, findings=(*rig.findings, finding))
