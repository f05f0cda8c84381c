"""What gss's two commands are asked to enhance."""

from dataclasses import replace
from pathlib import Path

from torchsep.algorithm.times import Turn
from torchsep.files.audio import Source
from torchsep.files.cuts import Cut, read_cuts
from torchsep.files.turn_matching import Recording, TurnFiles
from torchsep.tasks.messages import NO_TURNS
from torchsep.tasks.segments import Session


def of_rttm(recording: Path, rttm: Path, name: str | None, reading: Source) -> Session:
    name = name or recording.stem
    (match,) = TurnFiles(rttm).match([Recording([name], recording)])
    if match.error is not None:
        raise ValueError(match.error)
    warnings = match.warnings + [NO_TURNS] * (not match.turns)
    source = replace(reading, paths=(recording,))
    return Session(name, source, match.turns, match.turns, None, warnings)


def of_cuts(per_recording: Path, per_segment: Path, reading: Source) -> list[Session]:
    guides: dict[str, list[Turn]] = {}
    for cut in read_cuts(per_recording):
        guides.setdefault(cut.recording_id, []).extend(cut.supervisions)
    sessions: dict[tuple[str, tuple[int, ...] | None], Session] = {}
    for cut in read_cuts(per_segment):
        name = cut.recording_id
        key = name, cut.channels if len(cut.channels) > 1 and not reading.channels else None
        if key not in sessions:
            sessions[key] = Session(name, Source((Path(name),)), guides.get(name, []), [])
        try:
            if name not in guides:
                ids = ", ".join(list(guides)[:20]) or "none"
                raise ValueError(f"{per_recording} has no cut of it; the ids found are: {ids}")
            listed = cut.source(reading.channels)
            sessions[key].source = replace(reading, paths=listed.paths, channels=listed.channels)
            sessions[key].segments.append(_segment(cut))
        except ValueError as error:
            sessions[key].error = str(error)
    return list(sessions.values())


def _segment(cut: Cut) -> Turn:
    """Make a turn of the cut's times, with the speaker of the supervision that fits it best."""
    if not cut.supervisions:
        raise ValueError(f"its cut at {cut.start} s has no supervision to name a speaker")
    best = min(cut.supervisions, key=lambda t: abs(t.start - cut.start) + abs(t.end - cut.end))
    return best._replace(start=cut.start, end=cut.end)
