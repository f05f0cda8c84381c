"""One self-contained HTML page about a meeting."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import soundfile
from torch import Tensor

from torchsep.algorithm.channels.rig import Rig
from torchsep.algorithm.times import Turn
from torchsep.pages.report import findings, page, table


class Heard(NamedTuple):
    turn: Turn
    before: str  # players
    after: str

    @classmethod
    def of(cls, turn: Turn, before: Tensor, after: Tensor, sample_rate: int) -> "Heard":
        peak = max(float(before.abs().max()), float(after.abs().max()), 1e-30)
        return cls(turn, *(player(0.9 * audio / peak, sample_rate) for audio in (before, after)))


def player(waveform: Tensor, sample_rate: int) -> str:
    """Make a player of compressed audio, since a meeting has hours of turns."""
    data = io.BytesIO()
    with soundfile.SoundFile(data, "w", sample_rate, 1, "VORBIS", format="OGG") as file:
        for piece in waveform.split(2**15):  # the encoder keeps a write on the stack
            file.write(piece.numpy())
    source = f"data:audio/ogg;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<audio controls preload="none" src="{source}"></audio>'


def clock(seconds: float) -> str:
    minutes, tenths = divmod(round(10 * seconds), 600)
    return f"{minutes}:{tenths / 10:04.1f}"


def timeline(speakers: list[str], turns: Sequence[Turn], duration: float) -> str:
    left, width, row = 130, 940, 26
    shapes = [
        f'<text x="0" y="{row * lane + 17}">{escape(name[:16])}</text>'
        for lane, name in enumerate(speakers)
    ]
    for number, turn in enumerate(turns):
        lane, scale = speakers.index(turn.speaker), width / duration
        shapes.append(
            f'<a href="#turn{number}">'
            f'<rect x="{left + turn.start * scale:.1f}" y="{row * lane + 3}" '
            f'width="{max(0.5, (min(turn.end, duration) - turn.start) * scale):.1f}" height="20" '
            f'fill="hsl({137 * lane + 210} 55% 50%)"><title>{clock(turn.start)}</title></rect></a>'
        )
    bottom = row * len(speakers) + 18
    shapes += [
        f'<text x="{left + width * tick / 5}" y="{bottom}" text-anchor="middle">'
        f"{clock(duration * tick / 5)}</text>"
        for tick in range(6)
    ]
    frame = f'role="img" aria-label="timeline" viewBox="0 0 1100 {bottom + 6}" font-size="14"'
    return f"<svg {frame}>{''.join(shapes)}</svg>"


def talk_of(name: str, turns: Sequence[Turn], duration: float) -> list[object]:
    theirs, total, covered = [turn for turn in turns if turn.speaker == name], 0.0, 0.0
    for turn in theirs:
        end = min(turn.end, duration)
        total, covered = total + max(0.0, end - max(turn.start, covered)), max(covered, end)
    return [name, len(theirs), clock(total), f"{total / duration:.0%}"]


def render_meeting(
    title: str,
    duration: float,
    heard: Sequence[Heard],
    rig: Rig | None,
    settings: Mapping[str, object],
) -> str:
    """Make the page, from turns that are in order of time."""
    turns = [item.turn for item in heard]
    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    rows = "".join(
        f'<tr id="turn{number}"><td>{escape(turn.speaker)}</td><td>{clock(turn.start)}</td>'
        f"<td>{clock(turn.end)}</td><td>{before}</td><td>{after}</td>"
        f"<td>{escape(turn.words or '')}</td></tr>"
        for number, (turn, before, after) in enumerate(heard)
    )
    headings = "speaker", "from", "to", "before", "after", ""
    header = "".join(f"<th>{heading}</th>" for heading in headings)
    talk = [talk_of(name, turns, duration) for name in speakers]
    sections = {
        "Timeline": timeline(speakers, turns, duration) if heard else "<p>Nobody speaks.</p>",
        "Speakers": table(["speaker", "turns", "spoke for", "of the meeting"], talk),
        "Turns": f"<table><tr>{header}</tr>{rows}</table>",
    }
    sections |= findings(rig) | {"Settings": table(["setting", "value"], settings.items())}
    return page(title, sections)
