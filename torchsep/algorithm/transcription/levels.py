"""Where a waveform is loud: its pauses, and whether it could be speech at all."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.algorithm.diarization.beams import Beams
from torchsep.algorithm.diarization.points import grid_for
from torchsep.algorithm.transcription.recognisers import SAMPLE_RATE
from torchsep.dsp.times import Span

HOP = SAMPLE_RATE // 100
BANDS = 100, 500, 1000, 2000, 4000  # their edges, in Hz


@dataclass(frozen=True)
class LevelLimits:
    """Frames are 10 ms apart. Tuned on turns and pauses of the conversations of seeds 0 and 1."""

    pause: int = 25  # frames, over which the quietest moment is sought
    shortest: float = 0.1  # seconds, of anything that holds a word
    syllable: int = 8  # frames, over which a band's level is taken
    steady: float = 7.0  # dB; in speech, some band's level ranges over more
    longest_vowel: float = 0.5  # seconds, for which speech too may be steady
    voiced: float = 0.22  # from 0 to 1
    audible: float = 1e-3  # of the loudest frame's power


LEVELS = LevelLimits()


def cut_at_pauses(waveform: Tensor, longest: int) -> list[Span]:
    """Cut (time,) into spans of at most so many samples. All but the last are over half that."""
    quiet = avg_pool1d(_powers(waveform)[None], LEVELS.pause, 1, LEVELS.pause // 2)[0]
    spans, start = [], 0
    while len(waveform) - start > longest:
        first = (start + longest // 2) // HOP
        last = min(start + longest, len(waveform) - longest // 4) // HOP
        spans.append(Span(start, start := HOP * (first + int(quiet[first:last].argmin()))))
    return [*spans, Span(start, len(waveform))]


def may_be_speech(waveform: Tensor) -> bool:
    """Rule out silence, a click, and steady noise, in which Whisper would hear words."""
    if len(waveform) < LEVELS.shortest * SAMPLE_RATE or not waveform.diff().any():
        return False
    if len(waveform) < LEVELS.longest_vowel * SAMPLE_RATE:
        return True
    return _level_range(waveform) > LEVELS.steady


def is_voiced(waveform: Tensor) -> bool:
    """Say whether any few frames have a pitch, as a knock's do not."""
    grid = grid_for(SAMPLE_RATE)
    voicing = Beams(waveform[None], grid, len(waveform) // grid.hop + 3).voicing()
    return float(voicing.topk(3).values.mean()) > LEVELS.voiced


def _level_range(waveform: Tensor) -> float:
    """Measure by how many dB the liveliest band's loudest moment exceeds its quiet ones."""
    window = torch.hann_window(size := 4 * HOP)
    powers = torch.fft.rfft(waveform.unfold(0, size, HOP) * window).abs().square()
    bands = powers.tensor_split([hertz * size // SAMPLE_RATE for hertz in BANDS], 1)[1:]
    levels = avg_pool1d(torch.stack([band.sum(1) for band in bands]), LEVELS.syllable, 1)
    levels += 1e-5 * levels.max() + 1e-30  # a band that is all but empty holds only rounding
    return 10 * float((levels.amax(1) / levels.quantile(0.1, 1)).max().log10())


def spread_over_speech(count: int, waveform: Tensor) -> list[float]:
    """Guess the times of so many characters, as if they were spoken at an even pace."""
    powers = _powers(waveform)
    spoken = (powers >= LEVELS.audible * powers.max()).nonzero()[:, 0]
    frames = spoken[(2 * torch.arange(count) + 1) * len(spoken) // (2 * max(count, 1))]
    return (frames * HOP / SAMPLE_RATE).tolist()


def _powers(waveform: Tensor) -> Tensor:
    return pad(waveform, (0, -len(waveform) % HOP)).view(-1, HOP).square().mean(1)
