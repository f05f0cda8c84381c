"""Arrange turns as utterances: what a recogniser hears at once, cut at pauses and one speaker's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.dsp.levels import noise_floor, power_of
from torchsep.dsp.stft import Grid, transformed_frames
from torchsep.dsp.times import Span, Turn
from torchsep.dsp.voice import voicing_of
from torchsep.transcription.words import Word, split

SAMPLE_RATE = 16000  # of all waveforms in this package
HOP = SAMPLE_RATE // 100
BANDS = 100, 500, 1000, 2000, 4000  # their edges, in Hz


@dataclass(frozen=True)
class LevelLimits:
    """Frames are 10 ms apart. Tuned on turns and pauses of simulated conversations."""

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
    quiet, spans, start = loudness_of(waveform), [], 0
    while len(waveform) - start > longest:
        first = (start + longest // 2) // HOP
        last = min(start + longest, len(waveform) - longest // 4) // HOP
        spans.append(Span(start, start := HOP * (first + int(quiet[first:last].argmin()))))
    return [*spans, Span(start, len(waveform))]


def phrases_of(loudness: Tensor, length: int, longest: int) -> list[Span]:
    """Cut a waveform at its quietest moment, and each side likewise, down to so many samples."""
    margin = longest // 4

    def phrases(start: int, stop: int) -> list[Span]:
        if stop - start <= longest:
            return [Span(start, stop)]
        first = (start + margin) // HOP
        cut = HOP * (first + int(loudness[first : (stop - margin) // HOP].argmin()))
        return phrases(start, cut) + phrases(cut, stop)

    return phrases(0, length)


def loudness_of(waveform: Tensor) -> Tensor:
    return avg_pool1d(powers_of(waveform)[None], LEVELS.pause, 1, LEVELS.pause // 2)[0]


def may_be_speech(waveform: Tensor) -> bool:
    """Rule out silence, a click, and steady noise, in which Whisper would hear words."""
    if len(waveform) < LEVELS.shortest * SAMPLE_RATE or not waveform.diff().any():
        return False
    if len(waveform) < LEVELS.longest_vowel * SAMPLE_RATE:
        return True
    return _level_range(waveform) > LEVELS.steady


def is_voiced(waveform: Tensor) -> bool:
    """Say whether any few frames have a pitch, as a knock's do not."""
    voicing = voicing_of(waveform[None], Grid.from_seconds(SAMPLE_RATE, 0.064, 0.016))
    return float(voicing.topk(3).values.mean()) > LEVELS.voiced


def _level_range(waveform: Tensor) -> float:
    """Measure by how many dB the liveliest band's loudest moment exceeds its quiet ones."""
    size = 4 * HOP
    powers = power_of(transformed_frames(waveform.unfold(0, size, HOP)))
    bands = powers.tensor_split([hertz * size // SAMPLE_RATE for hertz in BANDS], 1)[1:]
    levels = avg_pool1d(torch.stack([band.sum(1) for band in bands]), LEVELS.syllable, 1)
    levels += 1e-5 * levels.max() + 1e-30  # a band that is all but empty holds only rounding
    return 10 * float((levels.amax(1, keepdim=True) / noise_floor(levels, 0.1)).max().log10())


def spread_over_speech(text: str, waveform: Tensor) -> list[Word]:
    """Guess the times of a text's words, as if they were spoken at an even pace."""
    powers = powers_of(waveform)
    spoken = (powers >= LEVELS.audible * powers.max()).nonzero()[:, 0]
    frames = spoken[torch.arange(len(text) + 1) * (len(spoken) - 1) // max(len(text), 1)]
    times = (frames * HOP / SAMPLE_RATE).tolist()
    return [Word(word, times[start], times[stop]) for word, start, stop in split(text)]


def powers_of(waveform: Tensor, hop: int = HOP) -> Tensor:
    return pad(waveform, (0, -len(waveform) % hop)).view(-1, hop).square().mean(1)


LONGEST = 30 * SAMPLE_RATE  # what Whisper hears at once


@dataclass(frozen=True)
class JoiningLimits:
    """In seconds. Tuned on simulated conversations, with `openai/whisper-base`."""

    adjoining: float = 0.05  # turns this close are one piece of speech
    silence: float = 0.3  # is put between two turns, in place of any longer pause
    longest: float = 25.0  # of turns that are joined
    shortest_halved: float = 4.0  # of a piece that is tried again in two


JOINING = JoiningLimits()
SILENCE = round(JOINING.silence * SAMPLE_RATE)


class Piece(NamedTuple):
    """Speech without a break."""

    start: float  # in seconds of the recording
    waveform: Tensor

    @property
    def seconds(self) -> float:
        return len(self.waveform) / SAMPLE_RATE

    @property
    def end(self) -> float:
        return self.start + self.seconds

    @property
    def levelled(self) -> Tensor:
        return self.waveform / self.waveform.abs().max().clamp_min(1e-37)

    def part(self, span: Span) -> "Piece":
        return Piece(self.start + span.start / SAMPLE_RATE, self.waveform[span.samples])

    def cut(self, longest: int) -> list["Piece"]:
        return [self.part(span) for span in cut_at_pauses(self.waveform, longest)]


@dataclass(frozen=True)
class Utterance:
    group: int  # of turns; see `groups_of`
    pieces: list[Piece]
    language: str | None = None

    @property
    def seconds(self) -> float:
        return sum(piece.seconds for piece in self.pieces)

    @cached_property
    def waveform(self) -> Tensor:
        """The pieces, each at a peak of one, with silence between them."""
        return torch.cat([pad(piece.levelled, (SILENCE, 0)) for piece in self.pieces])[SILENCE:]

    def of(self, pieces: list[Piece]) -> "Utterance":
        return replace(self, pieces=pieces)

    def halves(self) -> list["Utterance"]:
        """Split it between its pieces, or else at a pause. A short piece has no halves."""
        pieces = self.pieces
        if len(pieces) == 1 and self.seconds > JOINING.shortest_halved:
            return [self.of([half]) for half in pieces[0].cut(3 * len(pieces[0].waveform) // 4)]
        sides = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
        return [self.of(side) for side in sides if len(pieces) > 1]

    def shared_out(self, words: list[Word]) -> list[list[Word]]:
        """Give each piece its words, and time those by the recording."""
        offsets = [0, *accumulate(piece.seconds + JOINING.silence for piece in self.pieces[:-1])]
        shared: list[list[Word]] = [[] for _ in self.pieces]
        for word in words:
            index = sum(word.middle > offset - JOINING.silence / 2 for offset in offsets[1:])
            piece, times = self.pieces[index], (word.start, word.end)
            start, end = (min(piece.start + max(0, t - offsets[index]), piece.end) for t in times)
            shared[index].append(Word(word.text, start, end, self.language))
        return shared


def groups_of(turns: Sequence[Turn]) -> list[list[int]]:
    """Group each speaker's successive turns, however far apart. A recogniser gains by context."""
    groups: list[list[int]] = []
    length = 0.0
    for index in sorted(range(len(turns)), key=turns.__getitem__):
        turn, last = turns[index], turns[groups[-1][-1]] if groups else None
        length += JOINING.silence + turn.end - turn.start
        pause = turn.start - last.end if last and last.speaker == turn.speaker else -torch.inf
        if (pause > 0 and length <= JOINING.longest) or abs(pause) <= JOINING.adjoining:
            groups[-1].append(index)
        else:
            groups.append([index])
            length = turn.end - turn.start
    return groups


def pieces_of(turns: Sequence[Turn], waveforms: Sequence[Tensor]) -> list[Piece]:
    """Join those of a group's turns that adjoin, and cut what is then too long."""
    pauses = (turn.start - last.end for last, turn in pairwise(turns))
    breaks = [index for index, pause in enumerate(pauses, 1) if pause > JOINING.adjoining]
    runs = pairwise([0, *breaks, len(turns)])
    joined = (Piece(turns[a].start, torch.cat(list(waveforms[a:b]))) for a, b in runs)
    return [piece for run in joined if len(run.waveform) for piece in run.cut(LONGEST)]


def utterances_of(group: int, pieces: list[Piece], language: str | None) -> list[Utterance]:
    """Fill as few utterances as hold a group's pieces."""
    packed, room = list[list[Piece]](), 0
    for piece in pieces:
        if len(piece.waveform) > room:
            packed.append([])
            room = LONGEST
        packed[-1].append(piece)
        room -= len(piece.waveform) + SILENCE
    return [Utterance(group, some, language) for some in packed]
