"""Catch what Whisper is known for: it loops, and it invents words where it hears next to none."""

from dataclasses import dataclass

from torch import Tensor

from torchsep.transcription.recognisers import Hypothesis, Word
from torchsep.transcription.utterances import is_voiced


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


GUARDS = GuardLimits()


def is_invented(hypothesis: Hypothesis, waveform: Tensor) -> bool:
    """Doubt unsure words. The turbo model never says that it hears no speech, so listen too."""
    is_unsure = hypothesis.log_probability < GUARDS.log_probability
    return is_unsure and (hypothesis.no_speech > GUARDS.no_speech or not is_voiced(waveform))


def is_too_fast(words: list[Word], seconds: float) -> bool:
    return _letters_in(words) > GUARDS.spare_letters + GUARDS.letters_a_second * seconds


def is_too_slow(words: list[Word], seconds: float) -> bool:
    return _letters_in(words) < GUARDS.fewest_letters * seconds


def _letters_in(words: list[Word]) -> int:
    return sum(len(word.letters) for word in words)


def without_loops(words: list[Word]) -> list[Word]:
    """Keep the first round of each phrase that is repeated more often than people do."""
    letters, kept, at = [word.letters for word in words], [], 0
    while at < len(words):
        size, length = _loop_at(letters, at)
        kept += words[at : at + size]
        at += length
    return kept


def _loop_at(letters: list[str], at: int) -> tuple[int, int]:
    """Count the words of a phrase that loops from there, and of its loop. With none, both are 1."""
    for size in range(1, GUARDS.longest_phrase + 1):
        end = at + size
        while end < len(letters) and letters[end] == letters[end - size]:
            end += 1
        if end - at > GUARDS.most_repeats * size and end - at >= GUARDS.shortest_loop:
            return size, end - at
    return 1, 1
