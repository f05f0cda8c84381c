"""Take a meeting through its blocks in order, to find who speaks when."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchsep.bleed import pipeline as bleed
from torchsep.diarization import speakers, vad
from torchsep.diarization.clusters import Cluster, ClusteredBlock, Clusters, clustered
from torchsep.diarization.embeddings import among, bins_for, grid_for, smoothed
from torchsep.diarization.speakers import split_by_voice
from torchsep.diarization.vad import Evidence, evidence_of
from torchsep.diarization.voices import FEWEST_FRAMES, Beams, Voice, clear_frames, speaker_names
from torchsep.dsp.stft import Grid
from torchsep.dsp.times import Span, Turn, bursts_of
from torchsep.io.audio import Audio
from torchsep.meeting import pipeline as meeting
from torchsep.rig.findings import Rig, narrowed, with_findings
from torchsep.rig.selection import selected
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime.precision import full_precision

NO_SPEECH = "no speech was found, so there are no turns"


@torch.no_grad()
def find_turns(
    audio: Audio,
    config: meeting.EnhancerConfig,
    n_speakers: int | None,
    voiceprints: Tensor | None,
    track_names: Sequence[str] = (),
) -> tuple[list[Turn], Rig]:
    """Diarize. A speaker with a microphone of their own takes its name, if the tracks have any."""
    if survey := meeting.surveyed(audio, config):
        library = voiceprints, config.candidates
        return _turns_on_tracks(audio, survey, n_speakers, library, track_names)
    diarization, rigs = Diarization(n_speakers), list[Rig]()
    with full_precision(audio.device):
        for block in clustered_blocks(audio, config, rigs):
            diarization.add(block)
        turns = diarization.turns(config.sample_rate, audio.length, voiceprints, config.candidates)
    return turns, rigs[-1]


def clustered_blocks(
    audio: Audio, config: meeting.EnhancerConfig, rigs: list[Rig]
) -> Iterator[ClusteredBlock]:
    """Cluster each block, and put in `rigs` what is found of the channels so far.

    The first block with speech fixes the channels and the bins, so that clusters can be compared.
    """
    rate, grid, fixed = config.sample_rate, grid_for(config.sample_rate), None
    for index, span in enumerate(spans := meeting.block_spans_of(audio.length, rate)):
        audio.expect_blocks(spans[index : index + 2], rate)
        timeline = meeting.followed(audio, rate, config.repair, span.stop)
        samples, whole = timeline.aligned(audio.read, span, roughly=True), timeline.rig()
        rig = _without_failing(fixed or whole, timeline, span)
        if fixed is None:
            rig = selected(rig, samples, rate, config.settings.most_channels)
            bins = bins_for(grid, len(rig.kept))
        chosen = (finding for finding in rig.findings if finding.kind == "selected")
        flaws = () if timeline.is_silent else whole.findings  # silence is no flaw, only no speech
        rigs[:] = [with_findings(replace(whole, kept=rig.kept), [*flaws, *chosen])]
        samples = meeting.kept_channels(timeline, audio, span, samples, rig)
        analysis = meeting.analyse(samples, rate, config.settings, rig, grid, bins)
        block = clustered(analysis.waveform, analysis.spectrum, grid, bins, span.start, rig.kept)
        fixed = rig if block.clusters or fixed else None
        yield block


BRIEF = 0.5  # seconds of a block; a channel that is out for less makes no cluster of its own


def _without_failing(rig: Rig, timeline: RigTimeline, block: Span) -> Rig:
    """Leave out the channels that are out for more than a moment, as long as two are left."""
    outages = {row: timeline.outages.get(row, ()) for row in rig.kept}
    missed = {row: sum(gap.within(block).length for gap in own) for row, own in outages.items()}
    worst = sorted(missed, key=missed.__getitem__)[2:]
    failing = {row for row in worst if missed[row] > BRIEF * timeline.sample_rate}
    return narrowed(rig, set(rig.kept) - failing)


# Diarization, block by block: learn the clusters, decide whose they are, and find their speech.
#
# A block's speech is found once the next block is clustered, so that it gains from both. It is then
# enhanced, and the voices in it decide anew who is who.


MOST_CLUSTERS = 48  # that are remembered


class Diarization:
    """Collects who speaks when, from the blocks of a meeting in order."""

    def __init__(self, count: int | None = None) -> None:
        self.count, self.clusters = count, Clusters()
        self._waiting: tuple[ClusteredBlock, list[Cluster]] | None = None
        self._noise: Tensor | None = None  # its scatter, in the last block with clusters

    def add(self, block: ClusteredBlock) -> None:
        if self._waiting and (channels := self._waiting[0].channels) != block.channels:
            self._narrow([channels.index(channel) for channel in block.channels])
        heard = self.link(block)
        self.finish()
        if block.clusters:
            self._noise = block.clusters.scatter[-1:]
        self._forget_the_least_heard(heard)
        if self.clusters.all:
            self._waiting = block, heard

    def link(self, block: ClusteredBlock) -> list[Cluster]:
        """Link a block's clusters to those of the meeting."""
        if not block.clusters:
            return []
        return self.clusters.add(block.clusters, block.voices)

    def finish(self) -> None:
        """Find the speech of the block that still waits."""
        if self._waiting:
            (block, heard), self._waiting = self._waiting, None
            everyone = self._people(self.clusters.all, self.log_odds(), self.clusters.sizes)
            groups = [self._competing(group, heard) for group in everyone]
            evidence = self._evidence(block, groups)
            sample_speech(block, groups, evidence, self.find_speech(block, groups, evidence))

    def log_odds(self) -> Tensor:
        """Judge whether each (cluster, other) is one person."""
        return speakers.same_person_odds(self.clusters)

    def find_speech(
        self, block: ClusteredBlock, groups: list[list[Cluster]], evidence: Evidence
    ) -> Tensor:
        """Decide in which (person, frame) they speak.

        Each burst is given to the cluster that it most came from, since people may be regrouped.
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
            bursts = [burst for cluster in group for some in cluster.speech for burst in some]
            if turns := vad.turns_of(bursts, sample_rate, length):
                speakers.append(
                    (turns, reduce(Voice.with_more, (cluster.voice for cluster in group)))
                )
        speakers.sort(key=lambda speaker: speaker[0][0])
        names = speaker_names([voice for _, voice in speakers], prints, candidates)
        return _named(names, (turns for turns, _ in speakers))

    def _speakers(self, sample_rate: int) -> list[list[Cluster]]:
        """Group all who spoke in any cluster. Leave out who says next to nothing, unless all do."""
        if not any(cluster.speech for cluster in self.clusters.all):
            return []
        subclusters = split_by_voice(self.clusters.all, sample_rate)
        clusters = self.clusters.after_splitting(subclusters)
        odds = speakers.told_apart(speakers.same_person_odds(clusters), list(map(len, subclusters)))
        rows = [row for row, cluster in enumerate(clusters.all) if cluster.speech]
        some = [clusters.all[row] for row in rows]
        groups = self._people(some, odds[rows][:, rows], speakers.speaker_priors(some, sample_rate))
        lengths = [max(cluster.most_speech for cluster in group) for group in groups]
        least = min(max(lengths), speakers.PEOPLE.least_speech * sample_rate)
        return [group for group, length in zip(groups, lengths, strict=True) if length >= least]

    def _people(
        self, clusters: list[Cluster], log_odds: Tensor, sizes: Tensor
    ) -> list[list[Cluster]]:
        """Group clusters by person, with the most heard first."""
        groups = speakers.grouped(log_odds, sizes, self.count)
        return [[clusters[n] for n in sorted(group, key=lambda n: -sizes[n])] for group in groups]

    @staticmethod
    def _competing(group: list[Cluster], heard: list[Cluster]) -> list[Cluster]:
        """Pick a person's most heard cluster, and those that the block found."""
        return [cluster for cluster in group if cluster is group[0] or cluster in heard]

    def _evidence(self, block: ClusteredBlock, groups: list[list[Cluster]]) -> Evidence:
        assert self._noise is not None
        scatter = torch.cat([*(p.scatter[None] for group in groups for p in group), self._noise])
        return evidence_of(block, scatter, list(map(len, groups)))

    def _narrow(self, rows: list[int]) -> None:
        self.finish()
        self.clusters.narrow(rows)
        self._noise = None if self._noise is None else among(self._noise, rows)

    def _forget_the_least_heard(self, kept: list[Cluster]) -> None:
        while len(self.clusters.all) > MOST_CLUSTERS:
            is_kept = torch.tensor([cluster in kept for cluster in self.clusters.all])
            least = int(self.clusters.sizes.masked_fill(is_kept, torch.inf).argmin())
            self.clusters.fold(
                least, int(self.log_odds().fill_diagonal_(-torch.inf)[least].argmax())
            )


# Enhance the speech that was found in a block, to sample the voice in each cluster again.
#
# A cluster's voice is heard before it is known who else is there. By now everyone has competed for
# the block, so more of the frames are usable and fewer are someone else's.


CLEAR_SPEECH = 0.15  # of a person's clearest frame, for a frame of their speech to be sampled
STAY = 15  # frames, over which the cluster that someone speaks from is judged


def sample_speech(
    block: ClusteredBlock, groups: list[list[Cluster]], evidence: Evidence, speech: Tensor
) -> None:
    """Give each person's clusters a sample of their `speech`, which is (person, frame)."""
    activities = evidence.activities
    wholes = torch.stack([activity.sum(0) for activity in activities])
    clear = speech & clear_frames(wholes, CLEAR_SPEECH)
    for group, activity, whole, is_clear in zip(groups, activities, wholes, clear, strict=True):
        nearest = smoothed(activity, STAY).argmax(0)
        for index, cluster in enumerate(group):
            if len(frames := (is_clear & (nearest == index)).nonzero()[:, 0]) >= FEWEST_FRAMES:
                cluster.add_sample(block.beams.voice(frames, whole))


def _turns_on_tracks(
    audio: Audio,
    survey: bleed.Survey,
    n_speakers: int | None,
    library: tuple[Tensor | None, Sequence[str]],
    track_names: Sequence[str],
) -> tuple[list[Turn], Rig]:
    """Diarize a meeting with a microphone each. `library` is its voiceprints and names."""
    voices: dict[int | None, Voice] = {}

    def listen(tracks: list[int], samples: Tensor, speech: Tensor, grid: Grid) -> None:
        for row, track in enumerate(tracks):
            if speech[row].sum() >= FEWEST_FRAMES:
                beams = Beams(samples[row, None], grid, speech.shape[-1])
                voice = beams.voices(speech.float())[row]
                voices[track] = voices[track].with_more(voice) if track in voices else voice

    found, rig = bleed.find_turns(audio, survey, n_speakers, None if library[0] is None else listen)
    given = [track_names[track] if track_names and track is not None else None for track in found]
    names = speaker_names([voices.get(track) for track in found], *library, given)
    return _named(names, found.values()), rig


def _named(names: Sequence[str], by_speaker: Iterable[list[Turn]]) -> list[Turn]:
    """Name each speaker's turns, and sort them all by time."""
    pairs = zip(names, by_speaker, strict=True)
    named = [turn._replace(speaker=name) for name, turns in pairs for turn in turns]
    return sorted(named, key=lambda turn: turn[1:])
