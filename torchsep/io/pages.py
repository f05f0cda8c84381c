"""HTML pages, with their players and timelines."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

import soundfile
from torch import Tensor

from torchsep.dsp.times import Turn
from torchsep.rig.findings import Rig


def compressed_pair(before: Tensor, after: Tensor, sample_rate: int) -> list[bytes]:
    """Encode two waveforms (time,) as Ogg Vorbis, at one gain that makes them loud enough."""
    peak, pair = max(float(before.abs().max()), float(after.abs().max()), 1e-30), []
    for waveform in (before, after):
        data = io.BytesIO()
        with soundfile.SoundFile(data, "w", sample_rate, 1, "VORBIS", format="OGG") as file:
            for piece in waveform.split(2**15):  # the encoder keeps a write on the stack
                file.write((0.9 * piece / peak).numpy())
        pair.append(data.getvalue())
    return pair


def compressed_player(sound: bytes) -> str:
    source = f"data:audio/ogg;base64,{base64.b64encode(sound).decode()}"
    return f'<audio controls preload="none" src="{source}"></audio>'


def players(labels: Sequence[str], audio: Tensor, sample_rate: int) -> str:
    """Make a player for the first two channels of each of audio (item, channel, time).

    All have one gain, so that levels can be compared.
    """
    audio = audio.detach().cpu().float()[:, :2]
    audio = 0.95 * audio / audio.abs().max().clamp_min(1e-37)
    figures = []
    for label, item in zip(labels, audio, strict=True):
        file = io.BytesIO()
        soundfile.write(file, item.T.numpy(), sample_rate, "PCM_16", format="WAV")
        source = f"data:audio/wav;base64,{base64.b64encode(file.getvalue()).decode()}"
        figures.append(
            f'<figure style="margin:0"><figcaption>{html.escape(label)}</figcaption>'
            f'<audio controls src="{source}"></audio></figure>'
        )
    return f'<div style="display:flex;flex-wrap:wrap;gap:1em">{"".join(figures)}</div>'


def clock(seconds: float) -> str:
    minutes, tenths = divmod(round(10 * seconds), 600)
    return f"{minutes}:{tenths / 10:04.1f}"


def colour_of(lane: int) -> str:
    return f"hsl({137 * lane + 210} 55% 42%)"


def timeline(speakers: list[str], turns: Sequence[Turn], duration: float) -> str:
    left, width, row = 130, 940, 26
    shapes = [
        f'<text x="0" y="{row * lane + 17}">{escape(name[:16])}</text>'
        for lane, name in enumerate(speakers)
    ]
    for turn in turns:
        lane, scale = speakers.index(turn.speaker), width / duration
        shapes.append(
            f'<rect x="{left + turn.start * scale:.1f}" y="{row * lane + 3}" '
            f'width="{max(0.5, (min(turn.end, duration) - turn.start) * scale):.1f}" height="20" '
            f'fill="{colour_of(lane)}"><title>{clock(turn.start)}</title></rect>'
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


REPORT = "report.html"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } audio { width: 255px } h1 { overflow-wrap: anywhere }
table { border-collapse: collapse } td, th { padding: 0.1em 1.5em 0.1em 0; text-align: left }
"""


def findings(rig: Rig | None) -> dict[str, str]:
    if rig is None:
        return {}
    lines = list(dict.fromkeys([*rig.repairs, *rig.warnings])) or [str(rig)]
    return {"Channels": "".join(f"<p>{escape(line)}</p>" for line in lines)}


def page(title: str, sections: Mapping[str, str]) -> str:
    body = "".join(f"<h2>{heading}</h2>\n{content}\n" for heading, content in sections.items())
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f"<title>{escape(title)}</title>"
        f"<style>{_STYLE}</style></head>\n<body><h1>{escape(title)}</h1>\n{body}</body></html>\n"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{row(header, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table>"


SOUNDS = "report"  # the folder
LINES_AT_ONCE = 50  # a browser lays out only the stretches of so many that are in view
_MEETING_STYLE = """<style>
#listen { position: sticky; top: 0; z-index: 1; background: white; padding-bottom: 0.5em }
#listen svg { max-height: 35vh; width: 100% }
#listen div { display: flex; flex-wrap: wrap; align-items: center; gap: 0 1em }
#listen audio { width: 360px; max-width: 100% } #listen svg, .line { cursor: pointer }
.lines { content-visibility: auto; contain-intrinsic-size: auto 1400px }
.line { display: grid; grid-template-columns: 5em 9em 1fr; gap: 1em; margin: 0; padding: 2px 0;
  overflow-wrap: anywhere; scroll-margin: 50vh 0 3em }
.line:hover { background: #f2f2f2 } .line.playing { background: #fff3c4 }
.line > strong { text-align: left } rect.playing { stroke: black; stroke-width: 2 }
</style>"""
_PLAYER = """<div><audio controls></audio>
<label><input type="radio" name="version" value="before"> before</label>
<label><input type="radio" name="version" value="after" checked> after enhancement</label>
<span id="status" role="status">Click a line or the timeline to listen.</span></div>"""


def sound_files(number: int) -> list[str]:
    """Name the files of a turn's audio, before and after."""
    return [f"{SOUNDS}/{number + 1:05d}-{version}.ogg" for version in ("before", "after")]


def render_meeting(
    title: str,
    duration: float,
    turns: Sequence[Turn],
    findings: Sequence[str],
    settings: Mapping[str, object],
) -> str:
    """Make the page, from turns that are in order of time."""
    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    talk = [talk_of(name, turns, duration) for name in speakers]
    heading = "Transcript" if any(turn.words for turn in turns) else "Turns"
    sections = {"Speakers": table(["speaker", "turns", "spoke for", "of the meeting"], talk)}
    sections[heading] = _listening(speakers, turns, duration) if turns else "<p>Nobody speaks.</p>"
    if findings:
        sections["Findings"] = "".join(f"<p>{escape(line)}</p>" for line in findings)
    return page(title, sections | {"Settings": table(["setting", "value"], settings.items())})


def _listening(speakers: list[str], turns: Sequence[Turn], duration: float) -> str:
    lines = [
        f'<p class="line" id="turn{number}"><a href="{sound_files(number)[1]}">{clock(turn.start)}'
        f'</a> <strong dir="auto" style="color:{colour_of(speakers.index(turn.speaker))}">'
        f'{escape(turn.speaker)}</strong> <span dir="auto">{escape(turn.words or "")}</span></p>\n'
        for number, turn in enumerate(turns)
    ]
    stretches = (lines[at : at + LINES_AT_ONCE] for at in range(0, len(lines), LINES_AT_ONCE))
    text = "".join(f'<div class="lines">{"".join(some)}</div>' for some in stretches)
    controls = f'<div id="listen">{timeline(speakers, turns, duration)}{_PLAYER}</div>'
    script = (files("torchsep.io") / "meeting.js").read_text("utf-8")
    return f"{_MEETING_STYLE}<section>{controls}\n{text}</section><script>{script}</script>"


def write_report(page: str | None, folder: Path) -> None:
    if page is not None:
        (folder / REPORT).write_text(page, "utf-8", "replace")
