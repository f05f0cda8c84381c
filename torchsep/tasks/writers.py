"""Lay out each kind of result in a folder. These names are stored data; keep them."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchsep.algorithm.times import Span, Turn
from torchsep.corpus.task import Written
from torchsep.files import images
from torchsep.files.audio import FileLayout
from torchsep.files.formats import FORMATS
from torchsep.files.header import Header
from torchsep.files.turns import write_turns
from torchsep.pages.report import REPORT
from torchsep.results import source_labels
from torchsep.tasks.messages import gain_notes


@dataclass(frozen=True)
class Separated:
    """One recording's images: whole, or collected block by block. Any noise is the last."""

    audio: Tensor | images.ImageWriter
    sample_rate: int
    has_noise: bool
    speakers: list[Any] | None


@dataclass(frozen=True)
class Enhanced:
    """One meeting's turns, as they were given. A turn that failed has None for a waveform."""

    name: str
    header: Header
    turns: list[Turn]
    waveforms: Iterable[tuple[Turn, Span, Tensor | None]]  # of those with a length, by their starts
    peak: float


def write_separation(result: Separated, format_name: str, folder: Path) -> Written:
    audio = result.audio
    n_images = len(audio) if isinstance(audio, Tensor) else len(audio.files)
    labels = source_labels(result.speakers, n_images - result.has_noise)
    every = labels + ["noise"] * result.has_noise
    if isinstance(audio, Tensor):
        names, gain = images.write_images(folder, audio, result.sample_rate, every, format_name)
    else:
        names, gain = audio.finish(every, format_name)
    entry = {"n_sources": len(labels), "speakers": result.speakers, "gain": gain}
    return Written(names, entry, [", ".join(labels)] * bool(result.speakers) + gain_notes(gain))


def write_meeting(result: Enhanced, format_name: str, folder: Path) -> Written:
    """Write a file for each turn, a track for each speaker, and the turns as RTTM and SegLST."""
    rate, kept = result.header.sample_rate, inside(result.turns, result.header)
    gain, suffix = images.gain_for(result.peak, format_name), FORMATS[format_name].suffix
    speakers = list(stems := speaker_stems(kept))
    entry = {"speakers": speakers, "n_turns": len(kept), "gain": gain}
    names, tracks = [stem + suffix for stem in stems.values()], {}
    written = Written(list(names), entry, gain_notes(gain))
    with ExitStack() as stack:
        for speaker, name in zip(speakers, names, strict=True):
            track = images.MonoWriter(folder / name, rate, result.header.length, format_name)
            tracks[speaker] = stack.enter_context(closing(track))
        for turn, span, waveform in result.waveforms:
            if waveform is None:
                which = f"the turn of {turn.speaker} from {turn.start:.2f} to {turn.end:.2f} s"
                written.errors.append(f"{which} overflowed, and was not written")
                continue
            stem = f"turns/{turn_stem(stems[turn.speaker], turn)}"
            waveform = waveform if gain == 1 else gain * waveform
            while (folder / (stem + suffix)).exists():
                stem += "+"
            (folder / "turns").mkdir(exist_ok=True)
            images.write_mono(folder / (stem + suffix), waveform, rate, format_name)
            tracks[turn.speaker].write(span.start, waveform)
            written.outputs.append(stem + suffix)
    written.outputs += write_turns(folder / "turns", result.name, kept)
    return written


def write_tracks(
    chunks: Iterable[Tensor],
    layouts: Sequence[FileLayout],
    sample_rate: int,
    format_name: str | None,
    folder: Path,
) -> Written:
    """Write (channel, time) as files of the inputs' names, channels and lengths.

    Without a `format_name` they keep their formats too, or else are float WAV.
    """
    written, done, outputs = Written([], {}), 0, list[images.TrackWriter]()
    with ExitStack() as stack:
        for path, channels, span, own in layouts:
            target = FORMATS[format_name] if format_name else own or FORMATS["wav"]
            name = Path(path.name).with_suffix(target.suffix or path.suffix)
            while str(name).casefold() in map(str.casefold, written.outputs):
                name = name.with_stem(f"{name.stem}_{len(outputs) + 1}")
            header = Header(sample_rate, len(channels), span.stop - span.start)
            outputs.append(
                stack.enter_context(closing(images.TrackWriter(folder / name, header, target)))
            )
            written.outputs.append(str(name))
        for chunk in chunks:
            for output, (_, channels, span, _) in zip(outputs, layouts, strict=True):
                start, stop = max(0, span.start - done), max(0, span.stop - done)
                output.write(chunk[channels.start : channels.stop, start:stop])
            done += chunk.shape[-1]
    if count := sum(output.n_clipped for output in outputs):
        written.warnings.append(f"samples clipped at full scale: {count}; --format wav keeps them")
    return written


def write_segments(waveforms: dict[str, Tensor], sample_rate: int, folder: Path) -> Written:
    """Write gss's files, by name. Each has a gain of its own."""
    written = Written([], {})
    for name, waveform in waveforms.items():
        if not len(waveform) or not waveform.isfinite().all():
            written.errors.append(f"{name} has no finite result, and was not written")
            continue
        gain = images.gain_for(float(waveform.abs().max()), "flac")
        written.notes += [f"{name}: {note}" for note in gain_notes(gain)]
        images.write_mono(folder / name, gain * waveform.cpu(), sample_rate, "flac")
    return written


def write_report(page: str | None, folder: Path) -> None:
    if page is not None:
        (folder / REPORT).write_text(page, "utf-8", "replace")


def inside(turns: Iterable[Turn], header: Header) -> list[Turn]:
    """Cut turns at the ends of a recording, and drop those that then have no length."""
    kept = (turn for turn in turns if Span.of(turn, header.sample_rate, header.length).length > 0)
    return [t._replace(start=max(0.0, t.start), end=min(t.end, header.seconds)) for t in kept]


def speaker_stems(turns: Iterable[Turn]) -> dict[str, str]:
    """Name each speaker's files. Names that would clash are numbered in the order of the turns."""
    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    return dict(zip(speakers, images.file_names(speakers, ""), strict=True))


def turn_stem(speaker: str, turn: Turn) -> str:
    return f"{speaker}-{round(100 * max(0.0, turn.start)):06d}_{round(100 * turn.end):06d}"
