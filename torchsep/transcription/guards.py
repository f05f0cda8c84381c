"""Catch what Whisper is known for: it loops, and it invents words where it hears next to none."""

from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import accumulate
from typing import NamedTuple

from torch import Tensor

from torchsep.dsp.times import Dropped
from torchsep.transcription.recognisers import Hypothesis
from torchsep.transcription.utterances import Utterance, is_voiced
from torchsep.transcription.words import Word, dropping, letters_of, text_of


@dataclass(frozen=True)
class GuardLimits:
    """`no_speech` and `log_probability` are those of Whisper's authors."""

    no_speech: float = 0.6  # a higher probability of no speech drops an unsure hypothesis
    log_probability: float = -1.0  # a hypothesis is unsure if its tokens' mean is lower
    most_repeats: int = 3  # of a phrase; people do say "no, no, no"
    shortest_loop: int = 8  # words in all
    longest_phrase: int = 20  # words
    letters_a_second: float = 25.0  # more than the fastest talker says
    spare_letters: int = 10  # allowed besides, for a word that the turn's edges cut
    fewest_letters: float = 2.5  # a second; speech with fewer was mostly passed over
    alike: float = 0.5  # the least share of a turn's letters that a prompt leaves as they were
    respelling: float = 2.0  # times as many letters, or as few, as a prompt may make of some words


GUARDS = GuardLimits()


class Verdict(NamedTuple):
    words: list[Word]  # that can be trusted
    dropped: list[Dropped]
    again: list[Utterance]  # smaller parts, which have to be heard once more


def checked(utterance: Utterance, hypothesis: Hypothesis, may_quit: bool = False) -> Verdict:
    """Judge what was heard with no prompt. What was heard with one may only respell that."""
    kept, loops = without_loops(hypothesis.words)
    reason = "unsure" if is_invented(hypothesis, utterance.waveform) else None
    reason = "too fast" if is_too_fast(kept, utterance.seconds) else reason
    is_doubted = bool(reason or loops or hypothesis.is_cut_short)
    is_doubted |= may_quit and len(utterance.pieces) == 1 and has_quit(kept, utterance)
    if is_doubted and (halves := utterance.halves()):
        return Verdict([], [], halves)
    first, last = utterance.pieces[0], utterance.pieces[-1]
    if len(utterance.pieces) == 1 and (reason or not letters_of(kept)):
        whole = Dropped(first.start, last.end, reason or "no words", text_of(hypothesis.words))
        return Verdict([], [whole], [])
    verdict = Verdict([], [dropping(utterance.shared_out(loop)[0], "loop") for loop in loops], [])
    both = (utterance.shared_out(words) for words in (kept, hypothesis.prompted or kept))
    for piece, plain, offered in zip(utterance.pieces, *both, strict=True):
        # Among other turns, Whisper may pass over a "yes", or stop before the last.
        if len(utterance.pieces) > 1 and is_too_slow(plain, piece.seconds):
            verdict.again.append(utterance.of([piece]))
        else:
            words, refused = respelled(plain, offered)
            verdict.words.extend(words)
            # The two hearings may put one word in different turns, and then nothing is lost.
            lost = (some for some in refused if letters_of(some) not in letters_of(kept))
            verdict.dropped.extend(dropping(some, "prompt") for some in lost)
    if hypothesis.is_cut_short and not loops:
        verdict.dropped.append(Dropped(verdict.words[-1].end, last.end, "cut short"))
    return verdict


def respelled(plain: list[Word], prompted: list[Word]) -> tuple[list[Word], list[list[Word]]]:
    """Take the prompted words where others of like length were heard. Also give those refused.

    Whisper repeats a prompt where it hears little, and under one it may skip or translate speech.
    """
    if SequenceMatcher(None, letters_of(plain), letters_of(prompted), False).ratio() < GUARDS.alike:
        return plain, [prompted] if prompted else []
    old, new = ([word.letters for word in words] for words in (plain, prompted))
    words, refused = list[Word](), []
    for _, a, b, c, d in SequenceMatcher(None, old, new, False).get_opcodes():
        fewer, more = sorted(len("".join(some)) for some in (old[a:b], new[c:d]))
        is_respelled = more <= GUARDS.respelling * fewer
        words += prompted[c:d] if is_respelled else plain[a:b]
        refused += [prompted[c:d]] if c < d and not is_respelled else []
    # The two hearings time their words a little differently.
    return list(accumulate(words, _after)), refused


def _after(last: Word, word: Word) -> Word:
    return word._replace(start=max(last.end, word.start), end=max(last.end, word.end))


def is_invented(hypothesis: Hypothesis, waveform: Tensor) -> bool:
    """Doubt unsure words. The turbo model never says that it hears no speech, so listen too."""
    is_unsure = hypothesis.log_probability < GUARDS.log_probability
    return is_unsure and (hypothesis.no_speech > GUARDS.no_speech or not is_voiced(waveform))


def is_too_fast(words: list[Word], seconds: float) -> bool:
    return len(letters_of(words)) > GUARDS.spare_letters + GUARDS.letters_a_second * seconds


def is_too_slow(words: list[Word], seconds: float) -> bool:
    return len(letters_of(words)) < GUARDS.fewest_letters * seconds


def has_quit(words: list[Word], utterance: Utterance) -> bool:
    """Say whether there are a few words for much speech. Having none is recorded as it is."""
    return bool(words) and is_too_slow(words, utterance.seconds) and is_voiced(utterance.waveform)


def without_loops(words: list[Word]) -> tuple[list[Word], list[list[Word]]]:
    """Keep the first round of each phrase that is repeated more often than people do.

    Also give the other rounds of each.
    """
    letters, kept, loops, at = [word.letters for word in words], [], [], 0
    while at < len(words):
        size, length = _loop_at(letters, at)
        kept += words[at : at + size]
        loops += [words[at + size : at + length]] if length > size else []
        at += length
    return kept, loops


def _loop_at(letters: list[str], at: int) -> tuple[int, int]:
    """Count the words of a phrase that loops from there, and of its loop. With none, both are 1."""
    for size in range(1, GUARDS.longest_phrase + 1):
        end = at + size
        while end < len(letters) and letters[end] == letters[end - size]:
            end += 1
        if end - at > GUARDS.most_repeats * size and end - at >= GUARDS.shortest_loop:
            return size, end - at
    return 1, 1
