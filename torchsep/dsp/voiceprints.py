"""Compare voices, and say whose each is.

A voiceprint is a sample of a speaker's loud log-mel frames, (frame, band). Two samples are as alike
as each frame of one is to the nearest of the other. A small network first maps the frames to where
a room and other talkers move them least. `python -m benchmarks.fitting.voices` trains it.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, normalize, pad

from torchsep.dsp import voice
from torchsep.dsp.levels import evenly_chosen
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.nmf import TINY
from torchsep.runtime.networks import trained

N_HEARD = 256  # frames of a voice, by which it is known
BACKGROUND = 36, 32  # voices, and frames of each, that stand for anyone
OWN_SHARE, OFFSET = 0.21, 0.302  # fitted on voices that the network had not heard
CLEAREST, PER_OVERLAP, IMAGE_OFFSET = 0.5, 0.08, -0.052  # likewise, for separated voices
HEARD, STORED = 0, 1  # where frames come from: a room, or a voiceprint
_SPEAKERS_AT_ONCE = 16


class VoiceNetwork(nn.Module):
    background: Tensor

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        size = voice.N_BANDS - 1
        self.first, self.last = nn.Linear(size, width), nn.Linear(width, size)
        self.centring = nn.Parameter(torch.full((size,), 0.3))  # the mean is partly the room's
        self.mixing = nn.Parameter(torch.zeros(2, size, size))
        self.biases = nn.Parameter(torch.zeros(2, width))
        self.register_buffer("background", torch.zeros(*BACKGROUND, voice.N_BANDS))

    def forward(self, frames: Tensor, origin: int) -> Tensor:
        """Map (..., frame, band) to unit vectors. Missing bands repeat the highest."""
        missing = frames[..., -1:].expand(*frames.shape[:-1], voice.N_BANDS - frames.shape[-1])
        frames = torch.cat([frames, missing], -1)
        cepstra = frames @ voice.cosine_basis(frames, 1) / 20
        cepstra = cepstra - self.centring * cepstra.mean(-2, keepdim=True)
        hidden = gelu(self.first(cepstra) + self.biases[origin])
        return normalize(cepstra + cepstra @ self.mixing[origin] + self.last(hidden), dim=-1)


def sample_of(mels: Tensor, weights: Tensor | None = None) -> Tensor:
    """Take frames (..., frame, band) evenly from mel powers: those that are loud once weighted."""
    frames, is_loud = voice.loud_log_frames(mels)
    is_loud = is_loud if weights is None else voice.loud_log_frames(mels * weights)[1]
    rows = evenly_chosen(is_loud, N_HEARD)
    return frames.gather(-2, rows.unsqueeze(-1).expand(*rows.shape, frames.shape[-1]))


def scores(samples: Tensor, prints: Tensor, origin: int = STORED, clearest: float = 0) -> Tensor:
    """Score samples (..., frame, band) against (speaker, frame, band), as (..., speaker).

    A score is above zero if they are likely one voice. What any voice would score is taken away,
    and part of what each scores against itself, which depends on how much speech it has.
    The half of a sample's frames that fit a speaker best count again, with the weight `clearest`.
    """
    network, n_bands = trained(VoiceNetwork, samples), min(samples.shape[-1], prints.shape[-1])
    heard, parts = network(samples[..., :n_bands], HEARD).unsqueeze(-3), []
    anyone = (heard @ network(network.background[..., :n_bands], STORED).flatten(0, 1).T).amax(-1)
    for some in prints.split(_SPEAKERS_AT_ONCE):
        known = network(some[:, :: 1 + (origin == STORED), :n_bands], origin)
        cosines = heard @ known.mT
        score = nearness(cosines) - OWN_SHARE * _own_scores(known)
        if clearest:
            score += clearest * (cosines.amax(-1) - anyone).topk(N_HEARD // 2).values.mean(-1)
        parts.append(score)
    first, second = heard.tensor_split(2, -2)
    return torch.cat(parts, -1) - anyone.mean(-1) - OWN_SHARE * nearness(first @ second.mT) + OFFSET


def scores_of_images(mels: Tensor, prints: Tensor) -> Tensor:
    """Score the sources (..., source, band, frame) of one mixture, which hold each other's traces.

    Those lower a known voice's score. So it is judged where it dominates, and its overlap with the
    others is allowed for.
    """
    shares, loudness = mels / (mels.sum(-3, keepdim=True) + TINY), mels.pow(0.3)
    overlap = ((1 - shares) * loudness).sum((-2, -1)) / (loudness.sum((-2, -1)) + TINY)
    found = scores(sample_of(mels, shares.square()), prints, clearest=CLEAREST)
    return found + (PER_OVERLAP * overlap + IMAGE_OFFSET).unsqueeze(-1)


def nearness(cosines: Tensor) -> Tensor:
    """Average (..., heard, known) to the nearest frame on the other side. The heard has strays."""
    return torch.lerp(cosines.max(-1).values.mean(-1), cosines.max(-2).values.mean(-1), 0.6)


def _own_scores(prints: Tensor) -> Tensor:
    index = torch.arange(prints.shape[1], device=prints.device)
    nearby = (index[::16, None] - index).abs() < len(index) // 16
    return (prints[:, ::16] @ prints.mT).masked_fill(nearby, -1).amax(-1).mean(-1)


def identified(scores: Tensor) -> Tensor:
    """Give each of (..., voice, speaker) a speaker, none twice, or else -1 for a stranger."""
    picks = best_assignment(pad(scores, (0, scores.shape[-2])))
    return picks.masked_fill(picks >= scores.shape[-1], -1)
