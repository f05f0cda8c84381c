"""Diarization, block by block: learn the places, decide whose they are, and find their speech.

A block's speech is found once the next block is clustered, so that it gains from both. It is then
enhanced, and the voices in it decide anew who is who.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchsep.algorithm.diarization import people, vad
from torchsep.algorithm.diarization.blocks import Block
from torchsep.algorithm.diarization.embeddings import among
from torchsep.algorithm.diarization.evidence import Evidence, evidence_of
from torchsep.algorithm.diarization.names import speaker_names
from torchsep.algorithm.diarization.occupants import occupants_of
from torchsep.algorithm.diarization.places import Place, Places
from torchsep.algorithm.diarization.samples import sample_speech
from torchsep.algorithm.diarization.voices import Voice
from torchsep.dsp.times import Turn, bursts_of

MOST_PLACES = 48  # that are remembered


class Diarization:
    """Collects who speaks when, from the blocks of a meeting in order."""

    def __init__(self, count: int | None = None) -> None:
        self.count, self.places = count, Places()
        self._waiting: tuple[Block, list[Place]] | None = None
        self._noise: Tensor | None = None  # its scatter, in the last block with clusters

    def add(self, block: Block) -> None:
        if self._waiting and (channels := self._waiting[0].channels) != block.channels:
            self._narrow([channels.index(channel) for channel in block.channels])
        heard = self.link(block)
        self.finish()
        if block.clusters:
            self._noise = block.clusters.scatter[-1:]
        self._forget_the_least_heard(heard)
        if self.places.all:
            self._waiting = block, heard

    def link(self, block: Block) -> list[Place]:
        """Find the place of each of a block's clusters."""
        if not block.clusters:
            return []
        return self.places.add(block.clusters, block.voices)

    def finish(self) -> None:
        """Find the speech of the block that still waits."""
        if self._waiting:
            (block, heard), self._waiting = self._waiting, None
            everyone = self._people(self.places.all, self.log_odds(), self.places.sizes)
            groups = [self._competing(group, heard) for group in everyone]
            evidence = self._evidence(block, groups)
            sample_speech(block, groups, evidence, self.find_speech(block, groups, evidence))

    def log_odds(self) -> Tensor:
        """Judge whether each (place, other) is one person."""
        return people.log_odds(self.places)

    def find_speech(self, block: Block, groups: list[list[Place]], evidence: Evidence) -> Tensor:
        """Decide in which (person, frame) they speak.

        Each burst is given to the place that it most came from, since people may be regrouped.
        """
        speech = vad.speech_of(evidence.measures)
        for group, row, activity in zip(groups, speech, evidence.activities, strict=True):
            bursts = bursts_of(row, block.origin, block.grid)
            frames = [[-((block.origin - end) // block.grid.hop) for end in b[:2]] for b in bursts]
            nearest = [int(activity[:, first:last].sum(1).argmax()) for first, last in frames]
            for index in set(nearest):
                own = [burst for burst, n in zip(bursts, nearest, strict=True) if n == index]
                group[index].speech.append(own)
        return speech

    def turns(
        self, sample_rate: int, length: int, prints: Tensor | None, candidates: Sequence[str]
    ) -> list[Turn]:
        """Group and name the speakers, and return their turns by time."""
        self.finish()
        speakers = []
        for group in self._speakers(sample_rate):
            bursts = [burst for place in group for some in place.speech for burst in some]
            if turns := vad.turns_of("", bursts, sample_rate, length):
                speakers.append((turns, reduce(Voice.with_more, (place.voice for place in group))))
        speakers.sort(key=lambda speaker: speaker[0][0])
        names = speaker_names([voice for _, voice in speakers], prints, candidates)
        named = zip(names, speakers, strict=True)
        found = [turn._replace(speaker=name) for name, (turns, _) in named for turn in turns]
        return sorted(found, key=lambda turn: turn[1:])

    def _speakers(self, sample_rate: int) -> list[list[Place]]:
        """Group all who spoke in any place. Leave out who says next to nothing, unless all do."""
        if not any(place.speech for place in self.places.all):
            return []
        occupants = occupants_of(self.places.all, sample_rate)
        places = self.places.of_occupants(occupants)
        odds = people.told_apart(people.log_odds(places), list(map(len, occupants)))
        rows = [row for row, place in enumerate(places.all) if place.speech]
        some = [places.all[row] for row in rows]
        groups = self._people(some, odds[rows][:, rows], people.proofs_of(some, sample_rate))
        lengths = [max(place.most_speech for place in group) for group in groups]
        least = min(max(lengths), people.PEOPLE.least_speech * sample_rate)
        return [group for group, length in zip(groups, lengths, strict=True) if length >= least]

    def _people(self, places: list[Place], log_odds: Tensor, sizes: Tensor) -> list[list[Place]]:
        """Group places by person, with the most heard first."""
        groups = people.grouped(log_odds, sizes, self.count)
        return [[places[n] for n in sorted(group, key=lambda n: -sizes[n])] for group in groups]

    @staticmethod
    def _competing(group: list[Place], heard: list[Place]) -> list[Place]:
        """Pick a person's most heard place, and those that the block found."""
        return [place for place in group if place is group[0] or place in heard]

    def _evidence(self, block: Block, groups: list[list[Place]]) -> Evidence:
        assert self._noise is not None
        scatter = torch.cat([*(p.scatter[None] for group in groups for p in group), self._noise])
        return evidence_of(block, scatter, list(map(len, groups)))

    def _narrow(self, rows: list[int]) -> None:
        self.finish()
        self.places.narrow(rows)
        self._noise = None if self._noise is None else among(self._noise, rows)

    def _forget_the_least_heard(self, kept: list[Place]) -> None:
        while len(self.places.all) > MOST_PLACES:
            is_kept = torch.tensor([place in kept for place in self.places.all])
            least = int(self.places.sizes.masked_fill(is_kept, torch.inf).argmin())
            self.places.fold(least, int(self.log_odds().fill_diagonal_(-torch.inf)[least].argmax()))
