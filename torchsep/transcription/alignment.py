"""Time words by where a decoder attends, and by where there is sound."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsep.transcription.utterances import SAMPLE_RATE, powers_of

FRAME = 320  # samples, in each of the encoder's frames


@dataclass(frozen=True)
class AlignmentLimits:
    """Tuned on simulated conversations, with `openai/whisper-base`."""

    lead: int = 4  # frames by which the attention runs ahead of the sound
    shortest: int = 2  # frames, of a word
    idle: float = 0.07  # of a word's peak; a frame that gets less attention is better left out
    around: int = 51  # frames, of which the loudest sets the level
    quiet: float = 25.0  # dB under that, where a frame is as likely a pause as not
    softness: float = 3.0  # dB
    in_a_pause: float = -0.3  # the score of a word's frame there; the best in speech is near 1


ALIGNMENT = AlignmentLimits()


def aligned(attention: Tensor, waveform: Tensor) -> list[tuple[float, float]]:
    """Give each word of (word, frame) its start and end in seconds: in order, with any pauses."""
    pauses = _pauses(waveform)
    shares = pad(attention, (ALIGNMENT.lead, 0))[:, : len(pauses)]
    shares = shares / (shares.amax(1, keepdim=True) + 1e-30) - ALIGNMENT.idle
    scores = shares * (1 - pauses) + ALIGNMENT.in_a_pause * pauses
    least = min(ALIGNMENT.shortest, len(pauses) // len(scores))
    # `best[t]` is the score of the words so far, if the last ends by frame t.
    best, choices = torch.zeros(len(pauses) + 1), []
    for sums in pad(scores.cumsum(1), (1, 0)):
        entered, starts = pad(best - sums, (least, -least), value=-torch.inf).cummax(0)
        best, ends = (entered + sums).cummax(0)
        choices.append((starts - least, ends))
    times, start = [], len(pauses)
    for starts, ends in reversed(choices):
        start = int(starts[end := int(ends[start])])
        times.append((start * FRAME / SAMPLE_RATE, end * FRAME / SAMPLE_RATE))
    return times[::-1]


def _pauses(waveform: Tensor) -> Tensor:
    """Say of each frame, from 0 to 1, whether it is far quieter than those around it."""
    powers = powers_of(waveform, FRAME)
    loudest = max_pool1d(powers[None], ALIGNMENT.around, 1, ALIGNMENT.around // 2)[0]
    under = -10 * (powers / (loudest + 1e-30)).log10()
    return ((under - ALIGNMENT.quiet) / ALIGNMENT.softness).sigmoid()
