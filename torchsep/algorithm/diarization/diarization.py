"""Diarization: link each block's spatial clusters through a meeting, and merge them by voice."""

import functools
import itertools
import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.diarization import vad
from torchsep.algorithm.diarization.embeddings import among, cosine_similarities
from torchsep.algorithm.diarization.spatial_clusters import SpatialClusters
from torchsep.algorithm.diarization.voices import Voice, distance, voices_of
from torchsep.algorithm.meeting.prepare import Prepared
from torchsep.algorithm.times import Turn
from torchsep.ops import voiceprint
from torchsep.ops.assignment import best_assignment
from torchsep.runtime.limits import MAX_FOUND_SPEAKERS


@dataclass(frozen=True)
class MergeLimits:
    """When two clusters are one speaker. Tuned on the simulated meetings of docs/meetings.md."""

    same_place: float = 0.6  # the cosine similarity of their embeddings, between blocks
    same_voice: float = 0.04  # the distance between their voices
    same_voice_in_sequence: float = 0.058  # if one falls silent for good before the other speaks
    most_overlap: float = 0.1  # the share of the less heard one's speech that both may speak
    forced_cost: float = 1.6  # the highest merge cost that is accepted to meet a count
    least_score: float = -0.018  # the speaker score above which a library's name is given


MERGING = MergeLimits()


@dataclass(frozen=True, eq=False)
class Speaker:
    sums: Tensor  # of their first spatial cluster; see `embeddings`
    voice: Voice
    speech: list[Turn]  # sorted

    @property
    def seconds(self) -> float:
        return sum(burst.end - burst.start for burst in self.speech)

    def with_more(self, other: "Speaker") -> "Speaker":
        voice = self.voice.with_more(other.voice)
        return Speaker(self.sums, voice, sorted(self.speech + other.speech))

    def time_by(self, share: float) -> float:
        """Find the time by which that share of their speech has been heard."""
        spoken = list(itertools.accumulate(burst.end - burst.start for burst in self.speech))
        return self.speech[bisect_left(spoken, share * spoken[-1])].start


class Diarization:
    """Collects the speakers of a meeting, block by block."""

    def __init__(self) -> None:
        self._speakers: list[Speaker] = []
        self._noise: Tensor | None = None

    def add(self, clusters: SpatialClusters, prepared: Prepared, first_sample: int) -> None:
        """Link each of a block's clusters to the most similar known one, or else keep it as new."""
        self._noise = clusters.noise if self._noise is None else self._noise + clusters.noise
        voices = voices_of(prepared.waveform, clusters.activity, prepared.grid)
        speech = [vad.bursts_of(row, first_sample, prepared.grid) for row in clusters.activity]
        each = zip(clusters.sums, voices, speech, strict=True)
        if not (heard := [Speaker(sums, voice, bursts) for sums, voice, bursts in each if bursts]):
            return
        known, n_known = self._speakers, len(self._speakers)
        cosines = cosine_similarities(torch.stack([who.sums for who in known + heard]), self._noise)
        for speaker, row in zip(heard, cosines[n_known:, :n_known], strict=True):
            if n_known and row.max() > MERGING.same_place:
                linked = known[nearest := int(row.argmax())].with_more(speaker)
                known[nearest] = replace(linked, sums=linked.sums + speaker.sums)
            else:
                known.append(speaker)

    def narrow(self, rows: list[int]) -> None:
        """Forget all but some of the channels, so that blocks without the others compare."""
        self._speakers = [replace(who, sums=among(who.sums, rows)) for who in self._speakers]
        self._noise = None if self._noise is None else among(self._noise, rows)

    def turns(
        self, duration: float, count: int | None, prints: Tensor | None, candidates: Sequence[str]
    ) -> list[Turn]:
        """Merge and name the speakers, and return their turns by time."""
        speakers = sorted(_merged(self._speakers, count), key=lambda who: who.speech[0])
        named = zip(
            speaker_names([s.voice for s in speakers], prints, candidates), speakers, strict=True
        )
        turns = [turn for name, who in named for turn in vad.turns_of(name, who.speech, duration)]
        return sorted(turns, key=lambda turn: turn[1:])


def merge_cost(first: Speaker, second: Speaker) -> float:
    """Compute the cost of treating two spatial clusters as one speaker; below 1 they are merged.

    It is the distance between their voices over the limit. Overlapping speech adds 1, since nobody
    speaks from two places at once.
    """
    rows, columns = (torch.tensor([burst[1:] for burst in who.speech]) for who in (first, second))
    starts = torch.maximum(rows[:, 0, None], columns[:, 0])
    together = (torch.minimum(rows[:, 1, None], columns[:, 1]) - starts).clamp_min(0).sum()
    overlaps = float(together) / min(first.seconds, second.seconds) > MERGING.most_overlap
    orders = (first, second), (second, first)
    is_sequence = any(early.time_by(0.95) < late.time_by(0.05) for early, late in orders)
    limit = MERGING.same_voice_in_sequence if is_sequence else MERGING.same_voice
    return distance(first.voice, second.voice) / limit + overlaps


def _merged(speakers: list[Speaker], count: int | None) -> list[Speaker]:
    """Merge the cheapest pair while it is one voice, and the least heard while too many remain."""
    speakers = sorted(speakers, key=lambda who: -who.seconds)[: 4 * MAX_FOUND_SPEAKERS]
    speakers = [who for who in speakers if vad.turns_of("", who.speech, math.inf)]
    cost = functools.cache(merge_cost)
    while len(speakers) > (count or 1):
        kept, other = min(itertools.combinations(speakers, 2), key=lambda pair: cost(*pair))
        is_forced = len(speakers) > (count or MAX_FOUND_SPEAKERS)
        if not cost(kept, other) < (MERGING.forced_cost if is_forced else 1):
            if not is_forced:
                break
            other = min(speakers, key=lambda who: who.seconds)
            kept = min((who for who in speakers if who != other), key=lambda who: cost(who, other))
        speakers[speakers.index(kept)] = kept.with_more(other)
        speakers.remove(other)
    return speakers


def speaker_names(
    voices: Sequence[Voice | None],
    prints: Tensor | None,
    candidates: Sequence[str],
    given: Sequence[str | None] = (),
) -> list[str]:
    """Name each voice from the library, or else as is `given`, or else by a number."""
    names = dict(enumerate(given))
    heard = {place: voice for place, voice in enumerate(voices) if voice}
    if prints is not None and heard:
        known = prints.cpu().float()
        scores = torch.stack([voiceprint.speaker_scores(v.frames, known) for v in heard.values()])
        # Being a stranger is worth zero, and any number of people may be.
        picks = best_assignment(pad(scores - MERGING.least_score, (0, len(heard)))).tolist()
        pairs = zip(heard, picks, strict=True)
        picked = {place: candidates[pick] for place, pick in pairs if pick < len(candidates)}
        names = {place: n for place, n in names.items() if n not in picked.values()} | picked
    taken = {*candidates, *names.values()}
    strangers = (name for n in itertools.count(1) if (name := f"speaker_{n}") not in taken)
    return [names.get(place) or next(strangers) for place in range(len(voices))]
