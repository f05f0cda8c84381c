"""An HTML page about a meeting, with one player. Each turn's audio lies in files beside it."""

from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files

from torchsep.dsp.times import Turn
from torchsep.pages.report import page, table
from torchsep.pages.timeline import clock, colour_of, talk_of, timeline

SOUNDS = "report"  # the folder
LINES_AT_ONCE = 50  # a browser lays out only the stretches of so many that are in view
_STYLE = """<style>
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
    script = (files("torchsep.pages") / "meeting.js").read_text("utf-8")
    return f"{_STYLE}<section>{controls}\n{text}</section><script>{script}</script>"
