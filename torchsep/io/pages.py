"""HTML pages from the templates beside this file, and the sounds that they play."""

import base64
import io
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import jinja2
import soundfile
from torch import Tensor

from torchsep.dsp.times import Turn

REPORT, SOUNDS = "report.html", "report"  # a page, and the folder of a meeting's sounds


def render(template: str, **values: object) -> str:
    """Fill a template. Every value is escaped, so users' text stays text."""
    return _templates().get_template(f"{template}.html").render(values)


@cache
def _templates() -> jinja2.Environment:
    loader, undefined = jinja2.PackageLoader("torchsep.io"), jinja2.StrictUndefined
    templates = jinja2.Environment(
        loader=loader, undefined=undefined, autoescape=True, trim_blocks=True
    )
    templates.filters["clock"] = clock
    templates.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return templates


def write_report(page: str, folder: Path) -> None:
    (folder / REPORT).write_text(page, "utf-8", "replace")


def clock(seconds: float) -> str:
    minutes, tenths = divmod(round(10 * seconds), 600)
    return f"{minutes}:{tenths / 10:04.1f}"


def playable(labels: Sequence[str], audio: Tensor, sample_rate: int) -> list[tuple[str, bytes]]:
    """Encode the first two channels of each of (item, channel, time) as WAV, all at one gain."""
    audio = audio.detach().cpu().float()[:, :2]
    audio = 0.95 * audio / audio.abs().max().clamp_min(1e-37)
    return [(label, wav_of(item, sample_rate)) for label, item in zip(labels, audio, strict=True)]


def wav_of(audio: Tensor, sample_rate: int, subtype: str = "PCM_16") -> bytes:
    file = io.BytesIO()
    soundfile.write(file, audio.T.numpy(), sample_rate, subtype, format="WAV")
    return file.getvalue()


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


def _talk_of(name: str, turns: Sequence[Turn], duration: float) -> list[object]:
    """Make a table's row of how much someone spoke. The turns are in order of time."""
    theirs, total, covered = [turn for turn in turns if turn.speaker == name], 0.0, 0.0
    for turn in theirs:
        end = min(turn.end, duration)
        total, covered = total + max(0.0, end - max(turn.start, covered)), max(covered, end)
    return [name, len(theirs), clock(total), f"{total / duration:.0%}"]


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
    """Make a meeting's page, from turns that are in order of time."""
    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    talk = [_talk_of(name, turns, duration) for name in speakers]
    about = {"title": title, "duration": duration, "findings": findings, "settings": settings}
    return render(
        "meeting", turns=turns, speakers=speakers, talk=talk, sound_files=sound_files, **about
    )
