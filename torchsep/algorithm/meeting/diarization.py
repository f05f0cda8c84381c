"""Who speaks when: seats in each block, linked through the meeting, and joined into people."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.meeting import guided, plan
from torchsep.algorithm.meeting.audio import Audio, rig_of, spectrum_of
from torchsep.algorithm.meeting.settings import MeetingSettings
from torchsep.algorithm.meeting.spatial_clusters import Seats, find_seats, likeness
from torchsep.algorithm.meeting.voices import Voice, distance, voices_of
from torchsep.algorithm.times import Turn
from torchsep.ops import voiceprint
from torchsep.ops.assignment import best_assignment
from torchsep.runtime import limits

Interval = tuple[float, float]  # seconds

SAME_SEAT = 0.6
LEAST_KINSHIP = -0.018
# Voices this close are one person's; further apart if one seat is left before the other is taken.
SAME_VOICE, SAME_VOICE_IN_SEQUENCE = 0.04, 0.058
LONGEST_PAUSE, SHORTEST_SPEECH, PADDING = 1.4, 0.25, 0.3  # seconds
# Thresholds on activity: the least, and the share of the seat's own peak.
AUDIBLE, STRONG = (0.012, 0.05), (0.03, 0.12)


@dataclass
class _Person:
    sums: Tensor  # as in `Seats`; of the first seat
    voice: Voice
    speech: list[Interval]

    @property
    def seconds(self) -> float:
        return sum(end - start for start, end in self.speech)


def diarise(
    audio: Audio,
    settings: MeetingSettings,
    repair: bool,
    n_speakers: int | None,
    prints: Tensor | None,
    candidates: Sequence[str],
) -> list[Turn]:
    people: list[_Person] = []
    total = None
    for start, seats, voices in _blocks(audio, settings, repair):
        total = seats.total if total is None else total + seats.total
        times = [_speech(one, start, audio) for one in seats.activity]
        _seat(
            people,
            [_Person(*one) for one in zip(seats.sums, voices, times, strict=True) if one[2]],
            total,
        )
    people = _joined(people, n_speakers)
    people.sort(key=lambda one: min(one.speech))
    duration = audio.length / audio.sample_rate
    turns = [
        Turn(name, round(start, 3), round(end, 3) if end < duration - 1e-3 else duration)
        for name, person in zip(_names(people, prints, candidates), people, strict=True)
        for start, end in _turns(person.speech, duration)
    ]
    return sorted(turns, key=lambda turn: turn[1:])


def _blocks(
    audio: Audio, settings: MeetingSettings, repair: bool
) -> Iterator[tuple[int, Seats, list[Voice]]]:
    """The first block with speech fixes the channels, so that seats can be compared."""
    tracker, grid = None, audio.grid
    for start, stop, _ in plan.stretches(audio.length, audio.sample_rate):
        waveform = audio.read(start, stop)
        own = tracker or Tracker(
            rig_of(waveform, audio.sample_rate, settings.most_channels, repair),
            start,
            audio.sample_rate,
        )
        waveform = audio.mended(own, start, stop, waveform)
        spectrum, _ = spectrum_of(waveform, grid, bins := guided.pilot_bins(grid))
        guided.dereverberate(spectrum, grid, settings, bins)
        if len((seats := find_seats(spectrum)).activity):
            tracker = own
            yield start, seats, voices_of(waveform, seats.activity, grid)


def _speech(activity: Tensor, first_sample: int, audio: Audio) -> list[Interval]:
    """Bursts that pass a low threshold, and somewhere a higher one."""
    grid, level = audio.grid, avg_pool1d(activity[None], 11, 1, 5)[0]
    peak = float(level.topk(min(len(level), 60)).values.mean())
    is_on = pad(level > max(AUDIBLE[0], AUDIBLE[1] * peak), (1, 1))
    edges = is_on.int().diff().nonzero().view(-1, 2).tolist()
    origin = (first_sample - grid.size / 2 + grid.hop / 2) / grid.sample_rate
    step, strong = grid.hop / grid.sample_rate, max(STRONG[0], STRONG[1] * peak)
    return [(origin + a * step, origin + b * step) for a, b in edges if level[a:b].max() > strong]


def _seat(people: list[_Person], newcomers: list[_Person], total: Tensor) -> None:
    """Add each newcomer to the most alike known seat, or else as a new one."""
    if not newcomers:
        return
    n_known = len(people)
    cosines = likeness(torch.stack([one.sums for one in people + newcomers]), total)
    for newcomer, row in zip(newcomers, cosines[n_known:, :n_known], strict=True):
        if n_known and row.max() > SAME_SEAT:
            _absorb(known := people[int(row.argmax())], newcomer)
            known.sums = known.sums + newcomer.sums
        else:
            people.append(newcomer)


def _absorb(person: _Person, other: _Person) -> None:
    person.voice = person.voice.with_more(other.voice)
    person.speech = sorted(person.speech + other.speech)


def _joined(people: list[_Person], count: int | None) -> list[_Person]:
    """Join seats by voice, and then drop the least heard, until the count is met."""
    people = sorted(people, key=lambda one: -one.seconds)[: 4 * limits.MAX_FOUND_SPEAKERS]
    people = [one for one in people if _turns(one.speech, float("inf"))]
    while len(people) > (count or 1):
        pairs = list(itertools.combinations(range(len(people)), 2))
        doubt, first, second = min((_doubt(people[a], people[b]), a, b) for a, b in pairs)
        is_forced = len(people) > (count or limits.MAX_FOUND_SPEAKERS)
        if doubt < 1 or (is_forced and doubt < 1.6):
            _absorb(people[first], people.pop(second))
        elif is_forced:
            weakest = min(range(len(people)), key=lambda index: people[index].seconds)
            stray = people.pop(weakest)
            _absorb(min(people, key=lambda one: _doubt(one, stray)), stray)
        else:
            break
    return people


def _doubt(one: _Person, other: _Person) -> float:
    """Below one, two seats are one person's. Nobody speaks from both at once."""
    own, others = torch.tensor(one.speech), torch.tensor(other.speech)
    shared = torch.minimum(own[:, 1, None], others[:, 1]) - torch.maximum(
        own[:, 0, None], others[:, 0]
    )
    together = float(shared.clamp_min(0).sum()) / min(one.seconds, other.seconds)
    is_sequence = _quantile(own, 0.95) < _quantile(others, 0.05) or _quantile(
        others, 0.95
    ) < _quantile(own, 0.05)
    limit = SAME_VOICE_IN_SEQUENCE if is_sequence else SAME_VOICE
    return distance(one.voice, other.voice) / limit + (together > 0.1)


def _quantile(speech: Tensor, share: float) -> float:
    """The time by which that share of the speech has been heard."""
    spoken = speech.diff().flatten().cumsum(0)
    return float(speech[int((spoken < share * spoken[-1]).sum()), 0])


def _turns(speech: list[Interval], duration: float) -> list[Interval]:
    runs: list[list[float]] = []
    for start, end in sorted(speech):
        if runs and start - runs[-1][1] < LONGEST_PAUSE:
            runs[-1][1:] = max(runs[-1][1], end), runs[-1][2] + end - start
        else:
            runs.append([start, end, end - start])
    return [
        (max(0.0, start - PADDING), min(duration, end + PADDING))
        for start, end, spoken in runs
        if spoken >= SHORTEST_SPEECH
    ]


def _names(people: list[_Person], prints: Tensor | None, candidates: Sequence[str]) -> list[str]:
    picks = [len(candidates)] * len(people)
    if prints is not None and people:
        known = prints.cpu().float()
        merits = torch.stack([voiceprint.kinship(one.voice.frames, known) for one in people])
        # Being a stranger is worth zero, and any number of people may be.
        picks = best_assignment(pad(merits - LEAST_KINSHIP, (0, len(people)))).tolist()
    strangers = (name for n in itertools.count(1) if (name := f"speaker_{n}") not in candidates)
    return [next(strangers) if pick >= len(candidates) else candidates[pick] for pick in picks]
