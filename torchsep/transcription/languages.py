"""Decide the language of each phrase: a Markov chain, which leans to the speaker's usual ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.times import Span, extent
from torchsep.transcription.recognisers import Encoded, Recogniser
from torchsep.transcription.utterances import SAMPLE_RATE, Piece, Utterance, phrases_of

Shares = dict[str, float]  # of a speaker's speech, by language


@dataclass(frozen=True)
class LanguageLimits:
    """Tuned on simulated meetings in three languages, with `openai/whisper-base`."""

    phrase: float = 5.0  # seconds, at most, that are judged as one
    trusted: float = 2.0  # seconds of speech whose probabilities are taken as they are
    borrowed: float = 4.0  # seconds; the recording's shares count as so much of each speaker's
    rare: float = 0.01  # the least share of any language
    stay_between: float = 0.5  # the chance that a turn goes on in the language of the last
    stay_within: float = 0.95  # likewise, from phrase to phrase in one turn


LANGUAGES = LanguageLimits()


class Phrase(NamedTuple):
    piece: int
    span: Span  # within that


def judged(
    utterance: Utterance, encoded: Encoded, recogniser: Recogniser
) -> tuple[list[Phrase], Tensor]:
    """Cut an utterance into phrases, and give their log probabilities (phrase, language)."""
    longest, offsets = round(LANGUAGES.phrase * SAMPLE_RATE), utterance.offsets
    phrases = [
        Phrase(index, span)
        for index, piece in enumerate(utterance.pieces)
        for span in phrases_of(piece.waveform, longest)
    ]
    spans = [span.after(-offsets[index]) for index, span in phrases]
    return phrases, recogniser.detect_languages(encoded, spans)


def seconds_by_language(phrases: list[Phrase], logs: Tensor) -> Tensor:
    return _seconds(phrases) @ logs.exp()


def usual_shares(seconds: Mapping[str, Tensor], codes: Sequence[str]) -> dict[str, Shares]:
    """Find each speaker's shares. One who says little is much like the rest."""
    common = torch.stack(list(seconds.values())).sum(0) + 1e-6
    mixed = {who: own + LANGUAGES.borrowed * common / common.sum() for who, own in seconds.items()}
    return {
        who: dict(zip(codes, (own / own.sum()).tolist(), strict=True)) for who, own in mixed.items()
    }


def usual_language(shares: Shares) -> str | None:
    return max(shares, key=shares.__getitem__, default=None)


def by_language(
    utterance: Utterance, phrases: list[Phrase], logs: Tensor, shares: Shares
) -> list[Utterance]:
    """Split an utterance into one for each language that is spoken in it."""
    path = _likeliest(phrases, logs, torch.tensor(list(shares.values())))
    pieces: dict[str, list[Piece]] = {}
    pairs = zip(phrases, path, strict=True)
    for (index, language), run in groupby(pairs, lambda pair: (pair[0].piece, pair[1])):
        part = utterance.pieces[index].part(extent([phrase.span for phrase, _ in run]))
        pieces.setdefault(list(shares)[language], []).append(part)
    return [Utterance(utterance.group, some, code) for code, some in pieces.items()]


def _likeliest(phrases: list[Phrase], logs: Tensor, shares: Tensor) -> list[int]:
    """Find the Viterbi path. A phrase counts by its length, so a "yes" follows its neighbours."""
    evidence, prior = logs * _seconds(phrases)[:, None] / LANGUAGES.trusted, shares + LANGUAGES.rare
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


def _seconds(phrases: list[Phrase]) -> Tensor:
    return torch.tensor([phrase.span.length / SAMPLE_RATE for phrase in phrases])
