"""Decide in which frames each speaker speaks, overlap included.

A small network weighs what each speaker wins against what the others do, over two seconds. So an
echo or a posture, which rises and falls with another's speech, is not taken for overlap. It sees no
spectrum, and so knows no voice and no rig. `python -m benchmarks.fitting.diarization` trains it.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d

from torchsep.diarization import thresholds
from torchsep.diarization.evidence import Evidence
from torchsep.diarization.segments import smoothed
from torchsep.dsp.vad import FAINT, sure_bursts

N_FEATURES, WIDTH, DILATIONS = 42, 24, (1, 2, 4, 8, 16)
SYLLABLE, LOUDEST = 5, 30  # frames; and those whose mean is a peak
TELLING = slice(4, 9, 2)  # the measures whose peaks and floors are features too
NEAR = 21  # frames, in which somebody must claim any speech


def features_of(evidence: Evidence, speech: Tensor) -> Tensor:
    """Give the network's input (speaker, feature, frame). `speech` (frame,) is its probability."""
    own = evidence.own
    syllables = smoothed(own.flatten(0, 1), SYLLABLE).view_as(own).sort(-1).values
    peaks = syllables[..., -LOUDEST:].mean(-1, keepdim=True) + 1e-4
    floors = syllables[..., own.shape[-1] // 5, None] / peaks  # music and babble never pause
    habits = torch.cat([peaks[:, TELLING], floors[:, TELLING] + 0.01], 1).log() / 2 + 1
    shared = [
        (evidence.whole + 3e-3).log(),
        speech.logit(1e-3)[None] / 3,
        torch.full_like(speech[None], evidence.n_channels).log(),
    ]
    features = [
        (own + 2e-3).log() / 2 + 1.5,
        2 * (own / peaks).sqrt(),
        2 * own / (own.sum(0) + 5e-3),
        habits.expand(-1, -1, own.shape[-1]),
        evidence.guide,
        torch.cat(shared).expand(len(own), -1, -1),
    ]
    return torch.cat(features, 1)


class ActivityNetwork(nn.Module):
    """Dilated convolutions over each speaker's features, beside the greatest of the others'."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.last = nn.Conv1d(N_FEATURES, WIDTH, 1), nn.Conv1d(WIDTH, 2, 1)
        self.rivals = nn.ModuleList(nn.Conv1d(2 * WIDTH, WIDTH, 1) for _ in DILATIONS[::2])
        self.contexts = nn.ModuleList(nn.Conv1d(WIDTH, WIDTH, 3, 1, d, d) for d in DILATIONS)

    def forward(self, features: Tensor) -> Tensor:
        """Turn (..., speaker, feature, frame) into log odds of speech (..., speaker + 1, frame).

        The last row is for anyone at all, such as someone who has no cluster.
        """
        hidden, shape = self.first(features.flatten(0, -3)), features.shape[:-2]
        for index, context in enumerate(self.contexts):
            if index % 2 == 0:
                own = hidden.relu()
                others = _greatest_of_the_others(own.unflatten(0, shape)).flatten(0, -3)
                hidden = hidden + self.rivals[index // 2](torch.cat([own, others], 1))
            hidden = hidden + context(hidden.relu())
        own, anyone = self.last(hidden.relu()).unflatten(0, shape).unbind(-2)
        return torch.cat([own, anyone.amax(-2, keepdim=True)], -2)


def _greatest_of_the_others(values: Tensor) -> Tensor:
    """Compare along the speakers of (..., speaker, feature, frame), which are not negative."""
    best = values.amax(-3, keepdim=True)
    is_best = values == best
    return torch.where(is_best, values.masked_fill(is_best, 0).amax(-3, keepdim=True), best)


def speaking(log_odds: Tensor, speech: Tensor) -> Tensor:
    """Decide on each (speaker, frame). Speech that nobody claims goes to the likeliest.

    Nobody speaks far from where Silero finds `speech` (frame,) possible, whatever their seat emits.
    """
    probabilities = log_odds.sigmoid() * (max_pool1d(speech[None], 2 * NEAR + 1, 1, NEAR) > FAINT)
    is_speaking = sure_bursts(probabilities, thresholds.TURNS.audible, thresholds.TURNS.sure)
    own, anyone = is_speaking[:-1], is_speaking[-1]
    is_claimed = smoothed(own.any(0, keepdim=True).float(), NEAR) > 0
    shares = smoothed(probabilities[:-1], NEAR)
    return own | ((shares == shares.amax(0)) & anyone & ~is_claimed)
