"""What gss's two commands are asked to enhance."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchsep.cli.common import NO_TURNS
from torchsep.dsp.times import Turn
from torchsep.io.cuts import Cut, read_cuts
from torchsep.io.matching import Recording, TurnFiles
from torchsep.io.reader import Source
from torchsep.meeting.segments import Channels, sharing_blocks


@dataclass
class Session:
    """One recording: the turns that guide, and the segments to write."""

    name: str
    source: Source
    guide: list[Turn]
    segments: list[Turn]
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    choices: list[Channels] = field(default_factory=list)  # for each segment, unless all have all
    inputs: list[Path] = field(default_factory=list)  # all files that it names, read or not


def of_rttm(recording: Path, rttm: Path, name: str | None, reading: Source) -> Session:
    name = name or recording.stem
    (match,) = TurnFiles(rttm).match([Recording([name], recording)])
    if match.error is not None:
        raise ValueError(match.error)
    warnings = match.warnings if match.turns else [*match.warnings, NO_TURNS]
    source = replace(reading, paths=(recording,))
    return Session(
        name, source, match.turns, match.turns, None, warnings, [], [recording, *match.paths]
    )


def of_cuts(
    per_recording: Path, per_segment: Path, reading: Source, most_channels: int
) -> list[Session]:
    """Make a session for each recording, or a few if its segments' channels differ too much."""
    guides: dict[str, list[Turn]] = {}
    for cut in read_cuts(per_recording):
        guides.setdefault(cut.recording_id, []).extend(cut.supervisions)
    alike: dict[str, dict[Channels, list[Cut]]] = defaultdict(lambda: defaultdict(list))
    for cut in read_cuts(per_segment):
        is_chosen = len(cut.channels) > 1 and not reading.channels
        alike[cut.recording_id][cut.channels if is_chosen else ()].append(cut)
    sessions = []
    for name, cuts in alike.items():
        if name not in guides:
            ids = ", ".join(list(guides)[:20]) or "none"
            error = f"{per_recording} has no cut of it; the ids found are: {ids}"
            sessions.append(Session(name, Source((Path(name),)), [], [], error))
            continue
        by_choice = {choice: _session(some, guides[name], reading) for choice, some in cuts.items()}
        sound = [
            choice for choice, session in by_choice.items() if choice and session.error is None
        ]
        for group in sharing_blocks(sound, most_channels):
            if len(group) > 1:
                shared = {choice: by_choice.pop(choice) for choice in group}
                sessions.append(_joined(shared, cuts[group[0]][0], reading))
        sessions += by_choice.values()
    return sessions


def _session(cuts: list[Cut], guide: list[Turn], reading: Source) -> Session:
    """Make a session of cuts that name the same channels of one recording."""
    name = cuts[0].recording_id
    session = Session(name, Source((Path(name),)), guide, [], inputs=cuts[0].paths)
    for cut in cuts:
        try:
            listed = cut.source(reading.channels)
            session.source = replace(reading, paths=listed.paths, channels=listed.channels)
            session.segments.append(_segment(cut))
        except ValueError as error:
            session.error = str(error)
    return session


def _joined(sessions: dict[Channels, Session], cut: Cut, reading: Source) -> Session:
    """Join sessions into one that reads all their channels. The `cut` is any of theirs."""
    channels, segments, choices = sorted(set().union(*sessions)), [], []
    for choice, session in sessions.items():
        segments += session.segments
        choices += [tuple(sorted(set(map(channels.index, choice))))] * len(session.segments)
    listed = cut.source(tuple(channels))
    source = replace(reading, paths=listed.paths, channels=listed.channels)
    return replace(session, source=source, segments=segments, choices=choices)


def _segment(cut: Cut) -> Turn:
    """Make a turn of the cut's times, with the speaker of the supervision that fits it best."""
    if not cut.supervisions:
        raise ValueError(f"its cut at {cut.start} s has no supervision to name a speaker")
    best = min(cut.supervisions, key=lambda t: abs(t.start - cut.start) + abs(t.end - cut.end))
    return best._replace(start=cut.start, end=cut.end)
