"""Decide the language of each phrase: a Markov chain, which leans to the speaker's usual ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.times import Span, extent
from torchsep.transcription.utterances import HOP, SAMPLE_RATE, Piece, loudness_of, phrases_of

Detect = Callable[[list[Tensor]], Tensor]  # gives log probabilities (waveform, language)
Shares = dict[str, float]  # of a speaker's speech, by language


@dataclass(frozen=True)
class LanguageLimits:
    """Tuned on simulated meetings in three languages, with `openai/whisper-base`."""

    phrase: float = 5.0  # seconds, at most, that are judged as one
    shortest: float = 1.0  # seconds; a shorter phrase is not listened to
    heard: float = 3.5  # seconds, at most, of a phrase
    sure: float = 0.9  # a probability; a phrase with none so high is doubtful
    heard_again: float = 7.0  # seconds, at most, around a doubtful phrase
    audible: float = 0.003  # of a turn's loudest power; what is quieter is no speech
    doubt: float = 0.002  # is added to each probability, since a large model is too sure
    sample: int = 3  # of a speaker's longest turns, from which their shares are found
    trusted: float = 2.0  # seconds of speech whose probabilities are taken as they are
    borrowed: float = 4.0  # seconds; the recording's shares count as so much of each speaker's
    rare: float = 0.01  # the least share of any language
    stay_between: float = 0.5  # the chance that a turn goes on in the language of the last
    stay_within: float = 0.99  # likewise, from phrase to phrase in one turn


LANGUAGES = LanguageLimits()


class _Phrase(NamedTuple):
    piece: Piece
    span: Span  # within that
    heard: Span  # the part of it that holds most speech
    seconds: float  # of speech in that part


def usual_shares(samples: list[list[Piece]], detect: Detect, codes: Sequence[str]) -> list[Shares]:
    """Find the shares in each speaker's sample. One who says little is much like the rest."""
    groups = [
        [max(_phrases([piece]), key=lambda phrase: phrase.seconds) for piece in pieces]
        for pieces in samples
    ]
    pairs = zip(groups, _judged(groups, detect, len(codes), 0), strict=True)
    seconds = torch.stack([_seconds(phrases) @ logs.exp() for phrases, logs in pairs]) + 1e-6
    mixed = seconds + LANGUAGES.borrowed * seconds.sum(0) / seconds.sum()
    return [dict(zip(codes, (own / own.sum()).tolist(), strict=True)) for own in mixed]


def usual_language(shares: Shares) -> str | None:
    return max(shares, key=shares.__getitem__, default=None)


def by_language(
    groups: list[list[Piece]], shares: list[Shares], detect: Detect
) -> list[dict[str | None, list[Piece]]]:
    """Sort each speaker's pieces by language. One in which it changes is cut there."""
    if len(codes := list(shares[0]) if shares else []) < 2:
        return [{next(iter(codes), None): pieces} for pieces in groups]
    cut, found = list(map(_phrases, groups)), list[dict[str | None, list[Piece]]]()
    judged = _judged(cut, detect, len(codes), LANGUAGES.shortest)
    for phrases, logs, own in zip(cut, judged, shares, strict=True):
        path = _likeliest(phrases, logs, torch.tensor(list(own.values()))) if phrases else []
        found.append({})
        pairs = zip(phrases, path, strict=True)
        for (_, language), run in groupby(pairs, lambda pair: (pair[0].piece.start, pair[1])):
            alike = [phrase for phrase, _ in run]
            part = alike[0].piece.part(extent([phrase.span for phrase in alike]))
            found[-1].setdefault(codes[language], []).append(part)
    return found


def _phrases(pieces: list[Piece]) -> list[_Phrase]:
    longest, heard = (
        round(seconds * SAMPLE_RATE) for seconds in (LANGUAGES.phrase, LANGUAGES.heard)
    )
    phrases = []
    for piece in pieces:
        loudness = loudness_of(piece.waveform)
        is_speech = (loudness > LANGUAGES.audible * loudness.max()).float()
        for span in phrases_of(loudness, len(piece.waveform), longest):
            own = is_speech[span.start // HOP : span.stop // HOP]
            count, first = own.unfold(0, min(len(own), heard // HOP), 1).sum(1).max(0)
            part = Span(start := span.start + HOP * int(first), start + heard).within(span)
            phrases.append(_Phrase(piece, span, part, float(count) * HOP / SAMPLE_RATE))
    return phrases


def _judged(
    groups: list[list[_Phrase]], detect: Detect, n_languages: int, shortest: float
) -> list[Tensor]:
    """Give (phrase, language) for each group. A doubtful one is heard again with what is around."""
    phrases = [phrase for group in groups for phrase in group]
    logs = torch.zeros(len(phrases), n_languages)

    def listen(spans: dict[int, Span]) -> None:
        if rows := sorted(spans, key=lambda row: spans[row].length):  # a batch pads to its longest
            logs[rows] = detect([phrases[n].piece.part(spans[n]).levelled for n in rows]).to(logs)

    listen({row: each.heard for row, each in enumerate(phrases) if each.seconds >= shortest})
    doubtful = (logs.amax(1).exp() < LANGUAGES.sure).nonzero()[:, 0].tolist()
    wider = {row: _surroundings(phrases[row]) for row in doubtful}
    listen(
        {
            row: span
            for row, span in wider.items()
            if span.length > phrases[row].heard.length + SAMPLE_RATE
        }
    )
    return list(logs.split(list(map(len, groups))))


def _surroundings(phrase: _Phrase) -> Span:
    length = min(whole := len(phrase.piece.waveform), round(LANGUAGES.heard_again * SAMPLE_RATE))
    start = min(max(0, phrase.heard.middle - length // 2), whole - length)
    return Span(start, start + length)


def _likeliest(phrases: list[_Phrase], logs: Tensor, shares: Tensor) -> list[int]:
    """Find the Viterbi path. A phrase counts by its length, so a "yes" follows its neighbours."""
    evidence = (logs.exp() + LANGUAGES.doubt).log() * _seconds(phrases)[:, None] / LANGUAGES.trusted
    prior = shares + LANGUAGES.rare
    best, sources = prior.log() + evidence[0], []
    for phrase, row in zip(phrases[1:], evidence[1:], strict=True):
        stay = LANGUAGES.stay_within if phrase.span.start else LANGUAGES.stay_between
        changes = stay * torch.eye(len(prior)) + (1 - stay) * prior
        best, source = (best[:, None] + changes.log() + row).max(0)
        sources.append(source)
    path = [int(best.argmax())]
    for source in reversed(sources):
        path.append(int(source[path[-1]]))
    return path[::-1]


def _seconds(phrases: list[_Phrase]) -> Tensor:
    return torch.tensor([phrase.seconds for phrase in phrases])
